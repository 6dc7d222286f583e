import asyncio
import math

import pytest
from support import paper, runs, tiny

import aapo
from aapo.config.training import TrainSettings
from aapo.data.problems import Problem
from aapo.data.prompts import PromptCodec
from aapo.rewards.scorer import Scorer
from aapo.sampling.protocol import Completion


def score(texts, gold="4", prompt="q", template=tiny.CHATML, **settings):
    codec = PromptCodec(tiny.make_tokenizer(template), [tiny.IM_END])
    scorer = Scorer(TrainSettings.checked({"model": "m", "dataset": "d", "max_completion_length": 40, **settings}))
    problem = Problem(prompt, (gold,), {"level": 3}, 1)
    scorer.expect([problem])
    completions = [Completion(codec.tokenizer(text)["input_ids"], [], True) for text in texts]
    (samples,) = scorer.score(codec, [(problem, next(codec.encode([prompt])))], [completions], step=1)
    return [sample.reward for sample in samples]


def test_format_needs_the_closing_tag_exactly_once():
    texts = ["<think>a\n</think>\nb", "a\n</think>\nb", "a</think>b", "\n</think>\na\n</think>\n"]
    assert score(texts, reward_funcs="format") == [1, 1, 0, 0]


def test_pitfalls_13_and_20_when_the_template_writes_think():
    thinking = tiny.CHATML + "<think>\n{{ '' }}"
    texts = ["\\boxed{3}\n</think>\n\\boxed{4}", "\\boxed{4} but wait"]
    assert score(texts, template=thinking, reward_funcs="accuracy,format", reward_weights="1,10") == [11, 0]
    assert score(texts[1:]) == [1]


def test_pitfall_21_cosine_counts_tokens_and_never_rises_for_a_correct_answer():
    # <|im_start|> is one token of twelve characters.
    right, wrong = (
        score(["<|im_start|>" * size + f"\\boxed{{{answer}}}" for size in range(60)], reward_funcs="cosine")
        for answer in (4, 5)
    )
    closeness = [(1 + math.cos(math.pi * min(9 + size, 40) / 40)) / 2 for size in range(60)]
    assert right == pytest.approx([0.5 + 0.5 * c for c in closeness])
    assert wrong == pytest.approx([-0.5 - 0.5 * c for c in closeness])
    assert right == sorted(right, reverse=True)


def test_the_overlong_penalty():
    rewards = score(["a" * size for size in (5, 30, 35, 40)], algorithm="dapo", overlong_buffer=10, overlong_factor=2)
    assert rewards == [0, 0, -1, -2]


def test_pitfall_17_none_means_does_not_apply():
    def first(completions, **_):
        return [None, 1.0, None]

    def second(completions, **_):
        return [3.0, 3.0, None]

    rewards = score("abc", reward_funcs=[first, second], reward_weights=[1, 2])
    assert rewards[:2] == [6, 7] and math.isnan(rewards[2])


def test_pitfall_17_an_unscored_sample_has_no_advantage_and_is_logged_as_null(train):
    def skips_some(completions, **_):
        return [None if index % 4 == 0 else float(index % 4) for index in range(len(completions))]

    for group in runs.groups(train(reward_funcs=[skips_some])):
        assert [row["reward"] for row in group] == [None, 1, 2, 3]
        assert [row["advantage"] for row in group] == pytest.approx([0, -1, 0, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("result", "message"),
    [([1.0], "1 values for 2"), ([math.inf, 0], "infinite"), (1.0, "returned 1.0"), (["x", 1], "'x'")],
)
def test_pitfall_17_a_bad_result_names_the_function(result, message):
    def my_reward(**_):
        return result

    with pytest.raises(aapo.AapoError, match=f"my_reward.*{message}"):
        score("ab", reward_funcs=[my_reward])


def test_an_async_reward_gets_columns_and_chat_messages_even_under_a_running_loop():
    async def reward(prompts, completions, completion_ids, level, gold):
        await asyncio.sleep(0)
        assert completions == [[{"role": "assistant", "content": "abc"}]] and prompts[0][0]["content"] == "q"
        return [level[0] + len(completion_ids[0]) + int(gold[0])]

    async def notebook():
        return score(["abc"], prompt=[{"role": "user", "content": "q"}], reward_funcs=[reward])

    assert asyncio.run(notebook()) == [10]


def test_a_reward_that_needs_a_missing_column_is_refused_at_once():
    with pytest.raises(aapo.AapoError, match=r"needs 'levle'.*Did you mean 'level'"):
        score("a", reward_funcs=[lambda completions, levle: []])


def test_own_rewards_need_no_answer_column(train):
    assert runs.metrics(train(dataset=[{"prompt": "write digits"}]))[0]["grad_norm"] > 0


@pytest.mark.parametrize("gold", ["", "  ", "\\frac{1}{", "???", "$$", "\\text{}"])
def test_pitfall_18_an_unparsable_gold_is_flagged_and_never_earns_1(gold, train, capsys):
    run = train(dataset=[{"question": "a", "answer": gold}, {"question": "b", "answer": "1"}], reward_funcs="accuracy")
    assert "left out 1 row (row 1): the answer" in capsys.readouterr().err
    assert {row["question"] for row in runs.rollouts(run)} == {"b"}
    assert aapo.grade([gold, f"\\boxed{{{gold}}}", "\\boxed{1}"], [gold] * 3) == [False] * 3


def test_pitfall_18_a_gold_that_is_not_maths_is_flagged(train, capsys):
    train(dataset=[{"question": "a", "answer": "3 +* / 4 )"}], reward_funcs="accuracy")
    assert "(row 1) the answer cannot be parsed as maths" in capsys.readouterr().err
    assert aapo.grade(["\\boxed{4}", "\\boxed{3}", "no idea"], ["3 +* / 4 )"] * 3) == [False] * 3


def test_pitfall_15_groups_survive_shuffling_and_repeated_prompts(train):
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
