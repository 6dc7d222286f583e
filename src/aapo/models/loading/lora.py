"""LoRA through peft. The base weights are never written to."""

import copy
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from aapo.errors import AapoError, did_you_mean, summarise
from aapo.kernels.self_test import NotApplicable
from aapo.models.loading.architecture import is_within, non_text_modules, text_name
from aapo.models.loading.quantised import is_four_bit
from aapo.utils.console import warn
from aapo.utils.storage import derive_seed

_PREFIX = "base_model.model."


@dataclass(frozen=True)
class Lora:
    seed: int
    r: int
    alpha: int
    target_modules: list[str]
    dropout: float = 0.0
    bias: str = "none"
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, recipe: Mapping[str, Any]) -> "Lora | None":
        """An older run's recipe lacks the fields that have defaults."""
        given = {one.name: recipe[f"lora_{one.name}"] for one in fields(cls) if f"lora_{one.name}" in recipe}
        return cls(recipe["seed"], **given) if given.get("r") else None


def add_adapter(model: Any, lora: Lora, stored: Collection[str] = ()) -> Any:
    """Put adapter layers into `model`, and freeze the rest. Returns peft's wrapper of it.

    `stored` names the weights of a checkpoint, whose choice of layers then holds.
    """
    from peft import LoraConfig, get_peft_model

    targets = lora.target_modules
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(derive_seed(lora.seed, "lora"))
        try:
            config = LoraConfig(
                task_type="CAUSAL_LM",
                r=lora.r,
                lora_alpha=lora.alpha,
                bias=lora.bias,
                **{**_choose_targets(model, lora, stored), **copy.deepcopy(lora.options)},
            )
            wrapper = get_peft_model(model, config)
        except (ValueError, TypeError) as error:
            advice = "lora_target_modules" + " and lora_options" * bool(lora.options)
            raise AapoError(f"LoRA cannot adapt {targets} ({summarise(error)}). Check {advice}.") from None
    if hasattr(model.get_output_embeddings(), "base_layer") or hasattr(model.get_input_embeddings(), "base_layer"):
        raise AapoError("LoRA on the embeddings or the output layer is not offered. Change lora_target_modules.")
    return wrapper.eval()


def _choose_targets(model: Any, lora: Lora, stored: Collection[str]) -> dict[str, Any]:
    """peft's own choice takes in the towers and Mamba's out_proj, and in most families leaves out fused experts."""
    targets, frozen = lora.target_modules, non_text_modules(model)
    is_default = targets == ["all-linear"]
    modules = {name: module for name, module in model.named_modules() if not is_within(name, frozen)}
    # Mamba's fused kernels read this weight directly, and would pass its adapter by.
    skipped = [f"{name}.out_proj" for name, module in modules.items() if is_default and _is_mamba(module)]
    skipped += [name for name, module in modules.items() if is_default and _only_poses_as_linear(module)]
    skipped += _sharing_a_weight(model)  # their adapters could not be merged
    experts = [
        name
        for name in fused_experts(model)
        if (is_default or any(f".{target}." in f".{name}." for target in targets)) and not is_within(name, frozen)
    ]
    if lora.options.get("use_dora") or "target_modules" in lora.options:
        experts = []
    if stored:
        adapted = {text_name(_owner(name)) for name in stored if ".lora_" in name}
        skipped = [name for name in skipped if text_name(name) not in adapted]
        experts = [name for name in experts if text_name(name.rpartition(".")[0]) in adapted]
    if not is_default and len(targets) == 1 and re.search(r"[*+|(\[]", targets[0]):
        chosen: str | list[str] = targets[0]  # a regular expression, as peft reads a lone string
    else:
        holders = {name.rpartition(".")[0] for name in experts}
        chosen = "all-linear" if is_default else [one for one in targets if not _names_one_of(one, holders)]
    if is_default and lora.options.get("use_dora") and fused_experts(model):  # peft would add them again
        head = model.get_output_embeddings()
        layers = {name for name, one in modules.items() if isinstance(one, nn.Linear) and one is not head}
        chosen = "|".join(map(re.escape, sorted(layers - set(skipped))))
    for target in chosen if isinstance(chosen, list) else ():
        if not _names_one_of(target, [*modules, *fused_experts(model)]):
            leaves = {name.rpartition(".")[2] for name in modules}
            warn(f"lora_target_modules names {target}, which this model lacks.{did_you_mean(target, leaves)}")
    excluded = [rf"{re.escape(name)}(\..*)?" for name in frozen] + [re.escape(name) for name in skipped]
    if frozen:  # peft may shorten a tower's mlp.0 to 0, which also names a block
        excluded.append(r".*\.layers\.\d+")
    return {
        "target_modules": chosen,
        "target_parameters": sorted({re.sub(r".*\.\d+\.", "", name) for name in experts}) or None,
        "exclude_modules": "|".join(excluded) or None,
    }


def _names_one_of(target: str, modules: Collection[str]) -> bool:
    return any(f".{name}".endswith(f".{target}") for name in modules)


def _sharing_a_weight(model: Any) -> list[str]:
    layers = {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    users = Counter(id(layer.weight) for layer in layers.values())
    return [name for name, layer in layers.items() if users[id(layer.weight)] > 1]


def _only_poses_as_linear(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear) and bool(re.search("Router|Gate|Grouped", type(module).__name__))


def _is_mamba(module: nn.Module) -> bool:
    return all(hasattr(module, part) for part in ("A_log", "D", "out_proj"))


def fused_experts(model: Any) -> list[str]:
    """The weights that hold one matrix for each expert."""
    return [
        f"{name}.{leaf}"
        for name, module in model.named_modules()
        if "Experts" in type(module).__name__
        for leaf, weight in module.named_parameters(recurse=False)
        if weight.ndim == 3
    ]


def _owner(name: str) -> str:
    """The module in the base model that an adapter's weight belongs to."""
    return re.split(r"\.(?:base_layer|lora_\w+|modules_to_save)(?:\.|$)", name.removeprefix(_PREFIX))[0]


def describe_adapter(model: Any) -> str:
    """What is adapted, and what a user might expect to be and is not."""
    trained = {name: weight.numel() for name, weight in model.named_parameters() if weight.requires_grad}
    owners = {_owner(name) for name in trained if ".lora_" in name}
    experts = {_owner(name.rpartition(".")[0]) for name in fused_experts(model)}
    frozen, head = non_text_modules(model), model.get_output_embeddings()
    others = {
        _owner(name)
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear | Conv1D) and module is not head and not is_within(name, frozen)
    }

    def kinds(names: set[str]) -> str:
        return ", ".join(sorted({"fused experts" if name in experts else name.rpartition(".")[2] for name in names}))

    left = kinds((others | experts) - owners)
    text = f"LoRA adapts {kinds(owners)}: {sum(trained.values()):,} trained weights."
    return text + f" Not adapted: {left}." * bool(left)


def load_adapter(model: Any, folder: Path) -> Any:
    """Put a saved adapter into `model`, ready to be trained further. Returns peft's wrapper."""
    from peft import PeftConfig, get_peft_model, get_peft_model_state_dict, load_peft_weights, set_peft_model_state_dict

    config: Any = PeftConfig.from_pretrained(str(folder))
    config.inference_mode, config.base_model_name_or_path = False, None
    weights, frozen = (
        _under_current_names(model, config, load_peft_weights(str(folder), device="cpu")),
        non_text_modules(model),
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        wrapper = get_peft_model(model, config)
    own = get_peft_model_state_dict(wrapper, save_embedding_layers=False)
    if {name: one.shape for name, one in own.items()} == {name: one.shape for name, one in weights.items()}:
        for name, weight in own.items():  # peft would take the names for old ones, and in some families garble them
            weight.copy_(weights[name])
        return wrapper.eval()
    report = set_peft_model_state_dict(wrapper, weights)
    missing = [name for name in report.missing_keys if ".lora_" in name and not is_within(_owner(name), frozen)]
    if strays := missing or report.unexpected_keys:
        raise ValueError(f"{'it lacks' if missing else 'the base has no place for'} {strays[0]}")
    return wrapper.eval()


def _under_current_names(model: Any, config: Any, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """An adapter may have been made on the text-only class of a multimodal model."""
    modules = dict(model.named_modules())
    by_text_name = {text_name(name): name for name in modules}
    owners = {name: _owner(name) if ".lora_" in name else _owner(name).rpartition(".")[0] for name in weights}
    moved = {old: by_text_name.get(text_name(old), old) for old in owners.values() if old not in modules}
    if all(old == new for old, new in moved.items()):
        return weights
    adapted = {moved.get(owner, owner) for name, owner in owners.items() if ".lora_" in name}
    layers = {name for name in adapted if isinstance(modules.get(name), nn.Linear | Conv1D | nn.Embedding)}
    config.target_modules, config.layers_to_transform, config.layers_pattern = layers, None, None
    return {name.replace(owner, moved.get(owner, owner), 1): weights[name] for name, owner in owners.items()}


def merge(wrapper: Any) -> Any:
    """The base model with the adapter added in place."""
    model = wrapper.get_base_model()
    if shared := [name for name in _sharing_a_weight(model) if name.endswith(".base_layer")]:
        raise AapoError(
            f"The adapter cannot be merged, as {_owner(shared[0])} shares its weight with another layer. "
            "Train it with lora_r set and lora_merge off, and load it with peft."
        )
    ends = [model.get_input_embeddings(), model.get_output_embeddings()]
    first, last = (getattr(end, "base_layer", end) for end in ends)
    if any(hasattr(end, "base_layer") for end in ends) and first.weight is last.weight:
        last.weight = nn.Parameter(last.weight.detach().clone())  # an adapter on one must not reach the other
    model = wrapper.merge_and_unload().requires_grad_(True)
    if not model.config.to_dict().get("tie_word_embeddings", True):
        model.config.get_text_config().tie_word_embeddings = False
    return model


def merged_weights(model: Any) -> Iterator[tuple[str, Tensor]]:
    """The weights under their names in the base model, with each adapter added to a copy."""
    done: set[str] = set()
    for name, weight in model.named_parameters():
        owner = _adapted_layer(name)
        if owner == name:
            yield name, weight
        elif owner not in done:
            done.add(owner)
            for leaf, merged in _merged_layer(model.get_submodule(owner)).named_parameters():
                yield f"{owner}.{leaf}", merged.to(weight.dtype)


def merge_in_copy(model: Any) -> None:
    """Replace each adapted layer by a new, merged one. The base's tensors, which `model` may share, are only read."""
    if any(map(is_four_bit, model.parameters())):
        raise NotApplicable("the base is held in 4 bits")
    adapted = [name for name, _ in model.named_parameters() if _adapted_layer(name) != name]
    for owner in dict.fromkeys(map(_adapted_layer, adapted)):
        layer = model.get_submodule(owner)
        model.set_submodule(owner, _merged_layer(layer).to(next(layer.parameters()).dtype).requires_grad_(False))
    del model.peft_config


def _adapted_layer(weight_name: str) -> str:
    """The name of the adapted layer that holds this weight, or the weight's own if none does."""
    return _owner(weight_name).partition(".original_module.")[0]


def _merged_layer(adapted: Any) -> nn.Module:
    layer = copy.deepcopy(adapted).float()
    if hasattr(layer, "unload_and_optionally_merge_module"):
        return layer.unload_and_optionally_merge_module(merge=True, safe_merge=False, adapter_names=None)
    layer.merge()
    return layer.get_base_layer()


def save_adapter(wrapper: Any, weights: dict[str, Tensor], folder: Path, base: str, revision: str | None) -> None:
    config = wrapper.peft_config["default"]
    config.base_model_name_or_path, config.revision = base, revision
    named = {_PREFIX + name: weight for name, weight in weights.items()}
    wrapper.save_pretrained(folder, state_dict=named, save_embedding_layers=False)


class _Dropout(nn.Module):
    """Its mask follows from the step's seed, so that a recomputed block and a resumed run meet the same one."""

    def __init__(self, share: float, name: str) -> None:
        super().__init__()
        self.share, self.name = share, name

    def forward(self, inputs: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return inputs
        device = inputs.device if inputs.device.type in ("cuda", "mps") else torch.device("cpu")
        generator = torch.Generator(device).manual_seed(derive_seed(torch.initial_seed(), self.name, inputs.shape))
        kept = torch.rand(inputs.shape, generator=generator, device=device) >= self.share
        return inputs * kept.to(inputs.device) / (1 - self.share)


def add_dropout(model: Any, share: float) -> None:
    for name, module in list(model.named_modules()):
        if isinstance(getattr(module, "lora_dropout", None), nn.ModuleDict):
            module.lora_dropout["default"] = _Dropout(share, name)
