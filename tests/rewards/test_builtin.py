"""The built-in rewards, through a scorer."""

import json
import math

import pytest
from support import tiny

import aapo
from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.rollouts.types import Rollout, RolloutGroup
from aapo.sampling.types import Completion


def test_open_r1s_rewards_for_style_are_built_in(score):
    assert score(["a\n- b", "a"], reward_funcs="reasoning_steps") == [1 / 3, 0]
    assert score(["a a a a", "a b c"], reward_funcs="repetition_penalty") == [-0.5, 0]
    assert score(["\\boxed{4}", "\\boxed{3}", "so it is \\boxed{4}"], reward_funcs="length") == [0.5, 0, -0.5]


def test_format_needs_the_closing_tag_exactly_once(score):
    texts = ["<think>a\n</think>\nb", "a\n</think>\nb", "a</think>b", "\n</think>\na\n</think>\n"]
    assert score(texts, reward_funcs="format") == [1, 1, 0, 0]


def test_format_does_not_pay_for_another_models_markers(score):
    assert score(["[THINK]a[/THINK]b"], reward_funcs="format") == [0]


def test_cosine_counts_tokens_and_never_rises_for_a_correct_answer(score):
    # <|im_start|> is one token of twelve characters.
    right, wrong = (
        score(["<|im_start|>" * size + f"\\boxed{{{answer}}}" for size in range(60)], reward_funcs="cosine")
        for answer in (4, 5)
    )
    closeness = [(1 + math.cos(math.pi * min(9 + size, 40) / 40)) / 2 for size in range(60)]
    assert right == pytest.approx([0.5 + 0.5 * c for c in closeness])
    assert wrong == pytest.approx([-0.5 - 0.5 * c for c in closeness])
    assert right == sorted(right, reverse=True)


def test_the_overlong_penalty_grows_over_the_buffer(score):
    rewards = score(["a" * size for size in (5, 30, 35, 40)], algorithm="dapo", overlong_buffer=10, overlong_factor=2)
    assert rewards == [0, 0, -1, -2]


TAGGED = "<think>\nhm\n</think>\n<answer>\n{}\n</answer>"


def test_tag_count_pays_a_quarter_for_each_tag_that_occurs_once(score):
    texts = [TAGGED.format(4), "hm\n</think>\n4", TAGGED.format(4) + "\n</answer>", "<think>hm</think>"]
    assert score(texts, reward_funcs="tag_count") == [1, 0.25, 0.75, 0]


def test_code_format_needs_a_block_in_the_rows_language_inside_the_tags(score):
    python, rust = (TAGGED.format(f"```{language}\n1\n```") for language in ("python", "rust"))
    texts = [python, rust, TAGGED.format(1), f"so {python}", python + " and", python.removesuffix("\n</answer>")]
    assert score(texts, reward_funcs="code_format") == [1, 0, 0, 0, 0, 0]
    assert score(texts[:2], reward_funcs="code_format", row={"language": "rust"}) == [0, 1]


COUNT_UP = {"language": "python", "test_cases": [{"input": "1", "output": "0\n"}, {"input": "2", "output": "0\n1\n"}]}


@pytest.mark.parametrize("stored", [COUNT_UP, json.dumps(COUNT_UP), repr(COUNT_UP)], ids=["object", "json", "python"])
def test_code_pays_the_share_of_tests_passed_and_binary_code_only_all(stored, score):
    right = "```python\nfor i in range(int(input())): print(i)\n```"
    texts = [right, "```python\nprint(0)\n```", "no code", f"<think>{right}"]
    settings = {"reward_funcs": "code,binary_code", "reward_weights": "1,10", "allow_code_execution": True}
    assert score(texts, row={"verification_info": stored}, **settings) == [11, 0.5, 0, 0]


def test_code_rewards_need_permission_and_tests(score, make_scorer):
    with pytest.raises(aapo.AapoError, match=r"'binary_code' runs code.*allow_code_execution"):
        make_scorer(reward_funcs="binary_code")
    for row in ({"level": 1}, {"verification_info": {**COUNT_UP, "language": "rust"}}):
        with pytest.raises(aapo.AapoError, match=r"no Python tests.*verification_info"):
            score("a", row=row, reward_funcs="code", allow_code_execution=True)


def test_length_compares_each_completion_with_its_own_group_only(make_scorer, score_groups):
    tokenizer = tiny.make_tokenizer()
    groups = [
        RolloutGroup(
            Problem("q", ("4",), {}, 1), [Rollout([0], Completion(tokenizer.encode(text), [], True)) for text in texts]
        )
        for texts in (["4", "so 4"], ["so 4", "it is 4", "so it is 4"])
    ]
    codec = PromptCodec(tokenizer, [tiny.IM_END], PromptOptions())
    scored = score_groups(make_scorer(reward_funcs="length"), codec, groups)
    assert [[rollout.reward for rollout in group.rollouts] for group in scored] == [[0.5, -0.5], [0.5, 0, -0.5]]


def test_an_unknown_name_is_answered_with_the_built_in_names(make_scorer):
    with pytest.raises(aapo.AapoError, match=r"Did you mean 'cosine'.*Use accuracy, format, cosine, tag_count, code, "):
        make_scorer(reward_funcs="cosin")
