"""`algorithm: sft` and the warm start, against TRL's SFTTrainer and against losses written out plainly."""

import json

import pytest
import torch
from support import callers, processes, runs, tiny
from transformers import AutoTokenizer

import aapo

pytestmark = pytest.mark.end_to_end


def user(text):
    return {"role": "user", "content": text}


def assistant(text, **more):
    return {"role": "assistant", "content": text, **more}


PAIRS = [("what is 1 + 1?", "it is 2"), ("and 20 + 22?", "42"), ("say no", "no. no. no.")]
TEXT_ROWS = [{"prompt": question, "completion": " " + reply} for question, reply in PAIRS]
CHAT_ROWS = [{"prompt": [user(question)], "completion": [assistant(reply)]} for question, reply in PAIRS]
CALL = {"type": "function", "function": {"name": "add", "arguments": {"a": 20, "b": 22}}}
ADD = {"type": "function", "function": {"name": "add", "description": "Add.", "parameters": {"type": "object"}}}
WITH_A_CALL = [user("20 + 22?"), assistant("", tool_calls=[CALL]), {"role": "tool", "content": "42"}, assistant("42.")]
DIALOGUE = [{"role": "system", "content": "be brief"}, user("hi"), assistant("hello"), user("bye"), assistant("go")]


@pytest.fixture
def sft(train):
    return lambda name="run", **changes: train(name, **{"algorithm": "sft", "max_completion_length": 300, **changes})


def trained_text(run, folder):
    """Return the text of each row's trained tokens in the first step, by the row's number."""
    decode, texts = AutoTokenizer.from_pretrained(folder).decode, {}
    for row in runs.rollouts(run):
        sequences = [row, *row.get("more_sequences", [])]
        pairs = (pair for one in sequences for pair in zip(one["completion_ids"], one["completion_mask"], strict=True))
        texts[row["row"]] = decode([token for token, is_trained in pairs if is_trained])
    return texts


def loss_and_gradient_of_trl(folder, rows, **options):
    from datasets import Dataset
    from trl import SFTConfig, SFTTrainer

    config = SFTConfig(
        "trl", use_cpu=True, bf16=False, gradient_checkpointing=False, report_to=[], max_length=None, **options
    )
    trainer = SFTTrainer(tiny.load_plainly(folder), config, train_dataset=Dataset.from_list(rows))
    batch = trainer.data_collator(list(trainer.train_dataset))
    loss = trainer.compute_loss(trainer.model, batch)
    loss.backward()
    return loss.item(), {name: weight.grad for name, weight in trainer.model.named_parameters()}


@pytest.mark.parametrize("form", ["text", "text with a start token", "chat", "turns with tools"])
def test_the_loss_and_gradient_are_those_of_trls_sft_trainer(form, sft, tmp_path):
    tokenizer, rows, options = tiny.make_tokenizer(adds_start="start" in form), TEXT_ROWS, {}
    if form == "chat":
        rows = CHAT_ROWS
    elif form == "turns with tools":
        tokenizer = callers.byte_tokenizer(callers.trl_template("qwen2_5_training"))
        rows = [{"messages": chat, "tools": json.dumps([ADD])} for chat in (WITH_A_CALL, DIALOGUE, DIALOGUE[1:3])]
        options = {"assistant_only_loss": True}
    folder = tiny.make_model(tmp_path / "model", tokenizer=tokenizer)
    run = sft(model=folder, dataset=rows, trl_prompts=True, temperature=0.5, max_prompt_length=1000)
    loss, gradient = loss_and_gradient_of_trl(folder, rows, **options)
    (logged,) = runs.metrics(run)
    assert logged["loss"] == pytest.approx(loss, rel=1e-5) and logged["reward"] is None
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


def test_only_the_assistants_turns_are_trained_each_after_the_prompt_that_it_would_be_sampled_from(sft, tmp_path):
    """Qwen3's template drops the reasoning of earlier turns, so one sequence cannot hold both turns as they were."""
    folder = tiny.make_model(tmp_path / "model", tokenizer=callers.byte_tokenizer(callers.trl_template("qwen3")))
    chat = [
        user("hi"),
        assistant("<think>\na\n</think>\n\nhello"),
        user("bye"),
        assistant("<think>\nb\n</think>\n\ngo"),
    ]
    run = sft(model=folder, dataset=[{"messages": chat}], prompts_per_step=1)
    assert trained_text(run, folder) == {1: "".join(f"{turn['content']}<|im_end|>\n" for turn in chat[1::2])}
    (row,), tokenizer = runs.rollouts(run), AutoTokenizer.from_pretrained(folder)
    prompts = [row["prompt_ids"], row["more_sequences"][0]["prompt_ids"]]
    assert prompts == [
        tokenizer.apply_chat_template(chat[:end], add_generation_prompt=True).input_ids for end in (1, 3)
    ]


@pytest.mark.parametrize(
    ("row", "settings", "expected"),
    [
        ({"question": "q", "answer": "so 1 + 1. 2"}, {}, "so 1 + 1. 2"),
        ({"question": "q", "answer": 2, "solution": "add them"}, {}, "add them"),
        ({"question": "q", "solution": "a", "work": "b"}, {"completion_column": "work"}, "b"),
        ({"prompt": [user("q"), assistant("shot"), user("r")], "completion": "c"}, {}, "c"),
        ({"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "d"}]}, {}, "d"),
        ({"messages": [assistant("hi"), user("q"), assistant("e"), user("thanks")]}, {}, "e"),
        ({"prompt": "q", "messages": [user("q"), assistant("f", weight=0), user("r"), assistant("g")]}, {}, "g"),
        (
            {"question": "q", "choices": ["x", "y", "z"], "answer": 1},
            {"choice_numbering": "from_0", "max_prompt_length": 200},
            "B",
        ),
        ({"question": "q", "solution": ["a \\b", "c"]}, {}, "a \\b\nc"),
        ({"prompt": "q", "completion": {"name": "é"}}, {}, '{"name": "é"}'),
    ],
)
def test_the_completion_is_found_in_common_layouts(row, settings, expected, sft, tmp_path):
    folder = tiny.make_model(tmp_path / "model", tokenizer=callers.byte_tokenizer())
    run = sft(model=folder, dataset=[row], prompts_per_step=1, **settings)
    assert trained_text(run, folder) == {1: f"{expected}<|im_end|>\n"}


def test_an_empty_or_overlong_completion_is_left_out_with_a_notice(sft, capsys):
    rows = [*TEXT_ROWS[:2], {"prompt": "a", "completion": " "}, {"prompt": "b", "completion": "long " * 9}]
    run = sft(dataset=rows, max_completion_length=20, prompts_per_step=4)
    assert {row["row"] for row in runs.rollouts(run)} == {1, 2}
    printed = capsys.readouterr().err
    assert "(row 3): the completion is empty" in printed and "(row 4): the completion has over 20 tokens" in printed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dataset": [{"prompt": "a"}]}, "Name it with completion_column"),
        ({"completion_column": "answr"}, "no column 'answr'"),
        ({"dataset": [{"question": "a", "answer": ["b", "c"]}]}, "name it as completion_column"),
        ({"dataset": [{"messages": WITH_A_CALL}]}, "the chat template drops its tool calls"),
        ({"algorithm": "aapo", "warm_start_steps": 1, "hint_column": "wrok"}, "hint_column 'wrok'"),
        ({"algorithm": "aapo", "warm_start_steps": 1, "num_samplers": 1}, "--algorithm sft first"),
    ],
)
def test_what_cannot_work_is_refused_before_any_training(changes, message, sft, tmp_path):
    with pytest.raises(aapo.AapoError, match=message):
        sft(**changes)
    assert not list(tmp_path.rglob("metrics.jsonl"))


def test_a_recipe_for_sampling_serves_sft_too(sft, capsys):
    run = sft(hint_column="answer", num_samplers=1, margin="paired", reward_funcs=[])
    runs.assert_same_run(run, sft("plain"))
    assert "do not apply: hint_column, num_samplers, margin" in capsys.readouterr().err


def test_a_turn_gets_an_end_token_if_the_template_writes_none_and_a_prefill_is_continued(sft, tmp_path):
    template = (
        "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}{{ '[assistant]' * add_generation_prompt }}"
    )
    folder = tiny.make_model(tmp_path / "model", tokenizer=callers.byte_tokenizer(template))
    rows = [{"messages": DIALOGUE}, {"prompt": [user("q"), assistant("it is")], "completion": " 5"}]
    expected = {1: "hello<|im_end|>go<|im_end|>"}, {1: " 5<|im_end|>"}
    for row, is_prefill in zip(rows, (False, True), strict=True):
        run = sft(str(is_prefill), model=folder, dataset=[row], continue_final_message=is_prefill)
        assert trained_text(run, folder) == expected[is_prefill]


def test_a_warm_start_takes_the_hints_solutions_and_a_later_change_needs_allowing_only_once(train, small):
    job = {"dataset": [{"question": "q", "answer": 1, "work": "so 1"}], "hint_column": "work", "warm_start_steps": 1}
    run = train(**job)
    assert trained_text(run / "warm_start", small["model"]) == {1: "so 1<|im_end|>\n"}
    train(**job, max_steps=2, learning_rate=0.5e-3, allow_changes=True)
    assert len(runs.metrics(train(**job, max_steps=3, learning_rate=0.5e-3))) == 3


def test_a_resumed_run_equals_an_unbroken_one_and_notices_an_edited_completion(sft, problems, command):
    job = {"dataset": TEXT_ROWS, "prompts_per_step": 2, "eval_dataset": str(problems)}
    sft("resumed", max_steps=2, **job)
    resumed = sft("resumed", max_steps=6, **job)
    runs.assert_same_run(resumed, sft("whole", max_steps=6, **job))
    assert "Last 6 steps: loss" in command("status", resumed)[1] and "Warning" not in command("status", resumed)[1]
    with pytest.raises(aapo.AapoError, match="another job"):
        sft(
            "resumed",
            max_steps=7,
            **job | {"dataset": [{**row, "solution": "x"} for row in TEXT_ROWS]},
            completion_column="solution",
        )


@pytest.mark.slow
@pytest.mark.parametrize("fsdp", [False, True])
def test_two_ranks_do_a_warm_start_and_its_run_as_one_does(fsdp, small, train, tmp_path):
    job = {"warm_start_steps": 2, "adam_epsilon": 1e-4, "algorithm": "gpg"}
    two = tmp_path / "two"
    assert processes.finish(processes.start(small | job | {"output_dir": two, "fsdp": fsdp}, ranks=2)) == [0, 0]
    torch.testing.assert_close(runs.weights(two / "final"), runs.weights(train(**job) / "final"), atol=1e-5, rtol=0)


@pytest.mark.parametrize("lora", [{}, {"lora_r": 2}], ids=["full", "lora"])
def test_a_warm_start_equals_two_runs_one_after_the_other(lora, train, sft):
    job = {"system_prompt": "be brief", "max_completion_length": 20, **lora}
    warmed = sft("warmed", dataset=TEXT_ROWS, max_steps=3, learning_rate=0.01, **job)
    apart = train("apart", model=warmed / ("adapter" if lora else "final"), max_steps=2, **job)
    job |= {"warm_start_steps": 3, "warm_start_dataset": TEXT_ROWS, "warm_start_learning_rate": 0.01}
    train(max_steps=1, **job)
    together = train(max_steps=2, **job)
    runs.assert_same_run(together, apart)
    assert runs.metrics(together / "warm_start") == runs.metrics(warmed)
    assert runs.rollouts(together) == runs.rollouts(apart)


@pytest.mark.parametrize(
    "change", [{"warm_start_steps": 3}, {"warm_start_learning_rate": 0.5}, {"warm_start_steps": 0}]
)
def test_a_changed_warm_start_never_replaces_the_model_that_a_run_went_on_from(change, train):
    warmed = train(warm_start_steps=2) / "warm_start/final"
    before = runs.weights(warmed)
    with pytest.raises(aapo.AapoError, match="holds a run"):
        train(**{"warm_start_steps": 2, "max_steps": 2, **change})
    torch.testing.assert_close(runs.weights(warmed), before, rtol=0, atol=0)


def test_a_dry_run_shows_both_parts_and_what_is_trained_on(train, capsys):
    run = train(warm_start_steps=2, dry_run=True)
    printed = capsys.readouterr().out
    assert "Trained on: '0<|im_end|>\\n'" in printed and "from the warmed model" in printed and not run.exists()


def test_aapo_data_shows_the_completion_or_the_hints_solution(command, tmp_path):
    rows = runs.write_rows(tmp_path / "rows.jsonl", [{"question": "1 + 1?", "answer": "2", "work": "One more is 2."}])

    def shown(*flags):
        return json.loads(command("data", rows, *flags)[1])

    assert shown("--algorithm", "sft")["completion"] == "2"
    assert shown("--algorithm", "sft", "--completion-column", "work")["completion"] == "One more is 2."
    assert shown("--hint-column", "work") == {
        "prompt": "1 + 1?",
        "answer": "2",
        "solution": "One more is 2.",
        "longest_hint": "One more is ",
    }
    assert "gives no hints" in command("data", rows, "--hint-column", "answer")[2]
    assert "No row has a solution" in command("data", rows, "--hint-column", "wrok")[2]
    mixture = runs.write_recipe(tmp_path / "mixture.yaml", {"dataset": {"one": str(rows), "two": str(rows)}})
    assert "No row has a solution" in command("data", mixture, "--hint-column", "wrok")[2]
    assert "Did you mean" in command("data", rows, "--algorithm", "stf")[2]


def test_a_changed_warm_start_is_refused_with_the_settings_that_it_had(train):
    train(warm_start_steps=2, warm_start_learning_rate=0.01)
    with pytest.raises(aapo.AapoError, match=r"warm_start_steps 2 and warm_start_learning_rate 0\.01"):
        train(warm_start_steps=3)


def test_the_status_of_a_warm_start_never_offers_to_resume_only_that(train, command, tmp_path):
    run = train(warm_start_steps=1)
    (tmp_path / "stopped").mkdir()
    (run / "warm_start").rename(tmp_path / "stopped/warm_start")
    status = command("status", tmp_path / "stopped")[1]
    assert "step 1 of 1" in status and "run the same command" in status and "config.yaml" not in status
