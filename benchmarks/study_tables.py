"""The tables of docs/appendix/study.md."""

from dataclasses import astuple, dataclass, replace
from statistics import fmean, stdev

from study_design import ARMS, CANDIDATES, CLAIMS, CONTROL, ONE_RATE, OWN_ARMS, OWN_CLAIMS, REGIMES, TESTBED
from study_results import START, Results
from tabulate import tabulate

from aapo.scores import intervals
from aapo.scores.intervals import Score

# The paper's own measure of steadiness, which the design left out. Only these two arms' losses have a like scale.
_LOSS_VARIANCE = {"The loss's variance, in units of 1e-4": ("loss_variance", [("aapo", CONTROL)])}


@dataclass(frozen=True)
class Block:
    """Arms that met the same seeds."""

    results: Results
    phase: str
    regime: str
    rate: float | None = None  # if not each arm's own

    @property
    def arms(self) -> list[str]:
        return [arm for arm in ARMS | OWN_ARMS if len(self.by_seed(arm, "pass@1")) > 1]

    @property
    def regimes_judged_together(self) -> int:
        return len(TESTBED) if self.regime in TESTBED else 1

    def by_seed(self, arm: str, measure: str) -> dict[float, float]:
        rows = self.results.where(phase=self.phase, regime=self.regime, arm=arm)
        return {row["seed"]: row[measure] for row in rows if self.rate in (None, row["rate"])}

    def mean(self, arm: str, measure: str) -> float:
        return fmean(self.by_seed(arm, measure).values())

    def difference(self, pair: tuple[str, str], measure: str, comparisons: int = 1) -> Score:
        ours, theirs = (self.by_seed(arm, measure) for arm in pair)
        return intervals.mean([ours[seed] - theirs[seed] for seed in ours if seed in theirs], comparisons)


def best_candidates(results: Results) -> list[str]:
    blocks = [Block(results, "main", regime) for regime in TESTBED]

    def lead(arm: str) -> float:
        return fmean(one.difference((arm, CONTROL), "pass@1_at_budget").value for one in blocks)

    return sorted(CANDIDATES, key=lead, reverse=True)[:2]


def pairs_of_unlike_rates(results: Results, regime: str) -> dict[tuple[str, str], float]:
    """Of the claims on pass@1, each with its first arm's rate."""
    pairs = (pair for measure, pairs in (CLAIMS | OWN_CLAIMS).values() if measure == "pass@1" for pair in pairs)
    rates = {pair: [results.rate(regime, arm) for arm in pair] for pair in pairs}
    return {pair: ours for pair, (ours, theirs) in rates.items() if ours and theirs and ours != theirs}


def tables(results: Results) -> str:
    main = [Block(results, "main", regime) for regime in REGIMES]
    fresh = [Block(results, "fresh", regime) for regime in TESTBED]
    claims = [_claims(CLAIMS | _LOSS_VARIANCE, main), _claims(OWN_CLAIMS, [*fresh, Block(results, "main", "real")])]
    return "\n\n".join([*claims, *(_arms(block) for block in main + fresh if block.arms)])


def _claims(claims: dict[str, tuple[str, list[tuple[str, str]]]], blocks: list[Block]) -> str:
    rows = []
    for claim, (measure, pairs) in claims.items():
        for pair in pairs:
            rates = [(one, pairs_of_unlike_rates(one.results, one.regime).get(pair)) for one in blocks]
            repeats = [replace(one, phase=ONE_RATE, rate=rate) for one, rate in rates if rate and measure == "pass@1"]
            for name, own in [(" - ".join(pair), blocks), ("at one rate", repeats)]:
                if cells := _differences(pair, measure, len(pairs), own):
                    rows.append({"Claim": claim, "Difference": name, **cells})
    columns = ["Claim", "Difference", *REGIMES]
    return tabulate([[row.get(name) for name in columns] for row in rows], columns, "github", disable_numparse=True)


def _differences(pair: tuple[str, str], measure: str, pairs: int, blocks: list[Block]) -> dict[str, str]:
    """A claim's intervals hold together over its pairs, and on the testbed over the regimes too."""
    cells = {}
    for block in (one for one in blocks if set(pair) <= set(one.arms)):
        joint = block.difference(pair, measure, pairs * block.regimes_judged_together)
        if measure == "loss_variance":
            joint = Score(*(1e4 * end for end in astuple(joint)))
        style = {"unsteadiness": "+.2f", "loss_variance": "+.1f"}.get(measure, "+")
        cells[block.regime] = _marked(format(joint, style), joint)
    return cells


def _arms(block: Block) -> str:
    """Each interval is 95% by itself. A pass@1 in bold excludes 0 even allowing for all arms, regimes and budgets."""
    comparisons, mean = 2 * (len(block.arms) - 1) * block.regimes_judged_together, block.mean

    def lead(arm: str, measure: str) -> str:
        if arm == CONTROL:
            return f"{mean(arm, measure):.1%}"
        alone, joint = (block.difference((arm, CONTROL), measure, count) for count in (1, comparisons))
        return _marked(f"{alone:+}", joint) if measure.startswith("pass@1") else f"{alone:+}"

    rows = [
        {
            "Arm": arm,
            "Rate": f"{mean(arm, 'rate'):.2g}",
            "pass@1": lead(arm, "pass@1"),
            "At equal compute": lead(arm, "pass@1_at_budget"),
            "Its steps": f"{mean(arm, 'steps_at_budget'):.0f}",
            "pass@8": lead(arm, "pass@8"),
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


def _marked(shown: str, joint: Score) -> str:
    return f"**{shown}**" if joint.low * joint.high > 0 else shown
