import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import runs

import aapo
from aapo.grading.grader import Grader
from aapo.grading.numbers import quick_verdict
from aapo.grading.pool import shared_pool

# gold :: answers that are right :: answers that are wrong. The verdicts are model-labelled.
BOXED = r"""
\frac{1}{50!}               :: 1/50!                                        :: \frac{1}{51!} ;; 0
0.00000012                  :: 1.2 \times 10^{-7} ;; \frac{12}{10^8}        :: 0.00000013 ;; 0 ;; 10^{-7}
2^{-100}                    :: \frac{1}{2^{100}}                            :: 2^{-101} ;; 0.0
0                           :: 0.0 ;; -0 ;; \sin(\pi)                       :: 10^{-30} ;; 0.0000001
\frac{x}{10^{20}}           :: 10^{-20} x                                   :: \frac{2x}{10^{20}}
6.6e-34                     :: 6.6 \cdot 10^{-34} ;; 66e-35 ;; 6.6 x 10^-34 :: 6.7 \times 10^{-34} ;; 6.6
2E+10                       :: 20,000,000,000 ;; 2\times10^{10}\text{ m/s}  :: 2 \times 10^{11} ;; 2e + 10
2^{200}                     :: 4^{100}                                      :: 2^{200} + 1
1000001                     :: 1,000,001 ;; 1\,000\,001 ;; 1 000 001        :: 1000000 ;; 1000001.5
\frac{1}{3}                 :: 0.333333 ;; \dfrac13 ;; \frac{1}{3} \approx 0.33 ;; 0.\overline{3} :: 0.33 ;; 0.3334 ;; 3
0.6666666666666666          :: \frac{2}{3}                                  :: 0.67
n = 2, 3, 7                 :: 7, 3, 2 ;; n=2, n=3, n=7 ;; n \in \{2,3,7\}  :: n = 1, 4, 7 ;; 7 ;; 2, 3 ;; 2, 3, 7, 9
x=1, y=2                    :: y=2, x=1 ;; (1, 2) ;; (x, y) = (1, 2)        :: x=2, y=1 ;; (2, 1) ;; 2
Q = (3, 1)                  :: (3, 1) ;; Q(3,1) ;; \left(3, 1.0\right)      :: Q = (3, 1.5) ;; Q = (4, 1) ;; (1, 3) ;; 1
4, 9, \text{ and } 25       :: 25, 9, 4 ;; 4 \text{ or } 9 \text{ or } 25   :: 5, 8, \text{ and } 25 ;; 25
8 and 27                    :: 27, 8 ;; \{8, 27\}                           :: 27 ;; 8
3 - \frac{2}{\mathrm{e}}    :: 3 - 2e^{-1} ;; 3 - \frac{2}{e}               :: 3 + \frac{2}{\mathrm{e}} ;; 3
1 + 2\mathrm{i}             :: 2i + 1                                       :: 1 - 2\mathrm{i} ;; 3
\mathrm{e}^{2}              :: e^2 ;; \exp(2)                               :: \mathrm{e}^{3}
\pm 6                       :: 6, -6 ;; ±6 ;; x = \pm 6                     :: 6 ;; -6
1 \pm \sqrt{2}              :: 1 - \sqrt2, 1 + \sqrt2                       :: 1 + \sqrt{2}
6                           :: x = 6 ;; 2 \cdot 3 = 6 ;; \text{6} ;; \textbf{6} ;; \$6.00 ;; 6 \text{ apples} ;; 6^\circ :: \pm 6 ;; 6\sqrt(2) ;; 6 1/2 ;; 6x ;; 6! ;; 5 \text{ or } 6 ;; x > 6 ;; 6\pi ;; 6 \text{ million} ;; \text{not } 6 ;; 6 \text{ or more}
4:30                        :: 4:30 \text{ p.m.} ;; 04:30 ;; \text{4:30}    :: 2:15 ;; 5:30 ;; 30
\text{4:30 p.m.}            :: 16:30 ;; 4:30 PM                             :: 4:30 \text{ a.m.}
9:00                        :: 9:00 am                                      :: 10:00 ;; 0
3:4                         :: \frac{3}{4} ;; 6:8                           :: 4:3
1:2:3                       :: 1 : 2 : 3                                    :: 1:3:2
2\sqrt{7}                   :: 2\sqrt(7) ;; 2*sqrt(7) ;; 2√7 ;; \sqrt{28}   :: 2 ;; 14
x - 3*y + 4 = 0             :: 3y = x + 4 ;; y = \frac{x+4}{3} ;; 2x-6y+8=0 :: x + 2y + 1 = 0 ;; 0 ;; x - 3y + 5 = 0
y = 2x + 1                  :: 2x + 1 ;; 2x - y + 1 = 0 ;; f(x) = 1 + 2x    :: y = 2x - 1 ;; x = 2y + 1
x = 3                       :: 3                                            :: y = 3 ;; x = 4
x^2 + y^2 = 25              :: y^2 = 25 - x^2                               :: 25 ;; x^2 - y^2 = 25
\frac{11}{4}                :: 2 3/4 ;; 2\frac{3}{4} ;; 2.75 ;; 2¾ ;; 2 \dfrac34 :: 2 ;; \frac{23}{4} ;; \frac{3}{2}
-2.5                        :: -2 1/2 ;; -2\frac{1}{2} ;; −5/2              :: -1.5 ;; 2.5
007                         :: 7 ;; 7.0 ;; \frac{14}{2}                     :: 70
12,\!345                    :: 12345 ;; 12{,}345 ;; 12,345                  :: 345 ;; 12, 345
(2,500)                     :: (2, 500)                                     :: 2500
(0, 3]                      :: 0 < x \le 3 ;; x \in (0, 3]                  :: [0, 3] ;; (0, 3)
(-\infty, 1) \cup (2, \infty) :: (2, \infty) \cup (-\infty, 1) ;; x < 1 \text{ or } x > 2 :: (-\infty, 1] \cup (2, \infty) ;; (2, \infty)
x \le 4                     :: 4 \ge x ;; (-\infty, 4]                      :: x < 4 ;; 4
(1, 2), (3, 4)              :: (3, 4), (1, 2)                               :: (2, 1), (3, 4) ;; (3, 4)
25\%                        :: 25 ;; 0.25 ;; \frac14 ;; 25 \text{ percent}  :: 0.25\% ;; 2.5
5 \text{ cm}                :: 5 ;; 5 \text{ centimetres} ;; 5\,\mathrm{cm} :: 5 \text{ m} ;; 50
2ab                         :: 2ba                                          :: 2 ;; 2a
\text{Alice}                :: alice ;; \textbf{Alice}                      :: \text{Celia}
\text{(C)}                  :: C ;; (C)                                     :: D
(x+1)^2                     :: x^2 + 2x + 1                                 :: x^2 + 1
\sqrt{x^2}                  :: |x|                                          :: x
np.arcsin(3/5)              :: \arcsin(0.6)                                 :: \arcsin(0.8)
-1./4                       :: -0.25                                        :: -1
\frac{1}{2} E_{1}           :: E_1 / 2                                      :: E_2 / 2
1 + \frac\pi 4              :: \frac{\pi}{4} + 1                            :: \frac{\pi}{4}
101_2                       :: 101_{2} ;; 101                               :: 101_3
\begin{pmatrix} 1 \\ 0.5 \end{pmatrix} :: \begin{bmatrix} 1 \\ \frac12 \end{bmatrix} ;; (1, 0.5) :: \begin{pmatrix} 0.5 \\ 1 \end{pmatrix}
"""
CASES = [
    (gold.strip(), answer.strip(), expected)
    for gold, *sides in (line.split("::") for line in BOXED.strip().splitlines())
    for side, expected in zip(sides, (True, False), strict=True)
    for answer in side.split(";;")
]


@pytest.mark.parametrize(("gold", "answer", "expected"), CASES)
def test_boxed_answers(gold, answer, expected):
    assert aapo.grade(f"Thus $\\boxed{{{answer}}}$.", gold) is expected


@pytest.mark.parametrize(
    ("gold", "completion", "expected"),
    [
        ("31", "We add 9 and 22.\n**Final answer:** **31**", True),
        ("31", "9 + 22 = 31\n#### 31\n" + "I checked it 2 times. " * 400, True),
        ("31", "#### Step 1\n9 + 22 = 31", True),
        ("31", "The answer is 31, since 9 and 22 add up.", True),
        ("31", "The answer is 9 + 22 = 31 apples.", True),
        ("31", "The answer is:\n\n\\[ 31 \\]\n\nThat took 2 steps.", True),
        ("31", "The answer is simple. Adding 9 gives 31.", True),
        ("31", "She has $22 and then $31 in all.", True),
        ("31", "<answer> 31 </answer> in 2 steps", True),
        ("31", "9 + 22 = 31", True),
        ("1234.5", "It costs $1,234.50.", True),
        ("\\frac{1}{2}", "So the chance is $\\frac{2}{4}$.", True),
        ("-3", "It falls to -3.", True),
        ("3", "It falls to -3.", False),
        ("31", "The answer is 30 or 31.", False),
        ("31", "It may be 30 or 31.", False),
        ("31", "31 is too many, so we have 30.", False),
        ("31", "First 31, so \\boxed{30", False),
        ("31", "\\boxed{30}. Wait, that forgets the carry. So \\boxed{31}.", True),
        ("30", "\\boxed{30}. Wait, that forgets the carry. So \\boxed{31}.", False),
        ("31", "$x = \\boxed{9}$, so the total is $\\boxed{31}$", True),
        ("31", "\\boxed{31}\n\\boxed{31.0}, that is \\boxed{ 31 }", True),
        ("31", "\\boxed{\\boxed{31}}", True),
        ("31", "Put it in \\boxed{}. It is 31.", True),
        ("31", "\\boxed{29} or \\boxed{30} or \\boxed{31}", False),
        ("31", "\\boxed{29}\n\\boxed{30}\n\\boxed{31}", False),
        ("31", "The answer is \\boxed{30}. The answer is \\boxed{31}.", False),
        ("2, 5", "One root is \\boxed{5}.\n\nDividing it out leaves the root \\boxed{2}.", True),
        ("31", "<think>So \\boxed{31}, unless", False),
        ("31", "<think>\\boxed{31}</think> I cannot say.", False),
        ("31", "<think>a</think>\\boxed{31}", True),
    ],
    ids=lambda value: str(value)[:40],
)
def test_pitfall_20_which_answer_a_completion_commits_to(gold, completion, expected):
    assert aapo.grade(completion, gold) is expected


def test_a_list_holds_alternatives():
    assert [aapo.grade(f"\\boxed{{{answer}}}", ["0.01", "0.02"]) for answer in ("1/50", "0.03")] == [True, False]


def test_the_shared_cases(data):
    path = data.parent / "cases/grading.jsonl"
    if not path.exists():
        pytest.skip("there is no cases/ folder beside AAPO_TEST_DATA")
    cases = runs.rows(path)
    verdicts = aapo.grade([case["completion"] for case in cases], [case["answer"] for case in cases], timeout=2)
    assert verdicts == [case["expected"] for case in cases]


@pytest.mark.parametrize("name", ["aime24", "math500", "amc23", "minerva_math", "olympiadbench"])
def test_every_gold_is_correct_against_itself_and_few_against_the_next(name, data, command):
    golds = [json.loads(line)["answer"] for line in command("data", data / name)[1].splitlines()]
    boxed = [f"\\boxed{{{gold}}}" for gold in golds]
    assert all(aapo.grade(boxed, golds))
    pairs = [(box, gold) for box, gold in zip(boxed[1:80], golds, strict=False) if not box.endswith(f"{gold}}}")]
    assert not any(aapo.grade(*zip(*pairs, strict=True)))


decimals = st.decimals(-2, 2, places=7).map(lambda number: f"{number:f}")


@given(decimals, st.sampled_from([0, 1e-7, 4e-7, 6e-7, 1e-3]))
def test_the_quick_verdict_on_numbers_equals_the_workers(gold, offset):
    answer = f"{float(gold) + offset:.8f}"
    assert quick_verdict(gold, answer) == shared_pool().submit(gold, answer, 5).result()


@given(st.text("\\{}()[]^_$,.=12x ", max_size=30), st.text(max_size=30))
def test_nonsense_is_wrong_and_never_an_error(maths, text):
    assert aapo.grade([f"\\boxed{{{maths}}}", text + maths], ["98765.4321"] * 2, timeout=2) == [False, False]


@pytest.mark.parametrize("unit", ["\\boxed{", "{", "1", "$", "\\(", " ", "answer is ", "\\boxed{1} or \\boxed{2} "])
def test_pitfall_19_huge_completions_get_a_verdict(unit):
    assert aapo.grade(unit * 100_000, "3") is False


def test_pitfall_19_costly_answers_are_cut_short_and_counted_from_any_thread():
    answers = ["9^{9^{9^{9}}}", "\\frac{24}{2}", "(10^{9})!", "\\sqrt{144}"]
    with ThreadPoolExecutor(4) as threads:
        verdicts = list(threads.map(lambda answer: Grader(1).grade([f"\\boxed{{{answer}}}"], [["12"]])[0], answers))
    assert [verdict.correct for verdict in verdicts] == [False, True, False, True]
    assert verdicts[0].timed_out and not verdicts[1].timed_out


def test_a_dead_worker_is_replaced():
    assert aapo.grade("\\boxed{\\frac{6}{2}}", "3")
    for worker in shared_pool().workers.values():
        if worker.process.poll() is None:
            os.kill(worker.process.pid, signal.SIGKILL)
    assert aapo.grade([f"\\boxed{{\\frac{{{3 * n}}}{{{n}}}}}" for n in range(3, 9)], ["3"] * 6) == [True] * 6


def test_the_command_keeps_rows_and_adds_a_verdict(command, tmp_path):
    table = 'Results\r\nID; Completion ;Answer\r\n1;"so\r\n\\boxed{25}";025\r\n\r\n2;;3\r\n3;é 4;\r\n4;\\boxed{9^{9^{9^9}}};2\r\n'
    (tmp_path / "in.csv").write_bytes(table.encode("utf-16"))
    code, _, notices = command("grade", "in.csv", "--output", "out.jsonl", "--grader-timeout", "1")
    graded = runs.rows(tmp_path / "out.jsonl")
    assert code == 0 and [row["correct"] for row in graded] == [True, False, False, False]
    assert graded[0] == {"ID": "1", "Completion": "so\n\\boxed{25}", "Answer": "025", "correct": True}
    assert "1 of 4 correct (25.0%); 1 timed out" in notices and "because the answer is empty" in notices


def test_the_command_loses_nothing_on_bad_input(command, tmp_path):
    runs.write_rows(tmp_path / "in.jsonl", [{"completion": "1", "answer": 1}, {"answer": 2}])
    (tmp_path / "out.jsonl").write_text("kept")
    assert "in.jsonl, row 2: no completion column" in command("grade", "in.jsonl", "--output", "out.jsonl")[2]
    assert "is the input" in command("grade", "in.jsonl", "--output", "in.jsonl")[2]
    assert (tmp_path / "out.jsonl").read_text() == "kept"


@pytest.mark.parametrize(
    "completion",
    ["43 + 32", "The answer is 32+43.", r"\boxed{(43 + 32)}", "43 + 32 = 43 + 32", r"$x = 5 \times 15$", "100 - 25"],
)
def test_repeating_a_sum_does_not_answer_it(completion):
    assert not aapo.grade(completion, "75")


@pytest.mark.parametrize(
    ("completion", "gold"),
    [("43 + 32 = 75", "75"), ("150/2", "75"), (r"7.5 \times 10^1", "75"), ("2^{10} - 1", "1023"), ("4 + 3", "3 + 4")],
)
def test_other_unsimplified_forms_still_count(completion, gold):
    assert aapo.grade(completion, gold)
