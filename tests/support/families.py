"""Tiny random models of any family in transformers, and checks that aapo trains and exports them correctly."""

import copy
import dataclasses
import inspect
import json
from pathlib import Path

import torch
import transformers
from peft import PeftModel
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMultimodalLM, PreTrainedConfig
from transformers.models.auto import modeling_auto

from support import paper, runs, tiny

MULTIMODAL = modeling_auto.MODEL_FOR_MULTIMODAL_LM_MAPPING_NAMES
ALL = sorted({*modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, *MULTIMODAL})
VOCABULARY = 72
_MAX_WEIGHTS = 20e6

_DEPTHS = "num_hidden_layers n_layer n_layers num_layers depth decoder_layers encoder_layers"
# Each size is followed by the config fields that are set to it.
_SIZES = {
    32: "hidden_size n_embd d_model embed_dim emb_dim embedding_size embedding_dim dim word_embed_proj_dim "
    "out_hidden_size projection_dim text_hidden_size output_proj_dims lru_width attention_hidden_size "
    "vision_hidden_size projector_hidden_size input_embedding_size output_embedding_size hidden_dim "
    "moe_intermediate_size shared_expert_intermediate_size moe_shared_expert_intermediate_size "
    "shared_intermediate_size expert_ffn_hidden_size moe_ffn_hidden_size mm_embed_dim",
    64: "intermediate_size ffn_dim n_inner dff decoder_ffn_dim encoder_ffn_dim ffn_hidden_size d_inner dim_ff "
    "intermediate_size_mlp dense_intermediate_size prefix_dense_intermediate_size mamba_d_ssm mlp_dim "
    "projector_intermediate_size projection_intermediate_size",
    16: "q_lora_rank kv_lora_rank o_lora_rank global_head_dim mamba_d_head mamba_head_dim chunk_size "
    "mamba_chunk_size index_head_dim block_multiple_of qk_head_dim",
    8: "head_dim v_head_dim qk_rope_head_dim qk_nope_head_dim kv_channels d_head dim_head state_size ssm_state_size "
    "mamba_d_state linear_key_head_dim linear_value_head_dim linear_head_dim hidden_size_per_layer_input "
    "swa_head_dim swa_v_head_dim laurel_rank",
    6: "sliding_window attention_chunk_size attention_window_size sliding_window_size window_size",
    4: "num_attention_heads n_head n_heads num_heads attention_heads decoder_attention_heads encoder_attention_heads "
    "num_experts num_local_experts n_routed_experts moe_num_experts mamba_n_heads mamba_num_heads rotary_dim "
    "linear_num_value_heads linear_num_heads index_n_heads swa_num_attention_heads",
    2: "num_key_value_heads num_kv_heads n_kv_heads num_experts_per_tok moe_topk moe_k top_k_experts moe_top_k "
    "linear_num_key_heads zero_expert_num num_global_key_value_heads swa_num_key_value_heads o_groups",
    1: "n_group topk_group n_groups mamba_n_groups first_k_dense_replace",
    0: "num_kv_shared_layers",
    VOCABULARY: "vocab_size vocab_size_per_layer_input",
}
SIZES = {name: size for size, names in _SIZES.items() for name in names.split()}

_GEMMA = {"num_hidden_layers": 4, "num_kv_shared_layers": 2, "layer_types": ["sliding_attention", "full_attention"] * 2}
_GEMMA4 = {**_GEMMA, "global_head_dim": 16, "final_logit_softcapping": 30.0}
_SPLIT_ROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [1, 1, 2]}
_VQ = {"base_channels": 32, "channel_multiplier": [1], "latent_channels": 8, "num_embeddings": 16}
# These are the changes that SIZES cannot give. They are keyed by the model type of a config or of any sub-config.
OVERRIDES = {
    "gemma4_text": _GEMMA4,
    "gemma4_unified_text": _GEMMA4,
    "gemma4": {"vision_config": {"position_embedding_size": 64}, "audio_config": {}},
    "gemma3n_text": {
        **_GEMMA,
        "activation_sparsity_pattern": [0.95, 0.0, 0.0, 0.0],
        "intermediate_size": [64] * 4,
    },
    "bamba": {"attn_layer_indices": [1]},
    "chameleon": {"vocabulary_map": {"<image>": 70}},
    "chameleon_vqgan": _VQ,
    "cohere2_vision": {"alignment_intermediate_size": 32},
    "dbrx": {
        "attn_config": {"rope_theta": 1e4, "clip_qkv": 8.0, "kv_n_heads": 2},
        "ffn_config": {"hidden_size": 32, "ffn_hidden_size": 32},
    },
    "cohere_compass_text": {"rope_parameters": {"full_attention": _SPLIT_ROPE}},
    "deepseek_ocr2_text": {"mlp_layer_types": ["dense", "sparse"], "num_experts_per_tok": 2},
    "deepseek_v2": {"num_experts_per_tok": 2},
    "dots1": {"n_routed_experts": 4, "num_experts_per_tok": 2, "n_shared_experts": 1},
    "emu3": {"vocabulary_map": {"<image>": 70, "<|extra_200|>": 71}},
    "emu3_vqgan": {**_VQ, "hidden_size": 32},
    "ernie4_5_vl_moe_text": {
        "rope_parameters": _SPLIT_ROPE,
        "moe_intermediate_size": [32, 32],
    },
    "falcon_h1": {"mamba_d_head": 16},
    "glm5_next_text": {"qk_rope_head_dim": 0},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "granite4_vision": {"text_config": {"model_type": "granite"}, "deepstack_layer_map": []},
    "granitemoehybrid": {"layer_types": ["linear_attention", "full_attention"], "mamba_d_head": 16},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "janus_vqgan": _VQ,
    "lfm2": {"num_hidden_layers": 2, "layer_types": ["conv", "full_attention"], "full_attn_idxs": [1]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"], "num_dense_layers": 1},
    "llama4_vision_model": dict.fromkeys(["vision_output_dim", "projector_input_dim", "projector_output_dim"], 32),
    "mamba2": {"head_dim": 16},
    "minicpm3": {"scale_emb": 1, "dim_model_base": 32},
    "mllama_text_model": {"num_hidden_layers": 3, "cross_attention_layers": [1]},
    "mllama_vision_model": {"image_size": 28, "num_global_layers": 1, "vision_output_dim": 32},
    "nemotron": {"num_key_value_heads": 2},
    "qwen2_5_omni_thinker": {"vision_start_token_id": 60},
    "qwen3_omni_moe_thinker": {"vision_start_token_id": 60},
    "qwen4_exp_text": {
        "indexer_n_heads": 2,
        "indexer_kv_heads": 1,
        "indexer_head_dim": 8,
        "indexer_budget": 64,
        "indexer_compress_ratio": 4,
        "hc_lowrank": 8,
        "ple_embed_dim": 32,
    },
    "step3p5": {"sliding_window": 6, "num_sliding_attention_heads": 4, "share_expert_dim": 32},
    "inkling_vision": {"patch_size": 4, "temporal_patch_size": 1},
    "reformer": {"is_decoder": True, "axial_pos_embds": False, "attn_layers": ["local"] * 2},
    "recurrent_gemma": {"num_hidden_layers": 3},
    "roc_bert": {"shape_embed_dim": 8, "pronunciation_embed_dim": 8},
    "youtu": {"pad_token_id": None},  # transformers zeroes that token's row whenever it loads the model.
    "zamba": {
        "num_hidden_layers": 4,
        "layers_block_type": ["linear_attention", "hybrid"] * 2,
        "attention_hidden_size": 64,
        "attention_head_dim": 16,
    },
    "zaya": {"num_experts_per_tok": 1},
}


def tiny_config_arguments(config, changes=None):
    """Return the arguments for a tiny config of the same class, with every kind of layer that `config` has."""
    fields = {field.name for field in dataclasses.fields(config)}
    given = {name: value for name, value in vars(config).items() if name in fields}
    changes = {**OVERRIDES.get(config.model_type, {}), **(changes or {})}
    small = {name: SIZES[name] for name, value in given.items() if name in SIZES and type(value) is int}
    if given.get("kv_lora_rank"):
        small["num_key_value_heads"] = 4
    if "head_dim" in given:
        small["head_dim"] = 8
    depths = [name for name in _DEPTHS.split() if type(given.get(name)) is int]
    if depths:
        small |= _with_few_layers(given, depths)
    for name, value in given.items():
        if name.endswith(("_token_id", "_token_index")) and value is not None:
            small[name] = VOCABULARY - 1 - len(small) % 8
    ids = {"bos_token_id": tiny.START, "eos_token_id": tiny.IM_END, "pad_token_id": tiny.END_OF_TEXT}
    small |= {name: value for name, value in {**ids, "initializer_range": 0.1}.items() if name in given}
    if isinstance(rope := given.get("rope_parameters"), dict) and "rope_type" in rope and _splits_rope(config):
        small["rope_parameters"] = {**rope, "partial_rotary_factor": 1.0, "mrope_section": [2, 1, 1]}
    for name, kind in config.sub_configs.items():
        part = getattr(config, name, None)
        wanted = changes.pop(name, None)
        if wanted is not None and (part is None or "model_type" in wanted):
            part = AutoConfig.for_model(wanted["model_type"]) if "model_type" in wanted else kind()
        if isinstance(part, PreTrainedConfig):
            part_changes = {field: value for field, value in (wanted or {}).items() if field != "model_type"}
            small[name] = type(part)(**tiny_config_arguments(part, part_changes))
    return {**small, **copy.deepcopy(changes)}


def _with_few_layers(fields, depth_names):
    """Return the config's depths and per-layer lists, cut down to the first layer of each kind: two to four in all."""
    depth = fields[depth_names[0]]
    per_layer = {
        name: value
        for name, value in fields.items()
        if isinstance(value, list | tuple) and len(value) == depth and depth > 4
    }
    layers = [json.dumps(values) for values in zip(*per_layer.values(), strict=True)]
    kept = sorted({layers.index(layer) for layer in layers})[:4] or [0]
    if len(kept) == 1:
        kept *= 2
    small = {}
    for name, values in per_layer.items():
        small[name] = [min(values[index], 64) if type(values[index]) is int else values[index] for index in kept]
    return small | dict.fromkeys(depth_names, len(kept))


def _splits_rope(config):
    """Return whether the model divides its rotary dimensions among time, height and width."""
    code = Path(inspect.getfile(type(config)).replace("configuration_", "modeling_"))
    return "vocab_size" in vars(config) and code.exists() and "mrope_section" in code.read_text()


def auto_class(kind):
    return AutoModelForMultimodalLM if kind in MULTIMODAL else AutoModelForCausalLM


def build(kind, **changes):
    """Return a tiny random model of this model type. Raise if it could not be made small."""
    default = AutoConfig.for_model(kind)
    config = type(default)(**tiny_config_arguments(default, changes))
    with torch.device("meta"):
        empty_model = auto_class(kind).from_config(copy.deepcopy(config))
    size = sum(weight.numel() for weight in empty_model.state_dict().values())
    if size > _MAX_WEIGHTS:
        raise ValueError(f"it still has {size:,} weights")
    torch.manual_seed(0)
    model = auto_class(kind).from_config(config, dtype=torch.float32).eval()
    with torch.no_grad():
        for weight in model.parameters():
            if weight.is_floating_point() and not weight.any():  # Zeros would hide the layers behind them.
                weight.normal_(std=0.05)
    return model


def save(model, folder):
    """Save the model with the tiny tokenizer, and return the folder."""
    model.generation_config = transformers.GenerationConfig(eos_token_id=[tiny.IM_END, tiny.END_OF_TEXT])
    model.save_pretrained(folder)
    tiny.make_tokenizer().save_pretrained(folder)
    return folder


def make(folder, kind, **changes):
    """Save a tiny random model of this model type, and return the folder."""
    return save(build(kind, **changes), folder)


def load(folder):
    """Load a model with the class that its config names, and assert that no weight is missing."""
    model_class = getattr(transformers, json.loads((folder / "config.json").read_text())["architectures"][0])
    model, report = model_class.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
    )
    assert not report["missing_keys"], f"{folder.name} lacks {report['missing_keys']}"
    return model.eval()


class _Unbatched(torch.nn.Module):
    """Runs each sequence alone, as it was sampled. In some families, a batch's rows or padding affect each other."""

    def __init__(self, model):
        super().__init__()
        self.inner = model

    def forward(self, ids, attention_mask):
        rows = [row[None, : mask.sum()] for row, mask in zip(ids, attention_mask, strict=True)]
        logits = [self.inner(input_ids=row, use_cache=False).logits[0] for row in rows]
        # This zero gives a gradient even to the weights that no token reaches.
        untouched = sum(weight.sum() * 0 for weight in self.parameters() if weight.requires_grad)
        padded = torch.nn.utils.rnn.pad_sequence(logits, batch_first=True) + untouched
        return transformers.modeling_outputs.CausalLMOutput(logits=padded)


def plain_gradient(model, run):
    """Return the gradient of the paper's loss on the run's first rollouts, computed without aapo."""
    _, gradient = paper.loss_and_gradient(_Unbatched(model.requires_grad_(True)), runs.groups(run))
    return {name.removeprefix("inner."): part for name, part in gradient.items()}


def assert_right_step(run, source):
    """Assert that the run's first gradient is the paper's, and that it sampled from the model that it trained."""
    actual, expected = runs.first_gradient(run), plain_gradient(load(source), run)
    frozen = [name for name, part in expected.items() if name not in actual and part.any()]
    assert not frozen, f"{frozen[0]} has a gradient, and is not trained"
    error = paper.norm({name: part - expected[name] for name, part in actual.items()}) / paper.norm(expected)
    assert error < 1e-3, f"the gradient is off by {error:.1e} of its norm"
    gap = runs.metrics(run)[0]["logprob_gap"]
    assert gap < 1e-3, f"sampler and trainer differ by {gap:.1e} a token"


def assert_whole_export(run, source):
    """Assert that final/ has the source's class, files and tensors, with the trained weights in place."""
    before, after = load(source), load(run / "final")
    assert type(after) is type(before)
    assert runs.weights(run / "final").keys() == runs.weights(source).keys(), "final/ has other tensors than the source"
    assert {path.name for path in source.iterdir()} <= {path.name for path in (run / "final").iterdir()}
    trained = load_file(max(run.glob("checkpoints/*/shard-00000.safetensors")))
    for name, weight in before.named_parameters():
        assert torch.equal(after.get_parameter(name), trained.get(f"weight/{name}", weight)), f"{name} differs"


def assert_right_adapter(run, source):
    """Assert that the adapter changes the model, and that peft's load of it gives the model in final/."""
    tokens = torch.tensor([runs.rollouts(run)[0]["prompt_ids"]])
    models = [
        load(source),
        PeftModel.from_pretrained(load(source), run / "adapter").get_base_model(),
        load(run / "final"),
    ]
    if models[0].config.model_type in ("laguna", "deepseek_ocr2"):  # peft garbles their names as it loads.
        stored = load_file(run / "adapter/adapter_model.safetensors").items()
        named = {name.removeprefix("base_model.model.").replace(".weight", ".default.weight"): w for name, w in stored}
        assert not models[1].load_state_dict(named, strict=False).unexpected_keys
    with torch.no_grad():
        base, adapted, merged = (model(input_ids=tokens, use_cache=False).logits for model in models)
    assert (adapted - merged).norm() < 0.02 * (adapted - base).norm(), "final/ is not the base with its adapter"
