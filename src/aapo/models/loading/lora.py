"""Adding a new LoRA adapter with peft, and choosing the layers that it adapts."""

import copy
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from transformers import Conv1D, PreTrainedModel

from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.models.loading.architecture import is_within, non_text_modules, text_only_name
from aapo.utils.console import warn_once
from aapo.utils.storage import derive_seed

if TYPE_CHECKING:
    from peft import PeftModel

PEFT_PREFIX = "base_model.model."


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
        """Return the spec that the `lora_*` settings describe, or None if LoRA is off.

        A setting that has a default may be missing, as it is from the settings of a run that an earlier release began.
        """
        given = {one.name: settings[f"lora_{one.name}"] for one in fields(cls) if f"lora_{one.name}" in settings}
        return cls(settings["seed"], **given) if given.get("r") else None


def add_adapter(model: PreTrainedModel, lora: LoraSpec, checkpoint_names: Collection[str] = ()) -> "PeftModel":
    """Add a new LoRA adapter to `model` in place, freeze its other weights, and return peft's wrapper of the model.

    `checkpoint_names` are the names of the weights in a checkpoint that is to be loaded. If they are given, the layers
    that the checkpoint adapted are adapted again. Raise `AapoError` if the targets or options cannot be used.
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
    `checkpoint_names` are the names of a checkpoint's weights, if any, and make the choice match what that checkpoint
    adapted.
    """
    towers = non_text_modules(model)
    text_modules = {name: module for name, module in model.named_modules() if not is_within(name, towers)}
    skipped = _unsuitable_for_all_linear(text_modules) if _is_all_linear(lora) else []
    skipped += layers_with_shared_weights(model)  # Their adapters could not be merged.
    experts = [name for name in _targeted_experts(model, lora) if not is_within(name, towers)]
    if checkpoint_names:
        adapted = {text_only_name(base_module_name(name)) for name in checkpoint_names if ".lora_" in name}
        skipped = [name for name in skipped if text_only_name(name) not in adapted]
        experts = [name for name in experts if text_only_name(parent_name(name)) in adapted]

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
    """Return the `target_modules` argument for `LoraConfig`: "all-linear", a regular expression or a list of names.

    `skipped` names layers that must not be adapted, and `experts` names fused weights that are adapted through
    `target_parameters` instead. For a list, warn of each name that the model lacks.
    """
    if _is_all_linear(lora):
        if not (lora.options.get("use_dora") and fused_experts(model)):
            return "all-linear"
        # Given "all-linear", peft would add the experts again, so the layers are listed by name.
        lm_head = model.get_output_embeddings()
        layers = {name for name, one in text_modules.items() if isinstance(one, nn.Linear) and one is not lm_head}
        return "|".join(re.escape(name) for name in sorted(layers - set(skipped)))
    if len(lora.target_modules) == 1 and re.search(r"[*+|(\[]", lora.target_modules[0]):
        return lora.target_modules[0]  # peft reads a lone string as a regular expression.

    expert_modules = {parent_name(name) for name in experts}  # These are adapted through `target_parameters`.
    targets = [target for target in lora.target_modules if not _matches_any(target, expert_modules)]
    for target in targets:
        if not _matches_any(target, [*text_modules, *fused_experts(model)]):
            short_names = {name.rpartition(".")[2] for name in text_modules}
            warn_once(f"lora_target_modules names {target}, which this model lacks.{did_you_mean(target, short_names)}")
    return targets


def _targeted_experts(model: PreTrainedModel, lora: LoraSpec) -> list[str]:
    """Return the names of the fused experts' weights that the settings ask to adapt.

    The list is empty with DoRA, or if `lora.options` has its own `target_modules`.
    """
    if lora.options.get("use_dora") or "target_modules" in lora.options:
        return []
    if _is_all_linear(lora):
        return fused_experts(model)
    return [name for name in fused_experts(model) if any(f".{one}." in f".{name}." for one in lora.target_modules)]


def _unsuitable_for_all_linear(modules: Mapping[str, nn.Module]) -> list[str]:
    """Return the names of the linear layers that "all-linear" must skip: Mamba's out_proj, routers and the like."""
    # Mamba's fused kernels read this weight directly, and would bypass its adapter.
    mamba_outputs = [f"{name}.out_proj" for name, module in modules.items() if _is_mamba(module)]
    return mamba_outputs + [name for name, module in modules.items() if _is_router_or_grouped_linear(module)]


def _is_all_linear(lora: LoraSpec) -> bool:
    return lora.target_modules == ["all-linear"]


def _matches_any(target: str, names: Collection[str]) -> bool:
    """Return whether a target, such as "q_proj", is the end of one of these dotted names."""
    return any(f".{name}".endswith(f".{target}") for name in names)


def layers_with_shared_weights(model: PreTrainedModel) -> list[str]:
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


def parent_name(name: str) -> str:
    """Return a dotted name without its last part: "mlp.up_proj.weight" gives "mlp.up_proj"."""
    return name.rpartition(".")[0]


def base_module_name(name: str) -> str:
    """Return the name in the base model of the layer that holds one of peft's weights.

    For example, "base_model.model.mlp.up_proj.lora_A.weight" gives "mlp.up_proj". A name from a layer that peft has not
    wrapped only loses the prefix "base_model.model.", so it keeps any ".weight" at its end.
    """
    return re.split(r"\.(?:base_layer|lora_\w+|modules_to_save)(?:\.|$)", name.removeprefix(PEFT_PREFIX))[0]


def describe_adapter(model: PreTrainedModel) -> str:
    """Return a message that says which kinds of layer LoRA does and does not adapt, and how many weights it trains."""
    trained_sizes = {name: weight.numel() for name, weight in model.named_parameters() if weight.requires_grad}
    adapted = {base_module_name(name) for name in trained_sizes if ".lora_" in name}
    experts = {base_module_name(parent_name(name)) for name in fused_experts(model)}
    towers = non_text_modules(model)
    lm_head = model.get_output_embeddings()
    linear_layers = {
        base_module_name(name)
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear | Conv1D) and module is not lm_head and not is_within(name, towers)
    }

    def list_kinds(names: set[str]) -> str:
        return ", ".join(sorted({"fused experts" if name in experts else name.rpartition(".")[2] for name in names}))

    text = f"LoRA adapts {list_kinds(adapted)}: {sum(trained_sizes.values()):,} trained weights."
    if not_adapted := list_kinds((linear_layers | experts) - adapted):
        text += f" Not adapted: {not_adapted}."
    return text
