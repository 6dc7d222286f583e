import asyncio
import json
import math
import string
from importlib.metadata import distribution
from types import SimpleNamespace

import pytest
from support import paper, runs, tiny

import aapo
from aapo.config.training import TrainSettings
from aapo.data.problems import Problem, ProblemSet
from aapo.planning.plan import build_scorer
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.rollouts.types import Rollout, RolloutGroup
from aapo.sampling.types import Completion
from aapo.user_code.functions import UserFiles


def make_scorer(**settings):
    return build_scorer(
        TrainSettings.checked({"model": "m", "dataset": "d", "max_completion_length": 40, **settings}), UserFiles()
    )


def score(texts, gold="4", prompt="q", template=tiny.CHATML, finished=True, row=None, **settings):
    tokenizer = tiny.make_tokenizer(template)
    tokenizer.add_tokens(sorted(set(string.punctuation + string.ascii_uppercase) - set(tokenizer.get_vocab())))
    codec, scorer = PromptCodec(tokenizer, [tiny.IM_END], PromptOptions()), make_scorer(**settings)
    problem = Problem(prompt, (gold,), row or {"level": 3}, 1)
    scorer.expect([problem])
    completions = [Completion(tokenizer(text)["input_ids"], [], finished) for text in texts]
    group = [Rollout(next(codec.encode([prompt])), one) for one in completions]
    (scored,) = scorer.score(codec, [RolloutGroup(problem, group)], SimpleNamespace(global_step=0, max_steps=1))
    return [rollout.reward for rollout in scored.rollouts]


def test_open_r1s_rewards_for_style_are_built_in():
    assert score(["a\n- b", "a"], reward_funcs="reasoning_steps") == [1 / 3, 0]
    assert score(["a a a a", "a b c"], reward_funcs="repetition_penalty") == [-0.5, 0]
    assert score(["\\boxed{4}", "\\boxed{3}", "so it is \\boxed{4}"], reward_funcs="length") == [0.5, 0, -0.5]


def test_format_needs_the_closing_tag_exactly_once():
    texts = ["<think>a\n</think>\nb", "a\n</think>\nb", "a</think>b", "\n</think>\na\n</think>\n"]
    assert score(texts, reward_funcs="format") == [1, 1, 0, 0]


def test_when_the_template_writes_think():
    thinking = tiny.CHATML + "<think>\n{{ '' }}"
    texts = ["\\boxed{3}\n</think>\n\\boxed{4}", "\\boxed{4} but wait"]
    assert score(texts, template=thinking, reward_funcs="accuracy,format", reward_weights="1,10") == [11, 0]
    assert score(texts[1:]) == [1]


def test_cosine_counts_tokens_and_never_rises_for_a_correct_answer():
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


def test_none_means_does_not_apply():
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


@pytest.mark.parametrize(
    ("result", "message"),
    [([1.0], "1 values for 2"), ([math.inf, 0], "infinite"), (1.0, "returned 1.0"), (["x", 1], "'x'")],
)
def test_a_bad_result_names_the_function(result, message):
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


def test_a_cut_off_completion_earns_accuracy_only_for_a_marked_answer():
    texts = ["\\boxed{4} and so", "<answer>4</answer> and", "Answer: 4\nTo check", "#### 4\nNext", "2 + 2 = 4", "4"]
    assert score(texts, finished=False) == [1, 1, 1, 1, 0, 0]
    assert score(texts) == score(texts, finished=False, grade_truncated="any") == [1] * 6


def test_training_gives_the_grader_the_users_question():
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
def test_real_templates_give_their_reasoning_markers(name, opening, closing):
    template = distribution("trl").locate_file(f"trl/chat_templates/{name}.jinja").read_text()
    texts = [f"{opening}\\boxed{{4}}", f"{opening}\\boxed{{4}}{closing}3", f"{opening}\\boxed{{3}}{closing}4"]
    assert score(texts, template=template, reward_funcs="accuracy,format", reward_weights="1,10") == [0, 10, 11]


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("[THINK]", "[/THINK]"), ("<my_thoughts>", "</my_thoughts>"), ("<|think_start|>", "<|think_end|>")],
)
def test_reasoning_that_the_template_opens_must_be_closed(opening, closing):
    settings = {"template": tiny.CHATML + opening, "reward_funcs": "accuracy,format", "reward_weights": "1,10"}
    assert score(["\\boxed{4}", f"hm{closing}\\boxed{{4}}"], **settings) == [0, 11]


def test_format_does_not_pay_for_another_models_markers():
    assert score(["[THINK]a[/THINK]b"], reward_funcs="format") == [0]


@pytest.mark.parametrize(
    ("prefill", "texts"), [("<think>\nlet me", [" see. \\boxed{4}", "</think>4"]), ("it is \\boxed{", ["3} 4", "4} 3"])]
)
def test_what_a_prefill_begins_the_completion_must_end(prefill, texts):
    assert score(texts, prompt=[{"role": "user", "content": "q"}, {"role": "assistant", "content": prefill}]) == [0, 1]


def test_a_question_that_mentions_a_marker_opens_nothing():
    assert score(["4"], prompt="begin with <think> if you like") == [1]


TAGGED = "<think>\nhm\n</think>\n<answer>\n{}\n</answer>"


def test_tag_count_pays_a_quarter_for_each_tag_that_stands_once():
    texts = [TAGGED.format(4), "hm\n</think>\n4", TAGGED.format(4) + "\n</answer>", "<think>hm</think>"]
    assert score(texts, reward_funcs="tag_count") == [1, 0.25, 0.75, 0]


def test_code_format_needs_a_block_in_the_rows_language_inside_the_tags():
    python, rust = (TAGGED.format(f"```{language}\n1\n```") for language in ("python", "rust"))
    texts = [python, rust, TAGGED.format(1), f"so {python}", python + " and", python.removesuffix("\n</answer>")]
    assert score(texts, reward_funcs="code_format") == [1, 0, 0, 0, 0, 0]
    assert score(texts[:2], reward_funcs="code_format", row={"language": "rust"}) == [0, 1]


COUNT_UP = {"language": "python", "test_cases": [{"input": "1", "output": "0\n"}, {"input": "2", "output": "0\n1\n"}]}


@pytest.mark.parametrize("stored", [COUNT_UP, json.dumps(COUNT_UP), repr(COUNT_UP)], ids=["object", "json", "python"])
def test_code_pays_the_share_of_tests_passed_and_binary_code_only_all(stored):
    right = "```python\nfor i in range(int(input())): print(i)\n```"
    texts = [right, "```python\nprint(0)\n```", "no code", f"<think>{right}"]
    settings = {"reward_funcs": "code,binary_code", "reward_weights": "1,10", "allow_code_execution": True}
    assert score(texts, row={"verification_info": stored}, **settings) == [11, 0.5, 0, 0]


def test_code_rewards_need_permission_and_tests():
    with pytest.raises(aapo.AapoError, match=r"'binary_code' runs code.*allow_code_execution"):
        make_scorer(reward_funcs="binary_code")
    for row in ({"level": 1}, {"verification_info": {**COUNT_UP, "language": "rust"}}):
        with pytest.raises(aapo.AapoError, match=r"no Python tests.*verification_info"):
            score("a", row=row, reward_funcs="code", allow_code_execution=True)


def test_held_out_rewards_get_the_held_out_rows_columns(train):
    def reward(completions, **columns):
        return columns.get("bonus", [0] * len(completions)) if "index" not in columns else [-1] * len(completions)

    run = train(reward_funcs=[reward], eval_dataset=[{"question": "a", "bonus": 7}])
    assert [row["reward"] for row in runs.rows(run / "evals.jsonl")] == [7, 7]
    assert runs.metrics(run)[0]["reward"] == -1


def test_a_column_that_a_held_out_set_lacks_is_an_error_at_once():
    scorer = make_scorer(reward_funcs=[lambda completions, level: []])
    held_out = {"exam": ProblemSet("exam.csv", [Problem("q", ("1",), {}, 1)])}
    with pytest.raises(aapo.AapoError, match=r"held-out set exam.*needs 'level'"):
        scorer.expect([Problem("q", ("1",), {"level": 1}, 1)], held_out)
