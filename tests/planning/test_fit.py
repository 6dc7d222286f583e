"""Fitting a run to its device. The real shapes have no weights here, as a dry run needs none."""

import re

import pytest
from support import callers, runs, shapes

import aapo
from aapo.models.loading.source import ModelSource

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def plan(command, problems, tmp_path):
    """Return what a dry run of the paper's 1.5B recipe prints, for a model of that shape and a GPU of that size."""

    def dry_run(shape, gb, *flags):
        folder = tmp_path / shape
        shapes.config_of(shapes.REAL[shape]).save_pretrained(folder)
        callers.byte_tokenizer().save_pretrained(folder)
        job = ["--model", folder, "--dataset", problems, "--device", "cuda", "--device-memory-gb", gb]
        code, printed, error = command("train", "r1-distill-qwen-1.5b", "--dry-run", *job, *flags)
        assert code == 0, error
        return printed

    return dry_run


@pytest.fixture(autouse=True)
def _a_host_of_64_gb(monkeypatch):
    monkeypatch.setattr("aapo.planning.memory_plan.host_memory", lambda: 64e9)


def estimate(printed):
    return float(re.search(r"Memory +about ([\d.]+) GB", printed)[1])


@pytest.mark.parametrize(
    ("shape", "gb", "flags", "least", "words"),
    [
        ("1.5b", 80, [], 1.78 * 18, "24,576 tokens, gradient checkpointing\n"),
        ("1.5b", 24, [], 1.78 * 6, "the optimiser in host memory"),
        ("7b", 24, ["--lora-r", 16], 7.6 * 2, "not merged"),
        ("7b", 80, ["--lora-r", 16], 7.6 * 4, "merged into a copy"),
        ("1.5b", 15, ["--lora-r", 16, "--dtype", "float16"], 1.78 * 2, "float16 on cuda"),
        ("1.5b", 15, ["--lora-r", 16, "--dtype", "float32"], 1.78 * 4, "float32 on cuda"),
    ],
)
def test_real_shapes_fit_small_cards(shape, gb, flags, least, words, plan):
    """`least` is the weights, with their gradients and optimiser if those are on the device."""
    printed = plan(shape, gb, *flags)
    assert least < estimate(printed) <= 0.9 * gb and words in printed and "does not fit" not in printed


@pytest.mark.parametrize(
    ("shape", "gb", "flags", "advised"),
    [
        ("7b", 24, [], "--lora-r 16"),
        ("7b", 15, [], "--lora-r 16 --load-in-4bit true"),
        ("1.5b", 24, ["--offload-optimizer", "false"], "--offload-optimizer auto"),
        ("7b", 80, ["--num-processes", 8], "--fsdp true"),
        ("7b", 15, ["--fsdp", "true"], "--fsdp false --lora-r 16 --load-in-4bit true"),
        ("7b", 8.8, [], "--lora-r 16 --load-in-4bit true --max-completion-length 1792"),
    ],
)
def test_the_settings_that_are_advised_fit_as_estimated(shape, gb, flags, advised, plan):
    options = dict(re.findall(r"^  (--.*?)  \(about ([\d.]+) GB\)", plan(shape, gb, *flags), re.M))
    assert advised in options
    for option, promised in options.items():
        printed = plan(shape, gb, *flags, *option.split())
        assert "does not fit" not in printed and estimate(printed) == float(promised)


def test_the_optimiser_is_not_offloaded_to_a_host_that_is_too_small(plan, monkeypatch):
    monkeypatch.setattr("aapo.planning.memory_plan.host_memory", lambda: 16e9)
    printed = plan("1.5b", 24)
    assert "--lora-r 16" in printed and "it takes 21 GB and the host has 16" in printed


def test_a_host_that_cannot_hold_the_merged_model_is_named(plan, monkeypatch):
    monkeypatch.setattr("aapo.planning.memory_plan.host_memory", lambda: 24e9)
    assert "set lora_merge to false" in plan("7b", 24, "--lora-r", 16)
    assert "host may run out" not in plan("7b", 24, "--lora-r", 16, "--lora-merge", "false")


def test_a_run_that_cannot_fit_stops_before_it_loads_or_writes_anything(train, tmp_path, monkeypatch):
    monkeypatch.setattr(ModelSource, "_read_base", lambda *_: pytest.fail("the weights were loaded"))
    with pytest.raises(aapo.AapoError, match=r"(?s)does not fit.*lora_r.*raise device_memory_gb"):
        train(device_memory_gb=1e-5)
    assert not (tmp_path / "run").exists()


def test_the_memory_savings_change_no_result(train, model_folder, capsys):
    job = {"model": model_folder(num_hidden_layers=8), "max_completion_length": 100, "algorithm": "dr_grpo"}
    roomy, tight = train("roomy", **job), train("tight", **job, device_memory_gb=0.0026)
    assert "gradient checkpointing" in capsys.readouterr().err
    assert [row["completion_ids"] for row in runs.rollouts(roomy)] == [
        row["completion_ids"] for row in runs.rollouts(tight)
    ]
    runs.assert_same_gradient(runs.first_gradient(tight), runs.first_gradient(roomy))
