"""Choosing vLLM, and its sleep, against stand-ins. test_sampler.py has the real engine."""

import sys
import weakref
from contextlib import ExitStack
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import pytest
import torch
import yaml
from support import runs

import aapo
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source, sampler_config
from aapo.config.recipes import built_in_recipes, read_recipe
from aapo.sampling.vllm import choice as vllm_choice
from aapo.sampling.vllm import cleanup as vllm_cleanup
from aapo.sampling.vllm import sampler as vllm_sampler
from aapo.sampling.vllm.choice import choose_vllm


@pytest.fixture(autouse=True)
def _isolate_environment(monkeypatch):
    monkeypatch.setattr(vllm_choice.os, "environ", dict(vllm_choice.os.environ))


@pytest.fixture
def vllm_absent(monkeypatch):
    monkeypatch.setattr(vllm_choice, "find_spec", lambda _: None)


@pytest.fixture
def fake_vllm(monkeypatch):
    """A vLLM that accepts every model, and whose engine fails to start."""

    def fail(**_):
        raise RuntimeError("no compiler")

    platform = SimpleNamespace(device_type="cpu")
    loader = type("Loader", (), {"track_weights_loading": None})
    modules = {
        "vllm": {"LLM": fail, "__spec__": ModuleSpec("vllm", None)},
        "vllm.config": {"ModelConfig": lambda *_, **__: SimpleNamespace(runner_type="generate")},
        "vllm.platforms": {"current_platform": platform},
        "vllm.model_executor.model_loader.default_loader": {"DefaultModelLoader": loader},
    }
    for name, members in modules.items():
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(**members))
    return platform


@pytest.fixture
def no_cleanup(monkeypatch):
    """Skip the full garbage collection after a failed start, which is slow and has a test of its own."""
    monkeypatch.setattr(vllm_cleanup, "release_engine_memory", lambda: None)


def test_the_papers_recipes_take_vllm_where_they_can():
    papers = [name for name in built_in_recipes() if not name.startswith(("quickstart", "testbed"))]
    assert {read_recipe(name).get("use_vllm") for name in papers} == {"auto"}


def test_without_vllm_auto_trains_as_off_does_and_stays_in_the_recipe(vllm_absent, train, capsys):
    run = train(use_vllm="auto")
    assert "built-in sampler, because vLLM is not installed" in capsys.readouterr().err
    assert yaml.safe_load((run / "config.yaml").read_text())["use_vllm"] == "auto"
    runs.assert_same_run(run, train("off"))
    with pytest.raises(aapo.AapoError, match="Install the extra"):
        train("on", use_vllm=True)


@pytest.mark.usefixtures("no_cleanup")
@pytest.mark.parametrize("job", ["train", "reference", "eval"])
def test_an_engine_that_does_not_start_falls_back_only_under_auto(job, fake_vllm, command, small, problems, tmp_path):
    arguments = [job, runs.write_recipe(tmp_path / "r.yaml", small)]
    if job == "eval":
        arguments = [job, small["model"], "--benchmarks", problems, "--max-completion-length", "2", "--device", "cpu"]
    code, _, message = command(*arguments, "--use-vllm")
    assert code == 1 and "aapo: vLLM did not start (RuntimeError: no compiler)" in message
    code, _, message = command(*arguments, "--use-vllm", "auto")
    assert code == 0 and "built-in sampler, because vLLM did not start (RuntimeError: no compiler)" in message


def test_two_models_are_compared_on_the_built_in_sampler(fake_vllm, model_folder, problems, capsys):
    options = {"against": model_folder(seed=1), "max_completion_length": 2, "use_vllm": "auto"}
    results = aapo.evaluate(model_folder(), problems, **options)
    assert "problems" in results["against"]["benchmarks"] and results["settings"]["use_vllm"] == "auto"
    message = capsys.readouterr().err
    assert message.count("Sampling with") == 1 and "vLLM holds only one" in message


@pytest.mark.parametrize(
    ("device", "built_for", "changes", "reason"),
    [
        ("mps", "cpu", {}, "does not run on mps"),
        ("cpu", "cuda", {}, "runs on cuda, not on cpu"),
        ("cuda", "cuda", {"load_in_4bit": True}, "4-bit"),
    ],
)
def test_what_vllm_cannot_serve_is_named(device, built_for, changes, reason, fake_vllm, small):
    settings = ModelSettings(model=small["model"], use_vllm="auto", **changes)
    source = find_model_source(settings)
    source.device, fake_vllm.device_type = torch.device(device), built_for
    choice = choose_vllm(sampler_config(settings), source)
    assert not choice.is_used and reason in choice.reason
    with pytest.raises(aapo.AapoError, match=reason):
        choose_vllm(sampler_config(settings.model_copy(update={"use_vllm": True})), source)


def test_auto_leaves_training_its_memory(fake_vllm, small, monkeypatch):
    settings = ModelSettings(model=small["model"], use_vllm="auto", vllm_gpu_memory_utilization=0.4)
    source = find_model_source(settings)
    source.device, fake_vllm.device_type = torch.device("cuda"), "cuda"
    monkeypatch.setattr(vllm_choice, "total_memory", lambda _: 80e9)
    assert choose_vllm(sampler_config(settings), source, beside=47e9).is_used
    assert "do not fit beside the 49 GB" in choose_vllm(sampler_config(settings), source, beside=49e9).reason


def test_the_dry_run_counts_vllms_memory(fake_vllm, command, small, tmp_path):
    vllm_choice.os.environ["VLLM_CPU_KVCACHE_SPACE"] = "10"
    recipe = runs.write_recipe(tmp_path / "r.yaml", small)
    on, off = (command("train", recipe, "--dry-run", "--use-vllm", value)[1] for value in ("auto", "false"))
    assert "vLLM, because it is installed" in on and "vLLM's part is 10.7" in on and "vLLM's part" not in off
    with_it, without = (float(plan.split("Memory     about ")[1].split()[0]) for plan in (on, off))
    assert with_it - without == pytest.approx(10.7, abs=0.11)


@pytest.mark.parametrize("can_wake", [True, False])
def test_the_engine_is_never_shut_down_asleep(can_wake):
    events = []

    def wake_up(tags):
        if not can_wake:
            raise torch.OutOfMemoryError
        events.extend(tags)

    sampler = object.__new__(vllm_sampler.VllmSampler)
    sampler.can_sleep, sampler.sleeping_tags, sampler._environment = True, set(), ExitStack()
    engine = SimpleNamespace(engine_core=SimpleNamespace(shutdown=lambda: events.append("shutdown")))
    sampler.llm = SimpleNamespace(sleep=lambda level: events.append("sleep"), wake_up=wake_up, llm_engine=engine)
    sampler.release()
    sampler.close()
    assert events == (["sleep", "weights", "kv_cache", "shutdown"] if can_wake else ["sleep"])


def test_a_failed_start_gives_back_its_pools_and_torchs_threads(fake_vllm, train, monkeypatch):
    weights = weakref.WeakSet()
    held_at_release = []
    threads = torch.get_num_threads()
    registry = {}  # vLLM's layers are also held by globals, which its own shutdown clears.

    class Executor:
        def __init__(self, **_):
            self.driver_worker = registry["layer"] = torch.zeros(3)
            weights.add(self.driver_worker)
            torch.set_num_threads(threads + 1)
            raise ValueError("no room for the cache")

        shutdown = registry.clear

    allocator = SimpleNamespace(release_pools=lambda: held_at_release.append(len(weights)))
    module = SimpleNamespace(CuMemAllocator=SimpleNamespace(instance=allocator))
    monkeypatch.setitem(sys.modules, "vllm.device_allocator.cumem", module)
    monkeypatch.setattr(sys.modules["vllm"], "LLM", Executor)
    train(use_vllm="auto")
    assert held_at_release == [0] and torch.get_num_threads() == threads


@pytest.mark.usefixtures("no_cleanup")
def test_vllm_gets_most_free_memory_unless_training_and_few_sequences_for_a_hybrid_model(
    fake_vllm, command, small, model_folder, problems, tmp_path, monkeypatch
):
    def record_arguments(**options):
        seen.append((options["gpu_memory_utilization"], options.get("max_num_seqs")))
        raise RuntimeError

    seen = []
    recipe = runs.write_recipe(tmp_path / "r.yaml", {**small, "use_vllm": True})
    monkeypatch.setattr(sys.modules["vllm"], "LLM", record_arguments)
    monkeypatch.setattr(vllm_choice, "free_memory", lambda device: vllm_choice.total_memory(device) / 2)
    command("eval", small["model"], "--benchmarks", problems, "--use-vllm")
    command("reference", recipe)
    command("reference", recipe, "--vllm-gpu-memory-utilization", 0.2)
    command("train", recipe, "--model", model_folder("mamba"))
    assert seen == [(pytest.approx(0.45), None), (pytest.approx(0.45), None), (0.2, None), (0.4, 128)]
