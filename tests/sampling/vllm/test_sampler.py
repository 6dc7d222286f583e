"""Against the real vLLM. `make test-vllm` builds an environment that has it.

An engine changes the process that runs it, so each starts in a child process. Most of the time goes into importing
vLLM there, so the jobs that do not patch or break their process share one.
"""

import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from safetensors.torch import save_file
from support import agents, families, runs, tiny, vllm_servers
from support.vllm_servers import NEEDS_VLLM, SHAPE

import aapo

AGENT_JOB = {"max_prompt_length": 400, "max_completion_length": 20, "reward_funcs": []}
pytestmark = NEEDS_VLLM
shares_a_process = pytest.mark.xdist_group("jobs")


@pytest.fixture
def settings(small, model_folder):
    changes = {"max_steps": 10, "learning_rate": 3e-3, "temperature": 0.8, "device": "auto"}
    return {**small, "model": str(model_folder(**SHAPE)), **changes}


def train_with_vllm(settings, tmp_path, *flags, program=runs.AAPO):
    recipe = runs.write_recipe(tmp_path / "recipe.yaml", {**settings, "use_vllm": True, "output_dir": tmp_path / "run"})
    return runs.run_command([*program, "train", recipe, *flags], timeout=600, VLLM_CPU_KVCACHE_SPACE="1")


def assert_follows_the_policy_and_not_the_reference(run):
    logged = runs.metrics(run)
    assert max(row["logprob_gap"] for row in logged if row["trained_tokens"]) < 2e-3
    early, late = logged[:3], logged[-3:]
    assert sum(row["reward"] for row in late) > sum(row["reward"] for row in early) + 1.5
    assert max(row["ref_reward"] for row in logged) < 0.9 < logged[-1]["reward"]


def greedy_eval(model, problems):
    """Return the arguments of a short greedy evaluation."""
    flags = ["--temperature", "0", "--max-completion-length", "8", "--dtype", "float32"]
    return ["eval", model, "--benchmarks", problems, *flags]


def completions_in(folder):
    return [row["completion"] for row in runs.rows(folder / "samples/problems.jsonl")]


@pytest.fixture
def native_completions(settings, problems, tmp_path):
    """What the built-in sampler writes in the evaluation of `greedy_eval`."""
    aapo.evaluate(
        settings["model"], problems, temperature=0, max_completion_length=8, dtype="float32", output_dir="own"
    )
    return completions_in(tmp_path / "own")


RUNS_JOBS_IN_TURN = """
import json, os, sys
from pathlib import Path
from aapo.cli import main
for name, arguments in json.loads(sys.argv[1]).items():
    for stream, suffix in [(sys.stdout, "stdout"), (sys.stderr, "stderr")]:
        stream.flush()
        os.dup2(os.open(f"{name}.{suffix}", os.O_WRONLY | os.O_CREAT), stream.fileno())
    Path(f"{name}.code").write_text(str(main([*arguments, "--output-dir", name])))
"""


class Job(NamedTuple):
    returncode: int
    stdout: str
    stderr: str
    output_dir: Path


def run_jobs_in_one_process(commands, folder):
    """Run each named command in turn, and return a `Job` for each name."""
    program = [sys.executable, "-c", RUNS_JOBS_IN_TURN, json.dumps(commands, default=str)]
    tests = str(Path(agents.__file__).parents[1])  # The agents import from support.
    result = runs.run_command(program, timeout=1200, cwd=folder, VLLM_CPU_KVCACHE_SPACE="1", PYTHONPATH=tests)
    assert result.returncode == 0, result.stderr + "".join(path.read_text() for path in folder.glob("*.stderr"))
    jobs = {}
    for name in commands:
        code, stdout, stderr = ((folder / f"{name}.{suffix}").read_text() for suffix in ("code", "stdout", "stderr"))
        jobs[name] = Job(int(code), stdout, stderr, folder / name)
    return jobs


@pytest.fixture(scope="module")
def finished_jobs():
    return {}


@pytest.fixture
def jobs(finished_jobs, settings, with_tools, caller, problems, tmp_path):
    """The jobs that share a process. The first test that needs one runs them all."""
    if finished_jobs:
        return finished_jobs

    def train(name, **changes):
        return ["train", runs.write_recipe(tmp_path / f"{name}.yaml", {**settings, "use_vllm": True, **changes})]

    unsupported = tiny.make_model(tmp_path / "neo", "gpt_neo", num_layers=2, attention_types=[[["global"], 2]])
    incomplete = tiny.make_model(tmp_path / "incomplete", **SHAPE)
    kept = {name: weight.clone() for name, weight in runs.weights(incomplete).items() if "1.mlp.down_proj" not in name}
    save_file(kept, incomplete / "model.safetensors")
    commands = {
        "unsupported": train("unsupported", model=unsupported, use_vllm="auto", max_steps=1),
        "stop": train("stop", stop=["7", "x"], max_completion_length=20, max_steps=1),
        "tools": train("tools", **with_tools | {"model": caller(**SHAPE)}, max_steps=2),
        "agent": train("agent", model=caller(**SHAPE), agent=f"{agents.__file__}:rewrites", **AGENT_JOB, max_steps=2),
        "eval": [*greedy_eval(settings["model"], problems), "--use-vllm"],
        # This one comes last, because its engine fails partway through its start.
        "missing-weight": ["eval", incomplete, "--benchmarks", problems, "--use-vllm"],
    }
    finished_jobs.update(run_jobs_in_one_process(commands, tmp_path))
    return finished_jobs


PRIVATE_NAMES = """
from inspect import getsource, signature
from vllm.device_allocator.cumem import CuMemAllocator
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead, UnquantizedEmbeddingMethod
from vllm.model_executor.model_loader.default_loader import DefaultModelLoader
from vllm.model_executor.model_loader.reload.inplace import reload_weights
from vllm.v1.engine.core import EngineCore
from vllm.v1.engine.core_client import InprocClient
from vllm.v1.engine.llm_engine import LLMEngine
from vllm.v1.executor.uniproc_executor import UniProcExecutor
from vllm.v1.worker.gpu_worker import Worker

signature(DefaultModelLoader.track_weights_loading).bind("loader", "model", "loaded", quantized=False)
signature(Worker.reload_weights).bind("worker", weights_iterator=[])
assert "model.load_weights(" in getsource(reload_weights)
assert "quant_method" in getsource(ParallelLMHead) and UnquantizedEmbeddingMethod.process_weights_after_loading
assert CuMemAllocator.instance is None and CuMemAllocator.release_pools and CuMemAllocator.get_current_usage
assert "self.engine_core = " in getsource(LLMEngine) and "self.engine_core = " in getsource(InprocClient)
assert "self.model_executor = " in getsource(EngineCore) and "self.driver_worker = " in getsource(UniProcExecutor)
assert InprocClient.shutdown and UniProcExecutor.shutdown
"""


def test_vllm_has_the_private_names_that_upstream_py_uses():
    done = runs.run_command([sys.executable, "-c", PRIVATE_NAMES])
    assert done.returncode == 0, done.stderr


@shares_a_process
def test_auto_falls_back_on_an_architecture_that_vllm_lacks(jobs):
    job = jobs["unsupported"]
    assert job.returncode == 0, job.stderr
    assert "built-in sampler, because vLLM does not serve" in job.stderr and "GPTNeoForCausalLM" in job.stderr


@shares_a_process
def test_a_completion_ends_at_the_token_that_completes_a_stop_string(jobs):
    job = jobs["stop"]
    assert job.returncode == 0, job.stderr
    texts = [row["completion"] for row in runs.rollouts(job.output_dir)]
    assert any(text.endswith(("7", "x")) for text in texts) and not any({"7", "x"} & set(text[:-1]) for text in texts)


@shares_a_process
def test_vllm_samples_episodes_of_several_turns(jobs):
    job = jobs["tools"]
    assert job.returncode == 0, job.stderr
    for logged in runs.metrics(job.output_dir):
        assert logged["turns"] > 1 and logged["logprob_gap"] < 2e-3


@shares_a_process
def test_vllm_serves_an_agent_that_extends_and_rewrites_its_history(jobs):
    job = jobs["agent"]
    assert job.returncode == 0, job.stderr
    assert {len(row["more_sequences"]) for row in runs.rollouts(job.output_dir, 2)} == {1}
    for logged in runs.metrics(job.output_dir):
        assert logged["turns"] == 4 and logged["grad_norm"] > 0 and logged["logprob_gap"] < 2e-3


@shares_a_process
def test_a_second_engine_starts_in_the_same_process(jobs):
    first, second = jobs["stop"], jobs["tools"]
    for job in (first, second):
        assert job.returncode == 0 and job.stderr.count("Starting vLLM") == 1, job.stderr
    assert max(row["logprob_gap"] for row in runs.metrics(second.output_dir)) < 2e-3


@shares_a_process
def test_a_greedy_evaluation_equals_the_built_in_samplers(jobs, native_completions):
    job = jobs["eval"]
    assert job.returncode == 0, job.stderr
    assert json.loads(job.stdout)["settings"]["use_vllm"] and completions_in(job.output_dir) == native_completions


@shares_a_process
def test_a_weight_missing_from_the_files_is_an_error(jobs):
    job = jobs["missing-weight"]
    assert job.returncode == 1 and "did not load 1 of its weights" in job.stderr, job.stderr


ENGINE_DIES = """
import sys
from aapo.cli import main
from aapo.training.trainer import Trainer
step = Trainer.step
def failing(self, stopwatch):
    if self.progress.step == 4:
        self.pipeline.worker.sampler.llm.llm_engine.engine_core.shutdown()
        self.pipeline.worker.sampler.llm.llm_engine.engine_core.engine_core = None
    return step(self, stopwatch)
Trainer.step = failing
sys.exit(main())
"""


def test_vllm_follows_the_weights_through_a_failure_and_a_resume(settings, tmp_path):
    failed = train_with_vllm(settings, tmp_path, program=[sys.executable, "-c", ENGINE_DIES])
    assert failed.returncode == 1 and "aapo: vLLM" in failed.stderr and "Step 4 is saved" in failed.stderr, (
        failed.stderr
    )
    assert "Traceback" not in failed.stderr
    assert len(list(tmp_path.glob("cache/reference/*/*.json"))) == 30  # Step 2 sampled for all the later ones.
    resumed = train_with_vllm(settings, tmp_path, "--max-steps", "13")  # The last steps miss the cache.
    assert resumed.returncode == 0, resumed.stderr
    assert_follows_the_policy_and_not_the_reference(tmp_path / "run")


@pytest.mark.hardware
@pytest.mark.skipif(torch.cuda.device_count() == 1, reason="two ranks need two GPUs")
def test_lora_on_sharded_ranks(settings, tmp_path):
    flags = "--use-vllm auto --lora-r 8 --num-processes 2 --fsdp --importance-weight-cap 2 --reference-cache none"
    result = train_with_vllm(settings, tmp_path, *flags.split())
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("Sampling with") == result.stderr.count("Sampling with vLLM") == 1
    assert_follows_the_policy_and_not_the_reference(tmp_path / "run")


TORCHVISION_STUB = """
import sys
from unittest.mock import MagicMock
__version__ = "0.28.0"
for name in ("io", "ops", "transforms", "transforms.functional", "transforms.v2", "transforms.v2.functional"):
    parent, _, child = f"torchvision.{name}".rpartition(".")
    sys.modules[f"torchvision.{name}"] = module = MagicMock()
    setattr(sys.modules[parent], child, module)
"""


@pytest.fixture
def importable_torchvision(tmp_path, monkeypatch):
    """Give child processes a stub of torchvision if it is absent, as PyPI has no build of it for torch's CPU build.

    vLLM imports it for multimodal families, but never calls it for text.
    """
    if not find_spec("torchvision"):
        (tmp_path / "stubs/torchvision").mkdir(parents=True)
        (tmp_path / "stubs/torchvision/__init__.py").write_text(TORCHVISION_STUB)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "stubs"), prepend=os.pathsep)


def test_a_multimodal_qwen3_5_gets_its_new_weights(importable_torchvision, settings, tmp_path):
    text = {**SHAPE, "head_dim": 64, "linear_key_head_dim": 128, "linear_value_head_dim": 128}
    text["rope_parameters"] = {"rope_theta": 1e4, "partial_rotary_factor": 0.25, "mrope_section": [4, 2, 2]}
    model = families.make(tmp_path / "model", "qwen3_5", text_config=text)
    result = train_with_vllm(settings, tmp_path, "--model", model, "--dtype", "bfloat16", "--max-steps", "4")
    assert result.returncode == 0, result.stderr
    assert max(row["logprob_gap"] for row in runs.metrics(tmp_path / "run") if row["trained_tokens"]) < 0.03


DROPS_A_WEIGHT = """
import sys
from aapo.cli import main
from aapo.sampling.vllm import sampler
all_weights = sampler.to_checkpoint_format
sampler.to_checkpoint_format = lambda model: (item for item in all_weights(model) if "1.mlp.down_proj" not in item[0])
sys.exit(main())
"""


def test_auto_falls_back_from_an_engine_that_misses_a_new_weight(settings, tmp_path):
    flags = ["--use-vllm", "auto", "--max-steps", "2"]
    result = train_with_vllm(settings, tmp_path, *flags, program=[sys.executable, "-c", DROPS_A_WEIGHT])
    assert result.returncode == 0, result.stderr
    assert "built-in sampler, because vLLM could not take new weights" in result.stderr
    assert "such as model.layers.1.mlp.down_proj.weight" in result.stderr
    assert max(row["logprob_gap"] for row in runs.metrics(tmp_path / "run")) < 1e-4


@pytest.fixture
def server_url(settings, tmp_path):
    """The address of `vllm serve`, running on loopback."""
    with vllm_servers.starting(settings["model"], tmp_path) as server:
        server.wait_until_up()
        yield server.url


def assert_a_served_teacher_scores_as_a_local_one(settings, url, model_folder):
    job = settings | {"model": str(model_folder(seed=1)), "teacher_model": settings["model"], "temperature": 1}
    local, served = (
        aapo.train(**job | {"max_steps": 1, "output_dir": name}, teacher_url=at)
        for name, at in [("local", None), ("served", url)]
    )
    runs.assert_same_gradient(runs.first_gradient(served), runs.first_gradient(local), 1e-3)
    assert runs.metrics(served)[0]["teacher_kl"] == pytest.approx(runs.metrics(local)[0]["teacher_kl"], abs=1e-4)


def test_a_teacher_eval_and_reference_use_vllm_serve(
    server_url, native_completions, settings, problems, command, model_folder, tmp_path
):
    assert_a_served_teacher_scores_as_a_local_one(settings | {"reference_cache": None}, server_url, model_folder)
    evaluation = [*greedy_eval(settings["model"], problems), "--output-dir", tmp_path / "eval"]
    assert command(*evaluation, "--server-url", server_url)[0] == 0
    assert completions_in(tmp_path / "eval") == native_completions
    recipe = runs.write_recipe(tmp_path / "recipe.yaml", settings)
    assert "Sampled 30 of 30" in command("reference", recipe, "--server-url", server_url)[2]
    assert "Sampled 0 of 30" in command("reference", recipe)[2]
    other_model = model_folder(seed=1, **SHAPE)
    assert "is not the model" in command("reference", recipe, "--server-url", server_url, "--model", other_model)[2]
