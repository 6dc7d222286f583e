"""Answers that copy the question, or lack the form that it asks for. The verdicts are model-labelled."""

import pytest

import aapo

# question :: gold :: answers that are right :: copies, which would be right but for the question
ASKED = r"""
Factor $x^2 - 9$.                       :: (x-3)(x+3)      :: (3+x)(x-3)        :: x^2 - 9 ;; -9 + x^{2} ;; x^2 - 9 + 0
Factor $x^2 - 9$.                       :: (x-3)(x+3)      ::                   :: 1 \cdot (x^2-9)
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
Expand $(t+3)^2$.                       :: t^2+6t+9        :: (t+3)^2 = 9+6t+t^2 :: (t+3)^2 = (3+t)^2
Expand $(t+3)^2$.                       :: t^2+6t+9        ::                   :: t^2+6t+9 = (t+3)^2
Expand $(t+3)^2$.                       :: t^2+6t+9        ::                   :: 0+(t+3)^2 = (t+3)^2
Expand $(t-2)^2$.                       :: (t-2)^2 = t^2-4t+4 :: t^2-4t+4 ;; (t-2)^2 = 4-4t+t^2 :: (t-2)^2
Expand $(t-2)^2$.                       :: (t-2)^2 = t^2-4t+4 ::                   :: (t-2)^2 = (t-2)^2
Evaluate $\ln(e^5)$.                    :: \ln(e^5) = 5    :: 5                 :: \ln(e^5) = \ln(e^5)
Factor $t^2 - 25$.                      :: (t-5)(t+5)      :: t^2 - 25 = (t+5)(t-5) ;; -(5-t)(5+t) :: t^2 - 5^2
Factor $t^2 - 25$.                      :: (t-5)(t+5)      ::                   :: t \cdot t - 25 ;; (t^2 - 5^2)
Factorise $t^2 + 4t + 4$.               :: (t+2)^2         :: (t+2)(2+t)        :: t(t+4) + 4
Expand $(t+4)^2$.                       :: t^2+8t+16       :: 16 + 8t + t^2     :: (t+4)(t+4) ;; t(t+8) + 16
Expand $(t+4)^2$.                       :: t^2+8t+16       ::                   :: t^2+4t+4t+16
Give the prime factorization of 60.     :: 2^2 \cdot 3 \cdot 5 :: 5 \times 3 \times 2 \times 2 :: 60 ;; 6 \cdot 10
Simplify $\sqrt{48}$.                   :: 4\sqrt3         :: 4 \cdot 3^{1/2}   :: 48^{1/2} ;; 2\sqrt{12}
Simplify $\sqrt{48}$.                   :: 4\sqrt3         ::                   :: \sqrt{16 \cdot 3}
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
def test_a_copy_of_the_question_is_wrong_but_an_answer_may_repeat_part_of_it(line):
    question, gold, *sides = (cell.strip() for cell in line.split("::"))
    right, copies = ([f"\\boxed{{{answer}}}" for answer in side.split(";;") if answer] for side in sides)
    golds = [gold] * len(right + copies)
    assert aapo.grade(right + copies, golds, question=question) == [True] * len(right) + [False] * len(copies)
    assert all(aapo.grade(right + copies, golds))


def test_a_task_that_the_reply_restates_counts_as_the_question():
    assert aapo.grade("We must evaluate $2^{10}$. I get \\boxed{2^{10}}.", "1024") is False
    assert aapo.grade("Each of ten coins has two sides, giving $2^{10}$. So \\boxed{2^{10}}.", "1024") is True
