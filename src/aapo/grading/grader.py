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
        self, completions: Sequence[str], golds: Sequence[Sequence[str]], thinking: Sequence[bool] | None = None
    ) -> list[Verdict]:
        """Each completion has its accepted golds. `thinking` says which start inside their prompt's <think>."""
        sizes = {gold: 0 if gold_fault(gold) else len(parts(normalise(gold))) for gold in {each[0] for each in golds}}
        answers = [
            final_answer(completion, thinking=opened, parts=sizes[accepted[0]])
            for completion, accepted, opened in zip(completions, golds, thinking or [False] * len(golds), strict=True)
        ]
        cases = list(zip(golds, answers, strict=True))
        outcomes = iter(self.compare([(gold, answer) for accepted, answer in cases for gold in accepted]))
        verdicts = []
        for accepted, answer in cases:
            found = [next(outcomes) for _ in accepted]
            verdicts.append(Verdict(any(found), answer, timed_out=None in found and not any(found)))
        return verdicts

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
