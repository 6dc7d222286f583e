"""Formats the study's results as the tables of docs/appendix/study.md."""

from dataclasses import astuple, dataclass, replace
from statistics import fmean, stdev

from study_design import ARMS, CANDIDATES, CLAIMS, CONTROL, ONE_RATE, OWN_ARMS, OWN_CLAIMS, REGIMES, TESTBED
from study_results import START, Results
from tabulate import tabulate

from aapo.scores import intervals
from aapo.scores.intervals import Score

# This is the paper's measure of steadiness, which the design left out. Only these two arms' losses have the same scale.
_LOSS_VARIANCE = {"The loss's variance, in units of 1e-4": ("loss_variance", [("aapo", CONTROL)])}


@dataclass(frozen=True)
class Block:
    """The runs of one phase in one regime. All of its arms ran on the same seeds."""

    results: Results
    phase: str
    regime: str
    rate: float | None = None  # If this is set, only runs at this learning rate count.

    @property
    def arms(self) -> list[str]:
        """The arms that have run on at least two seeds, which an interval needs."""
        return [arm for arm in ARMS | OWN_ARMS if len(self.by_seed(arm, "pass@1")) > 1]

    @property
    def regimes_judged_together(self) -> int:
        """The number of regimes over which this block's intervals must hold jointly."""
        return len(TESTBED) if self.regime in TESTBED else 1

    def by_seed(self, arm: str, measure: str) -> dict[float, float]:
        """Return an arm's value of a measure for each seed."""
        rows = self.results.where(phase=self.phase, regime=self.regime, arm=arm)
        return {row["seed"]: row[measure] for row in rows if self.rate in (None, row["rate"])}

    def mean(self, arm: str, measure: str) -> float:
        return fmean(self.by_seed(arm, measure).values())

    def difference(self, pair: tuple[str, str], measure: str, comparisons: int = 1) -> Score:
        """Return the first arm's mean lead over the second, paired by seed. Its interval allows for `comparisons`."""
        first, second = (self.by_seed(arm, measure) for arm in pair)
        return intervals.mean([first[seed] - second[seed] for seed in first if seed in second], comparisons)


def best_candidates(results: Results) -> list[str]:
    """Return the two candidate arms that beat the control by most at equal compute, averaged over the testbed."""
    blocks = [Block(results, "main", regime) for regime in TESTBED]

    def mean_gain(arm: str) -> float:
        return fmean(block.difference((arm, CONTROL), "pass@1_at_budget").value for block in blocks)

    return sorted(CANDIDATES, key=mean_gain, reverse=True)[:2]


def pairs_with_different_rates(results: Results, regime: str) -> dict[tuple[str, str], float]:
    """Return the pairs in the claims on pass@1 whose tuned learning rates differ, each with its first arm's rate."""
    pairs = (pair for measure, pairs in (CLAIMS | OWN_CLAIMS).values() if measure == "pass@1" for pair in pairs)
    rates = {pair: [results.tuned_rate(regime, arm) for arm in pair] for pair in pairs}
    return {pair: first for pair, (first, second) in rates.items() if first and second and first != second}


def tables(results: Results) -> str:
    """Return the tables of the paper's claims and of our own, and then a table of the arms in each block."""
    main = [Block(results, "main", regime) for regime in REGIMES]
    fresh = [Block(results, "fresh", regime) for regime in TESTBED]
    claims = [
        _claims_table(CLAIMS | _LOSS_VARIANCE, main),
        _claims_table(OWN_CLAIMS, [*fresh, Block(results, "main", "real")]),
    ]
    return "\n\n".join([*claims, *(_arms_table(block) for block in main + fresh if block.arms)])


def _claims_table(claims: dict[str, tuple[str, list[tuple[str, str]]]], blocks: list[Block]) -> str:
    """Return a table with a row for each pair of arms in each claim, and a column for each regime."""
    rows = []
    for claim, (measure, pairs) in claims.items():
        for pair in pairs:
            repeats = []
            for block in blocks:
                rate = pairs_with_different_rates(block.results, block.regime).get(pair)
                if rate and measure == "pass@1":
                    repeats.append(replace(block, phase=ONE_RATE, rate=rate))
            for name, row_blocks in [(" - ".join(pair), blocks), ("at one rate", repeats)]:
                if cells := _difference_cells(pair, measure, len(pairs), row_blocks):
                    rows.append({"Claim": claim, "Difference": name, **cells})
    columns = ["Claim", "Difference", *REGIMES]
    return tabulate([[row.get(name) for name in columns] for row in rows], columns, "github", disable_numparse=True)


def _difference_cells(pair: tuple[str, str], measure: str, num_pairs: int, blocks: list[Block]) -> dict[str, str]:
    """Format a pair's difference in each regime.

    A claim's intervals hold jointly over its pairs, and on the testbed over the regimes too.
    """
    cells = {}
    for block in blocks:
        if not set(pair) <= set(block.arms):
            continue
        joint = block.difference(pair, measure, num_pairs * block.regimes_judged_together)
        if measure == "loss_variance":
            joint = Score(*(1e4 * end for end in astuple(joint)))
        style = {"unsteadiness": "+.2f", "loss_variance": "+.1f"}.get(measure, "+")
        cells[block.regime] = _bold_if_significant(format(joint, style), joint)
    return cells


def _arms_table(block: Block) -> str:
    """Return a table of each arm's difference from the control.

    Each interval is 95% by itself. A pass@1 in bold excludes 0 even allowing for all arms, regimes and budgets.
    """
    comparisons = 2 * (len(block.arms) - 1) * block.regimes_judged_together
    mean = block.mean

    def format_gain(arm: str, measure: str) -> str:
        if arm == CONTROL:
            return f"{mean(arm, measure):.1%}"
        alone = block.difference((arm, CONTROL), measure)
        joint = block.difference((arm, CONTROL), measure, comparisons)
        return _bold_if_significant(f"{alone:+}", joint) if measure.startswith("pass@1") else f"{alone:+}"

    rows = [
        {
            "Arm": arm,
            "Rate": f"{mean(arm, 'rate'):.2g}",
            "pass@1": format_gain(arm, "pass@1"),
            "At equal compute": format_gain(arm, "pass@1_at_budget"),
            "Its steps": f"{mean(arm, 'steps_at_budget'):.0f}",
            "pass@8": format_gain(arm, "pass@8"),
            "Length": f"{mean(arm, 'length'):.1f}",
            "Zero advantage": f"{mean(arm, 'zero_advantage'):.0%}",
            "Unsteadiness": f"{mean(arm, 'unsteadiness'):.2f}",
            "Spread of seeds": f"{100 * stdev(block.by_seed(arm, 'pass@1').values()):.1f}",
        }
        for arm in block.arms
    ]
    title = (
        f"{block.regime}, {len(block.by_seed(CONTROL, 'pass@1'))} {block.phase} seeds. At the start, pass@1 is "
        f"{mean(START, 'pass@1'):.1%}, pass@8 {mean(START, 'pass@8'):.1%} and the length {mean(START, 'length'):.1f}. "
        f"{mean(CONTROL, 'equal_groups'):.0%} of the control's groups are all right or all wrong."
    )
    return f"{title}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}"


def _bold_if_significant(text: str, joint: Score) -> str:
    """Return the text, in bold if the joint interval excludes 0."""
    return f"**{text}**" if joint.low * joint.high > 0 else text
