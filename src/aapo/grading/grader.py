"""Verdicts on completions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from aapo.grading.extract import final_answer
from aapo.grading.normalise import gold_fault, normalise, parts
from aapo.grading.numbers import quick_verdict
from aapo.grading.pool import shared_pool


@dataclass(frozen=True)
class Verdict:
    correct: bool
    answer: str
    timed_out: bool = False


@dataclass(frozen=True)
class Grader:
    timeout: float = 5.0

    def grade(
        self, completions: Sequence[str], golds: Sequence[str], thinking: Sequence[bool] | None = None
    ) -> list[Verdict]:
        """`thinking` says which completions start inside a <think> that their prompt opened."""
        sizes = {gold: 0 if gold_fault(gold) else len(parts(normalise(gold))) for gold in set(golds)}
        answers = [
            final_answer(completion, thinking=opened, parts=sizes[gold])
            for completion, gold, opened in zip(completions, golds, thinking or [False] * len(golds), strict=True)
        ]
        outcomes = self.compare(list(zip(golds, answers, strict=True)))
        return [Verdict(bool(same), answer, same is None) for same, answer in zip(outcomes, answers, strict=True)]

    def compare(self, pairs: Sequence[tuple[str, str]]) -> list[bool | None]:
        """Whether each (gold, answer) pair is equivalent, or None where a limit was hit."""
        outcomes: dict[tuple[str, str], bool | None] = {}
        pending = {}
        try:
            for pair in dict.fromkeys(pairs):
                if gold_fault(pair[0]):
                    outcomes[pair] = False
                    continue
                gold, answer = map(normalise, pair)
                outcomes[pair] = quick_verdict(gold, answer)
                if outcomes[pair] is None:
                    pending[pair] = shared_pool().submit(gold, answer, self.timeout)
            outcomes |= {pair: future.result() for pair, future in pending.items()}
        finally:
            for future in pending.values():
                future.cancel()
        return [outcomes[pair] for pair in pairs]

    def unparsable(self, golds: Iterable[str]) -> set[str]:
        """The golds that Math-Verify cannot read."""
        texts = {gold: normalise(gold) for gold in set(golds)}
        doubtful = [gold for gold, text in texts.items() if quick_verdict(text, "0") is None]
        pending = {gold: shared_pool().submit(texts[gold], None, self.timeout) for gold in doubtful}
        try:
            return {gold for gold, future in pending.items() if not future.result()}
        finally:
            for future in pending.values():
                future.cancel()
