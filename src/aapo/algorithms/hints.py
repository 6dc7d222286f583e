"""How much of its worked solution each prompt gets as a hint.

As in AdaBack, a prompt's share rises after a group that is all wrong, and falls after one that is mostly right.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

_STEP = 0.25


class HintedPrompt(NamedTuple):
    row: int
    kind: str  # Prompts of one kind, such as those with solutions of one length, should need similar shares.


@dataclass(frozen=True)
class HintShares:
    """The fraction of its hint that each prompt gets. Checkpoints store these fields as JSON.

    A row that has been sampled has a share of its own. Any other row gets the share of its kind, or else 0.
    """

    of_rows: dict[str, float] = field(default_factory=dict)
    of_kinds: dict[str, float] = field(default_factory=dict)

    def share(self, prompt: HintedPrompt) -> float:
        """Return the share, from 0 to 1, of this prompt's longest possible hint that it gets next."""
        return self.of_rows.get(str(prompt.row), self.of_kinds.get(prompt.kind, 0.0))

    def after(self, groups: Sequence[tuple[HintedPrompt, float]]) -> "HintShares":
        """Return the hint shares after a step, given each group's prompt and its success rate.

        A prompt's share rises if no rollout succeeded, and falls if more than half did. Unseen prompts then start from
        the mean of this step's new shares for their kind.
        """
        of_rows, by_kind = dict(self.of_rows), defaultdict(list)
        for prompt, success_rate in groups:
            change = _STEP if success_rate == 0 else -_STEP if success_rate > 0.5 else 0
            share = of_rows[str(prompt.row)] = min(max(self.share(prompt) + change, 0.0), 1.0)
            by_kind[prompt.kind].append(share)
        return HintShares(of_rows, self.of_kinds | {kind: fmean(shares) for kind, shares in by_kind.items()})
