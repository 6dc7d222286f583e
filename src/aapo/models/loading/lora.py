"""Adding, loading, merging and saving LoRA adapters with peft. Training never writes to the base weights."""

import copy
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from transformers import Conv1D, PreTrainedModel

from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.kernels.self_test import NotApplicable
from aapo.models.loading.architecture import is_within, non_text_modules, text_only_name
from aapo.models.loading.quantised import is_four_bit
from aapo.utils.console import warn
from aapo.utils.storage import derive_seed

if TYPE_CHECKING:
    from peft import PeftConfig, PeftModel
    from peft.tuners.tuners_utils import BaseTunerLayer

_PEFT_PREFIX = "base_model.model."


@dataclass(frozen=True)
class LoraSpec:
    """What a new adapter is to be like. Each field but `seed` holds the setting `lora_<field>`."""

    seed: int
    r: int
    alpha: int
    target_modules: list[str]
    dropout: float = 0.0
    bias: str = "none"
    options: dict[str, Any] = field(default_factory=dict)  # These are further arguments of peft's LoraConfig.

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "LoraSpec | None":
        """Read the `lora_*` settings, or return None if LoRA is off. An older run's may lack those with defaults."""
        given = {one.name: settings[f"lora_{one.name}"] for one in fields(cls) if f"lora_{one.name}" in settings}
        return cls(settings["seed"], **given) if given.get("r") else None


def add_adapter(model: PreTrainedModel, lora: LoraSpec, checkpoint_names: Collection[str] = ()) -> "PeftModel":
    """Put a new adapter's layers into `model`, freeze its other weights, and return peft's wrapper of it.

    Given the names of a checkpoint's weights, adapt the layers that the checkpoint adapted.
    """
    from peft import LoraConfig, get_peft_model

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(derive_seed(lora.seed, "lora"))
        try:
            arguments = _choose_targets(model, lora, checkpoint_names) | copy.deepcopy(lora.options)
            config = LoraConfig(task_type="CAUSAL_LM", r=lora.r, lora_alpha=lora.alpha, bias=lora.bias, **arguments)
            peft_model = get_peft_model(model, config)
        except (ValueError, TypeError) as error:
            suspects = "lora_target_modules and lora_options" if lora.options else "lora_target_modules"
            raise AapoError(
                f"LoRA cannot adapt {lora.target_modules} ({summarise_error(error)}). Check {suspects}."
            ) from None
    if hasattr(model.get_output_embeddings(), "base_layer") or hasattr(model.get_input_embeddings(), "base_layer"):
        raise AapoError("LoRA on the embeddings or the output layer is not offered. Change lora_target_modules.")
    return peft_model.eval()


def _choose_targets(model: PreTrainedModel, lora: LoraSpec, checkpoint_names: Collection[str]) -> dict[str, Any]:
    """Return the arguments of `LoraConfig` that say which modules and parameters are adapted.

    peft's own choice includes the towers and Mamba's out_proj, and in most families leaves out fused experts.
    """
    towers = non_text_modules(model)
    text_modules = {name: module for name, module in model.named_modules() if not is_within(name, towers)}
    skipped = _unsuitable_for_all_linear(text_modules) if _is_all_linear(lora) else []
    skipped += _layers_with_shared_weights(model)  # Their adapters could not be merged.
    experts = [name for name in _targeted_experts(model, lora) if not is_within(name, towers)]
    if checkpoint_names:
        adapted = {text_only_name(_base_module_name(name)) for name in checkpoint_names if ".lora_" in name}
        skipped = [name for name in skipped if text_only_name(name) not in adapted]
        experts = [name for name in experts if text_only_name(_parent_name(name)) in adapted]

    excluded = [rf"{re.escape(name)}(\..*)?" for name in towers] + [re.escape(name) for name in skipped]
    if towers:  # peft may shorten a tower's mlp.0 to 0, which also names a block.
        excluded.append(r".*\.layers\.\d+")
    return {
        "target_modules": _target_modules(model, lora, text_modules, skipped, experts),
        "target_parameters": sorted({re.sub(r".*\.\d+\.", "", name) for name in experts}) or None,
        "exclude_modules": "|".join(excluded) or None,
    }


def _target_modules(
    model: PreTrainedModel,
    lora: LoraSpec,
    text_modules: Mapping[str, nn.Module],
    skipped: list[str],
    experts: list[str],
) -> str | list[str]:
    """Return peft's `target_modules`, and warn of each target that the model lacks."""
    if _is_all_linear(lora):
        if not (lora.options.get("use_dora") and fused_experts(model)):
            return "all-linear"
        # Given "all-linear", peft would add the experts again, so the layers are listed by name.
        lm_head = model.get_output_embeddings()
        layers = {name for name, one in text_modules.items() if isinstance(one, nn.Linear) and one is not lm_head}
        return "|".join(re.escape(name) for name in sorted(layers - set(skipped)))
    if len(lora.target_modules) == 1 and re.search(r"[*+|(\[]", lora.target_modules[0]):
        return lora.target_modules[0]  # peft reads a lone string as a regular expression.

    expert_modules = {_parent_name(name) for name in experts}  # These are adapted through `target_parameters`.
    targets = [target for target in lora.target_modules if not _matches_any(target, expert_modules)]
    for target in targets:
        if not _matches_any(target, [*text_modules, *fused_experts(model)]):
            short_names = {name.rpartition(".")[2] for name in text_modules}
            warn(f"lora_target_modules names {target}, which this model lacks.{did_you_mean(target, short_names)}")
    return targets


def _targeted_experts(model: PreTrainedModel, lora: LoraSpec) -> list[str]:
    """Return the names of the fused experts' weights that the settings ask to adapt."""
    if lora.options.get("use_dora") or "target_modules" in lora.options:
        return []
    if _is_all_linear(lora):
        return fused_experts(model)
    return [name for name in fused_experts(model) if any(f".{one}." in f".{name}." for one in lora.target_modules)]


def _unsuitable_for_all_linear(modules: Mapping[str, nn.Module]) -> list[str]:
    """Return the names of the linear layers that "all-linear" must leave out."""
    # Mamba's fused kernels read this weight directly, and would bypass its adapter.
    mamba_outputs = [f"{name}.out_proj" for name, module in modules.items() if _is_mamba(module)]
    return mamba_outputs + [name for name, module in modules.items() if _is_router_or_grouped_linear(module)]


def _is_all_linear(lora: LoraSpec) -> bool:
    return lora.target_modules == ["all-linear"]


def _matches_any(target: str, names: Collection[str]) -> bool:
    """Return whether a target, such as "q_proj", is the end of one of these dotted names."""
    return any(f".{name}".endswith(f".{target}") for name in names)


def _layers_with_shared_weights(model: PreTrainedModel) -> list[str]:
    """Return the names of the linear layers whose weight another linear layer also uses."""
    layers = {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    uses = Counter(id(layer.weight) for layer in layers.values())
    return [name for name, layer in layers.items() if uses[id(layer.weight)] > 1]


def _is_router_or_grouped_linear(module: nn.Module) -> bool:
    """Return whether a module inherits from `nn.Linear` but computes something else, as a router of experts does."""
    return isinstance(module, nn.Linear) and bool(re.search("Router|Gate|Grouped", type(module).__name__))


def _is_mamba(module: nn.Module) -> bool:
    return all(hasattr(module, part) for part in ("A_log", "D", "out_proj"))


def fused_experts(model: PreTrainedModel) -> list[str]:
    """Return the names of the 3-D weights that hold one matrix for each expert."""
    return [
        f"{module_name}.{weight_name}"
        for module_name, module in model.named_modules()
        if "Experts" in type(module).__name__
        for weight_name, weight in module.named_parameters(recurse=False)
        if weight.ndim == 3
    ]


def _parent_name(name: str) -> str:
    return name.rpartition(".")[0]


def _base_module_name(name: str) -> str:
    """Cut peft's additions off a name: "base_model.model.mlp.up_proj.lora_A.weight" gives "mlp.up_proj"."""
    return re.split(r"\.(?:base_layer|lora_\w+|modules_to_save)(?:\.|$)", name.removeprefix(_PEFT_PREFIX))[0]


def describe_adapter(model: PreTrainedModel) -> str:
    """Return a notice of which kinds of layer are adapted, and which kinds of linear layer or expert are not."""
    trained_sizes = {name: weight.numel() for name, weight in model.named_parameters() if weight.requires_grad}
    adapted = {_base_module_name(name) for name in trained_sizes if ".lora_" in name}
    experts = {_base_module_name(_parent_name(name)) for name in fused_experts(model)}
    towers = non_text_modules(model)
    lm_head = model.get_output_embeddings()
    linear_layers = {
        _base_module_name(name)
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear | Conv1D) and module is not lm_head and not is_within(name, towers)
    }

    def list_kinds(names: set[str]) -> str:
        return ", ".join(sorted({"fused experts" if name in experts else name.rpartition(".")[2] for name in names}))

    text = f"LoRA adapts {list_kinds(adapted)}: {sum(trained_sizes.values()):,} trained weights."
    if not_adapted := list_kinds((linear_layers | experts) - adapted):
        text += f" Not adapted: {not_adapted}."
    return text


def load_adapter(model: PreTrainedModel, folder: Path) -> "PeftModel":
    """Put a saved adapter into `model`, ready to be trained further, and return peft's wrapper of the model."""
    from peft import PeftConfig, get_peft_model, get_peft_model_state_dict, load_peft_weights, set_peft_model_state_dict

    config = PeftConfig.from_pretrained(str(folder))
    config.inference_mode = False
    config.base_model_name_or_path = None
    saved = _rename_to_fit(model, config, load_peft_weights(str(folder), device="cpu"))
    towers = non_text_modules(model)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        peft_model = get_peft_model(model, config)

    current = get_peft_model_state_dict(peft_model, save_embedding_layers=False)
    if {name: one.shape for name, one in current.items()} == {name: one.shape for name, one in saved.items()}:
        # peft's own loader would take these names for an older format's, and in some families garble them.
        for name, weight in current.items():
            weight.copy_(saved[name])
        return peft_model.eval()

    report = set_peft_model_state_dict(peft_model, saved)
    for name in report.missing_keys:
        if ".lora_" in name and not is_within(_base_module_name(name), towers):
            raise ValueError(f"it lacks {name}")
    if report.unexpected_keys:
        raise ValueError(f"the base has no place for {report.unexpected_keys[0]}")
    return peft_model.eval()


def _rename_to_fit(model: PreTrainedModel, config: "PeftConfig", weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return an adapter's weights under this model's module names, and change `config` in place to match.

    The names differ if the adapter was made on the text-only class of a multimodal model.
    """
    modules = dict(model.named_modules())
    by_text_only_name = {text_only_name(name): name for name in modules}
    module_of = {
        name: _base_module_name(name) if ".lora_" in name else _parent_name(_base_module_name(name)) for name in weights
    }
    new_names = {
        old: old if old in modules else by_text_only_name.get(text_only_name(old), old) for old in module_of.values()
    }
    if all(old == new for old, new in new_names.items()):
        return weights
    adapted = {new_names[module] for name, module in module_of.items() if ".lora_" in name}
    config.target_modules = {one for one in adapted if isinstance(modules.get(one), nn.Linear | Conv1D | nn.Embedding)}
    config.layers_to_transform = config.layers_pattern = None
    return {name.replace(module, new_names[module], 1): weights[name] for name, module in module_of.items()}


def merge_adapter(peft_model: "PeftModel") -> PreTrainedModel:
    """Add the adapter to the base model's weights in place, and return the base model, with every weight trainable."""
    model = peft_model.get_base_model()
    if shared := [name for name in _layers_with_shared_weights(model) if name.endswith(".base_layer")]:
        raise AapoError(
            f"The adapter cannot be merged, as {_base_module_name(shared[0])} shares its weight with another layer. "
            "Train it with lora_r set and lora_merge off, and load it with peft."
        )
    outer_layers = [model.get_input_embeddings(), model.get_output_embeddings()]
    embeddings, lm_head = (getattr(layer, "base_layer", layer) for layer in outer_layers)
    if any(hasattr(layer, "base_layer") for layer in outer_layers) and embeddings.weight is lm_head.weight:
        lm_head.weight = nn.Parameter(lm_head.weight.detach().clone())  # An adapter on one must not change the other.
    model = peft_model.merge_and_unload().requires_grad_(True)
    if not model.config.to_dict().get("tie_word_embeddings", True):
        model.config.get_text_config().tie_word_embeddings = False
    return model


def merged_weights(model: PreTrainedModel) -> Iterator[tuple[str, Tensor]]:
    """Yield every weight under its name in the base model, with its adapter merged into a copy of it."""
    merged_layers: set[str] = set()
    for name, weight in model.named_parameters():
        layer_name = _adapted_layer_name(name)
        if layer_name is None:
            yield name, weight
        elif layer_name not in merged_layers:
            merged_layers.add(layer_name)
            for weight_name, merged in _merged_copy(model.get_submodule(layer_name)).named_parameters():
                yield f"{layer_name}.{weight_name}", merged.to(weight.dtype)


def replace_with_merged_layers(model: PreTrainedModel) -> None:
    """Replace each adapted layer by a new, merged one. The base's tensors, which `model` may share, are only read."""
    if any(is_four_bit(weight) for weight in model.parameters()):
        raise NotApplicable("the base is held in 4 bits")
    layer_names = dict.fromkeys(_adapted_layer_name(name) for name, _ in model.named_parameters())
    for name in filter(None, layer_names):
        layer = model.get_submodule(name)
        model.set_submodule(name, _merged_copy(layer).to(next(layer.parameters()).dtype).requires_grad_(False))
    del model.peft_config


def _adapted_layer_name(weight_name: str) -> str | None:
    """Return the name of the adapted layer that holds this weight, or None if its layer is not adapted."""
    layer_name = _base_module_name(weight_name).partition(".original_module.")[0]
    return None if layer_name == weight_name else layer_name


def _merged_copy(adapted_layer: "BaseTunerLayer") -> nn.Module:
    """Return a float32 copy of the layer underneath, with the adapter merged into it."""
    layer = copy.deepcopy(adapted_layer).float()
    if hasattr(layer, "unload_and_optionally_merge_module"):
        return layer.unload_and_optionally_merge_module(merge=True, safe_merge=False, adapter_names=None)
    layer.merge()
    return layer.get_base_layer()


def save_adapter(
    peft_model: "PeftModel", weights: dict[str, Tensor], folder: Path, base: str, revision: str | None
) -> None:
    """Write these weights as an adapter in peft's format, whose base model is `base` at `revision`."""
    config = peft_model.peft_config["default"]
    config.base_model_name_or_path, config.revision = base, revision
    state_dict = {_PEFT_PREFIX + name: weight for name, weight in weights.items()}
    peft_model.save_pretrained(folder, state_dict=state_dict, save_embedding_layers=False)


class _SeededDropout(nn.Module):
    """Dropout whose mask follows from the step's seed, so that a recomputed block and a resumed run get the same one.

    It is active whenever gradients are on, even in eval mode.
    """

    def __init__(self, probability: float, name: str) -> None:
        super().__init__()
        self.probability, self.name, self.seed = probability, name, 0

    def forward(self, inputs: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return inputs
        device = inputs.device if inputs.device.type in ("cuda", "mps") else torch.device("cpu")
        generator = torch.Generator(device).manual_seed(derive_seed(self.seed, self.name, inputs.shape))
        kept = torch.rand(inputs.shape, generator=generator, device=device) >= self.probability
        return inputs * kept.to(inputs.device) / (1 - self.probability)


def seed_lora_dropout(model: PreTrainedModel, seed: int) -> None:
    for module in model.modules():
        if isinstance(module, _SeededDropout):
            module.seed = seed


def add_lora_dropout(model: PreTrainedModel, probability: float) -> None:
    """Give every LoRA layer a reproducible dropout."""
    for name, module in list(model.named_modules()):
        if isinstance(getattr(module, "lora_dropout", None), nn.ModuleDict):
            module.lora_dropout["default"] = _SeededDropout(probability, name)
