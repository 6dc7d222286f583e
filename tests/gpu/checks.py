"""The checks of `make test-gpu`. Each raises if something is wrong, and otherwise returns a line for the table."""

import io
import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial

import torch
from support import attention, callers, fused, paper, processes, runs, shapes, tiny
from support.isolated import Skipped

import aapo
from aapo.algorithms.advantages import group_advantages
from aapo.algorithms.estimators import Advantages
from aapo.checking.run import run_check
from aapo.kernels.attention.types import AttentionShape
from aapo.kernels.fused import fused_ops
from aapo.rollouts.stopwatch import Stopwatch
from aapo.sampling.draw import top_p_threshold_by_radix
from aapo.testbed.pretraining import pretrain
from aapo.training.examples import training_examples

_MAX_LOGPROB_GAP = 0.03  # This is in nats per token, between the sampler and the trainer.
# Rounding grows with width. In bfloat16, transformers' own 7b model is this far from itself in float32.
_MAX_LOGPROB_GAP_OF_7B = 0.08
# These models fall back from a fast path because of their architecture or a missing package, which is no fault.
_EXPECTED_NOTICES = {"hybrid": ("takes the plain path", "kernels are not installed"), "moe": ("launches each",)}


class _Tee(io.StringIO):
    """Keeps what is written, and also passes it on to the real stderr."""

    def write(self, text):
        sys.__stderr__.write(text)
        return super().write(text)


@contextmanager
def _recorded_output():
    with redirect_stderr(_Tee()) as output, redirect_stdout(output):
        yield output


def _assert_no_unexpected_fallback(output, model):
    """Assert that the output reports no fallback from a fast path, except those expected of this model."""
    slower = [line for line in output.getvalue().splitlines() if "correct but slower" in line]
    unexpected = [line for line in slower if not any(words in line for words in _EXPECTED_NOTICES.get(model, ()))]
    assert not unexpected, unexpected[0]


def check_kernels(setup):
    """Compare attention, rotary positions and the softmax with float64, and the top-p threshold with a sort."""
    device = torch.device(setup.device)
    dtype = getattr(torch, shapes.compute_dtype(setup))
    has_flash = setup.is_small or torch.cuda.get_device_capability() >= (8, 0)
    for num_heads, num_kv_heads, window in [(12, 2, None), (28, 4, None), (12, 2, 6), (4, 4, None)]:
        shape = AttentionShape(num_heads, num_kv_heads, 128, 128, 128**-0.5, window, is_softmax=True)
        for flash in {False, has_flash}:
            lengths = [(9, [5, 1, 12]), (70, [3, 80]), (1, [])]
            attention.assert_packs_plainly(
                lengths, shape.test_params, device, dtype, flash, (num_heads, num_kv_heads), 128
            )
        attention.assert_decodes_plainly(shape, shape.test_params, device, dtype, has_kernel=has_flash)
    for head_dim in (64, 80, 256):
        shape = AttentionShape(8, 2, head_dim, head_dim, head_dim**-0.5, None, is_softmax=True)
        attention.assert_decodes_plainly(shape, shape.test_params, device, dtype, has_kernel=has_flash)
    fused.assert_rotates_plainly(fused_ops(device.type), device, dtype)
    fused.assert_softmax_is_plain(device, dtype, vocabulary=50257)

    rows, vocabulary = (8, 5000) if setup.is_small else (512, 151936)
    probabilities = (torch.randn(rows, vocabulary) * torch.linspace(0.5, 8, rows)[:, None]).softmax(-1)
    ordered = probabilities[::7].sort(descending=True).values
    threshold = ordered.gather(1, (ordered.double().cumsum(1) < 0.95).sum(1, keepdim=True))
    assert torch.equal(top_p_threshold_by_radix(probabilities.to(device), 0.95).cpu()[::7], threshold)
    return f"attention, rotary positions, softmax and top-p agree in {dtype}"


def check_agreement(setup, model, **changes):
    """Run `aapo check`, which compares the sampler, the gradient and the export with the model's own forward pass."""
    prompts, tokens = (2, 12) if setup.is_small else (5, 300)
    settings = {"device": setup.device, "dtype": shapes.compute_dtype(setup), "output_dir": str(setup.scratch)}
    settings |= {"prompts_per_step": prompts, "num_generations": 3, "max_completion_length": tokens}
    if model != "shallow":
        shapes.require_gb(setup, 16 if "lora_r" in changes else 22)
    with _recorded_output() as output:
        run_check({"model": shapes.random_model(setup, model), **settings, "micro_batch_tokens": 2048, **changes})
    _assert_no_unexpected_fallback(output, model)
    findings = re.findall(r"agree \([^;]*", output.getvalue())  # Each has the error, without the limit that follows.
    return "; ".join(f"{finding})" for finding in findings[:2])


def check_step_fits(setup, model, card_gb, **changes):
    """Take a step at the paper's length, with the allocator limited to a smaller card's memory."""
    shapes.require_gb(setup, card_gb)
    settings = shapes.settings_for(setup, model, 2, 4, 3584, 490, device_memory_gb=card_gb, **changes)
    if not setup.is_small:
        shapes.limit_memory(card_gb - 1)  # CUDA itself takes the rest.
    with _recorded_output() as output, shapes.stepping(settings) as (trainer, step):
        metrics = step()
    max_gap = _MAX_LOGPROB_GAP_OF_7B if model == "7b" else _MAX_LOGPROB_GAP
    assert metrics["grad_norm"] > 0 and metrics["logprob_gap"] < max_gap, metrics
    _assert_no_unexpected_fallback(output, model)
    assert "ran out of memory" not in output.getvalue(), "the estimate was too low, and the step had to start again"
    peak = "" if setup.is_small else f"peak {torch.cuda.max_memory_allocated() / 1e9:.1f} GB; "
    return f"{peak}estimate {trainer.memory_plan}"


def _exact_match_reward(completions, answer, **_):
    """Reward exact answers. The built-in reward needs Math-Verify, which a GPU's image seldom has."""
    return [float(text.strip() == gold) for text, gold in zip(completions, answer, strict=True)]


def check_testbed_learns(setup):
    """Train the testbed recipe, and assert that its held-out accuracy rises by more than 5 points."""
    changes = {"device": setup.device, "dtype": shapes.compute_dtype(setup)}
    if setup.is_small:  # The full pretraining would take some minutes on two cores.
        pretrain(setup.scratch / "model", steps=300)
        changes |= {"model": "model", "dataset": "testbed:easy", "eval_dataset": "testbed:easy", "eval_limit": 200}
        # A briefly pretrained model needs more steps and a higher learning rate to show a clear gain.
        changes |= {"learning_rate": 3e-4, "max_steps": 400}
    run = aapo.train("testbed", reward_funcs=[_exact_match_reward], output_dir=setup.scratch / "run", **changes)
    before, *_, after = (row["reward"] for row in runs.rows(run / "evals.jsonl"))
    assert after > before + 0.05, f"held-out accuracy went from {before:.0%} to {after:.0%}"
    return f"held-out accuracy from {before:.0%} to {after:.0%}"


@contextmanager
def _short_of_memory(setup, model, gb, tokens):
    """Leave a GPU only `gb` more gigabytes. On a CPU, make any pass over more than `tokens` raise the same error."""

    def raise_if_too_long(_, inputs):
        if inputs[0].numel() > tokens:
            raise torch.OutOfMemoryError

    if setup.is_small:
        with model.get_input_embeddings().register_forward_pre_hook(raise_if_too_long):
            yield
        return
    shapes.limit_memory(torch.cuda.memory_allocated() / 1e9 + gb)
    yield
    shapes.limit_memory(float("inf"))


def check_out_of_memory_recovery(setup):
    """Promise a run far more memory than it gets, and assert that its update equals one made in small passes."""
    shapes.require_gb(setup, 15)
    changes = {"algorithm": "dr_grpo", "lora_r": 16, "device_memory_gb": 200, "learning_rate": 0}
    settings = shapes.settings_for(setup, "1.5b", 64, 8, 160, **changes)
    with _recorded_output() as output, shapes.stepping(settings) as (trainer, _):
        sampler, updater = trainer.pipeline.worker.sampler, trainer.updater
        # The sampler's self-tests run now, while there is still memory for them.
        trainer.pipeline.worker.load_policy(trainer.progress.step, trainer.policy.weights())
        with _short_of_memory(setup, sampler.model, gb=3, tokens=100):
            batch = trainer.collect_rollouts(Stopwatch())
        advantages = Advantages(group_advantages(batch.rewards_PG), 0 * batch.rewards_PG, batch.lengths_PG)
        examples = training_examples(batch, advantages, updater.config)[:64]
        with _short_of_memory(setup, trainer.policy.model, gb=8, tokens=100):
            retried = updater.update(examples)
        updater.micro_batch_tokens = 1
        in_small_passes = updater.update(examples)
    assert "Sampling ran out of memory" in output.getvalue() and "The update ran out of memory" in output.getvalue()
    assert retried["logprob_gap"] < _MAX_LOGPROB_GAP, retried
    torch.testing.assert_close(retried["grad_norm"], in_small_passes["grad_norm"], rtol=0.02, atol=0)
    return f"fell back to {sampler.max_num_seqs} sequences and {updater.fallback.micro_batch_tokens:,} tokens a pass"


def check_offloading(setup):
    """Assert that offloading the optimiser changes no bit, given a gradient that has no rounding of its own."""
    states = []
    for offload in (False, True):
        changes = {"offload_optimizer": offload, "weight_decay": 0.1, "learning_rate": 1e-3, "dtype": "bfloat16"}
        with shapes.stepping(shapes.settings_for(setup, "shallow", 2, 2, 8, **changes)) as (trainer, _):
            policy, optimiser = trainer.policy, trainer.optimiser
            for _ in range(3):
                policy.backward(lambda model: sum(weight.square().sum() for weight in model.parameters()))
                optimiser.step(policy.sum_gradients())
            assert all(tensor.is_cpu for tensor in optimiser.tensors().values()) == (offload or setup.is_small)
            states.append(
                {name: tensor.detach().cpu() for name, tensor in (optimiser.tensors() | policy.weights()).items()}
            )
    torch.testing.assert_close(*states, rtol=0, atol=0)
    return f"{len(states[0])} tensors are equal after 3 updates"


def check_tool_use(setup):
    """Train on several turns with tool calls, and compare the gradient with the paper's loss written out plainly."""
    model = callers.make_caller(
        setup.scratch / "caller", hidden_size=128, num_attention_heads=2, num_key_value_heads=1, initializer_range=0.05
    )
    run = aapo.train(
        model=model,
        dataset=shapes.questions(4, 16),
        tools=[f"{callers.TOOLS}:add", f"{callers.TOOLS}:shout"],
        reward_funcs=[f"{callers.TOOLS}:replies"],
        prompts_per_step=2,
        num_generations=4,
        max_prompt_length=1400,
        max_completion_length=400,
        max_steps=1,
        max_grad_norm=0,
        device=setup.device,
        dtype=shapes.compute_dtype(setup),
        output_dir=setup.scratch / "run",
    )
    (logged,) = runs.metrics(run)
    assert logged["turns"] > 1 and logged["logprob_gap"] < _MAX_LOGPROB_GAP, logged
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(model), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, tolerance=0.1)
    return f"{logged['turns']:.1f} turns a rollout, with the paper's gradient"


def killing_reward(completion_ids, trainer_state, **_):
    """Kill the process in step 4 if KILL_AT_STEP_4 is set. Otherwise return arbitrary rewards."""
    if trainer_state.global_step == 3 and os.environ.get("KILL_AT_STEP_4"):
        os.kill(os.getpid(), signal.SIGKILL)
    return shapes.arbitrary_reward(completion_ids)


def check_resume_after_kill(setup):
    """Kill a run that has saved step 2 and logged step 3, and assert that the resumed run repeats step 3 exactly."""
    changes = {"reward_funcs": [f"{__file__}:killing_reward"], "save_steps": 2, "learning_rate": 1e-4}
    settings = shapes.settings_for(setup, "shallow", 4, 4, 300, full_determinism=True, top_p=0.95, **changes)
    settings["dataset"] = runs.write_rows(setup.scratch / "questions.jsonl", settings["dataset"])
    run = setup.scratch / "run"
    recipe = runs.write_recipe(setup.scratch / "recipe.yaml", settings)
    train = partial(runs.run_command, [*runs.AAPO, "train", recipe])

    def third_step():
        return [row["completion_ids"] for row in runs.rollouts(run, 3)], runs.metrics(run)[2]["grad_norm"]

    killed = train(KILL_AT_STEP_4="1")
    assert killed.returncode == -signal.SIGKILL, killed.stderr[-500:]
    before_kill = third_step()
    resumed = train()
    assert resumed.returncode == 0 and "after step 2" in resumed.stderr, resumed.stderr[-500:]
    assert third_step() == before_kill and (run / "final").is_dir()
    assert "correct but slower" not in resumed.stderr, resumed.stderr[-1000:]
    return "the same tokens and gradient after SIGKILL, bit for bit"


def check_two_ranks(setup, fsdp):
    """Take a step on two ranks, and compare its gradient with the paper's loss written out plainly.

    NCCL refuses two ranks of one host on one GPU, so each rank acts as a host, and they talk over local sockets.
    """
    changes = {"reward_funcs": [f"{shapes.__file__}:arbitrary_reward"], "max_steps": 1, "max_grad_norm": 0}
    settings = shapes.settings_for(setup, "shallow", 3, 4, 24, 16, fsdp=fsdp, **changes)
    settings["dataset"] = runs.write_rows(setup.scratch / "questions.jsonl", settings["dataset"])
    command = [*runs.AAPO, "train", runs.write_recipe(setup.scratch / "recipe.yaml", settings)]
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(processes.free_port())}
    job |= {"LOCAL_WORLD_SIZE": "1", "LOCAL_RANK": "0", "NCCL_SOCKET_IFNAME": "lo", "GLOO_SOCKET_IFNAME": "lo"}
    with ThreadPoolExecutor() as threads:
        for result in threads.map(lambda rank: runs.run_command(command, RANK=rank, NCCL_HOSTID=rank, **job), "01"):
            assert result.returncode == 0, result.stderr[-2000:]
    run = setup.scratch / "run"
    _, gradient = paper.loss_and_gradient(
        tiny.load_plainly(settings["model"]), runs.groups(run), settings["temperature"]
    )
    runs.assert_same_gradient(runs.first_gradient(run), gradient, tolerance=0.05)
    return f"the paper's gradient, over {'gloo' if setup.is_small else 'NCCL'}"


def check_vllm_weight_sync(setup):
    """Train twice in one process with vLLM, at a learning rate so high that stale weights in the engine would show."""
    if setup.is_small:
        raise Skipped("'make test-vllm' tests the CPU build")
    share = min(0.4, 8e9 / torch.cuda.get_device_properties(0).total_memory)
    gaps = []
    for name in ("first", "second"):
        changes = {"use_vllm": True, "vllm_gpu_memory_utilization": share, "learning_rate": 1e-3, "output_dir": name}
        with shapes.stepping(shapes.settings_for(setup, "shallow", 4, 4, 64, **changes)) as (_, step):
            gaps += [step()["logprob_gap"] for _ in range(3)]
    assert max(gaps) < _MAX_LOGPROB_GAP, gaps
    return f"at most {max(gaps):.3f} nats a token from the trainer, in two engines"


def check_lag(setup):
    """Sample ahead on threads that share the trainer's device. With a rate of 0, stale weights must change nothing."""
    changes = {"max_staleness": 2, "max_steps": 5, "learning_rate": 0}
    with shapes.stepping(shapes.settings_for(setup, "shallow", 4, 4, 64, **changes)) as (_, step):
        logged = [step() for _ in range(5)]
    gap = max(row["logprob_gap"] for row in logged)
    assert gap < _MAX_LOGPROB_GAP and not any(row["masked_ratio"] for row in logged), logged
    return f"at most {gap:.3f} nats a token from the trainer, with three batches in flight"


def check_vllm_samplers(setup, weight_transfer):
    """Train with a vLLM server on a second GPU, at a learning rate so high that stale weights there would show."""
    if setup.is_small:
        raise Skipped("'make test-vllm' tests the CPU build")
    if torch.cuda.device_count() < 2:
        raise Skipped("it needs two GPUs")
    changes = {"use_vllm": True, "num_samplers": 1, "weight_transfer": weight_transfer, "learning_rate": 1e-3}
    run = aapo.train(**shapes.settings_for(setup, "shallow", 4, 4, 64, **changes))
    gap = max(row["logprob_gap"] for row in runs.metrics(run))
    assert gap < _MAX_LOGPROB_GAP, gap
    return f"at most {gap:.3f} nats a token from the trainer"
