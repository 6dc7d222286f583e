"""Against the real vLLM. `make test-vllm` builds an environment that has it."""

import json
import socket
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import httpx
import pytest
import torch
from safetensors.torch import save_file
from support import families, runs, tiny

import aapo

pytestmark = [
    pytest.mark.slow,
    pytest.mark.vllm,
    pytest.mark.skipif(not find_spec("vllm"), reason="vLLM is not installed"),
]
SHAPE = {"hidden_size": 128, "num_attention_heads": 2, "num_key_value_heads": 1, "initializer_range": 0.05}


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


ENGINE_DIES = """
import sys
from aapo.cli import main
from aapo.training.trainer import Trainer
step = Trainer.step
def failing(self, stopwatch):
    if self.progress.step == 4:
        self.sampler.llm.llm_engine.engine_core.shutdown()
        self.sampler.llm.llm_engine.engine_core.engine_core = None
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
    assert len(list(tmp_path.glob("cache/reference/*/*.json"))) == 30  # step 2 drew for all the later ones
    resumed = train_with_vllm(settings, tmp_path, "--max-steps", "13")  # the last steps miss the cache
    assert resumed.returncode == 0, resumed.stderr
    assert_follows_the_policy_and_not_the_reference(tmp_path / "run")


@pytest.mark.skipif(torch.cuda.device_count() == 1, reason="two ranks need two GPUs")
def test_lora_on_sharded_ranks(settings, tmp_path):
    flags = [
        "--use-vllm",
        "auto",
        "--lora-r",
        "8",
        "--num-processes",
        "2",
        "--fsdp",
        "--importance-weight-cap",
        "2",
        "--reference-cache",
        "none",
    ]
    result = train_with_vllm(settings, tmp_path, *flags)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("Sampling with") == result.stderr.count("Sampling with vLLM") == 1
    assert_follows_the_policy_and_not_the_reference(tmp_path / "run")


@pytest.mark.skipif(not find_spec("torchvision"), reason="vLLM imports torchvision for this family")
def test_a_multimodal_qwen3_5_gets_its_new_weights(settings, tmp_path):
    text = {**SHAPE, "head_dim": 64, "linear_key_head_dim": 128, "linear_value_head_dim": 128}
    text["rope_parameters"] = {"rope_theta": 1e4, "partial_rotary_factor": 0.25, "mrope_section": [4, 2, 2]}
    model = families.make(tmp_path / "model", "qwen3_5", text_config=text)
    result = train_with_vllm(settings, tmp_path, "--model", model, "--dtype", "bfloat16", "--max-steps", "4")
    assert result.returncode == 0, result.stderr
    assert max(row["logprob_gap"] for row in runs.metrics(tmp_path / "run") if row["trained_tokens"]) < 0.03


DROPS_A_WEIGHT = """
import sys
from aapo.cli import main
from aapo.sampling import vllm_engine
whole = vllm_engine.as_in_files
vllm_engine.as_in_files = lambda model: (item for item in whole(model) if "1.mlp.down_proj" not in item[0])
sys.exit(main())
"""


def test_auto_gives_up_an_engine_that_misses_a_new_weight(settings, tmp_path):
    flags = ["--use-vllm", "auto", "--max-steps", "2"]
    result = train_with_vllm(settings, tmp_path, *flags, program=[sys.executable, "-c", DROPS_A_WEIGHT])
    assert result.returncode == 0, result.stderr
    assert "built-in sampler, because vLLM could not take new weights" in result.stderr
    assert "such as model.layers.1.mlp.down_proj.weight" in result.stderr
    assert max(row["logprob_gap"] for row in runs.metrics(tmp_path / "run")) < 1e-4


def test_a_weight_missing_from_the_files_is_an_error(problems, tmp_path):
    model = tiny.make_model(tmp_path / "model", **SHAPE)
    kept = {name: weight.clone() for name, weight in runs.weights(model).items() if "1.mlp.down_proj" not in name}
    save_file(kept, model / "model.safetensors")
    result = runs.run_command([*runs.AAPO, "eval", model, "--benchmarks", problems, "--use-vllm"], timeout=600)
    assert result.returncode == 1 and "did not load 1 of its weights" in result.stderr, result.stderr


def test_auto_passes_over_an_architecture_that_vllm_lacks(settings, tmp_path):
    model = tiny.make_model(tmp_path / "model", "gpt_neo", num_layers=2, attention_types=[[["global"], 2]])
    result = train_with_vllm(settings, tmp_path, "--use-vllm", "auto", "--model", model, "--max-steps", "1")
    assert result.returncode == 0, result.stderr
    assert "built-in sampler, because vLLM does not serve" in result.stderr and "GPTNeoForCausalLM" in result.stderr


def greedy_texts(folder):
    return [row["completion"] for row in runs.rows(folder / "samples/problems.jsonl")]


@pytest.fixture
def greedy(settings, problems, tmp_path):
    """Flags of a greedy evaluation, and what the built-in sampler writes under them."""
    aapo.evaluate(
        settings["model"], problems, temperature=0, max_completion_length=8, dtype="float32", output_dir="own"
    )
    flags = ["--benchmarks", problems, "--temperature", "0", "--max-completion-length", "8", "--dtype", "float32"]
    return ["eval", settings["model"], *flags, "--output-dir", tmp_path / "eval"], greedy_texts(tmp_path / "own")


def test_evaluation_in_process(greedy, tmp_path):
    result = runs.run_command([*runs.AAPO, *greedy[0], "--use-vllm"], timeout=600)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["settings"]["use_vllm"] and greedy_texts(tmp_path / "eval") == greedy[1]


@pytest.fixture
def served(settings, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    monkeypatch.setenv("VLLM_CPU_KVCACHE_SPACE", "1")
    monkeypatch.setenv("VLLM_NO_USAGE_STATS", "1")
    # The command looks up its version under the name vllm, and the CPU build is called vllm-cpu.
    (tmp_path / "alias/vllm.dist-info").mkdir(parents=True)
    (tmp_path / "alias/vllm.dist-info/METADATA").write_text("Name: vllm\nVersion: 0.32.0+cpu\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "alias"))
    flags = [
        "--no-enable-chunked-prefill",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--dtype",
        "float32",
        "--enforce-eager",
    ]
    url, log = f"http://127.0.0.1:{port}/v1", tmp_path / "serve.log"
    with log.open("w") as output:
        server = subprocess.Popen(
            [Path(sys.executable).with_name("vllm"), "serve", settings["model"], *flags], stdout=output, stderr=output
        )
    try:
        for _ in range(400):
            assert server.poll() is None, log.read_text()
            try:
                httpx.get(f"{url}/models", trust_env=False).raise_for_status()
                break
            except httpx.HTTPError:
                time.sleep(1)
        yield url
    finally:
        server.terminate()
        server.wait(60)


def test_eval_and_reference_use_vllm_serve(served, greedy, settings, command, model_folder, tmp_path):
    assert command(*greedy[0], "--server-url", served)[0] == 0
    assert greedy_texts(tmp_path / "eval") == greedy[1]
    recipe = runs.write_recipe(tmp_path / "recipe.yaml", settings)
    assert "Sampled 30 of 30" in command("reference", recipe, "--server-url", served)[2]
    assert "Sampled 0 of 30" in command("reference", recipe)[2]
    assert (
        "is not the model"
        in command("reference", recipe, "--server-url", served, "--model", model_folder(seed=1, **SHAPE))[2]
    )


def test_a_completion_ends_at_the_token_that_completes_a_stop_string(settings, tmp_path):
    done = train_with_vllm({**settings, "max_steps": 1, "stop": ["7", "x"], "max_completion_length": 20}, tmp_path)
    assert done.returncode == 0, done.stderr
    texts = [row["completion"] for row in runs.rollouts(tmp_path / "run")]
    assert any(text.endswith(("7", "x")) for text in texts) and not any({"7", "x"} & set(text[:-1]) for text in texts)


def test_vllm_plays_episodes(settings, with_tools, caller, tmp_path):
    result = train_with_vllm(settings | with_tools | {"model": caller(**SHAPE), "max_steps": 2}, tmp_path)
    assert result.returncode == 0, result.stderr
    for logged in runs.metrics(tmp_path / "run"):
        assert logged["turns"] > 1 and logged["logprob_gap"] < 2e-3


TWO_RUNS = """
import sys
from aapo.cli import main
sys.exit(main() or main([*sys.argv[1:], "--output-dir", "second", "--seed", "1"]))
"""


def test_a_second_engine_starts_in_the_same_process(settings, tmp_path):
    result = train_with_vllm({**settings, "max_steps": 2}, tmp_path, program=[sys.executable, "-c", TWO_RUNS])
    assert result.returncode == 0 and result.stderr.count("Starting vLLM") == 2, result.stderr
    assert max(row["logprob_gap"] for row in runs.metrics(tmp_path / "second")) < 2e-3
