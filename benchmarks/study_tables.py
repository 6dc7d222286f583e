"""The tables of docs/findings.md."""

from dataclasses import dataclass
from statistics import fmean, stdev

from study_design import ARMS, CANDIDATES, CLAIMS, CONTROL, OWN_ARMS, OWN_CLAIMS, REGIMES, TESTBED
from study_results import START, Results
from tabulate import tabulate

from aapo.scores import intervals
from aapo.scores.intervals import Score


@dataclass(frozen=True)
class Block:
    """Arms that met the same seeds."""

    results: Results
    phase: str
    regime: str

    @property
    def arms(self) -> list[str]:
        return [arm for arm in ARMS | OWN_ARMS if len(self.by_seed(arm, "pass@1")) > 1]

    @property
    def regimes_judged_together(self) -> int:
        return len(TESTBED) if self.regime in TESTBED else 1

    def by_seed(self, arm: str, measure: str) -> dict[float, float]:
        return {row["seed"]: row[measure] for row in self.results.where(phase=self.phase, regime=self.regime, arm=arm)}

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


def tables(results: Results) -> str:
    main = [Block(results, "main", regime) for regime in REGIMES]
    fresh = [Block(results, "fresh", regime) for regime in TESTBED]
    claims = [_claims(CLAIMS, main), _claims(OWN_CLAIMS, [*fresh, Block(results, "main", "real")])]
    return "\n\n".join([*claims, *(_arms(block) for block in main + fresh if block.arms)])


def _claims(claims: dict[str, tuple[str, list[tuple[str, str]]]], blocks: list[Block]) -> str:
    """A claim's intervals hold together over its pairs, and on the testbed over the regimes too."""
    rows = []
    for claim, (measure, pairs) in claims.items():
        for pair in pairs:
            row = {"Claim": claim, "Difference": " - ".join(pair)}
            for block in (one for one in blocks if set(pair) <= set(one.arms)):
                joint = block.difference(pair, measure, len(pairs) * block.regimes_judged_together)
                row[block.regime] = _marked(format(joint, "+.2f" if measure == "unsteadiness" else "+"), joint)
            rows.append(row)
    return tabulate(rows, "keys", "github", disable_numparse=True)


def _arms(block: Block) -> str:
    """Intervals are 95%, each by itself. One in bold excludes 0 even allowing for all arms, regimes and budgets."""
    comparisons, mean = 2 * (len(block.arms) - 1) * block.regimes_judged_together, block.mean

    def lead(arm: str, measure: str) -> str:
        if arm == CONTROL:
            return f"{mean(arm, measure):.1%}"
        alone, joint = (block.difference((arm, CONTROL), measure, count) for count in (1, comparisons))
        return _marked(f"{alone:+}", joint)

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
