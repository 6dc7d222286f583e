"""Verdicts of the whole grader: which boxed answers equal a gold, and that no input raises an error."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import runs

import aapo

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
3 \text{ buses}             :: 3 \text{ bus} ;; 3                           :: 3 \text{ glasses}
1 \text{ glass}             :: 1 \text{ glasses}                            :: 1 \text{ class}
\pi(R^2 - r^2)              :: \pi (R - r)(R + r) ;; \pi R^2 - \pi r^2      :: 0 ;; \pi(r^2 - R^2)
\frac{G M_1}{g m_1}         :: \frac{M_1}{m_1} \cdot \frac{G}{g}            :: 1 ;; \frac{g m_1}{G M_1}
x = 3i                      :: 3i                                           :: 2x - 6i = 0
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
40                          :: x \approx 40 ;; 39.96 \approx 40 ;; 8 \cdot 5 = 40 :: 40 \approx 41 ;; 7 \approx 40 ;; 40 \approx 400 ;; m = 39 \approx 40
\frac{3}{7}                 :: \frac37 \approx 0.43 ;; \frac{3}{7} \approx 42.9\% ;; {3 \over 7} ;; 3 \text{ sevenths} :: \frac37 \approx 0 ;; \frac37 \approx \frac12 ;; \frac{1}{7} + \frac{2}{7} ;; \frac{1+2}{7}
55                          :: \binom{11}{2} ;; {11 \choose 2} ;; ５５     :: \sum_{j=1}^{10} j ;; \int_0^{1} 55 dx ;; \lim_{t \to 0} (55 + t) ;; 8^2 - 3^2 ;; 60 - 10/2 ;; 5(11) ;; \gcd(55, 110) ;; \sqrt{25} + 50 ;; 110 \div 2
2x                          :: x \cdot 2                                    :: \frac{d}{dx} x^2
(-1, 5)                     :: -1 < x < 5 ;; x > -1 \text{ and } x < 5 ;; \{t : 5 > t > -1\} ;; \{x \in \mathbb{R} \mid -1<x<5\} :: |x - 2| < 3 ;; x^2 - 4x - 5 < 0 ;; x > -1 \text{ or } x < 5 ;; \{x | -1 \le x < 5\}
x > 4                       :: (4, +\infty) ;; \{x|x>4\} ;; -x < -4         :: 2x > 8 ;; 3x - 1 > 2x + 3 ;; y > 4
x = 4                       :: 4 = x ;; x - 4 = 0                           :: 2x + 1 = 9 ;; 3x - 12 = 0 ;; x + 1 = 5
x \le 0 \text{ or } x \ge \sqrt{3} :: (-\infty, 0] \cup [\sqrt3, \infty) ;; \{x \mid x \geq \sqrt{3} \text{ 或 } x \leq 0\} ;; x \ge \sqrt3, x \le 0 :: [0, \sqrt3] ;; x \le 0 ;; x \le 0 \text{ and } x \ge \sqrt3
\{1\} \cup [3, 4)           :: x = 1 \text{ or } 3 \le x < 4                :: [3, 4) ;; \{1, 3\}
x \neq 2                    :: \mathbb{R} \setminus \{2\} ;; (-\infty, 2) \cup (2, \infty) :: \mathbb{R} ;; 2
\mathbb{R}                  :: (-\infty, \infty) ;; \text{all real numbers} :: (0, \infty)
\varnothing                 :: \emptyset ;; ∅ ;; \{\} ;; \text{no solution} :: 0 ;; \{0\}
B                           :: \textbf{(B) } 12 ;; B. 12 ;; \text{B) Paris} ;; (B)\ -\frac12 ;; \text{Option B} :: \text{(A) } 12 ;; (B) (C) ;; \text{(B) or (C)} ;; (B) 1, (C) 2 ;; A, B, C, D ;; ABCD ;; B. C. D. ;; A \approx B
\text{(E) } \frac{1}{4}     :: E ;; 0.25 ;; (E) 1/4                         :: D ;; (D) \frac14 ;; (E) 5
|PQ| = 2\sqrt{5}            :: \sqrt{20} ;; |PQ| = \sqrt{20}                :: 5
\sin\theta = \frac{3}{5}    :: 0.6                                          :: 0.8
a + b = 7                   :: 7                                            :: a - b = 7
\frac{AD}{DB} = 2           :: 2                                            :: \frac12
p=3, q=2; p=5, q=7          :: (5, 7), (3, 2)                               :: (2, 3), (7, 5) ;; (3, 7), (5, 2)
14 (square feet)            :: 14 ;; 14 \text{ (sq ft)} ;; 14个             :: 15
9 \text{ (cm)}              :: 9 \text{ cm} ;; 9 \text{ units squared}      :: 9 (km) ;; 9(ab) ;; 9 \text{ squared}
g(x) = x + 2                :: g(u) = u + 2 ;; g(x) = x + 2 \text{ for every real } x ;; \forall x \in \mathbb{R}, g(x) = x+2 ;; g(x) = x+2, \forall x, y \in \mathbb{R} :: g(u) = x + 2 ;; g(x) = x + 2 \text{ for all } x \text{ or } g(x) = 0
k\pi, k \in \mathbb{Z}      :: k\pi ;; \pi k \text{ where } k \text{ is an integer} ;; k\pi \ (k \in \mathbb{Z}) :: k\pi, k \in \mathbb{N} ;; 2k\pi
x^2 + C                     :: x^2 + C, \text{ where } C \text{ is a constant} :: x^3 + C
3                           :: 3 \text{ months} ;; 3 \text{ times} ;; 3 \text{ quarters} :: 3 \text{ hundred} ;; 3 \text{ dozen} ;; 3 \text{ tenths} ;; 3 \text{ or 4} ;; 3 \text{ or four} ;; 3 \text{ and a half} ;; 3 \text{ point 5} ;; 3万 ;; 3 \text{ (or 4)} ;; 3 thousandths ;; 3 \text{ plus one}
300                         :: 3 \text{ hundred} ;; 3 hundred apples ;; 25 \text{ dozen} :: 3
\frac{m}{n}                 :: \frac mn ;; \frac{m}n ;; m n^{-1}            :: \frac nm
2.75                        :: 2,75 ;; 2{,}75                               :: 2, 75
1, 2, 3                     :: {3, 2, 1} ;; 1, 2, 2, 3 ;; 1、2、3           :: 1, 2, 2
a_n = 3n                    :: a_k = 3k                                     :: a_k = 3n
h(x, y) = x - 2y            :: h(a, b) = a - 2b                             :: h(a, b) = b - 2a
8 (%)                       :: 8 ;; 8 \text{ third graders} ;; 8 \text{ (A)} :: 8 \text{ is wrong}
x > 1                       :: (1, 2] U (2, \infty)                         :: \ln x > 0
x^4 \sqrt[3]{2}             :: ∛2 x⁴                                        :: x^4
"""


@pytest.mark.parametrize("line", BOXED.strip().splitlines(), ids=lambda line: line.partition("::")[0].strip())
def test_boxed_answers(line):
    gold, *cells = (cell.strip() for cell in line.split("::"))
    right, wrong = ([answer.strip() for answer in cell.split(";;")] for cell in cells)
    answers = right + wrong
    verdicts = aapo.grade([f"Thus $\\boxed{{{answer}}}$." for answer in answers], [gold] * len(answers))
    assert [answer for answer, is_correct in zip(answers, verdicts, strict=True) if is_correct] == right


@pytest.mark.parametrize(
    ("gold", "right", "wrong"),
    [
        (r"$g^{-1}(x)=\frac{x-1}{4}$", r"\frac{x}{4} - \frac14", "4x + 1"),
        (r"$f^{\prime \prime}(x)=6 x$", "6x", "3x^2"),
        (r"$2<t \leqslant 7:(2,7]$", "(2, 7]", "(2, 7)"),
        (r"$t<0$ or $t>3$ : $(-\infty, 0) \cup(3, \infty)$", r"t > 3 \text{ or } t < 0", "t > 3"),
        ("2t + 2", "2(t + 1) = 2t + 2", "t^2 = 2t + 2"),
        ("t^2 + t = 2t + 2", "t^2 - t = 2", "2t + 2"),
        (r"\boxed{4}\boxed{9}", "9, 4", "9"),
        (r"\boxed{4} \boxed{9} \boxed{4}", "4, 9", "4"),
    ],
)
def test_an_answer_need_not_be_laid_out_as_the_gold_is(gold, right, wrong):
    assert aapo.grade([f"\\boxed{{{right}}}", f"\\boxed{{{wrong}}}"], [gold] * 2) == [True, False]


def test_any_gold_of_a_list_is_accepted():
    assert [aapo.grade(f"\\boxed{{{answer}}}", ["0.01", "0.02"]) for answer in ("1/50", "0.03")] == [True, False]


@pytest.mark.parametrize("name", ["grading", "grading_more", "grading_text"])
def test_the_cases_beside_the_real_data(name, data):
    path = data.parent / f"cases/{name}.jsonl"
    if not path.exists():
        pytest.skip("there is no cases/ folder beside AAPO_TEST_DATA")
    cases = runs.rows(path)
    verdicts = aapo.grade([case["completion"] for case in cases], [case["answer"] for case in cases], timeout=2)
    assert verdicts == [case["expected"] for case in cases]


@given(st.text("\\{}()[]^_$,.=12x ", max_size=30), st.text(max_size=30))
def test_nonsense_is_wrong_and_never_an_error(maths, text):
    assert aapo.grade([f"\\boxed{{{maths}}}", text + maths], ["98765.4321"] * 2, timeout=2) == [False, False]
