"""Verdicts on completions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from aapo.grading.anti_hack.copying import copied_formulas, restated_task
from aapo.grading.anti_hack.required_form import lacks_the_form
from aapo.grading.compare.numbers import quick_verdict
from aapo.grading.compare.unevaluated import is_rational
from aapo.grading.compare.words import is_in_words, word_verdict
from aapo.grading.extract.final_answer import final_answer
from aapo.grading.normalise.latex import gold_fault, normalise
from aapo.grading.normalise.units import currencies_differ
from aapo.grading.pool import shared_pool


@dataclass(frozen=True)
class Attempt:
    reply: str  # the completion, less its reasoning
    golds: Sequence[str]  # any one of them is correct
    question: str = ""
    must_mark: bool = False  # it was cut off, so its last number is no answer


@dataclass(frozen=True)
class Verdict:
    correct: bool
    answer: str
    timed_out: bool = False
    score: float | None = None  # from a scorer that gives partial credit


@dataclass(frozen=True)
class Grader:
    timeout: float = 5.0

    def grade(self, attempts: Sequence[Attempt]) -> list[Verdict]:
        cases = [(attempt, _answers(attempt)) for attempt in attempts]
        same = self._outcomes(pair for _, answers in cases for pair in answers.items())
        suspects = [
            {
                gold: _suspect_pairs(attempt.question or restated_task(attempt.reply), gold, answer)
                for gold, answer in answers.items()
                if same[gold, answer] and (is_in_words(gold) or not lacks_the_form(attempt.question, gold, answer))
            }
            for attempt, answers in cases
        ]
        gives_it_away = self._outcomes(pair for found in suspects for pairs in found.values() for pair in pairs)
        verdicts = []
        for (attempt, answers), found in zip(cases, suspects, strict=True):
            paid = [gold for gold, pairs in found.items() if all(gives_it_away[pair] is False for pair in pairs)]
            timed_out = not paid and any(same[pair] is None for pair in answers.items())
            verdicts.append(Verdict(bool(paid), answers[(paid or attempt.golds)[0]], timed_out))
        return verdicts

    def compare(self, pairs: Sequence[tuple[str, str]]) -> list[bool | None]:
        """Whether each (gold, answer) pair is equivalent, or None where a limit was hit."""
        outcomes = self._outcomes(pairs)
        return [outcomes[pair] for pair in pairs]

    def unparsable(self, golds: Iterable[str]) -> set[str]:
        """The golds that are neither words nor maths that Math-Verify can read."""
        texts = {gold: normalise(gold) for gold in set(golds) if not is_in_words(gold)}
        doubtful = [gold for gold, text in texts.items() if quick_verdict(text, "0") is None]
        pending = {gold: shared_pool().submit(texts[gold], None, self.timeout) for gold in doubtful}
        try:
            return {gold for gold, future in pending.items() if not future.result()}
        finally:
            for future in pending.values():
                future.cancel()

    def _outcomes(self, pairs: Iterable[tuple[str, str]]) -> dict[tuple[str, str], bool | None]:
        outcomes: dict[tuple[str, str], bool | None] = {}
        pending = {}
        try:
            for pair in dict.fromkeys(pairs):
                if gold_fault(pair[0]) or currencies_differ(*pair):
                    outcomes[pair] = False
                    continue
                outcomes[pair] = word_verdict(*pair)
                if outcomes[pair] is not None:
                    continue
                gold, answer = map(normalise, pair)
                outcomes[pair] = quick_verdict(gold, answer)
                if outcomes[pair] is None:
                    pending[pair] = shared_pool().submit(gold, answer, self.timeout)
            return outcomes | {pair: future.result() for pair, future in pending.items()}
        finally:
            for future in pending.values():
                future.cancel()


def _answers(attempt: Attempt) -> dict[str, str]:
    """The answer to compare with each gold. They can differ, since one gold may be a number and another words."""
    return {
        gold: final_answer(attempt.reply, "" if gold_fault(gold) else gold, must_mark=attempt.must_mark)
        for gold in attempt.golds
    }


def _suspect_pairs(question: str, gold: str, answer: str) -> list[tuple[str, str]]:
    """The gold with each formula that the answer may copy.

    Arithmetic takes the gold's place, because as an answer it would be refused for being left undone.
    """
    if is_in_words(gold):
        return []
    return [
        (formula, gold) if "=" not in formula and is_rational(normalise(gold)) else (gold, formula)
        for formula in copied_formulas(question, gold, answer)
    ]
