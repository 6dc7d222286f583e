"""Training, resuming and evaluating, through the code that CUDA and a Mac take."""

import pytest
import torch
from support import paper, runs, simulated, tiny

import aapo
from aapo.policy.weights import ReplicatedPolicy
from aapo.training import optimiser


@pytest.mark.parametrize("kind", ["llama", "mistral", "gemma2", "gpt2", "mamba"])
def test_the_gradient_is_the_papers(kind, either_device, train, model_folder):
    with simulated.Tally() as tally:
        run = train(model=model_folder(kind), temperature=0.7)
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
def test_a_resumed_run_equals_an_unbroken_one(settings, train, problems):
    settings = {**settings, "eval_dataset": problems, "eval_limit": 2}
    train("broken", max_steps=1, **settings)
    runs.assert_same_run(train("broken", max_steps=2, **settings), whole := train("whole", max_steps=2, **settings))
    assert runs.metrics(whole)[0]["kl"] in (None, 0)


@pytest.mark.parametrize("more", [{}, {"importance_sampling_level": "sequence", "steps_per_generation": 2}], ids=str)
def test_padding_on_a_mac_is_in_no_metric(more, like_a_mac, train):
    settings = {"algorithm": "grpo", "num_iterations": 2, "max_steps": 2, "adam_epsilon": 1e-4, **more}
    ours, theirs = (runs.metrics(train(device, device=device, **settings))[1] for device in ("auto", "cpu"))
    for name in ("loss", "kl", "clip_ratio", "logprob_gap", "grad_norm"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-2, abs=1e-5)


def test_an_evaluation_draws_what_the_cpu_draws(either_device, model_folder, problems, tmp_path):
    settings = {"max_completion_length": 40, "dtype": "float32", "num_generations": 3, "sampling_batch_size": 7}
    for device in ("auto", "cpu"):
        aapo.evaluate(model_folder(), problems, device=device, output_dir=device, system_prompt="", **settings)
    ours, theirs = (runs.rows(tmp_path / device / "samples/problems.jsonl") for device in ("auto", "cpu"))
    assert ours == theirs and {row["finished"] for row in ours} == {True, False}


def test_the_check_finds_that_all_agree(command, model_folder):
    batch = ["--prompts-per-step", 2, "--num-generations", 3, "--max-completion-length", 20]
    code, output, error = command("check", model_folder("qwen2"), "--dtype", "bfloat16", *batch)
    assert code == 0, output + error
    for path in ("paged flash attention", "a CUDA graph", "flash attention", "torch's fused RMS norm"):
        assert f" {path}, which passed its trial" in output


def test_with_tools_the_gradient_is_the_papers(either_device, train, with_tools):
    run = train(**with_tools, prompts_per_step=2)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(with_tools["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, 1e-3)
    assert runs.metrics(run)[0]["logprob_gap"] < 1e-4 and runs.metrics(run)[0]["turns"] > 1


@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "float16"])
def test_an_offloaded_optimiser_makes_and_resumes_the_very_same_run(dtype, train, monkeypatch):
    monkeypatch.setattr(optimiser, "_OFFLOADED_PIECE", 1024)
    job, places = {"dtype": dtype, "weight_decay": 0.1, "max_grad_norm": 0.1}, set()

    class Watch:
        def on_step_end(self, *_, optimizer, **__):
            places.update((one.device.type, state["exp_avg"].device.type) for one, state in optimizer.state.items())

    for steps in (1, 2):
        offloaded = train("offloaded", max_steps=steps, offload_optimizer=True, callbacks=[Watch()], **job)
    runs.assert_same_run(offloaded, train("plain", max_steps=2, **job))
    assert places == {("sim" if dtype == "float32" else "cpu", "cpu")}


def test_the_optimiser_is_offloaded_partway_if_nothing_else_makes_room(train, monkeypatch, capsys):
    job = {"dtype": "bfloat16", "max_steps": 2, "micro_batch_tokens": 1, "gradient_checkpointing": True}
    plain, backward, start = train("plain", **job), ReplicatedPolicy.backward, []

    def failing(policy, loss):
        master = policy.masters["model.norm.weight"]
        start[:] = start or [master.detach().cpu().clone()]
        if not master.is_cpu and not torch.equal(master.detach().cpu(), start[0]):  # from the second step on
            raise torch.OutOfMemoryError
        backward(policy, loss)

    monkeypatch.setattr(ReplicatedPolicy, "backward", failing)
    runs.assert_same_run(train("short", **job), plain)
    assert "starts again with the optimiser in host memory" in capsys.readouterr().err
