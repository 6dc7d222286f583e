"""Whole runs with tools, by a random model that calls them often."""

import json
import math
import threading

import pytest
import torch
from support import callers, paper, runs, tiny
from support.callers import TOOLS, turns
from transformers import AutoTokenizer

from aapo.sampling.native import sampler
from aapo.sampling.native.model_runner import ModelRunner

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def small(small, with_tools):
    return small | with_tools


def tokens(run, step=1):
    return [(row["completion_ids"], row["completion_mask"], row["ref_completion"]) for row in runs.rollouts(run, step)]


@pytest.mark.parametrize("kind", ["llama", "mistral", "lfm2"])  # The last uses transformers' own forward pass.
def test_the_gradient_is_that_of_the_sampled_tokens_alone(kind, train, caller):
    model = caller(kind, block_multiple_of=16) if kind == "lfm2" else caller(kind)
    run = train(model=model, temperature=0.8, micro_batch_tokens=900, prompts_per_step=2, max_completion_length=200)
    assert max(row["turns"] for row in runs.rollouts(run)) > 1
    loss, gradient = paper.loss_and_gradient(tiny.load_plainly(model), runs.groups(run), 0.8)
    runs.assert_same_gradient(runs.first_gradient(run), gradient, 1e-3)
    (logged,) = runs.metrics(run)
    assert logged["loss"] == pytest.approx(loss, rel=1e-3) and logged["logprob_gap"] < 1e-4
    assert logged["sampled_tokens"] == sum(sum(row["completion_mask"]) for row in runs.rollouts(run))


def test_the_kl_term_leaves_out_the_tools_replies(train, small):
    settings = {"algorithm": "grpo", "learning_rate": 1e-2, "prompts_per_step": 1}
    moved = tiny.load_plainly(train(**settings) / "final")
    run = train(max_steps=2, **settings)
    start = tiny.load_plainly(small["model"])
    terms = []
    for group in runs.groups(run, 2):
        (ours, mask), (theirs, _) = (paper.logprobs(model, group, 1.0) for model in (moved, start))
        terms.append((torch.exp(theirs - ours) - (theirs - ours) - 1)[mask])
    assert 0 < runs.metrics(run)[1]["kl"] == pytest.approx(torch.cat(terms).mean().item(), rel=1e-2)


def test_length_rewards_count_sampled_tokens(train):
    run = train(reward_funcs=["cosine"], cosine_max_len=20, overlong_factor=1, overlong_buffer=390, algorithm="gpg")
    for row in runs.rollouts(run):
        length = sum(row["completion_mask"])
        wave = (1 + math.cos(math.pi * min(length, 20) / 20)) / 2
        assert abs(row["rewards"]["cosine"]) == pytest.approx(0.5 + 0.5 * wave)
        assert row["rewards"]["overlong"] == pytest.approx(min(0, -(length - 10) / 390))


def test_every_call_is_answered_and_every_failure_counted(train, small, capsys):
    run = train(prompts_per_step=8, max_completion_length=600, algorithm="gpg")
    tokenizer = AutoTokenizer.from_pretrained(small["model"])
    expected = ["3", "34", "HI", "b: Input should be a valid integer", "Tool fly not found", "malformed"]
    expected = dict(zip([*callers.READABLE, callers.MALFORMED], expected, strict=True))
    seen = set()
    for row in runs.rollouts(run):
        parts = [[tokenizer.decode(token) for token in ids] for _, ids in turns(row)]
        for turn, reply in zip(parts[::2], parts[1::2], strict=False):
            answers = "".join(reply).split("<tool_response>")[1:]
            for made, answer in zip([word for word in turn if word in expected], answers, strict=True):
                assert expected[made] in answer
                seen.add(made)
        if row["finished"]:
            replies = [message["content"] for message in row["messages"] if message["role"] == "tool"]
            assert (row["turns"], row["tool_calls"]) == (len(parts[::2]), len(replies))
            assert row["tool_failures"] == sum("error" in reply for reply in replies)
    assert seen == expected.keys()
    assert runs.metrics(run)[0]["tool_calls"] == sum(row["tool_calls"] for row in runs.rollouts(run)) / 32
    assert "failed with" not in capsys.readouterr().err  # These are the model's mistakes, not a tool's.


def test_rewards_see_a_list_as_a_list_and_anything_else_as_text(train, caller):
    log, seen = [], []

    def add(a: int, b: int):
        """Add.

        Args:
            a: One.
            b: The other.
        """
        log[:] = [a + b, {(a, b): {a}}]  # JSON cannot hold this, and the next call changes it.
        return {1: log, 2: (a, b), 3: [threading.Lock()]}[a]

    def reward(completions, **_):
        seen.extend(one["content"] for messages in completions for one in messages if one["role"] == "tool")
        return [1.0] * len(completions)

    model = caller(calls=tuple(callers.call("add", a=a, b=4) for a in (1, 2, 3)))
    run = train(model=model, tools=[add], reward_funcs=[reward], concurrent_tools=False, algorithm="gpg")
    others = [one for one in seen if "lock" not in str(one)]
    assert [5, {(1, 4): {1}}] in others and "(2, 4)" in others and len(others) < len(seen)
    assert all(one in ([5, {(1, 4): {1}}], "(2, 4)") for one in others)
    logged = [one["content"] for row in runs.rollouts(run) for one in row["messages"]]
    assert "[5, {(1, 4): {1}}]" in logged and all(isinstance(one, str) for one in logged)


@pytest.mark.parametrize(
    ("template", "end"), [("deepseek_r1_distill", "<｜end▁of▁sentence｜>"), ("olmo3_think", "<|im_end|>")]
)
def test_a_template_that_opens_the_reasoning_trains_with_tools(template, end, train, caller):
    model = caller(template=callers.trl_template(template), calls=("</think>" + callers.READABLE[0],), end=end)
    run = train(model=model, algorithm="gpg")
    tokenizer = AutoTokenizer.from_pretrained(model)
    replies = [tokenizer.decode(ids) for row in runs.rollouts(run) for kept, ids in turns(row) if not kept]
    assert replies and all("<tool_response>3<" in one and one.rstrip().endswith("<think>") for one in replies)
    assert runs.metrics(run)[0]["tool_failures"] == 0


def test_the_length_limit_covers_all_turns_and_rollouts_that_a_reply_cuts_off_are_counted(train):
    run = train(max_completion_length=70, prompts_per_step=6, algorithm="gpg")
    rows = runs.rollouts(run)
    assert all(len(row["completion_ids"]) <= 70 and row["completion_mask"][-1] for row in rows)
    assert not any(row["finished"] for row in rows if row["messages"][-1].get("tool_calls"))
    cut = [row["completion_ids"][-1] == tiny.IM_END and not row["finished"] for row in rows]
    assert [row["tool_reply_truncated"] for row in rows] == cut and 0 < sum(cut) < len(rows)
    assert runs.metrics(run)[0]["tool_reply_truncated"] == pytest.approx(sum(cut) / len(rows))


def test_accuracy_grades_the_last_turn_and_never_a_reply(train):
    def add(a: int, b: int) -> str:
        """Add.

        Args:
            a: One.
            b: The other.
        """
        return "The answer is \\boxed{7}."

    dataset = [{"question": "?", "answer": "7"}]
    run = train(tools=[add], dataset=dataset, reward_funcs=["accuracy"], num_generations=16, algorithm="gpg")
    rows = runs.rollouts(run)
    last = [(row["messages"][-1]["content"], row["reward"]) for row in rows if row["finished"]]
    assert any("boxed" in row["completion"] for row in rows)
    assert all(reward == (text == "7") for text, reward in last) and any(reward for _, reward in last)


def test_a_sequence_keeps_its_kv_cache_between_turns(train, monkeypatch):
    started, start = [], ModelRunner.prefill
    monkeypatch.setattr(ModelRunner, "prefill", lambda self, groups: started.extend(groups) or start(self, groups))
    assert max(row["turns"] for row in runs.rollouts(train(algorithm="gpg"))) > 1
    assert sum(map(len, started)) == 12


def test_a_small_kv_cache_or_sampling_batch_changes_no_token(train, monkeypatch):
    settings = {"reference_cache": None, "prompts_per_step": 2, "max_completion_length": 250}
    roomy = tokens(train("roomy", **settings))
    assert tokens(train("few", sampling_batch_size=3, **settings)) == roomy
    monkeypatch.setattr(sampler, "cache_budget", lambda _: 0)
    assert tokens(train("short", **settings)) == roomy


@pytest.mark.parametrize(
    "settings",
    [{}, {"lora_r": 2, "beta": 0.1}, {"tools": [], "environment_factory": f"{TOOLS}:Tally"}],
    ids=["tools", "lora", "environment"],
)
def test_a_resumed_run_equals_an_unbroken_one(settings, train, command):
    settings = settings | {"max_completion_length": 200}
    broken = train("broken", reference_cache=None, **settings)
    assert command("train", broken / "config.yaml", "--max-steps", 2)[0] == 0
    runs.assert_same_run(broken, train("whole", max_steps=2, reference_cache=None, **settings))
    assert all(step["tool_calls"] > 0 and step["grad_norm"] > 0 for step in runs.metrics(broken))


def test_an_evaluation_calls_tools_and_its_folder_refuses_one_without_them(small, problems, command, tmp_path):
    flags = ["eval", small["model"], "--benchmarks", problems, "--max-completion-length", 300, "--output-dir", "e"]
    code, output, error = command(*flags, "--tools", ",".join(small["tools"]))
    assert code == 0, error
    rows = runs.rows(tmp_path / "e/samples/problems.jsonl")
    assert json.loads(output)["benchmarks"]["problems"]["turns"] == sum(row["turns"] for row in rows) / len(rows)
    assert any(message["content"] in ("3", "34") for row in rows for message in row["messages"])
    code, _, error = command(*flags)
    assert code == 1 and "tools" in error
