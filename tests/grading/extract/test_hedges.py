"""Second guesses beside a box and inside one. The verdicts are model-labelled."""

import pytest

import aapo

# For each gold: replies that commit to it, and replies that offer it among others.
CASES = {
    "8": (
        [
            r"\boxed{8} or 8.0",
            r"\boxed{8} or eight",
            r"96 eggs, or \boxed{8} cartons",
            r"0 hours and 480 minutes, or \boxed{8} hours",
            '{"answer": 8, "or": 9}',
            r"\boxed{8} hours, or 480 minutes",
            r"480 minutes, or \boxed{8} hours",
            r"0.08 or \boxed{8}\%",
            r"So $3x + 1 = 25$, or $x = \boxed{8}$.",
            r"\boxed{8}. Alternatively, we could add 3 and 5.",
            r"\boxed{8}. Alternatively, 3 + 5 = 8.",
            r"\boxed{8}, and 9 is too large.",
            r"Is it 8 or 9? \boxed{8}",
            r"\boxed{2(3) + 2 = 6 + 2 = 8}",
            r"\boxed{480 \text{ min} = 8 \text{ h}}",
        ],
        [
            r"\boxed{8} or 9",
            r"$\boxed{8}$ (or is it $9$?)",
            r"\[\boxed{8} \quad \text{or} \quad \frac{17}{2}\]",
            r"Either 9 or \boxed{8}",
            r"x = 9 or x = \boxed{8}",
            r"\boxed{8}, 9 or 10",
            r"\boxed{8} or 8 or 9",
            r"\boxed{8} and 9",
            r"\boxed{8} pears or 9 pears",
            r"\boxed{8} or nine",
            r"\boxed{8} cats or 9 dogs",
            r"\boxed{8\%} or 9",
            '{"answer": 8} or 9',
            r"\boxed{8} or twenty-eight",
            r"\boxed{8} or more",
            r"\boxed{8} or 9 depending on the ends",
            r"\boxed{8}. Or maybe 9.",
            r"\boxed{8}; if not, 9",
            r"\boxed{8}, but 9 is also possible",
            r"It is between 7 and \boxed{8}",
            r"\boxed{8}或9",
            r"<answer>8</answer> or 9",
            r'{"answer": 9} or {"answer": 8}',
            r"\boxed{7 = 9 = 8}",
            r"\boxed{x = 3 + 4 = 8}",
            r"\boxed{7 \text{ cm} = 8 \text{ cm}}",
            r"\boxed{7 = 8 \approx 8}",
            r"\boxed{7 \equiv 8}",
            r"\boxed{3 \quad 5}",
        ],
    ),
    r"\frac{2}{3}": (
        [r"\boxed{\frac23} or 0.67", r"\boxed{\frac23}, or 66.7\%", r"\boxed{0.667 = \frac23}"],
        [r"\boxed{\frac23} or 0.5", r"\boxed{\frac12 = \frac23}"],
    ),
    "y = 3x + 1": ([r"\boxed{y = 3x+1} or 3x - y + 1 = 0"], [r"\boxed{y = 3x+1} or y = 4x"]),
    "150": ([r"2 hours and 30 minutes, or \boxed{150} minutes"], [r"30 minutes or \boxed{150} minutes"]),
    "1/4": ([r"\boxed{\frac{1}{4}}, or 1 in 4"], [r"\boxed{\frac{1}{4}}, or 1 in 5"]),
    "90": ([r"\boxed{90^\circ}, or 1.57 radians"], [r"\boxed{90^\circ} or 45 degrees"]),
    "Oslo": (["<ANSWER>Oslo</ANSWER>"], ['{"answer": "Oslo"} or Bergen', r"\boxed{Oslo} (Bergen is also possible)"]),
    "$20": ([r"\boxed{\$20}", r"\boxed{20}"], [r"\boxed{€20}", "<answer>£20</answer>"]),
    "A": (
        [r"\boxed{A} or 12", r"\boxed{A}, and B is wrong.", r"\boxed{(A) \text{ Vitamin C}}"],
        [
            r"\boxed{A} or (B)",
            r"B or \boxed{A}",
            r"\boxed{A}, B, C or D",
            r"\boxed{(A) B C D}",
            r"\boxed{A. BCD}",
            r"\boxed{\text{A) Lima B) Quito}}",
            r"\boxed{(A) 1 B 2 C 3}",
            r"\boxed{\text{(A) maybe B}}",
            r"\boxed{d = c = b = A}",
        ],
    ),
    "Lake Chad": (
        [r"\boxed{Lake Chad}. Perhaps you would like to know more?", r"\boxed{Lake Chad} \boxed{\text{lake Chad}}"],
        [
            r"\boxed{Lake Chad} or Lake Tana",
            r"\boxed{Lake Chad} and Lake Tana.",
            r"Lake Tana or \boxed{Lake Chad}",
            r"\boxed{Lake Chad}, Lake Kivu or Lake Tana",
            r"\boxed{Lake Tana} \boxed{Lake Chad}",
            r"<answer>Lake Chad</answer>, but it could be Lake Tana.",
            r"It is not <answer>Lake Chad</answer>",
            r"The answer is Lake Chad. Or maybe Lake Tana.",
        ],
    ),
}


@pytest.mark.parametrize("gold", CASES)
def test_a_hedge_is_wrong_but_a_restatement_is_correct(gold):
    committed, hedged = CASES[gold]
    replies = [*committed, *hedged]
    verdicts = aapo.grade(replies, [gold] * len(replies))
    assert [reply for reply, is_correct in zip(replies, verdicts, strict=True) if is_correct] == committed
