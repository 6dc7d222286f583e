"""The worker processes: their time limit, and their replacement."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import aapo
from aapo.grading.grader import Attempt, Grader
from aapo.grading.pool import shared_pool


def test_costly_answers_time_out_whichever_thread_grades_them():
    answers = ["9^{9^{9^{9}}}", "\\frac{24}{2}", "(10^{9})!", "\\sqrt{144}"]
    with ThreadPoolExecutor(4) as threads:
        verdicts = list(
            threads.map(lambda answer: Grader(1).grade([Attempt(f"\\boxed{{{answer}}}", ["12"])])[0], answers)
        )
    assert [verdict.correct for verdict in verdicts] == [False, True, False, True]
    assert verdicts[0].timed_out and not verdicts[1].timed_out


def test_a_dead_worker_is_replaced():
    assert aapo.grade("\\boxed{\\frac{6}{2}}", "3")
    for worker in shared_pool().workers.values():
        if worker.process.poll() is None:
            os.kill(worker.process.pid, signal.SIGKILL)
    assert aapo.grade([f"\\boxed{{\\frac{{{3 * n}}}{{{n}}}}}" for n in range(3, 9)], ["3"] * 6) == [True] * 6


def test_a_timeout_in_the_check_for_a_copied_formula_is_reported(monkeypatch):
    monkeypatch.setattr("aapo.grading.grader.find_copied_formulas", lambda *_: ["9^{9^{9^{9}}}"])
    (verdict,) = Grader(1).grade([Attempt("\\boxed{12}", ["12"])])
    assert verdict.timed_out and not verdict.correct
