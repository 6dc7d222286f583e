"""`aapo check` passes where all is well, and finds each kind of fault that it looks for."""

import pytest
import torch
from support import outliers, runs

from aapo.models.forward import lm_head
from aapo.runs import export
from aapo.sampling.native import kv_cache
from aapo.sampling.native.sampler import NativeSampler

pytestmark = pytest.mark.end_to_end


def lines(output):
    """Return the text of each printed line by its label."""
    return dict((part.strip() for part in line.split(":", 1)) for line in output.splitlines())


@pytest.mark.parametrize(
    "flags", [[], ["--dtype", "bfloat16", "--gradient-checkpointing"], ["--lora-r", "4"]], ids=["plain", "bf16", "lora"]
)
def test_the_check_names_the_machine_and_the_paths_and_leaves_nothing_behind(flags, command, model_folder, tmp_path):
    code, output, error = command("check", model_folder(), "--output-dir", "scratch", *flags)
    printed = lines(output)
    assert code == 0, output + error
    assert f"torch {torch.__version__}" in printed["Versions"] and printed["Device"].startswith("cpu")
    assert printed["Path"].startswith("the fast path") and "does not take heads of size 8" in printed["Update"]
    assert "tokens a second" in printed["Speed"] and "GB" in printed["Peak memory"] and printed["Result"] == "all agree"
    assert not list((tmp_path / "scratch").iterdir())


def test_the_check_says_why_a_model_takes_the_plain_path(command, model_folder):
    code, output, _ = command("check", model_folder("mamba"))
    assert code == 0 and lines(output)["Path"].startswith("the plain path, not the fast path: it ")


def stale_weights(patch):
    first, load = {}, NativeSampler.load

    def load_the_first(sampler, weights):
        first.update({name: weight.clone() for name, weight in weights if name not in first})
        load(sampler, first.items())

    patch.setattr(NativeSampler, "load", load_the_first)


def halved_gradient(patch):
    backward = lm_head.ChunkedLMHeadLoss.backward
    patch.setattr(lm_head.ChunkedLMHeadLoss, "backward", staticmethod(lambda ctx, scale: backward(ctx, scale / 2)))


def untrained_export(patch):
    patch.setattr(export, "_overwrite_weights", lambda *_: None)


@pytest.mark.parametrize(
    ("fault", "line"),
    [
        (stale_weights, "Sampler and trainer"),
        (halved_gradient, "Fast and plain gradient"),
        (untrained_export, "Exported and trained weights"),
    ],
)
def test_a_mismatch_is_named_and_fails(fault, line, command, model_folder, monkeypatch):
    fault(monkeypatch)
    code, output, error = command("check", model_folder())
    assert code == 1 and lines(output)[line].startswith("DIFFER") and line.lower() in error
    assert "Result" not in lines(output)


def scores_in_bfloat16(patch):
    def weights(scores, bias, _):
        return (scores.bfloat16() + bias).softmax(-1)

    patch.setenv("AAPO_WITHOUT", "paged-attention")
    patch.setattr(kv_cache, "attention_weights", weights)


@pytest.mark.parametrize(
    ("fault", "line"),
    [(None, None), (scores_in_bfloat16, "Sampler and trainer"), (halved_gradient, "Fast and plain gradient")],
)
def test_bfloat16_rounding_of_outliers_neither_fails_the_check_nor_hides_a_fault(
    fault, line, command, tmp_path, monkeypatch
):
    folder = outliers.make_model(tmp_path / "model", "biases")
    if fault:
        fault(monkeypatch)
    code, output, _ = command("check", folder, "--dtype", "bfloat16")
    differing = [name for name, text in lines(output).items() if text.startswith("DIFFER")]
    assert (code, differing) == ((1, [line]) if fault else (0, [])), output


def test_a_setting_that_the_check_does_not_take_is_an_error(command, model_folder):
    code, _, error = command("check", model_folder(), "--learning-rate", "1")
    assert code == 1 and "Unknown setting" in error


@pytest.mark.slow
def test_the_check_passes_on_sharded_ranks(model_folder):
    result = runs.run_command([*runs.AAPO, "check", model_folder(), "--num-processes", "2", "--fsdp"])
    assert result.returncode == 0, result.stdout + result.stderr
    assert "2 sharded ranks" in lines(result.stdout)["Model"] and result.stdout.count("all agree") == 1
