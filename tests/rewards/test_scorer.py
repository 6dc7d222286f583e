"""Grading rollouts, and summing their rewards."""

import math
from importlib.metadata import distribution

import pytest
from support import paper, runs, tiny

import aapo


def test_an_answer_counts_only_after_the_think_tag_that_the_template_opened_is_closed(score):
    thinking = tiny.CHATML + "<think>\n{{ '' }}"
    texts = ["\\boxed{3}\n</think>\n\\boxed{4}", "\\boxed{4} but wait"]
    assert score(texts, template=thinking, reward_funcs="accuracy,format", reward_weights="1,10") == [11, 0]
    assert score(texts[1:]) == [1]


def test_a_reward_of_none_is_left_out_of_the_sum(score):
    def first(completions, **_):
        return [None, 1.0, None]

    def second(completions, **_):
        return [3.0, 3.0, None]

    rewards = score("abc", reward_funcs=[first, second], reward_weights=[1, 2])
    assert rewards[:2] == [6, 7] and math.isnan(rewards[2])


def test_an_unscored_sample_has_no_advantage_and_is_logged_as_null(train):
    def skips_some(completions, **_):
        return [None if index % 4 == 0 else float(index % 4) for index in range(len(completions))]

    for group in runs.groups(train(reward_funcs=[skips_some])):
        assert [row["reward"] for row in group] == [None, 1, 2, 3]
        assert [row["advantage"] for row in group] == pytest.approx([0, -1, 0, 1], abs=1e-3)


@pytest.mark.parametrize("gold", ["", "  ", "\\frac{1}{", "???", "$$", "\\text{}"])
def test_an_unparsable_gold_is_flagged_and_never_earns_1(gold, train, capsys):
    run = train(dataset=[{"question": "a", "answer": gold}, {"question": "b", "answer": "1"}], reward_funcs="accuracy")
    assert "left out 1 row (row 1): the answer" in capsys.readouterr().err
    assert {row["question"] for row in runs.rollouts(run)} == {"b"}
    assert aapo.grade([gold, f"\\boxed{{{gold}}}", "\\boxed{1}"], [gold] * 3) == [False] * 3


def test_a_gold_that_is_not_maths_is_flagged(train, capsys):
    train(dataset=[{"question": "a", "answer": "3 +* / 4 )"}], reward_funcs="accuracy")
    assert "(row 1) the answer cannot be parsed as maths" in capsys.readouterr().err
    assert aapo.grade(["\\boxed{4}", "\\boxed{3}", "no idea"], ["3 +* / 4 )"] * 3) == [False] * 3


def test_groups_survive_shuffling_and_repeated_prompts(train):
    def by_row(completions, level, **_):
        return [100 * base + len(text) for text, base in zip(completions, level, strict=True)]

    run = train(
        dataset=[{"question": "same", "level": level} for level in range(3)],
        reward_funcs=[by_row],
        prompts_per_step=6,
    )
    groups = runs.groups(run)
    assert len({tuple(row["completion"] for row in group) for group in groups}) == 6
    assert len({tuple(row["ref_completion"] for row in group) for group in groups}) == 6
    for group in groups:
        rewards, ref_rewards = ([row[name] for row in group] for name in ("reward", "ref_reward"))
        assert {reward // 100 for reward in rewards + ref_rewards} == {group[0]["row"] - 1}
        assert [row["advantage"] for row in group] == pytest.approx(paper.advantages(rewards, ref_rewards))


def test_a_cut_off_completion_earns_accuracy_only_for_a_marked_answer(score):
    texts = ["\\boxed{4} and so", "<answer>4</answer> and", "Answer: 4\nTo check", "#### 4\nNext", "2 + 2 = 4", "4"]
    assert score(texts, finished=False) == [1, 1, 1, 1, 0, 0]
    assert score(texts) == score(texts, finished=False, grade_truncated="any") == [1] * 6


def test_training_gives_the_grader_the_users_question(score):
    chat = [{"role": "user", "content": "Compute $\\sqrt{16}$."}, {"role": "assistant", "content": "So"}]
    for prompt in (chat, chat[0]["content"]):
        assert score(["\\boxed{\\sqrt{16}}", "\\boxed{4}"], prompt=prompt) == [0, 1]


@pytest.mark.parametrize(
    ("name", "opening", "closing"),
    [
        ("gptoss", "<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>"),
        ("gemma4", "<|channel>thought\n", "\n<channel|>"),
        ("mistral_medium_3_5", "[THINK]", "[/THINK]"),
        ("muse_glimmer", " to=self<|message|>", "<|eom|><|start|>assistant to=user<|message|>"),
        ("inkling", "<|content_thinking|>", "<|end_message|><|message_model|><|content_text|>"),
    ],
)
def test_real_templates_give_their_reasoning_markers(name, opening, closing, score):
    template = distribution("trl").locate_file(f"trl/chat_templates/{name}.jinja").read_text()
    texts = [f"{opening}\\boxed{{4}}", f"{opening}\\boxed{{4}}{closing}3", f"{opening}\\boxed{{3}}{closing}4"]
    assert score(texts, template=template, reward_funcs="accuracy,format", reward_weights="1,10") == [0, 10, 11]


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("[THINK]", "[/THINK]"), ("<my_thoughts>", "</my_thoughts>"), ("<|think_start|>", "<|think_end|>")],
)
def test_reasoning_that_the_template_opens_must_be_closed(opening, closing, score):
    settings = {"template": tiny.CHATML + opening, "reward_funcs": "accuracy,format", "reward_weights": "1,10"}
    assert score(["\\boxed{4}", f"hm{closing}\\boxed{{4}}"], **settings) == [0, 11]


@pytest.mark.parametrize(
    ("prefill", "texts"), [("<think>\nlet me", [" see. \\boxed{4}", "</think>4"]), ("it is \\boxed{", ["3} 4", "4} 3"])]
)
def test_reasoning_or_a_box_that_a_prefill_opens_must_be_closed(prefill, texts, score):
    assert score(texts, prompt=[{"role": "user", "content": "q"}, {"role": "assistant", "content": prefill}]) == [0, 1]


def test_a_question_that_mentions_a_marker_opens_nothing(score):
    assert score(["4"], prompt="begin with <think> if you like") == [1]
