"""What a script gets from the trainer: its logs, its model and its files."""

import json
import sys
import threading
from pathlib import Path
from statistics import fmean, stdev

import pytest
import torch
import yaml
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file
from support import processes, runs, tiny
from support.hub_server import TOKEN, serving_hub
from support.rewards import digits
from support.tools import replies
from transformers import AutoModelForSequenceClassification, AutoTokenizer, EarlyStoppingCallback, TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

import aapo
from aapo.trl import AAPOTrainer

OUT = Path("out")


def logits(model):
    with torch.no_grad():
        return model.eval()(torch.tensor([[7, 8, 9, 20]])).logits


def assert_same_model(one, other):
    torch.testing.assert_close(logits(one), logits(other), rtol=1e-4, atol=1e-4)


def untimed(history):
    of_time = ("_seconds", "_time", "_runtime", "_per_second")
    return [{name: value for name, value in row.items() if not name.endswith(of_time)} for row in history]


class Events(TrainerCallback):
    def __init__(self):
        self.seen = []

    def __getattribute__(self, name):
        if name.startswith("on_") and not name.endswith(("optimizer_step", "substep_end", "prediction_step")):
            return lambda args, state, control, **_: self.seen.append((name, state.global_step))
        return super().__getattribute__(name)


def test_a_run_is_aapos_and_its_logs_have_trls_names(make_trainer, model_folder, prompts):
    trainer = make_trainer({"max_steps": 3, "logging_steps": 2}, kind=AAPOTrainer, eval_dataset=prompts(2, "who"))
    result = trainer.train()
    settings = {"prompts_per_step": 2, "num_generations": 4, "max_completion_length": 6, "max_steps": 3}
    settings |= {"learning_rate": 1e-2, "dtype": "float32", "device": "cpu", "output_dir": "plain"}
    plain = aapo.train(model=model_folder(), train_dataset=prompts(), reward_funcs=[digits], **settings)
    runs.assert_same_run(OUT, plain)

    rewards = [[digits([row["completion"]])[0] for row in runs.rollouts(OUT, step)] for step in (1, 2, 3)]
    logged, summary = trainer.state.log_history
    assert (logged["step"], summary["step"], result.global_step) == (2, 3, 3)
    assert logged["reward"] == logged["rewards/digits/mean"] == pytest.approx(fmean(rewards[0] + rewards[1]))
    assert logged["reward_std"] == logged["rewards/digits/std"] == pytest.approx(fmean(map(stdev, rewards[:2])))
    assert summary["reward"] == pytest.approx(fmean(rewards[2])) and "loss" not in summary
    assert result.training_loss == result.metrics["train_loss"] == fmean(row["loss"] for row in runs.metrics(OUT))
    assert not (OUT / "evals.jsonl").exists()

    trainer.save_model()
    assert_same_model(trainer.model, tiny.load_plainly(plain / "final"))
    assert_same_model(trainer.model, tiny.load_plainly(OUT))
    tokens = trainer.processing_class(["a", "abc"], padding=True, return_tensors="pt")
    assert tokens["attention_mask"][0].tolist() == [0, 0, 1]
    assert trainer.model.generate(**tokens, min_new_tokens=2, max_new_tokens=2).shape == (2, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"max_steps": -1, "num_train_epochs": 1.5, "logging_steps": 2, "eval_strategy": "epoch", "save_steps": 0.5},
        {"max_steps": 4, "num_iterations": 2, "logging_steps": 2, "eval_strategy": "steps", "save_strategy": "epoch"},
    ],
)
def test_events_steps_and_logs_come_as_in_trl(changes, make_trainer, config, prompts):
    trl = pytest.importorskip("trl")
    changes = changes | {"eval_on_start": True}
    their_args = trl.GRPOConfig(**config | changes | {"output_dir": "theirs"})
    outcomes = []
    for arguments in ({}, {"kind": trl.GRPOTrainer, "args": their_args}):
        events = Events()
        trainer = make_trainer(changes, eval_dataset=prompts(2, "who"), callbacks=[events], **arguments)
        result = trainer.train()
        history = trainer.state.log_history
        logs = [(row["step"], "eval_reward" in row, "loss" in row, round(row["epoch"], 9)) for row in history]
        names = sorted(path.name for path in Path(trainer.args.output_dir).glob("checkpoint-*"))
        steps_by_event = {name: [step for event, step in events.seen if event == name] for name, _ in events.seen}
        if "num_iterations" in changes:  # A batch begins once, however many updates it gives.
            del steps_by_event["on_step_begin"]
        keys = {key for row in history for key in row if "reward" in key or "completions/" in key}
        outcomes.append((keys, result.global_step, logs, names, steps_by_event))
    ours, theirs = outcomes
    assert ours[1:] == theirs[1:] and ours[0] >= theirs[0]


def test_evaluate_agrees_with_the_run_and_the_best_model_is_kept(make_trainer, prompts):
    sets = {"first": prompts(2, "who"), "second": prompts(3, "why")}
    changes = {"max_steps": 9, "eval_strategy": "steps", "eval_steps": 1, "load_best_model_at_end": True}
    changes |= {"metric_for_best_model": "eval_rewards/digits/mean", "greater_is_better": False}
    trainer = make_trainer(changes, eval_dataset=sets)
    trainer.add_callback(EarlyStoppingCallback(early_stopping_patience=1))
    before = trainer.evaluate()
    assert not OUT.exists()
    result = trainer.train()
    at_start = [row["reward"] for row in runs.rows(OUT / "evals.jsonl") if row["step"] == 0]
    assert [before["eval_first_reward"], before["eval_second_reward"]] == at_start
    assert before["eval_reward"] == fmean(at_start)

    scores = {row["step"]: row["eval_reward"] for row in trainer.state.log_history if "eval_reward" in row}
    best = min(scores, key=scores.get)
    assert (trainer.state.best_global_step, result.global_step) == (best, best + 1) and scores[best + 1] > scores[best]
    assert trainer.evaluate()["eval_reward"] == scores[best] == trainer.state.best_metric
    assert trainer.evaluate(prompts(1, "how"), metric_key_prefix="test")["test_problems"] == 1


def test_a_second_start_that_is_refused_leaves_the_first_run_in_place(make_trainer):
    make_trainer({"max_steps": 1}).train()
    before = {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()}
    with pytest.raises(aapo.AapoError, match="needs 'absent'"):
        make_trainer(reward_funcs=lambda completions, absent, **_: absent).train()
    assert {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()} == before


def test_a_plain_tool_runs_on_the_main_thread_as_in_trl(make_trainer, caller):
    on_main = []

    def add(a: int, b: int) -> int:
        """Add.

        Args:
            a: One.
            b: The other.
        """
        on_main.append(threading.current_thread() is threading.main_thread())
        return a + b

    rows = [{"prompt": [{"role": "user", "content": "add"}]}] * 2
    arguments = {"model": caller(), "tools": [add], "reward_funcs": replies, "train_dataset": rows}
    make_trainer({"max_steps": 1, "max_completion_length": 200}, **arguments).train()
    assert on_main and all(on_main)


def test_a_second_start_is_afresh_and_loses_nothing(make_trainer):
    OUT.mkdir()
    (OUT / "notes.txt").write_text("mine")
    first = make_trainer({"max_steps": 1, "report_to": "tensorboard"})
    first.train()
    first.save_model()
    files = {path.name for path in OUT.iterdir()} - {"notes.txt", ".lock"}
    weights = runs.weights(OUT)
    second = make_trainer({"max_steps": 1, "learning_rate": 0})
    second.train()
    assert {path.name for path in (OUT / "earlier-1").iterdir()} == files and (OUT / "notes.txt").exists()
    torch.testing.assert_close(runs.weights(OUT / "earlier-1/final"), weights)
    assert_same_model(first.model, tiny.load_plainly(OUT / "earlier-1"))
    assert not torch.equal(logits(first.model), logits(second.model))
    with pytest.raises(aapo.AapoError, match="belongs to the run"):
        make_trainer(model="out/final").train()


def test_a_folder_with_nothing_to_resume_or_a_file_in_the_way_is_left_alone(make_trainer):
    (OUT / "checkpoint-5").mkdir(parents=True)
    with pytest.raises(ValueError, match="no checkpoint"):
        make_trainer().train(resume_from_checkpoint=True)
    for name in ("checkpoint-5/trainer_state.json", "config.yaml"):
        (OUT / name).write_text("mine")
    with pytest.raises(aapo.AapoError, match="from TRL"):
        make_trainer().train(resume_from_checkpoint="out/checkpoint-5")
    with pytest.raises(aapo.AapoError, match=r"overwrite out/config\.yaml"):
        make_trainer().train()
    assert sorted(path.name for path in OUT.iterdir()) == ["checkpoint-5", "config.yaml"]


class Crash(TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        if state.global_step == 2:
            raise ZeroDivisionError


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [True, "out/checkpoint-1", "whole/checkpoints/step-000001"])
def test_resuming_gives_the_unbroken_run(checkpoint, make_trainer):
    changes = {"max_steps": 3, "save_steps": 1, "logging_steps": 1}
    whole = make_trainer(changes | {"output_dir": "whole"})
    whole.train()
    broken = make_trainer(changes, callbacks=[Crash()])
    with pytest.raises(ZeroDivisionError):
        broken.train()
    broken.save_model("rescued")
    stored = load_file("out/checkpoint-2/shard-00000.safetensors")
    assert all(torch.equal(weight, stored[f"weight/{name}"]) for name, weight in runs.weights(Path("rescued")).items())
    assert get_last_checkpoint("out") == "out/checkpoint-2"

    resumed = make_trainer(changes, callbacks=[events := Events()])
    resumed.train(resume_from_checkpoint=checkpoint)
    assert ("on_train_begin", 2 if checkpoint is True else 1) in events.seen
    runs.assert_same_run(OUT, Path("whole"))
    assert untimed(resumed.state.log_history) == untimed(whole.state.log_history)
    assert (OUT / "earlier-1/checkpoint-2").exists() == (checkpoint is not True)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["whole", "peft_config", "peft_model"])
def test_a_loaded_model_is_trained_in_place_and_resumes(form, make_trainer, model_folder):
    def load():
        model, lora = tiny.load_plainly(model_folder()), LoraConfig(r=2, task_type="CAUSAL_LM")
        if form == "peft_model":
            return {"model": get_peft_model(model, lora)}
        return {"model": model, "peft_config": lora if form == "peft_config" else None}

    given = load()
    start = logits(given["model"])
    trainer = make_trainer({"max_steps": 1}, **given)
    trainer.train()
    after_one = logits(given["model"])
    assert not torch.allclose(after_one, start, atol=1e-3) and isinstance(trainer.model, PeftModel) == (form != "whole")
    for arguments in (given, load()):  # The first is trained already, and the second may have a new random adapter.
        trainer = make_trainer(**arguments)
        assert trainer.train(resume_from_checkpoint=True).global_step == 2
    trainer.save_model("saved")
    assert_same_model(tiny.load_plainly("saved"), given["model"])
    assert_same_model(trainer.model, given["model"])
    assert not torch.allclose(after_one, logits(given["model"]), atol=1e-3)
    if form != "whole":
        assert json.loads(Path("saved/adapter_config.json").read_text())["base_model_name_or_path"] == str(
            model_folder()
        )


@pytest.mark.slow
def test_what_a_script_does_to_the_model_counts(make_trainer, model_folder):
    trainer = make_trainer({"max_steps": 1}, peft_config=LoraConfig(r=2))
    assert trainer.model.get_nb_trainable_parameters()[0] == 2 * 2 * (32 + 32 + 32 + 16)
    trainer.train()
    assert yaml.safe_load((OUT / "config.yaml").read_text())["model"] == str(model_folder())
    once = logits(trainer.model)
    trainer.args.learning_rate = 0
    trainer.train()  # As in TRL, this starts from the trained weights.
    torch.testing.assert_close(logits(trainer.model), once)

    trainer.model = trainer.model.merge_and_unload()
    trainer.save_model("merged")
    torch.testing.assert_close(logits(tiny.load_plainly("merged")), once, rtol=1e-4, atol=1e-4)
    with pytest.raises(aapo.AapoError, match="is frozen"):
        trainer.train()

    edited = make_trainer({"max_steps": 1, "learning_rate": 0, "output_dir": "edited"})
    edited.model.model.norm.weight.data.fill_(2)
    edited.processing_class.chat_template = "{{ 'mine' }}"
    edited.train()
    assert runs.weights(Path("edited/final"))["model.norm.weight"].eq(2).all()
    assert AutoTokenizer.from_pretrained("edited/final").chat_template == "{{ 'mine' }}"


def test_a_loaded_reward_model_scores_with_its_tokenizer(make_trainer, model_folder):
    judge = AutoModelForSequenceClassification.from_pretrained(model_folder(), num_labels=1).eval()
    tokenizer = tiny.make_tokenizer()
    trainer = make_trainer({"max_steps": 1}, reward_funcs=judge, reward_processing_classes=tokenizer)
    trainer.train()
    rows = runs.rollouts(OUT)
    texts = [tokenizer(row["question"] + row["completion"], return_tensors="pt") for row in rows]
    expected = fmean(judge(**text).logits.item() for text in texts)
    assert trainer.state.log_history[-1][f"rewards/{model_folder().name}/mean"] == pytest.approx(expected, abs=1e-4)


def test_the_model_is_uploaded_with_a_token_that_is_stored_nowhere(make_trainer, monkeypatch, tmp_path):
    with serving_hub(monkeypatch, tmp_path) as hub:
        monkeypatch.delenv("HF_TOKEN")
        with pytest.raises(aapo.AapoError, match="login"):
            make_trainer({"push_to_hub": True}).train()
        assert not OUT.exists()
        trainer = make_trainer({"max_steps": 1, "push_to_hub": True, "hub_token": TOKEN, "hub_private_repo": True})
        trainer.train()
        url = trainer.push_to_hub("Again", dataset_name="mine")
    repository = hub.repositories[trainer.hub_model_id]
    assert url.startswith(f"{hub.url}/ada/out/commit/") and repository.private
    assert repository.files["model.safetensors"] == (OUT / "final/model.safetensors").read_bytes()
    assert {"README.md", "tokenizer.json"} <= repository.files.keys() and "config.yaml" not in repository.files
    assert not any(TOKEN.encode() in path.read_bytes() for path in OUT.rglob("*") if path.is_file())


def test_an_upload_to_a_revision_is_refused_before_training(make_trainer):
    with pytest.raises(aapo.AapoError, match="hub_revision"):
        make_trainer({"push_to_hub": True, "hub_revision": "v2"}).train()
    with pytest.raises(aapo.AapoError, match="hub_revision"):
        make_trainer().push_to_hub(revision="v2")
    assert not OUT.exists()


SCRIPT = """
import json, sys
sys.modules["trl"] = None
from datasets import Dataset
from aapo.trl import GRPOConfig, GRPOTrainer
from aapo.trl.rewards import get_repetition_penalty_reward

def letters(completions, **kwargs):
    return [float(len(set(completion))) for completion in completions]

data = Dataset.from_dict({"prompt": [f"say {number}" for number in range(6)]})
args = GRPOConfig("out", num_generations=4, per_device_train_batch_size=4, max_completion_length=5, max_steps=2)
trainer = GRPOTrainer(sys.argv[1], [letters, get_repetition_penalty_reward()], args, data.skip(2), data.take(2))
before = trainer.evaluate()
result = trainer.train()
trainer.log_metrics("train", result.metrics)
trainer.save_metrics("eval", trainer.evaluate())
trainer.save_state()
trainer.save_model()
trainer.accelerator.wait_for_everyone()
trainer.accelerator.print("steps", result.global_step, "model", type(trainer.model).__name__)
trainer.end()
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_script_runs_where_trl_cannot_be_imported(ranks, model_folder):
    Path("script.py").write_text(SCRIPT)
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node", ranks, "--master-addr", "127.0.0.1"]
    launcher = [*torchrun, "--master-port", processes.free_port()] if ranks > 1 else []
    result = runs.run_command([sys.executable, *launcher, "script.py", model_folder()], CUDA_VISIBLE_DEVICES="")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("steps 2 model LlamaForCausalLM") == 1
    assert len(runs.rollouts(OUT)) == 4 * ranks and (OUT / "model.safetensors").exists()
    assert json.loads((OUT / "eval_results.json").read_text())["eval_rewards/letters/mean"] > 0


def test_a_refused_resume_from_an_older_checkpoint_leaves_the_folder_as_it_was(make_trainer, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()}

    make_trainer({"save_steps": 1}).train()
    before = contents()
    with pytest.raises(aapo.AapoError, match="learning_rate"):
        make_trainer({"save_steps": 1, "learning_rate": 0.5}).train(resume_from_checkpoint="out/checkpoint-1")
    assert contents() == before and (tmp_path / "out/checkpoint-2").is_dir()


def test_weights_that_do_not_match_the_rewards_are_refused(make_trainer):
    with pytest.raises(aapo.AapoError, match="reward_weights"):
        make_trainer({"reward_weights": [1, 2]}).train()


def test_early_stopping_without_a_score_says_what_to_set(make_trainer):
    with pytest.raises(aapo.AapoError, match="eval_strategy"):
        make_trainer(callbacks=[EarlyStoppingCallback()]).train()
