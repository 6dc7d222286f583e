"""Whole jobs with an agent, on random models."""

import statistics
import time

import pytest
from support import agents, callers, paper, processes, runs, tiny

import aapo
from aapo.sampling.native import sampler
from aapo.sampling.native.model_runner import ModelRunner

pytestmark = pytest.mark.end_to_end


def named(agent):
    return f"{agents.__file__}:{agent}"


@pytest.fixture
def small(small, caller):
    model = caller(calls=tuple(callers.READABLE[:2]))
    limits = {"max_prompt_length": 1000, "max_completion_length": 30}
    return small | limits | {"model": model, "agent": named("chats"), "reward_funcs": [], "prompts_per_step": 2}


def sequences(row):
    return [row, *row.get("more_sequences", [])]


def tokens(run, step=1):
    return [
        (sorted(one["prompt_ids"] + one["completion_ids"] for one in sequences(row)), row["ref_reward"])
        for row in runs.rollouts(run, step)
    ]


def plain_gradient(model, groups):
    """Return the gradient of equation 4, in which every sampled token of an episode has the episode's advantage."""
    for group in groups:
        scored = [row for row in group if row["reward"] is not None]
        rewards = [row["reward"] for row in scored]
        advantages = paper.advantages(
            rewards, [row["reward"] if row["ref_reward"] is None else row["ref_reward"] for row in scored]
        )
        total = sum(sum(one["completion_mask"]) for row in scored for one in sequences(row))
        for row, advantage in zip(scored, advantages, strict=True):
            for one in sequences(row):
                logprobs, mask = paper.logprobs(model, [one], 1.0)
                (-advantage * logprobs[mask].sum() / total / len(groups)).backward()
    return {name: weight.grad for name, weight in model.named_parameters()}


@pytest.mark.parametrize(
    ("agent", "kind", "most_sequences"),
    [
        ("chats", "llama", 1),
        ("rewrites", "llama", 2),
        ("rewrites", "lfm2", 2),  # This model uses transformers' own forward pass.
        ("fans_out", "mistral", 3),
        ("calls_tools", "llama", 1),
    ],
)
def test_the_gradient_is_that_of_the_sampled_tokens_of_every_sequence(agent, kind, most_sequences, train, caller):
    model = caller(kind, calls=tuple(callers.READABLE[:2]), **({"block_multiple_of": 16} if kind == "lfm2" else {}))
    run = train(model=model, agent=named(agent))
    rows = runs.rollouts(run)
    assert {len(sequences(row)) for row in rows} == {most_sequences} and max(row["turns"] for row in rows) > 1
    runs.assert_same_gradient(
        runs.first_gradient(run), plain_gradient(tiny.load_plainly(model), runs.groups(run)), 1e-3
    )
    (logged,) = runs.metrics(run)
    assert logged["logprob_gap"] < 1e-4 and logged["agent_failures"] == 0
    assert logged["sampled_tokens"] == sum(sum(one["completion_mask"]) for row in rows for one in sequences(row))
    assert logged[f"rewards/{agent}"] == pytest.approx(statistics.mean(row["reward"] for row in rows))


def test_turns_are_batched_across_rollouts_and_no_token_is_computed_twice(train, monkeypatch):
    prefill, prefilled = ModelRunner.prefill, []

    def recording_prefill(self, groups):
        prefilled.append([len(group) for group in groups])
        prefill(self, groups)

    monkeypatch.setattr(ModelRunner, "prefill", recording_prefill)
    train(algorithm="grpo")
    assert [sizes for sizes in prefilled if sizes != [2, 2]] == [[4, 4]]  # The others are the sampler's self-test.


def test_little_memory_changes_no_token_even_if_rollouts_wait_for_each_other(train, monkeypatch):
    import asyncio

    everyone, arrived = asyncio.Event(), []

    async def agent(client, question):
        first = await agents.ask(client, [agents.user(question)], max_tokens=4)
        arrived.append(client)
        if len(arrived) == 8:
            everyone.set()
        await everyone.wait()
        second = await agents.ask(client, [agents.user(question), first, agents.user("on")], max_tokens=4)
        return agents.share_of_digits([second.content])

    settings = {"agent": agent, "algorithm": "grpo", "max_prompt_length": 60, "agent_timeout": 20}
    roomy = train("roomy", **settings)
    everyone.clear()
    arrived.clear()
    monkeypatch.setattr(sampler, "cache_budget", lambda _: 1)
    assert tokens(train("tight", **settings, sampling_batch_size=3)) == tokens(roomy)


def test_the_reference_plays_the_same_game_and_its_cache_spares_the_model(train, small, monkeypatch, command, tmp_path):
    settings = {"agent": named("rewrites")}
    uncached = train("uncached", **settings, reference_cache=None)
    assert all(len(row["ref_messages"]) == len(row["messages"]) for row in runs.rollouts(uncached))
    recipe = runs.write_recipe(tmp_path / "recipe.yaml", small | settings)
    assert "Sampled 2 of 2" in "".join(command("reference", recipe)[1:])
    assert "Sampled 0 of 2" in "".join(command("reference", recipe)[1:])
    monkeypatch.setattr("aapo.rollouts.reference.ReferenceModel.weights", None)
    runs.assert_same_run(train("cached", **settings), uncached)


def test_a_resumed_run_equals_one_that_never_stopped_and_notices_an_edit(train, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(
        "from support.agents import rewrites\nasync def mine(client, **row): return await rewrites(client, **row)\n"
    )
    settings = {"agent": f"{file}:mine", "reuse_successes": True}
    train("parts", **settings)
    runs.assert_same_run(train("parts", **settings, max_steps=3), train("whole", **settings, max_steps=3))
    file.write_text(file.read_text().replace("return await", "return 1 - await"))
    with pytest.raises(aapo.AapoError, match="the agent 'mine'"):
        train("parts", **settings, max_steps=4)


def test_two_ranks_with_lora_learn_what_one_does(small, train, tmp_path):
    settings = {"agent": named("rewrites"), "lora_r": 4, "reference_cache": None}
    ranks = processes.start(small | settings | {"output_dir": tmp_path / "two"}, ranks=2)
    one = train("one", **settings)
    assert processes.finish(ranks) == [0, 0], (tmp_path / "two.log").read_text()
    assert tokens(tmp_path / "two") == tokens(one)
    assert runs.metrics(tmp_path / "two")[0]["grad_norm"] == pytest.approx(runs.metrics(one)[0]["grad_norm"], rel=1e-4)
    assert runs.metrics(one)[0]["grad_norm"] > 0


def test_a_failed_rollout_is_counted_and_left_out_of_rewards_and_gradient(train, small, capsys):
    def answered(completions, **_):
        assert not any(messages[-1]["content"].startswith("7") for messages in completions)
        return [1.0] * len(completions)

    run = train(agent=named("fails_on_sevens"), reward_funcs=[answered], prompts_per_step=4, num_generations=6)
    rows = runs.rollouts(run)
    failed = [row for row in rows if row["messages"][-1]["content"].startswith("7")]
    assert failed and runs.metrics(run)[0]["agent_failures"] == len(failed) / len(rows)
    for row in rows:
        assert (row in failed) == (row["reward"] is None) == ("KeyError: 'unlucky'" in (row["agent_error"] or ""))
    expected = plain_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), expected, 1e-3)
    assert capsys.readouterr().err.count('raise KeyError("unlucky")') == 1


def test_a_run_stops_with_its_step_saved_when_most_rollouts_fail(train, tmp_path):
    async def agent(client, index, **row):
        if (tmp_path / "run/metrics.jsonl").exists() and (tmp_path / "run/metrics.jsonl").read_text():
            raise OSError("the game is down")
        return await agents.chats(client, **row)

    with pytest.raises(aapo.AapoError, match=r"failed in 8 of 8 rollouts, first with OSError: the game is down"):
        train(agent=agent, max_steps=3)
    assert [path.name for path in (tmp_path / "run/checkpoints").iterdir()] == ["step-000001"]


def test_an_agent_needs_no_dataset_and_its_last_answer_can_be_graded(train, small):
    async def agent(client):
        return await agents.chats(client, "what")

    assert runs.metrics(train("bare", agent=agent, dataset=None))[0]["grad_norm"] > 0
    rows = [{"question": "what?", "answer": "3"}]
    run = train(agent=named("only_asks"), reward_funcs=["accuracy"], dataset=rows, num_generations=32)
    for row in runs.rollouts(run):
        assert row["rewards"]["only_asks"] is None
        assert row["reward"] == 1 or row["messages"][-1]["content"] != "3"
    assert 0 < runs.metrics(run)[0]["reward"] < 1


def test_eval_of_a_run_repeats_its_held_out_score_and_the_report_has_the_conversations(train, problems, small, command):
    run = train(agent=named("rewrites"), eval_dataset=str(problems), num_generations_eval=2)
    held_out = runs.rows(run / "evals.jsonl")[-1]
    (scores,) = aapo.evaluate(run)["benchmarks"].values()
    assert scores["reward"]["value"] == pytest.approx(held_out["reward"]) and scores["turns"] == 4
    assert "in short" in (run / "report.html").read_text()
    flags = ["--agent", named("fails_on_sevens"), "--benchmarks", problems, "--num-generations", 4]
    code, _, table = command("eval", small["model"], *flags, "--temperature", 1)
    assert code == 0 and "the agent failed in" in table


def not_async(client, **row):
    pass


async def needs_level(client, level):
    pass


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"agent": not_async}, "async def not_async"),
        ({"agent": needs_level}, "needs 'level', which is not a column"),
        ({"agent": named("only_asks")}, "returned no number"),
        ({"agent": "play"}, "Give it as file.py:name"),
        ({"tools": [agents.add]}, "Remove tools, or agent"),
        ({"chat_template": "none"}, "An agent needs a chat template"),
    ],
)
def test_a_job_that_cannot_work_says_why(changes, phrase, train):
    with pytest.raises(aapo.AapoError, match=phrase):
        train(**changes)


def test_an_agent_that_returns_a_number_only_when_it_wins_is_warned(train):
    async def agent(client, index):
        await agents.chats(client, question="a")
        return 1.0 if index % 2 else None

    run = train(agent=agent, prompts_per_step=10, num_generations=2, algorithm="grpo")
    assert "no number in others" in (run / "warnings.jsonl").read_text()


def test_failures_count_in_groups_that_dynamic_sampling_discards_and_a_bad_tool_fails_only_its_rollout(train):
    async def agent(client, index):
        if index == 0:
            tool = {"type": "function", "function": {"name": "f", "parameters": "{}"}}
            await client.chat.completions.create(model="m", messages=[{"role": "user", "content": "a"}], tools=[tool])
        return await agents.chats(client, question="a")

    run = train(agent=agent, algorithm="dapo", prompts_per_step=3, shuffle_dataset=False, max_sampling_rounds=3)
    (logged,) = runs.metrics(run)
    assert logged["agent_failures"] == pytest.approx(1 / logged["sampled_prompts"])


def test_rewards_get_the_tokens_of_all_sequences(train):
    async def agent(client):
        for text in "ab":
            await client.chat.completions.create(model="m", messages=[{"role": "user", "content": text}], max_tokens=3)

    run = train(agent=agent, reward_funcs=[lambda completion_ids, **_: list(map(len, completion_ids))])
    for row in runs.rollouts(run):
        assert row["reward"] == len(row["completion_ids"]) + len(row["more_sequences"][0]["completion_ids"])


def test_an_agent_that_blocks_past_its_timeout_is_told_so(train):
    async def agent(client):
        await agents.chats(client, question="a")
        time.sleep(1.3)
        return 1

    with pytest.raises(aapo.AapoError, match="timeout after 1 s"):
        train(agent=agent, agent_timeout=1, prompts_per_step=1, num_generations=2)
