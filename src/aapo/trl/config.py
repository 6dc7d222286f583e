"""`GRPOConfig` and `AAPOConfig`, which have the fields and the defaults of TRL 1.20."""

import functools
import json
import os
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, TypeVar

import torch
from transformers import TrainingArguments

from aapo.algorithms.presets import PRESETS
from aapo.config.training import TrainSettings
from aapo.config.trl import keys
from aapo.devices.selection import choose_device
from aapo.distributed.ranks import local_rank, world_size
from aapo.errors import AapoError, did_you_mean

Config = TypeVar("Config", bound=type)

_TRAINER_ARGUMENTS = {"model", "dataset", "eval_dataset", "processing_class", "tools", "environment_factory"}
_TRAINER_ARGUMENTS |= {"reward_funcs", "reward_processing_classes", "agent"}
_AAPO_SETTINGS = TrainSettings.model_fields.keys() - _TRAINER_ARGUMENTS
_FURTHER_KEYWORDS = {*_AAPO_SETTINGS, *keys.IRRELEVANT, *keys.ONLY_WHEN_OFF}
_JSON_FIELDS = ("model_init_kwargs", "generation_kwargs", "chat_template_kwargs", "lr_scheduler_kwargs")
_MEANING_OF_NONE = {"max_grad_norm": 0, "shuffle_dataset": False}


def _with_further_keywords(config_class: Config) -> Config:
    """Patch a config class's `__init__` to also accept aapo's settings and older TRL releases', and return the class.

    Those keywords become attributes. Any other unknown keyword raises `AapoError`.
    """
    names = {field.name for field in fields(config_class)}
    initialise = config_class.__init__  # type: ignore[misc]

    @functools.wraps(initialise)
    def initialise_with_further(self: Any, *arguments: Any, **keywords: Any) -> None:
        if "evaluation_strategy" in keywords:
            keywords["eval_strategy"] = keywords.pop("evaluation_strategy")
        for name in [name for name in keywords if name not in names]:
            _check_further_keyword(name, names, config_class.__name__)
            setattr(self, name, keywords.pop(name))
        initialise(self, *arguments, **keywords)

    config_class.__init__ = initialise_with_further  # type: ignore[misc]
    return config_class


def _check_further_keyword(name: str, field_names: set[str], owner: str) -> None:
    """Raise `AapoError` unless this keyword, which is not a field of the config class `owner`, is accepted anyway."""
    known = sorted(field_names | _AAPO_SETTINGS)
    is_irrelevant = name.startswith(keys.IRRELEVANT_PREFIXES) and not did_you_mean(name, known, cutoff=0.85)
    if name in _TRAINER_ARGUMENTS:
        raise AapoError(f"{owner} has no setting '{name}'. Give it to the trainer.")
    if not (is_irrelevant or name in _FURTHER_KEYWORDS):
        raise AapoError(f"{owner} has no setting '{name}'.{did_you_mean(name, known) or ' Remove it.'}")


@_with_further_keywords
@dataclass(repr=False)  # The inherited repr hides hub_token.
class GRPOConfig(TrainingArguments):
    """TRL's GRPOConfig. The trainer refuses by name any value that would train in a way that aapo does not offer.

    Any setting of `aapo.train` is a keyword too, such as `reward_label` or `max_prompt_length`. If `bf16` and
    `gradient_checkpointing` are left unset, the hardware decides.
    """

    learning_rate: float = 1e-6
    logging_steps: float = 10
    bf16: bool | None = None
    gradient_checkpointing: bool | None = None
    remove_unused_columns: bool | None = False
    shuffle_dataset: bool | None = True

    model_init_kwargs: dict[str, Any] | str | None = None
    trust_remote_code: bool = False
    disable_dropout: bool = False
    cast_lm_head_to_fp32: bool = False
    router_aux_loss_coef: float | None = None

    num_generations: int | None = 8
    num_generations_eval: int | None = None
    max_completion_length: int | None = 512
    generation_batch_size: int | None = None
    steps_per_generation: int | None = None
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float | None = None
    repetition_penalty: float = 1.0
    generation_kwargs: dict | str | None = None
    chat_template_kwargs: dict | str | None = None
    max_tool_calling_iterations: int | None = None

    loss_type: str = "dapo"
    beta: float = 0.0
    use_bias_correction_kl: bool = True
    num_iterations: int = 1
    epsilon: float = 0.2
    epsilon_high: float | None = None
    delta: float | None = None
    importance_sampling_level: str = "token"
    reward_weights: list[float] | None = None
    multi_objective_aggregation: str = "sum_then_normalize"
    scale_rewards: str = "group"
    mask_truncated_completions: bool = False
    off_policy_mask_threshold: float | None = None
    top_entropy_quantile: float = 1.0
    entropy_coef: float = 0.0
    use_adaptive_entropy: bool = False
    sync_ref_model: bool = False

    use_vllm: bool = False
    vllm_mode: str = "colocate"
    vllm_gpu_memory_utilization: float = 0.3
    vllm_importance_sampling_correction: bool = True
    vllm_structured_outputs_regex: str | None = None

    # The rest have no effect here. They steer TRL's speed or its logs, or tune a feature that is refused.
    cache_implementation: str | None = None
    ds3_gather_for_generation: bool = True
    entropy_coef_delta: float = 0.005
    entropy_coef_max: float = 1.0
    entropy_coef_min: float = 0.0
    entropy_target: float = 0.2
    log_completions: bool = False
    log_completions_hub_repo: str | None = None
    log_multimodal: bool = True
    log_unique_prompts: bool = False
    num_completions_to_print: int | None = None
    pad_to_multiple_of: int | str | None = "auto"
    ref_model_mixup_alpha: float = 0.6
    ref_model_sync_steps: int = 512
    sapo_temperature_neg: float = 1.05
    sapo_temperature_pos: float = 1.0
    transformers_continuous_batching_config: dict | str | None = None
    use_transformers_continuous_batching: bool = False
    use_transformers_paged: bool = False
    vespo_k_neg: float = 3.0
    vespo_k_pos: float = 2.0
    vespo_lambda_neg: float = 2.0
    vespo_lambda_pos: float = 3.0
    vllm_enable_sleep_mode: bool = False
    vllm_group_port: int = 51216
    vllm_importance_sampling_cap: float | None = None
    vllm_importance_sampling_clip_max: float | None = 3.0
    vllm_importance_sampling_clip_min: float | None = None
    vllm_importance_sampling_mode: str = "sequence_mask"
    vllm_max_model_length: int | None = None
    vllm_model_impl: str = "vllm"
    vllm_server_base_url: str | None = None
    vllm_server_host: str = "0.0.0.0"
    vllm_server_port: int = 8000
    vllm_server_timeout: float = 240.0
    vllm_tensor_parallel_size: int = 1

    def __post_init__(self: Any) -> None:
        """Fill in the fields that follow from others.

        The inherited method is not called, because it starts accelerate and changes torch's global settings.
        """
        self.distributed_state = None
        self.output_dir = os.path.expanduser(self.output_dir or "trainer_output")
        for name in _JSON_FIELDS:
            if isinstance(text := getattr(self, name), str):  # A command line gives these as text.
                try:
                    setattr(self, name, json.loads(text))
                except ValueError:
                    raise AapoError(f"{name} cannot be {text!r:.80}. Give a dict, or its JSON.") from None
        trackers = self.report_to if isinstance(self.report_to, list | tuple) else [self.report_to]
        self.report_to = [name for name in trackers if name not in ("none", None)]
        if isinstance(self.scale_rewards, bool):
            self.scale_rewards = "group" if self.scale_rewards else "none"
        if self.include_num_input_tokens_seen is False:  # HfArgumentParser reads the default, "no", in this way.
            self.include_num_input_tokens_seen = "no"
        self.do_eval = self.do_eval or self.eval_strategy != "no"
        if self.eval_strategy == "steps" and not self.eval_steps:
            self.eval_steps = self.logging_steps
        if self.loss_type == "cispo" and self.epsilon_high is None:
            self.epsilon_high = PRESETS["cispo"].epsilon_high

    @property
    def world_size(self) -> int:
        return world_size()

    @property
    def process_index(self) -> int:
        return int(os.environ.get("RANK", "0"))

    @property
    def local_process_index(self) -> int:
        return local_rank()

    @property
    def device(self) -> torch.device:
        """The device that aapo's `device` setting names, or else the CPU with `use_cpu`, or else the best available."""
        return choose_device(vars(self).get("device") or ("cpu" if self.use_cpu else "auto"))

    @device.setter
    def device(self, name: str) -> None:  # This is also one of aapo's settings.
        self.__dict__["device"] = name

    @property
    def n_gpu(self) -> int:
        """The number of GPUs that this process uses, which is 0 or 1."""
        return int(self.device.type != "cpu")

    def non_default_fields(self) -> dict[str, Any]:
        """Return `output_dir`, the fields that differ from their defaults, and the extra keywords that were given.

        `algorithm` and AsyncGRPOConfig's own fields are included even at their defaults. `hub_token`, the fields of a
        script's own subclass and most values of None are left out. Raise `AapoError` if `max_completion_length` is
        None.
        """
        defaults = next(kind for kind in (AAPOConfig, AsyncGRPOConfig, GRPOConfig) if isinstance(self, kind))()
        values: dict[str, Any] = {"output_dir": self.output_dir}
        for field in fields(defaults):
            value = getattr(self, field.name)
            # A default that a subclass has changed or added is not the one that the translation assumes.
            is_own_default = field.name == "algorithm" or (
                isinstance(self, AsyncGRPOConfig) and field.name in AsyncGRPOConfig.__annotations__
            )
            if value != getattr(defaults, field.name) or is_own_default:
                values[field.name] = value.value if isinstance(value, Enum) else value
        if self.max_completion_length is None:
            raise AapoError("max_completion_length: None is not offered. Give the most tokens of a completion.")
        for name in sorted(vars(self).keys() - {field.name for field in fields(self)}):
            if name in _FURTHER_KEYWORDS or name.startswith(keys.IRRELEVANT_PREFIXES):
                values[name] = vars(self)[name]
        values.pop("hub_token", None)
        values = {name: _MEANING_OF_NONE.get(name) if value is None else value for name, value in values.items()}
        return {name: value for name, value in values.items() if value is not None}


@_with_further_keywords
@dataclass(repr=False)
class AAPOConfig(GRPOConfig):
    """GRPOConfig with the AAPO algorithm, whose loss replaces `loss_type` and has no clipping by `epsilon`."""

    algorithm: str = "aapo"
    margin: str = "paired"
    margin_clip: bool = True
    margin_low: float = -0.2
    margin_high: float = 0.28


@_with_further_keywords
@dataclass(repr=False)
class AsyncGRPOConfig(GRPOConfig):
    """TRL's AsyncGRPOConfig. `max_staleness` is a fixed lag here, where TRL has only a limit.

    With `vllm_server_base_url=None`, the built-in sampler runs ahead in the trainer's own process.
    """

    max_staleness: int = 4
    dtype: str = "float32"
    logging_steps: float = 1
    lr_scheduler_type: str = "constant"
    max_completion_length: int | None = 2048
    vllm_server_base_url: str | None = "http://localhost:8000"
    vllm_server_timeout: float = 1800.0
    vllm_importance_sampling_clip_min: float | None = 0.5
    vllm_importance_sampling_clip_max: float | None = 5.0
    token_budget: int | None = None
    max_concurrent_rollouts: int = 512
    weight_sync_steps: int = 1
    score_centering: bool = True
    num_sampler_logprobs: int = 8
    rollout_worker_timeout: float = 300.0
