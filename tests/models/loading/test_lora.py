"""Which layers an adapter covers, and merging it."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from support import families, runs

import aapo
from aapo.models.loading.lora import LoraSpec, add_adapter, describe_adapter
from aapo.models.loading.lora_merging import merged_weights

pytestmark = pytest.mark.end_to_end


def adapt(kind, *targets):
    """Return a model of this family with a new adapter on these targets."""
    model = families.build(kind)
    add_adapter(model, LoraSpec(seed=0, r=2, alpha=4, target_modules=list(targets)))
    return model


def test_an_unknown_target_is_an_error(train):
    with pytest.raises(aapo.AapoError, match="lora_target_modules"):
        train(lora_r=4, lora_target_modules="nothing_proj")


def test_one_unknown_target_among_known_ones_is_announced(capsys):
    adapt("llama", "q_proj", "v_prj")
    assert "names v_prj, which this model lacks" in capsys.readouterr().err


def test_experts_that_the_targets_leave_out_are_named():
    assert "Not adapted: fused experts, k_proj" in describe_adapter(adapt("gpt_oss", "q_proj"))


def test_dora_leaves_fused_experts_alone(train, tmp_path, capsys):
    train(model=families.make(tmp_path / "source", "qwen3_moe"), lora_r=2, lora_options={"use_dora": True})
    assert "Not adapted: fused experts" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["nemotron_h", "gpt_oss", "llama4_text", "laguna"])
def test_the_default_targets_include_fused_experts_and_are_announced(kind, train, tmp_path, capsys):
    source = families.make(tmp_path / "source", kind)
    run = train(model=source, lora_r=2)
    notice = next(line for line in capsys.readouterr().err.splitlines() if line.startswith("LoRA adapts"))
    assert "fused experts" in notice.partition("Not adapted")[0]
    assert ("Not adapted: out_proj" in notice) == (kind == "nemotron_h")
    before, after = runs.weights(source), runs.weights(run / "final")
    assert any(not torch.equal(before[name], after[name]) for name in before if ".experts." in name)
    families.assert_right_adapter(run, source)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("kind", "options"), [("gpt_oss", {}), ("llama", {"use_dora": True}), ("gpt2", {})])
def test_merged_weights_equal_those_that_peft_merges(kind, options):
    experts = {"target_parameters": ["experts.down_proj", "experts.gate_up_proj"]} if kind == "gpt_oss" else {}
    config = LoraConfig(target_modules="all-linear", init_lora_weights=False, **experts, **options)
    adapted = get_peft_model(families.build(kind), config)
    merged = {name: weight.clone() for name, weight in merged_weights(adapted.get_base_model())}
    torch.testing.assert_close(merged, dict(adapted.merge_and_unload().named_parameters()))


def test_layers_that_share_a_weight_are_left_alone_so_that_the_merge_is_right(train, tmp_path):
    source = families.make(tmp_path / "source", "zamba")
    families.assert_right_adapter(train(model=source, lora_r=2, max_completion_length=6), source)
