"""Every setting of `aapo train`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, TypeAdapter, ValidationError, model_validator

from aapo.algorithms.presets import PRESETS, Algorithm, Margin, Normaliser, RatioLevel, Scale, TokenLoss
from aapo.config.base import Listed, ModelSettings, PathText, ServerSettings, Source, Sources, setting
from aapo.config.tools import ToolSettings
from aapo.errors import AapoError, did_you_mean

Schedule = Literal["constant", "linear", "cosine", "inverse"]
Tracker = Literal["tensorboard", "wandb", "none"]
_OffIsNone = BeforeValidator(lambda value: None if is_off(value) else value)
_OffIsNamed = BeforeValidator(lambda value: "none" if is_off(value) else value)

# These change where and how a run is computed.
EXECUTION_SETTINGS = {"device", "num_processes", "fsdp", "ddp_timeout", "micro_batch_tokens", "gradient_checkpointing"}
EXECUTION_SETTINGS |= {"offload_optimizer", "device_memory_gb"}
EXECUTION_SETTINGS |= {"sampling_batch_size", "use_vllm", "vllm_gpu_memory_utilization"}
# These also change how long it is, or what is logged; none changes what it learns.
MAY_CHANGE_ON_RESUME = EXECUTION_SETTINGS | {
    "max_steps",
    "num_train_epochs",
    "output_dir",
    "reference_cache",
    "grader_timeout",
}
MAY_CHANGE_ON_RESUME |= {"trust_remote_code"}
MAY_CHANGE_ON_RESUME |= {"save_steps", "save_total_limit", "rollout_steps", "lora_merge", "report_to", "data_dir"}
MAY_CHANGE_ON_RESUME |= {"eval_dataset", "eval_steps", "eval_limit", "num_generations_eval", "eval_temperature"}
MAY_CHANGE_ON_RESUME |= {"allow_changes", "callbacks", "allow_code_execution", "code_timeout", "code_memory_mb"}
MAY_CHANGE_ON_RESUME |= {"tool_timeout", "concurrent_tools", "replay_tools"}
# These are judged by the fingerprints of what they lead to.
MAY_CHANGE_ON_RESUME |= {"model", "model_revision", "dataset", "dataset_config", "dataset_split", "encoding"}
MAY_CHANGE_ON_RESUME |= {"question_column", "answer_column", "choice_numbering", "prompt_template", "build_prompt"}


def is_off(value: object) -> bool:
    return str(value).lower() in ("none", "off", "false")


def _scale(value: object) -> object:
    """TRL's words for on and off are group and none."""
    try:
        named = {"group": True, "none": False}.get(str(value), value)
        return value if value == "mean" else TypeAdapter(bool).validate_python(named)
    except ValidationError:
        raise AapoError(f"scale_rewards cannot be {value!r:.80}: it should be true, false or mean.") from None


class TrainSettings(ToolSettings, ModelSettings):
    dataset: Source = setting(..., "Hub id, file or folder of problems")
    processing_class: PathText | None = setting(None, "Folder of a tokenizer to use in place of the model's own")
    output_dir: PathText = setting("runs/aapo", "The run folder; runs/RECIPE if a recipe is given")
    algorithm: str = setting("aapo", f"One of {', '.join(PRESETS)}")
    max_steps: int | None = setting(None, "Steps to train; else set by num_train_epochs", ge=1)
    num_train_epochs: float = setting(1.0, "Without max_steps: prompts to train on, in passes over the data", gt=0)
    shuffle_dataset: bool = setting(True, "Shuffle the problems anew in each epoch")

    prompts_per_step: int = setting(8, "Prompts in a step, over all devices", ge=1)
    num_generations: int = setting(8, "Completions of each prompt (G)", ge=2)
    max_prompt_length: int = setting(1024, "Longer prompts are left out, never cut (tokens)", ge=1)
    max_completion_length: int = setting(512, "Limit of a completion (tokens)", ge=1)
    temperature: float = setting(1.0, "Temperature of sampling and of log-probabilities", gt=0)
    top_p: float = setting(1.0, "Sample among the likeliest tokens that hold this much mass", gt=0, le=1)

    reward_funcs: Annotated[list[Any], Listed] = setting(["accuracy"], "accuracy, format, cosine or file.py:function")
    reward_weights: Annotated[list[float], Listed] | None = setting(None, "One for each reward; else all 1")
    cosine_min_value_correct: float = setting(0.5, "Cosine reward of the longest correct answer")
    cosine_max_value_correct: float = setting(1.0, "Cosine reward of the shortest correct answer")
    cosine_min_value_wrong: float = setting(-1.0, "Cosine reward of the shortest wrong answer")
    cosine_max_value_wrong: float = setting(-0.5, "Cosine reward of the longest wrong answer")
    cosine_max_len: int | None = setting(None, "L of the cosine reward; else max_completion_length", ge=1)

    # The algorithm's preset fills in those of its parts that are not given.
    token_loss: TokenLoss = setting(..., "Loss of a token")
    normaliser: Normaliser = setting(..., "What the summed token losses are divided by")
    scale_rewards: Annotated[Scale, BeforeValidator(_scale)] = setting(
        ..., "Divide by the group's standard deviation, or its mean"
    )
    margin: Margin = setting(..., "How a sample is compared with the reference's samples")
    beta: float = setting(..., "Weight of the KL term", ge=0)
    epsilon: float = setting(..., "Clip of the probability ratio", gt=0)
    epsilon_high: float | None = setting(..., "Upper clip of the ratio, if not epsilon; cispo's cap", gt=0)
    importance_sampling_level: RatioLevel = setting(..., "Whether a token has its own ratio, or its completion's")
    dynamic_sampling: bool = setting(..., "Draw prompts until the step's groups all have mixed results")
    overlong_factor: float = setting(..., "Penalty of a completion that reaches the limit", ge=0)

    margin_clip: bool = setting(True, "Clip the margin to margin_low and margin_high")
    margin_low: float = setting(-0.2, "Lower clip of the margin")
    margin_high: float = setting(0.28, "Upper clip of the margin")
    num_reference_generations: int | None = setting(None, "Reference samples of a prompt; else G", ge=1)
    reference_update_steps: int = setting(0, "Replace the reference by the policy this often; 0 is never", ge=0)
    reference_cache: Annotated[PathText | None, _OffIsNone] = setting(
        "auto", "Folder of the reference cache; none turns it off"
    )
    reuse_reference: bool = setting(False, "Use the first epoch's reference samples in every epoch")
    replay_tools: bool = setting(
        True, "Cache the reference's episodes, and make their calls again; off samples each anew"
    )
    num_iterations: int = setting(1, "Updates on each batch", ge=1)
    steps_per_generation: int = setting(1, "Mini-batches that a batch is cut into, each with an update", ge=1)
    skip_equal_prompts: bool = setting(False, "Mostly pass over prompts whose last groups had equal results")
    reuse_successes: bool = setting(False, "Give a group that is all wrong the prompt's latest correct sample")
    max_sampling_rounds: int = setting(10, "Most rounds of dynamic sampling in a step", ge=1)
    overlong_buffer: int | None = setting(None, "Last tokens over which the penalty grows; else a fifth", ge=1)
    rescale_by_mixed_groups: bool = setting(False, "Divide the loss by the share of groups with mixed rewards")
    mask_truncated_completions: bool = setting(False, "Leave completions that were cut off out of the loss")
    importance_weight_cap: float | None = setting(
        None, "Weight tokens by trainer / sampler probability, up to this", ge=1
    )

    learning_rate: float = setting(1e-6, "Peak learning rate of AdamW", ge=0)
    lr_scheduler_type: Schedule = setting("constant", "Schedule after the warm-up; inverse is 1/k")
    warmup_ratio: float = setting(0.0, "Share of the steps over which the rate rises from 0", ge=0, le=1)
    min_lr_ratio: float = setting(0.0, "Share of the peak at which linear and cosine end", ge=0, le=1)
    adam_beta1: float = setting(0.9, "AdamW's first beta", ge=0, lt=1)
    adam_beta2: float = setting(0.999, "AdamW's second beta", ge=0, lt=1)
    adam_epsilon: float = setting(1e-8, "AdamW's epsilon", gt=0)
    weight_decay: float = setting(0.0, "Weight decay of matrices", ge=0)
    max_grad_norm: float = setting(1.0, "Clip of the gradient's norm; 0 is none", ge=0)

    micro_batch_tokens: int | None = setting(None, "Most tokens in one forward pass; else set by memory", ge=1)
    gradient_checkpointing: bool | Literal["auto"] = setting("auto", "Recompute activations; auto does if it must")
    offload_optimizer: bool | Literal["auto"] = setting(
        "auto", "Keep master weights and AdamW's state in host memory; auto does if it must"
    )
    device_memory_gb: float | None = setting(None, "Memory of a device to plan for; else what is free on it", gt=0)
    vllm_gpu_memory_utilization: float | None = setting(0.4, "Share of a GPU's memory for vLLM", gt=0, le=1)
    num_processes: int = setting(1, "Processes to start on this host, one for each device", ge=1)
    fsdp: bool = setting(False, "Shard weights, gradients and optimiser state over the ranks")
    ddp_timeout: int = setting(3600, "Seconds that a rank waits for the others", ge=1)
    lora_r: int = setting(0, "Rank of a LoRA adapter; 0 trains all weights", ge=0)
    lora_alpha: int = setting(32, "LoRA's scale is lora_alpha / lora_r", ge=1)
    lora_target_modules: Annotated[list[str], Listed] = setting(["all-linear"], "Layers to adapt", min_length=1)
    lora_dropout: float = setting(0.0, "Dropout of the adapter's inputs in the update, never in sampling", ge=0, lt=1)
    lora_bias: Annotated[Literal["none", "all", "lora_only"], _OffIsNamed] = setting("none", "Biases to train as well")
    lora_options: dict[str, Any] = setting({}, "Further arguments of peft's LoraConfig, such as use_rslora")
    lora_merge: bool = setting(True, "Write a merged model to final/, beside the adapter in adapter/")

    save_steps: int = setting(50, "Steps between checkpoints; 0 saves only when the run ends or stops", ge=0)
    save_total_limit: int = setting(2, "Checkpoints to keep", ge=1)
    allow_changes: bool = setting(False, "Resume although a reward function, the data or learning_rate has changed")
    rollout_steps: int = setting(1, "Steps between files in rollouts/; 0 writes none", ge=0)
    report_to: Annotated[list[Tracker], Listed] = setting([], "tensorboard or wandb, to send metrics to")
    eval_dataset: Sources = setting([], "Held-out files or benchmark names, scored at the start and the end")
    eval_steps: int = setting(0, "Also score them this often", ge=0)
    eval_limit: int | None = setting(None, "Score only the first problems of each", ge=1)
    num_generations_eval: int = setting(1, "Samples of each held-out problem", ge=1)
    eval_temperature: float = setting(0.6, "Temperature of held-out samples; 0 is greedy", ge=0)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        objects = [values.get(name) for name in ("model", "processing_class")]
        if "peft_config" in values or any(
            hasattr(one, "save_pretrained") or hasattr(one, "forward") for one in objects
        ):
            from aapo.models.loading.in_memory import as_plain_settings

            values = as_plain_settings(values)
        name = str(values.get("algorithm", "aapo"))
        if name not in PRESETS:
            hint = did_you_mean(name, PRESETS)
            raise AapoError(f"Unknown algorithm '{name}'.{hint} Choose from {', '.join(PRESETS)}.")
        if values.get("environment_factory"):  # it may bring its own problems and its own reward
            values = {"dataset": None, **values, "reward_funcs": values.get("reward_funcs") or []}
        preset = PRESETS[name].as_settings()
        if (values.get("token_loss", preset["token_loss"]) == "cispo") != (preset["token_loss"] == "cispo"):
            preset["epsilon_high"] = None  # a cap is no clip
        return super().checked({**preset, **values})

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.reward_weights is not None and len(self.reward_weights) != len(self.reward_funcs):
            raise AapoError(
                f"reward_weights has {len(self.reward_weights)} values and reward_funcs has "
                f"{len(self.reward_funcs)}. Give one weight for each reward."
            )
        if self.margin_low > self.margin_high:
            raise AapoError(f"margin_low ({self.margin_low}) must not exceed margin_high ({self.margin_high}).")
        if self.margin == "paired" and self.reference_samples != self.num_generations:
            raise AapoError(
                "The paired margin needs as many reference samples as num_generations. "
                "Set margin to expected, or leave num_reference_generations unset."
            )
        if (self.overlong_buffer or 0) > self.max_completion_length:
            raise AapoError("overlong_buffer must not exceed max_completion_length.")
        if (batch := self.prompts_per_step * self.num_generations) % self.steps_per_generation:
            raise AapoError(f"steps_per_generation must divide the {batch} completions of a step. Change either.")
        if self.num_iterations * self.steps_per_generation > 1 and self.token_loss == "log_prob":
            raise AapoError(
                f"{self.algorithm} has no ratio to correct a second update on the same batch. "
                "Set num_iterations and steps_per_generation to 1, or token_loss to clipped_ratio."
            )
        if self.scale_rewards == "mean" and self.overlong_factor:
            raise AapoError("Dividing by the mean needs rewards that are never negative. Set overlong_factor to 0.")
        least_cosine = min(self.cosine_min_value_wrong, self.cosine_max_value_wrong)
        if self.scale_rewards == "mean" and self.reward_funcs == ["cosine"] and least_cosine < 0:
            raise AapoError(
                "Dividing by the mean needs rewards that are never negative. "
                f"Add {-least_cosine:g} to each of the four cosine_*_value_* settings."
            )
        if self.load_in_4bit and not self.lora_r:
            raise AapoError("4-bit weights cannot be trained. Set lora_r, such as to 16, or turn load_in_4bit off.")
        if self.load_in_4bit and self.fsdp:
            raise AapoError("4-bit weights are not sharded. Turn fsdp off: each rank then holds its own copy.")
        if self.offload_optimizer is True and self.fsdp:
            raise AapoError("fsdp shards the optimiser's state, and does not offload it. Turn one of the two off.")
        if self.lora_options.get("init_lora_weights", True) not in (True, "gaussian"):
            raise AapoError(
                "A new adapter must begin by changing nothing, as the base is the reference. "
                "Leave init_lora_weights out, or make the adapter yourself and give it as the model."
            )
        if not self.reward_funcs and not self.environment_factory:
            raise AapoError("reward_funcs is empty. Name at least one, such as accuracy.")
        if self.dataset is None and self.environment_factory and not self.max_steps:
            raise AapoError("With no dataset, the environment's problems never run out. Set max_steps.")
        if self.dataset is None and not self.environment_factory:
            raise AapoError("dataset is not set. Give --dataset, or a recipe that sets it.")
        return self

    @property
    def has_own_rewards(self) -> bool:
        return super().has_own_rewards or any(callable(one) or ":" in str(one) for one in self.reward_funcs)

    @property
    def resolved_algorithm(self) -> Algorithm:
        """The algorithm's preset, with the user's overrides."""
        return self.select(Algorithm, advantage_estimator=PRESETS[self.algorithm].advantage_estimator)

    @property
    def sampling_rounds(self) -> int:
        return self.max_sampling_rounds if self.dynamic_sampling else 1

    @property
    def reference_samples(self) -> int:
        return 0 if self.margin in ("none", "pooled") else self.num_reference_generations or self.num_generations


class ReferenceSettings(ServerSettings, TrainSettings):
    """`aapo reference` takes a training recipe, and may sample from a server."""

    vllm_gpu_memory_utilization: float | None = setting(
        None, "Share of a GPU's memory for vLLM; else 0.9 of what is free", gt=0, le=1
    )
