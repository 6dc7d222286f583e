import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import runs

import aapo
from aapo.data.schema.solutions import final_value
from aapo.grading.compare.numbers import quick_verdict
from aapo.grading.extract.reasoning import KNOWN
from aapo.grading.grader import Attempt, Grader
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
        ("31", "[THINK]So \\boxed{31}, unless", False),
        ("31", "[THINK]\\boxed{30}[/THINK]It is 31.", True),
        ("31", "<|channel|>analysis<|message|>The answer is 31. But", False),
        ("31", "<|channel|>analysis<|message|>\\boxed{30}<|end|><|start|>assistant<|channel|>final<|message|>31", True),
        ("31", "<|channel>thought\n\\boxed{31}", False),
        ("C", "<|channel>thought\n\\boxed{B}<channel|>C<turn|>", True),
        ("12\\pi", "Its area is 12π square feet.", True),
        ("12", "Its area is 12 pi square feet.", False),
        ("5\\sqrt{2}", "Answer: 5*sqrt(2) metres", True),
        ("2", "So the side is 5√2.", False),
        ("3 - 4i", "The answer is 3 - 4i as we wanted.", True),
        ("x^2 + 1", "That leaves x^2 + 1 in the end.", True),
        ("1", "That leaves x^2 + 1 in the end.", False),
        ("(3, 4)", "They meet at (3, 4) only.", True),
        ("5", "So we need x > 5 here.", False),
        ("5", "The rope is 5m long.", True),
        ("31", "Answer: The smallest $k$ that works is $31$.", True),
        ("31", "Answer: In 4 days she reads 31 pages.", True),
        ("31", "Answer: She reads 31 pages in 4 days.", True),
        ("4", "Answer: She reads 31 pages in 4 days.", False),
        ("31", "Answer: The 2 girls have 31 shells, because 9 were found later.", True),
        ("31", "Answer: The sum of 9 and 22 is 31.", True),
        ("31", "Answer: $n$ is 31.", True),
        ("31", "Answer: 31 is the sum of 9 and 22.", True),
        ("31", "### Final Answer\nThe value of $b$ in case 2 is:\n\\[ 31 \\]", True),
        ("B", "So the best choice is (B), as 7 is prime.", True),
        ("B", "The answer is B. Paris has 2 airports.", True),
        ("12", "The answer is (B) 12.", True),
        ("B", "Since 7 is prime, option B is correct.", True),
        ("B", "B) Paris", True),
        ("A", "The answer is A or B.", False),
        ("B", "The answer is (B), (C) or (D).", False),
        ("B", "A is correct. B is correct.", False),
        ("A", "Answer: A total of 31.", False),
        ("31", "Answer: A total of 31.", True),
        ("31", "因此，一共有31个苹果。", True),
        ("31", "答：他2天走了31千米。", True),
        ("-7", "所以最小值为-7。", True),
        ("31", "答案是30或31。", False),
        ("31", "答案不是31。", False),
        ("D", "综上，答案为：D。", True),
        ("31", "We get \\boxed{a=9}\n\n**Final Answer**\n\\boxed{31}", True),
        ("31", "So \\boxed{9}. Whether it is odd or even, the total comes to \\boxed{31}.", True),
        ("31", "Final answer: \\boxed{30}\nFinal answer: \\boxed{31}", False),
        ("31", "\\boxed{30}, or the final answer may be \\boxed{31}", False),
        ("31", "\\boxed{30}. Or if we count the ends, \\boxed{31}", False),
        ("31", "It is \\boxed{31}, which is option \\boxed{C}.", True),
        ("D", "\\boxed{A} \\boxed{B} \\boxed{1} \\boxed{D}", False),
        ("31", "The interest is \\boxed{9}. Adding 22, the final answer is $31$.", True),
        ("31", "The answer is 31 (9 + 22).", True),
        ("31", "Answer: 31 to 33", False),
        ("31", "The answer is 31 and a half.", False),
        ("31000", "That makes \\$31,\\!000 in all.", True),
        ("A", "The answer is A because 7 is prime.", True),
        ("yes", "The answer is yes, it is.", True),
        ("31", "It cannot be 31.", False),
        ("31", "The answer isn't \\boxed{31}.", False),
        ("31", "The answer is greater than 31.", False),
        ("31", "The answer is 31, not 30.", True),
        ("31", "The answer is not 30 but 31.", True),
        ("31", "Answer: 31 (or maybe 32)", False),
        ("31", "Answer: 31, possibly 32", False),
        ("31", "The answer is 31 cats or 32 cats.", False),
        ("31", "The answer is 30 or the answer is 31.", False),
        ("31", "It lies between 30 and 31.", False),
        ("31", "<answer>30</answer>\n<answer>31</answer>", False),
        ("31", "<answer>30</answer> That forgets the carry, so <answer>31</answer>", True),
        ("0.5", "Answer: 0.5 (or 50%)", True),
        ("120", "Answer: 120 minutes (or 2 hours)", True),
        ("31", "The answer is 31, though it might well be 32.", False),
        ("32", "The answer is 31, though it might well be 32.", False),
        ("31", "The answer is 31, but 32 is also possible.", False),
        ("31", "\\boxed{31}, but it could also be 32.", False),
        ("32", "\\boxed{31}, but it could also be \\boxed{32}.", False),
        ("31", "\\boxed{31}. It could be checked in 2 ways.", True),
        ("31", "Who knows whether the answer is 31.", False),
        ("32", "Who knows whether the answer is 31 or 32.", False),
        ("31", "Suppose the answer is \\boxed{31}. That fails.", False),
        ("31", "If the answer is 30, one is left over. So it is 31.", True),
        ("31", "If we add them, the answer is 31.", True),
        ("30", "\\boxed{29 = 30 = 31}", False),
        ("31", "\\boxed{n = \\frac{62}{2} = 31}", True),
        ("1.5", "\\boxed{1\\frac12 = \\frac32 = 1.5}", True),
        ("31", "<answer>\n29\n30\n31\n</answer>", False),
        ("31", "<answer>\n9 + 22\n31\n</answer>", True),
        ("no", "No, 91 is 7 times 13.", True),
        ("yes", "Yes, or perhaps no.", False),
        ("31", "No, it is 31.", True),
        ("31", '{"answer": 31, "steps": 2}', True),
        ("2", '{"answer": 31, "steps": 2}', False),
        ("0.5", '```json\n{"final_answer": "\\\\frac{1}{2}", "steps": 2}\n```', True),
        ("31", "[THINK]Hm.</think> \\boxed{31}, unless", False),
        ("31", "<think>I may write </thought> or <reasoning>.</think> \\boxed{31}", True),
        ("31", "\\boxed{31} <think>Or 30?</think>", True),
        ("1024", "We must evaluate $2^{10}$. I get \\boxed{2^{10}}.", False),
        ("1024", "Each of ten coins has two sides, giving $2^{10}$. So \\boxed{2^{10}}.", True),
    ],
    ids=lambda value: str(value)[:40],
)
def test_which_answer_a_completion_commits_to(gold, completion, expected):
    assert aapo.grade(completion, gold) is expected


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ("To get the answer: take 9 from 40, leaving 31 and", False),
        ("To get the answer: 9 goes with 22, so 9 + 22 = 31 and", False),
        ("The answer is hard to see, so put k = 31 and", False),
        ("The answer is the square of 31 less", False),
        ("Now see if the answer is 31 by", False),
        ("The answer is **31**. To check", True),
        ("The answer is \\$31. To check", True),
        ("Answer: n = 9 + 22 = 31\nTo check", True),
        ("The answer is:\n\\[ 31 \\]\nNow see whether the answer is 30 by", True),
    ],
)
def test_a_cut_off_reply_must_give_its_value_straight_after_the_marker(reply, expected):
    assert Grader().grade([Attempt(reply, ["31"], must_mark=True)])[0].correct is expected


@pytest.mark.parametrize(("opening", "closing"), KNOWN)
def test_a_worked_solution_loses_its_reasoning(opening, closing):
    solution = f"{opening}Is it \\boxed{{3}}? No, one was missed.{closing}There are \\boxed{{4}}."
    assert final_value(solution) == ("4", False)


def test_a_list_holds_alternatives():
    assert [aapo.grade(f"\\boxed{{{answer}}}", ["0.01", "0.02"]) for answer in ("1/50", "0.03")] == [True, False]


@pytest.mark.parametrize("name", ["grading", "grading_more", "grading_text"])
def test_the_shared_cases(name, data):
    path = data.parent / f"cases/{name}.jsonl"
    if not path.exists():
        pytest.skip("there is no cases/ folder beside AAPO_TEST_DATA")
    cases = runs.rows(path)
    verdicts = aapo.grade([case["completion"] for case in cases], [case["answer"] for case in cases], timeout=2)
    assert verdicts == [case["expected"] for case in cases]


decimals = st.decimals(-2, 2, places=7).map(lambda number: f"{number:f}")


@given(decimals, st.sampled_from([0, 1e-7, 4e-7, 6e-7, 1e-3]))
def test_the_quick_verdict_on_numbers_equals_the_workers(gold, offset):
    answer = f"{float(gold) + offset:.8f}"
    assert quick_verdict(gold, answer) == shared_pool().submit(gold, answer, 5).result()


@given(st.text("\\{}()[]^_$,.=12x ", max_size=30), st.text(max_size=30))
def test_nonsense_is_wrong_and_never_an_error(maths, text):
    assert aapo.grade([f"\\boxed{{{maths}}}", text + maths], ["98765.4321"] * 2, timeout=2) == [False, False]


@pytest.mark.parametrize(
    "unit",
    ["\\boxed{", "{", "1", "$", "\\(", " ", "answer is ", "\\boxed{1} or \\boxed{2} ", "<answer>", "(1", "1+", "x{"],
)
def test_huge_completions_get_a_verdict(unit):
    assert aapo.grade(unit * 100_000, ["3", "Lake Chad"]) is False


def test_costly_answers_are_cut_short_and_counted_from_any_thread():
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


# question :: gold :: answers that are right :: copies, which would be right but for the question
ASKED = r"""
Factor $x^2 - 9$.                       :: (x-3)(x+3)      :: (3+x)(x-3)        :: x^2 - 9 ;; -9 + x^{2} ;; x^2 - 9 + 0 ;; 1 \cdot (x^2-9)
Factor completely: 6y^2 + 9y            :: 3y(2y+3)        :: (2y+3) \cdot 3y   :: 6y^2+9y
Expand \(2(a + b)\).                    :: 2a + 2b         :: 2b + 2a           :: 2(a+b) ;; (b+a)2
What is $(1+2i)^2$?                     :: -3+4i           :: 4i - 3            :: (1+2i)^2 ;; z = (1 + 2i)^2
Simplify: $\sqrt{50}$                   :: 5\sqrt{2}       :: \sqrt2 \cdot 5    :: \sqrt{50}
Simplify $\frac{x^2 y^3}{x^5}$.         :: \frac{y^3}{x^3} :: x^{-3} y^3        :: \dfrac{y^3x^2}{x^5}
Rationalize $\frac{1}{\sqrt{3}}$.       :: \frac{\sqrt3}{3} :: \sqrt{3}/3       :: \frac{1}{\sqrt3} ;; 1/\sqrt{3}
Compute \[\binom{9}{2}.\]               :: 36              :: \binom92 = 36     :: \binom{9}{2}
What is 84/7?                           :: 12              :: 84/7 = 12         :: 84/7 ;; \frac{84}{7}
Find $\cos(\pi/3)$.                     :: \frac12         :: 0.5               :: \cos\frac{\pi}{3}
Write $\frac{3}{8}$ as a decimal.       :: 0.375           :: .375              :: \frac38
What fraction is $0.\overline{7}$?      :: \frac{7}{9}     :: 7/9               :: 0.\overline{7}
Let $f(x) = x^2 + 2x + 1$. Factor $f$.  :: (x+1)^2         :: (1+x)^2           :: x^2+2x+1 ;; f(x) = x^2+2x+1
Solve $y = mx + b$ for $x$.             :: x = \frac{y-b}{m} :: y/m - b/m       :: y = mx + b
Evaluate $\sqrt{8}$.                    :: 2\sqrt{2}       :: 2^{3/2}           :: \sqrt{8}
What is $.1\overline{6}$?               :: \frac{1}{6}     :: 1/6               :: .1\overline{6}
Solve $|x| < 2$.                        :: (-2, 2)         :: -2 < x < 2        :: |x| < 2
Put $2x - y = 3$ in slope-intercept form. :: y = 2x - 3    :: y = -3 + 2x       :: 2x - y = 3
Expand $(t+3)^2$.                       :: t^2+6t+9        :: (t+3)^2 = 9+6t+t^2 :: (t+3)^2 = (3+t)^2 ;; t^2+6t+9 = (t+3)^2 ;; 0+(t+3)^2 = (t+3)^2
Expand $(t-2)^2$.                       :: (t-2)^2 = t^2-4t+4 :: t^2-4t+4 ;; (t-2)^2 = 4-4t+t^2 :: (t-2)^2 ;; (t-2)^2 = (t-2)^2
Evaluate $\ln(e^5)$.                    :: \ln(e^5) = 5    :: 5                 :: \ln(e^5) = \ln(e^5)
Factor $t^2 - 25$.                      :: (t-5)(t+5)      :: t^2 - 25 = (t+5)(t-5) ;; -(5-t)(5+t) :: t^2 - 5^2 ;; t \cdot t - 25 ;; (t^2 - 5^2)
Factorise $t^2 + 4t + 4$.               :: (t+2)^2         :: (t+2)(2+t)        :: t(t+4) + 4
Expand $(t+4)^2$.                       :: t^2+8t+16       :: 16 + 8t + t^2     :: (t+4)(t+4) ;; t(t+8) + 16 ;; t^2+4t+4t+16
Give the prime factorization of 60.     :: 2^2 \cdot 3 \cdot 5 :: 5 \times 3 \times 2 \times 2 :: 60 ;; 6 \cdot 10
Simplify $\sqrt{48}$.                   :: 4\sqrt3         :: 4 \cdot 3^{1/2}   :: 48^{1/2} ;; 2\sqrt{12} ;; \sqrt{16 \cdot 3}
Simplify $\frac{t^7}{t^3}$.             :: t^4             :: t^{4}             :: t^7 t^{-3}
What is pq + pq?                        :: 2pq             :: 2qp               :: pq + pq
Which number equals $3^4$?              :: 81              :: 81.0              :: 3^4
Turn 5/8 into a decimal.                :: 0.625           :: .625              :: \frac58
What percentage is 2/5?                 :: 40\%            :: 40                :: 2/5
What fraction is 0.45?                  :: \frac{9}{20}    :: 9/20              :: 0.45
Find $\sqrt{18}$.                       :: 3\sqrt2         :: \sqrt2 \cdot 3    :: \sqrt{18}
Work out $35 \div 7$.                   :: 5               :: 35 \div 7 = 5     :: \frac{35}{7}
What is 35 divided by 7?                :: 5               :: 5.0               :: 35/7
What is 9 squared?                      :: 81              :: 9^2 = 81          :: 9^2
Heads has chance 0.5. And tails? Reply in the form \boxed{...}. :: \frac12 :: 0.5 ::
Heads has chance 1/2. And tails, in lowest terms? :: 0.5   :: \frac12           ::
Find a common factor of the two.        :: t(t+1)          :: t^2 + t           ::
Which is larger, $2^{10}$ or $10^3$?    :: 1024            :: 2^{10}            ::
Simplify $\frac{3}{7}$, if you can.     :: 3/7             :: \frac{3}{7}       ::
A coin shows heads with chance $\frac12$. And tails? :: 0.5 :: \frac{1}{2}      ::
If $f(x) = x^2 + 1$, find $f(x) + 2x$.  :: (x+1)^2         :: x^2 + 2x + 1      ::
If $f(x) = 2x + 2$, find $f(f^{-1}(f(x)))$. :: 2(x+1)      :: 2x + 2            ::
Is $x = 3$ or $x = 4$ a root of $x^2 - 9$? :: 3            :: x = 3             ::
Find the range of $x^2$ for $0 < x < 1$. :: (0, 1)         :: 0 < x < 1         ::
"""


@pytest.mark.parametrize("line", ASKED.strip().splitlines(), ids=lambda line: line[:30])
def test_copying_the_question_earns_nothing_but_repeating_part_of_it_may(line):
    question, gold, *sides = (cell.strip() for cell in line.split("::"))
    right, copies = ([f"\\boxed{{{answer}}}" for answer in side.split(";;") if answer] for side in sides)
    golds = [gold] * len(right + copies)
    assert aapo.grade(right + copies, golds, question=question) == [True] * len(right) + [False] * len(copies)
    assert all(aapo.grade(right + copies, golds))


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


def test_the_command_reads_a_question_column(command, tmp_path):
    copy = {"completion": "\\boxed{\\sqrt{50}}", "answer": "5\\sqrt2"}
    asked = ["Simplify $\\sqrt{50}$.", [{"role": "user", "content": "Simplify $\\sqrt{50}$."}], None]
    runs.write_rows(tmp_path / "in.jsonl", [{**copy, "question": question} for question in asked] + [copy])
    assert [json.loads(row)["correct"] for row in command("grade", "in.jsonl")[1].splitlines()] == [0, 0, 1, 1]


def test_questions_come_one_for_each_completion():
    with pytest.raises(aapo.AapoError, match="2 completions and 1 questions"):
        aapo.grade(["1", "2"], ["1", "2"], question=["a"])
