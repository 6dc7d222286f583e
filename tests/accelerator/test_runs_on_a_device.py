"""Tests of training, resuming and evaluating through the code paths for CUDA and for a Mac, on a simulated device."""

import pytest
import torch
from support import paper, runs, simulated, tiny

import aapo
from aapo.policy.policy import ReplicatedPolicy
from aapo.training import optimiser

# Every operation on the simulated device goes through Python, so a test's time follows its tokens and layers.
SHORT = {"prompts_per_step": 2, "max_completion_length": 5}


@pytest.fixture
def quick(model_folder):
    """Return the settings of a very small run, for tests that only compare one run with another."""
    return {**SHORT, "model": str(model_folder(num_hidden_layers=1))}


@pytest.mark.parametrize("kind", ["llama", "mistral", "gemma2", "gpt2", "mamba"])
def test_the_gradient_matches_the_paper(kind, either_device, train, model_folder):
    size = {} if kind == "mamba" else SHORT  # Mamba's short completions earn no reward, and so give no gradient.
    with simulated.Tally() as tally:
        run = train(model=model_folder(kind), temperature=0.7, **size)
    loss, gradient = paper.loss_and_gradient(tiny.load_plainly(model_folder(kind)), runs.groups(run), 0.7)
    runs.assert_same_gradient(runs.first_gradient(run), gradient)
    (logged,) = runs.metrics(run)
    assert logged["loss"] == pytest.approx(loss, rel=1e-4) and logged["logprob_gap"] < 1e-4
    assert tally.operations["_fused_adamw_"]


@pytest.mark.parametrize("kind", ["qwen2", "mistral"])
def test_bfloat16_takes_every_fast_path_and_stays_close(kind, train, model_folder, capsys):
    with simulated.Tally() as tally:
        run = train(model=model_folder(kind), dtype="bfloat16")
    assert "slower" not in capsys.readouterr().err
    assert tally.replays and tally.operations["_varlen_attn_backward"] and tally.operations["_fused_rms_norm_backward"]
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(model_folder(kind)), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, tolerance=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"dtype": "bfloat16", "gradient_checkpointing": True},
        {"beta": 0.1, "reference_update_steps": 1, "top_p": 0.9},
        {"lora_r": 2, "beta": 0.1, "dtype": "bfloat16"},
    ],
    ids="-".join,
)
def test_a_resumed_run_equals_an_unbroken_one(settings, quick, train, problems):
    settings = {**quick, **settings, "eval_dataset": problems, "eval_limit": 2}
    train("resumed", max_steps=1, **settings)
    resumed = train("resumed", max_steps=2, **settings)
    unbroken = train("unbroken", max_steps=2, **settings)
    runs.assert_same_run(resumed, unbroken)
    assert all(step["grad_norm"] for step in runs.metrics(unbroken))
    assert runs.metrics(unbroken)[0]["kl"] in (None, 0)


@pytest.mark.parametrize("extra", [{}, {"importance_sampling_level": "sequence", "steps_per_generation": 2}], ids=str)
def test_padding_on_a_mac_changes_no_metric(extra, like_a_mac, quick, train):
    settings = {**quick, "algorithm": "grpo", "num_iterations": 2, "max_steps": 2, "adam_epsilon": 1e-4, **extra}
    on_device, on_cpu = (runs.metrics(train(device, device=device, **settings))[1] for device in ("auto", "cpu"))
    assert on_cpu["grad_norm"] and on_cpu["kl"]
    for name in ("loss", "kl", "clip_ratio", "logprob_gap", "grad_norm"):
        assert on_device[name] == pytest.approx(on_cpu[name], rel=1e-2, abs=1e-5)


def test_an_evaluation_draws_what_the_cpu_draws(either_device, model_folder, problems, tmp_path):
    runs.write_rows(problems, runs.rows(problems)[:4])
    settings = {"max_completion_length": 20, "dtype": "float32", "num_generations": 3, "sampling_batch_size": 7}
    for device in ("auto", "cpu"):
        aapo.evaluate(model_folder(), problems, device=device, output_dir=device, system_prompt="", **settings)
    on_device, on_cpu = (runs.rows(tmp_path / device / "samples/problems.jsonl") for device in ("auto", "cpu"))
    assert on_device == on_cpu and {row["finished"] for row in on_device} == {True, False}


def test_aapo_check_passes_every_fast_path(command, model_folder):
    batch = ["--prompts-per-step", 2, "--num-generations", 3, "--max-completion-length", 20]
    code, output, error = command("check", model_folder("qwen2"), "--dtype", "bfloat16", *batch)
    assert code == 0, output + error
    for path in ("a CUDA graph", "flash attention", "torch's fused RMS norm"):
        assert f" {path}, which passed its self-test" in output


def test_with_tools_the_gradient_matches_the_paper(either_device, train, with_tools):
    run = train(**with_tools, prompts_per_step=2)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(with_tools["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, 1e-3)
    assert runs.metrics(run)[0]["logprob_gap"] < 1e-4 and runs.metrics(run)[0]["turns"] > 1


@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "float16"])
def test_a_resumed_run_with_an_offloaded_optimiser_equals_a_plain_one(dtype, quick, train, monkeypatch):
    monkeypatch.setattr(optimiser, "_OFFLOADED_PIECE", 1024)
    job = {**quick, "dtype": dtype, "weight_decay": 0.1, "max_grad_norm": 0.1}
    devices = set()

    class RecordDevices:
        def on_step_end(self, *_, optimizer, **__):
            devices.update(
                (weight.device.type, state["exp_avg"].device.type) for weight, state in optimizer.state.items()
            )

    for steps in (1, 2):
        offloaded = train("offloaded", max_steps=steps, offload_optimizer=True, callbacks=[RecordDevices()], **job)
    runs.assert_same_run(offloaded, train("plain", max_steps=2, **job))
    assert all(step["grad_norm"] for step in runs.metrics(offloaded))
    assert devices == {("sim" if dtype == "float32" else "cpu", "cpu")}


def test_the_optimiser_is_offloaded_partway_if_nothing_else_makes_room(quick, train, monkeypatch, capsys):
    job = {**quick, "dtype": "bfloat16", "max_steps": 2, "micro_batch_tokens": 1, "gradient_checkpointing": True}
    plain = train("plain", **job)
    backward = ReplicatedPolicy.backward
    start = []

    def backward_out_of_memory(policy, loss):
        master = policy.masters["model.norm.weight"]
        if not start:
            start.append(master.detach().cpu().clone())
        if not master.is_cpu and not torch.equal(master.detach().cpu(), start[0]):  # The first step has ended.
            raise torch.OutOfMemoryError
        backward(policy, loss)

    monkeypatch.setattr(ReplicatedPolicy, "backward", backward_out_of_memory)
    runs.assert_same_run(train("short", **job), plain)
    assert "starts again with the optimiser in host memory" in capsys.readouterr().err
