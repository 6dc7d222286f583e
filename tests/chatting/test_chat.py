"""`aapo chat`."""

import io
import shutil
import sys

import pytest
import torch
from support import callers, runs, tiny

from aapo.sampling.native.sampler import NativeSampler


@pytest.fixture
def prompts(monkeypatch):
    """The token ids of each prompt that the sampler gets."""
    seen, stream = [], NativeSampler.stream

    def spy(self, requests, params):
        seen.extend(list(request.prompt) for request in requests)
        return stream(self, requests, params)

    monkeypatch.setattr(NativeSampler, "stream", spy)
    return seen


@pytest.fixture
def chat(command, prompts, monkeypatch):
    def run(model, lines, *flags):
        prompts.clear()
        monkeypatch.setattr(sys, "stdin", io.StringIO(lines) if isinstance(lines, str) else lines)
        return command("chat", model, "--dtype", "float32", "--device", "cpu", *flags)

    return run


def greedy(folder, ids, length, **options):
    """Return the text that transformers generates."""
    output = tiny.load_plainly(folder).generate(torch.tensor([ids]), do_sample=False, max_new_tokens=length, **options)
    new = [token for token in output[0, len(ids) :].tolist() if token not in (tiny.IM_END, tiny.END_OF_TEXT)]
    return tiny.make_tokenizer().decode(new)


def test_a_run_is_prompted_as_in_training_and_needs_neither_its_data_nor_its_rewards(train, chat, prompts, tmp_path):
    shutil.copy(runs.REWARDS, "mine.py")
    data = runs.write_rows(tmp_path / "rows.jsonl", [{"text": "one and 2"}])
    settings = {"system_prompt": "be brief", "prompt_template": "add {text}.", "chat_template": tiny.CHATML + "so "}
    run = train(dataset=data, reward_funcs=["mine.py:digits"], learning_rate=0.05, max_prompt_length=99, **settings)
    data.unlink()
    (tmp_path / "mine.py").unlink()
    trained = runs.rollouts(run)[0]["prompt_ids"]
    expected = greedy(run / "final", trained, 12)
    for model in (run, run / "final", run / "checkpoints/step-000001"):
        assert chat(model, "one and 2\n", "--temperature", "0")[:2] == (0, expected + "\n")
        assert prompts == [trained]

    shutil.rmtree(run / "final")
    flags = ["--system-prompt", "", "--prompt-template", "{a} {b}", "--columns", "{a: so}"]
    code, _, error = chat(run, "hi", *flags)
    assert code == 0 and "step-000001" in error
    assert tiny.make_tokenizer().decode(prompts[0]) == "<|im_start|>user\nso hi<|im_end|>\n<|im_start|>assistant\nso "


def test_the_conversation_is_kept_until_it_is_cleared(model_folder, chat, prompts):
    code, output, _ = chat(model_folder(), "a\n\nb\n/clear\na", "--temperature", "0", "--max-completion-length", "3")
    reply = greedy(model_folder(), prompts[0], 3)
    turns = [("user", "a"), ("assistant", reply), ("user", "b")]
    expected = tiny.make_tokenizer().apply_chat_template(
        [{"role": role, "content": content} for role, content in turns], add_generation_prompt=True
    )
    assert code == 0 and prompts == [prompts[0], expected["input_ids"], prompts[0]]
    assert output == f"{reply}\n{greedy(model_folder(), prompts[1], 3)}\n{reply}\n"


@pytest.mark.slow
def test_the_runs_stop_strings_end_a_reply(train, chat, prompts):
    run = train(stop=list("abcdefghijklm"), max_completion_length=40)
    output = chat(run, "hi\n", "--temperature", "0")[1]
    whole = greedy(run / "final", prompts[0], 40)
    assert whole.startswith(output[:-1]) and len(output) < len(whole) and set(output) & set("abcdefghijklm")
    assert chat(run, "hi\n", "--temperature", "0", "--stop", "[]")[1] == whole + "\n"


def test_a_model_without_a_template_continues_each_line(chat, prompts, tmp_path):
    model = tiny.make_model(tmp_path / "base", tokenizer=tiny.make_tokenizer(None))
    code, output, _ = chat(model, "one \ntwo\n", "--temperature", "0", "--max-completion-length", "5")
    assert code == 0 and prompts == tiny.make_tokenizer()(["one ", "two"])["input_ids"]
    assert output == "".join(greedy(model, ids, 5) + "\n" for ids in prompts)


@pytest.mark.parametrize("prompt", ["hi", [{"role": "user", "content": "hi"}]], ids=["text", "messages"])
def test_trls_prompts_get_a_template_only_if_they_did_in_training(prompt, train, chat, prompts):
    run = train(
        dataset=[{"prompt": prompt}], trl_prompts=True, reward_funcs=[lambda completions, **_: [0] * len(completions)]
    )
    assert chat(run, "hi\n")[0] == 0 and prompts == [runs.rollouts(run)[0]["prompt_ids"]]


def test_the_runs_tools_are_called_and_shown(train, with_tools, caller, chat, prompts):
    model = caller(calls=(callers.call("add", a=30, b=4),))
    few = {"dataset": [{"prompt": "hi"}], "prompts_per_step": 1, "num_generations": 2, "max_tool_calling_iterations": 1}
    run = train(**{**with_tools, "model": model, **few})
    code, output, _ = chat(run, "hi\n" * 4)
    assert code == 0 and prompts[0] == runs.rollouts(run)[0]["prompt_ids"]
    assert '[call add] {"a": 30, "b": 4}\n[add returned] 34\n' in output
    assert "34" in callers.byte_tokenizer().decode([token for token in prompts[-1] if token < 262])
    (run / "config.yaml").write_text((run / "config.yaml").read_text().replace("tools.py", "gone.py"))
    assert "set --tools to ''" in chat(run, "hi\n")[2]
    code, output, _ = chat(run, "hi\n", "--tools", "")
    assert code == 0 and "[add returned]" not in output and len(prompts[0]) < 30


def test_an_environment_is_reset_once_and_keeps_its_state(caller, chat):
    model = caller(calls=(callers.call("add", a=1, b=2),))
    flags = ["--environment-factory", f"{callers.TOOLS}:Tally", "--max-tool-calling-iterations", "1"]
    code, output, error = chat(model, "go\n" * 6, *flags, "--max-completion-length", "200")
    totals = [int(line.split()[-1]) for line in output.splitlines() if line.startswith("[add returned]")]
    assert code == 0 and error.count("The environment adds: Reach") == 1
    assert len(totals) > 1 and totals == list(range(3, 3 * len(totals) + 1, 3))


def test_an_environment_gets_its_columns_from_a_flag(caller, chat, tmp_path):
    (tmp_path / "env.py").write_text("class Env:\n    def reset(self, goal, **_):\n        return f' Reach {goal}.'\n")
    flags = ["--environment-factory", "env.py:Env", "--max-completion-length", "2"]
    code, _, error = chat(caller(), "go\n", *flags)
    assert code == 1 and "'goal'" in error and "--columns" in error
    assert "The environment adds: Reach 7." in chat(caller(), "go\n", *flags, "--columns", "{goal: 7}")[2]


def test_control_characters_are_escaped(caller, chat):
    output = chat(caller(calls=("\x1b[2J",)), "hi\n/clear\n" * 6, "--max-completion-length", "8")[1]
    assert "\\x1b[2J" in output and "\x1b" not in output


def test_bad_bytes_a_full_context_and_ctrl_c_give_no_traceback(model_folder, chat):
    class Interrupted(io.StringIO):
        def readline(self):
            raise KeyboardInterrupt

    short = ["--max-completion-length", "2"]
    assert chat(model_folder(), io.TextIOWrapper(io.BytesIO(b"a\xff\n"), "utf-8"), *short)[0] == 0
    assert chat(model_folder(), "", *short)[:2] == (0, "")
    assert chat(model_folder(), Interrupted(), *short)[0] == 130
    code, _, error = chat(model_folder(), "a" * 3000, *short)
    assert code == 1 and "fills the model's context" in error


def test_a_mixture_is_prompted_as_its_first_dataset_was(train, chat, prompts, tmp_path):
    rows = runs.write_rows(tmp_path / "rows.jsonl", [{"text": "one"}])
    datasets = {name: {"path": rows, "prompt_template": f"{name} {{text}}."} for name in ("add", "halve")}
    run = train(dataset=datasets)
    assert chat(run, "one\n")[0] == 0
    assert prompts == [next(row["prompt_ids"] for row in runs.rollouts(run) if row["dataset"] == "add")]
    assert "'add {text}.'" in (run / "final/README.md").read_text().partition("AutoTokenizer")[2]
