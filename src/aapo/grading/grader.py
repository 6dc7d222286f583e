"""Grading replies against gold answers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from aapo.grading.anti_hack.copying import find_copied_formulas, find_restated_task
from aapo.grading.anti_hack.required_form import lacks_required_form
from aapo.grading.compare.numbers import compare_without_algebra
from aapo.grading.compare.unevaluated import is_plain_number
from aapo.grading.compare.words import compare_as_words, is_in_words
from aapo.grading.extract.final_answer import extract_final_answer
from aapo.grading.normalise.latex import find_gold_fault, normalise_latex
from aapo.grading.normalise.units import currencies_differ
from aapo.grading.pool import shared_pool

_Pair = tuple[str, str]  # A pair is a gold and an answer, in that order.


@dataclass(frozen=True)
class Attempt:
    """A reply to be graded, and what to grade it against."""

    reply: str  # This is the completion without its reasoning.
    golds: Sequence[str]  # Any one of these is correct.
    question: str = ""
    must_mark: bool = False  # The reply was cut off, so only a marked answer counts, and not its last number.


@dataclass(frozen=True)
class Verdict:
    """The result of grading one reply."""

    correct: bool
    answer: str  # This is what was extracted from the reply.
    timed_out: bool = False
    score: float | None = None  # Only a scorer that gives partial credit sets this.


@dataclass(frozen=True)
class Grader:
    """Grades batches of replies, and gives each comparison at most `timeout` seconds. Any thread may call it."""

    timeout: float = 5.0

    def grade(self, attempts: Sequence[Attempt]) -> list[Verdict]:
        """Extract each attempt's final answer, and return a verdict on it.

        A correct answer equals one of the golds, has any form that the question asks for, and does not just copy a
        formula of the question. If an attempt has no question, a task that its reply restates serves to find copies. An
        answer whose comparison runs out of time or memory is wrong, and is marked as timed out.
        """
        answers = [_extract_answers(attempt) for attempt in attempts]
        is_equal = self._compare_pairs(pair for by_gold in answers for pair in by_gold.items())
        copy_checks = [
            _plan_copy_checks(attempt, by_gold, is_equal) for attempt, by_gold in zip(attempts, answers, strict=True)
        ]
        is_copy = self._compare_pairs(pair for checks in copy_checks for pairs in checks.values() for pair in pairs)
        verdicts = []
        for attempt, by_gold, checks in zip(attempts, answers, copy_checks, strict=True):
            # A check that timed out counts as a copy.
            matched = [gold for gold, pairs in checks.items() if all(is_copy[pair] is False for pair in pairs)]
            if matched:
                verdicts.append(Verdict(True, by_gold[matched[0]]))
            else:
                results = [is_equal[pair] for pair in by_gold.items()]
                results += [is_copy[pair] for pairs in checks.values() for pair in pairs]
                verdicts.append(Verdict(False, by_gold[attempt.golds[0]], timed_out=None in results))
        return verdicts

    def compare(self, pairs: Sequence[_Pair]) -> list[bool | None]:
        """Return whether each (gold, answer) pair is equivalent, or None where the time or the memory ran out.

        The answers must already be extracted. An unusable gold, such as an empty one, equals nothing.
        """
        results = self._compare_pairs(pairs)
        return [results[pair] for pair in pairs]

    def find_unparsable_golds(self, golds: Iterable[str]) -> set[str]:
        """Return the golds that are neither words nor maths that Math-Verify can parse within the time limit."""
        normalised = {gold: normalise_latex(gold) for gold in set(golds) if not is_in_words(gold)}
        # Plain numbers need no parser.
        to_parse = {gold: latex for gold, latex in normalised.items() if compare_without_algebra(latex, "0") is None}
        parses = shared_pool().map([(latex, None) for latex in to_parse.values()], self.timeout)
        return {gold for gold, is_parsed in zip(to_parse, parses, strict=True) if not is_parsed}

    def _compare_pairs(self, pairs: Iterable[_Pair]) -> dict[_Pair, bool | None]:
        """Return whether each distinct (gold, answer) pair is equivalent, or None where time or memory ran out.

        A pair is unequal if its gold is unusable, as an empty one is, or if its currency signs differ. Words and plain
        numbers are compared in this process, and pairs that need algebra in the workers.
        """
        results: dict[_Pair, bool | None] = {}
        requests: dict[_Pair, _Pair] = {}  # This maps each pair that needs algebra to its normalised form.
        for pair in dict.fromkeys(pairs):
            gold, answer = pair
            if find_gold_fault(gold) or currencies_differ(gold, answer):
                results[pair] = False
                continue
            results[pair] = compare_as_words(gold, answer)
            if results[pair] is not None:
                continue
            normalised = normalise_latex(gold), normalise_latex(answer)
            results[pair] = compare_without_algebra(*normalised)
            if results[pair] is None:
                requests[pair] = normalised
        return results | dict(zip(requests, shared_pool().map(requests.values(), self.timeout), strict=True))


def _extract_answers(attempt: Attempt) -> dict[str, str]:
    """Extract the reply's final answer once for each gold, and return the answers by their golds.

    They can differ, since one gold may be a number and another words. An answer is "" if none is found.
    """
    return {
        gold: extract_final_answer(attempt.reply, "" if find_gold_fault(gold) else gold, must_mark=attempt.must_mark)
        for gold in attempt.golds
    }


def _plan_copy_checks(
    attempt: Attempt, answers: Mapping[str, str], is_equal: Mapping[_Pair, bool | None]
) -> dict[str, list[_Pair]]:
    """Return the comparisons that would show an answer to be a copy of the question, for each gold that it matches.

    `answers` maps each gold to the answer extracted for it, and `is_equal` has the result for each such pair. A gold is
    left out if the answer is not equal to it, or lacks the form that the question asks for. Each returned pair holds
    the gold and a formula of the question that the answer resembles. An empty list, which a gold in words always gets,
    means that the answer is no copy. Without a question, a task that the reply restates is used.
    """
    checks: dict[str, list[_Pair]] = {}
    for gold, answer in answers.items():
        if not is_equal[gold, answer]:
            continue
        if is_in_words(gold):
            checks[gold] = []
        elif not lacks_required_form(attempt.question, gold, answer):
            question = attempt.question or find_restated_task(attempt.reply)
            checks[gold] = [_order_pair(gold, formula) for formula in find_copied_formulas(question, gold, answer)]
    return checks


def _order_pair(gold: str, formula: str) -> _Pair:
    """Return a gold and a question's formula as a pair to be compared, usually with the gold first.

    If the gold is a plain number and the formula is no equation, the formula goes first. In the answer's place,
    arithmetic such as "43 + 32" would be refused as unevaluated.
    """
    return (formula, gold) if "=" not in formula and is_plain_number(normalise_latex(gold)) else (gold, formula)
