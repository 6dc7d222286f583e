"""The settings of `aapo train` and `aapo reference`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, TypeAdapter, ValidationError, model_validator

from aapo.algorithms.presets import PRESETS, Algorithm, Margin, Normaliser, RatioLevel, Scale, TokenLoss, find_preset
from aapo.config.agent import AgentSettings
from aapo.config.base import ModelSettings
from aapo.config.cluster import ClusterSettings
from aapo.config.fields import (
    CommaSeparated,
    DataSource,
    DataSources,
    OffIsNone,
    PathText,
    Section,
    Weights,
    is_off,
    setting,
)
from aapo.config.rewards import REWARD_SETTINGS_THAT_MAY_CHANGE, RewardSettings
from aapo.config.training_checks import check_combinations
from aapo.data.mixtures import inherit_column_settings, is_named
from aapo.errors import AapoError
from aapo.utils.console import notice_once

SchedulerType = Literal["constant", "linear", "cosine", "inverse"]
Tracker = Literal["tensorboard", "wandb", "trackio", "none"]
_OffIsTheWordNone = BeforeValidator(lambda value: "none" if is_off(value) else value)

# These settings change only where and how a run is computed.
EXECUTION_SETTINGS = {
    *("device", "num_processes", "fsdp", "ddp_timeout", "micro_batch_tokens", "gradient_checkpointing"),
    *("offload_optimizer", "device_memory_gb", "sampling_batch_size", "use_vllm", "vllm_gpu_memory_utilization"),
    "full_determinism",
    *ClusterSettings.model_fields,
}
MAY_CHANGE_ON_RESUME = {
    *EXECUTION_SETTINGS,
    *REWARD_SETTINGS_THAT_MAY_CHANGE,
    # These change how long a run is, what it logs or what it is allowed to do, but not what it learns.
    *("max_steps", "num_train_epochs", "output_dir", "reference_cache", "grader_timeout", "trust_remote_code"),
    *("save_steps", "save_total_limit", "rollout_steps", "lora_merge", "report_to", "data_dir"),
    *("eval_dataset", "eval_steps", "eval_limit", "num_generations_eval", "eval_temperature"),
    *("metric_for_best_model", "greater_is_better", "load_best_model_at_end"),
    *("push_to_hub", "hub_model_id", "hub_private_repo"),
    *("allow_changes", "callbacks", "allow_code_execution", "code_timeout", "code_memory_mb", "code_runner"),
    *("tool_timeout", "concurrent_tools", "replay_tools", "agent_timeout", "teacher_url"),
    # For these, the fingerprints of the model and the problems that they lead to are compared instead.
    *("model", "model_revision", "dataset", "dataset_weights", "dataset_config", "dataset_split", "encoding"),
    *("question_column", "answer_column", "choice_numbering", "prompt_template", "build_prompt", "completion_column"),
}
WARM_START_SETTINGS = ("warm_start_steps", "warm_start_dataset", "warm_start_learning_rate")
# Supervised training samples nothing, so it leaves these at their defaults.
ONLY_FOR_SAMPLING = (
    *("hint_column", "hint_weight", "teacher_model", "teacher_url", "teacher_weight"),
    *("skip_equal_prompts", "reuse_successes"),
    *("rescale_by_mixed_groups", "num_iterations", "steps_per_generation", "reference_update_steps"),
    *("max_staleness", "num_samplers", "server_url", "reference_server_url"),
    *WARM_START_SETTINGS,
)
_FROM_PRESET = " By default, the algorithm sets it."


def _parse_scale_rewards(value: object) -> object:
    """Return True, False or "mean". TRL's words for the first two, group and none, are accepted too."""
    if value == "mean":
        return value
    try:
        return TypeAdapter(bool).validate_python({"group": True, "none": False}.get(str(value), value))
    except ValidationError:
        raise AapoError(f"scale_rewards cannot be {value!r:.80}: it should be true, false or mean.") from None


def _plain_metric_name(name: str | None) -> str | None:
    """Return aapo's name for a held-out metric that may have TRL's name. None stays None.

    For example, "eval_rewards/x/mean" gives "rewards/x", and "completions/mean_length" gives "length".
    """
    if name is None:
        return None
    name = name.replace("completions/mean_length", "length").replace("completions/clipped_ratio", "truncated")
    return name.removeprefix("eval_").removesuffix("/mean")


def _has_loaded_objects(values: Mapping[str, Any]) -> bool:
    """Return whether the model or the tokenizer is a Python object, or the key `peft_config` is present at all."""
    given = [values.get("model"), values.get("processing_class")]
    return "peft_config" in values or any(hasattr(one, "save_pretrained") or hasattr(one, "forward") for one in given)


class TrainSettings(ClusterSettings, RewardSettings, AgentSettings, ModelSettings):
    """The settings of `aapo train`. A run's config.yaml lists them in the order of these fields."""

    dataset: DataSource = setting(
        ..., Section.DATA, "The training problems: a hub id, a file, a folder, or a mapping of names to several."
    )
    dataset_weights: Weights = setting(
        None,
        Section.DATA,
        "Each named dataset's share of the prompts, by name or in order. By default, its size decides.",
    )
    processing_class: PathText | None = setting(
        None, Section.MODEL, "Folder of a tokenizer to use in place of the model's own."
    )
    output_dir: PathText = setting(
        "runs/aapo", Section.OUTPUT, "Folder that the run writes to. With a recipe, the default is runs/RECIPE."
    )
    algorithm: str = setting("aapo", Section.ALGORITHM, f"The algorithm: one of {', '.join(PRESETS)}.")
    max_steps: int | None = setting(
        None, Section.STEPS, "Number of steps to train for. By default, num_train_epochs decides.", ge=1
    )
    num_train_epochs: float = setting(1.0, Section.STEPS, "Passes over the data, if max_steps is not set.", gt=0)
    shuffle_dataset: bool = setting(True, Section.DATA, "Shuffle the problems at the start of each epoch.")

    prompts_per_step: int = setting(8, Section.STEPS, "Prompts in a step, counted over all devices.", ge=1)
    num_generations: int = setting(8, Section.STEPS, "Completions to sample for each prompt (the group size).", ge=2)
    max_prompt_length: int = setting(
        1024, Section.PROMPTS, "Most tokens in a prompt. Longer prompts are left out, never truncated.", ge=1
    )
    max_completion_length: int = setting(512, Section.SAMPLING, "Most tokens in a completion.", ge=1)
    temperature: float = setting(
        1.0, Section.SAMPLING, "Sampling temperature. The loss takes its log-probabilities at the same one.", gt=0
    )
    top_p: float = setting(
        1.0, Section.SAMPLING, "Sample only among the likeliest tokens whose probabilities sum to this.", gt=0, le=1
    )

    cosine_min_value_correct: float = setting(0.5, Section.REWARDS, "Cosine reward of the longest correct answer.")
    cosine_max_value_correct: float = setting(1.0, Section.REWARDS, "Cosine reward of the shortest correct answer.")
    cosine_min_value_wrong: float = setting(-1.0, Section.REWARDS, "Cosine reward of the shortest wrong answer.")
    cosine_max_value_wrong: float = setting(-0.5, Section.REWARDS, "Cosine reward of the longest wrong answer.")
    cosine_max_len: int | None = setting(
        None, Section.REWARDS, "Tokens at which the cosine reward levels off. By default, max_completion_length.", ge=1
    )

    # The next ten are not required of the user, because the algorithm's preset fills in those that are not given.
    token_loss: TokenLoss = setting(
        ...,
        Section.ALGORITHM,
        "Loss of each token: the plain policy gradient (log_prob), PPO's (clipped_ratio), or CISPO's (cispo)."
        + _FROM_PRESET,
    )
    normaliser: Normaliser = setting(
        ...,
        Section.ALGORITHM,
        "What the summed token losses are divided by: the tokens of the group (group_tokens), of the completion "
        "(completion_length) or of the step (step_tokens), or max_completion_length (max_length)." + _FROM_PRESET,
    )
    scale_rewards: Annotated[Scale, BeforeValidator(_parse_scale_rewards)] = setting(
        ...,
        Section.ALGORITHM,
        "Divide advantages by the standard deviation of the group's rewards (true), by their mean (mean), "
        "or by nothing (false)." + _FROM_PRESET,
    )
    margin: Margin = setting(
        ...,
        Section.REFERENCE,
        "What AAPO's margin compares a completion's reward with: one completion of the reference model (paired), all "
        "of those for the prompt (expected), or the first step's completions (pooled). With none, there is no margin."
        + _FROM_PRESET,
    )
    beta: float = setting(
        ..., Section.ALGORITHM, "Weight of the KL penalty against the reference model." + _FROM_PRESET, ge=0
    )
    epsilon: float = setting(
        ...,
        Section.ALGORITHM,
        "The probability ratio is clipped to between 1 - epsilon and 1 + epsilon." + _FROM_PRESET,
        gt=0,
    )
    epsilon_high: float | None = setting(
        ...,
        Section.ALGORITHM,
        "Replaces epsilon for ratios above 1; for cispo, it is the cap on the ratio itself." + _FROM_PRESET,
        gt=0,
    )
    importance_sampling_level: RatioLevel = setting(
        ..., Section.ALGORITHM, "Compute a probability ratio for each token, or for each completion." + _FROM_PRESET
    )
    dynamic_sampling: bool = setting(
        ...,
        Section.ALGORITHM,
        "Replace groups whose completions all have the same result by sampling more prompts, as DAPO does."
        + _FROM_PRESET,
    )
    overlong_factor: float = setting(
        ..., Section.REWARDS, "DAPO's penalty for a completion of max_completion_length." + _FROM_PRESET, ge=0
    )

    margin_clip: bool = setting(True, Section.REFERENCE, "Clip the margin to between margin_low and margin_high.")
    margin_low: float = setting(-0.2, Section.REFERENCE, "Lower bound of the clipped margin.")
    margin_high: float = setting(0.28, Section.REFERENCE, "Upper bound of the clipped margin.")
    num_reference_generations: int | None = setting(
        None, Section.REFERENCE, "Reference completions to sample for each prompt. By default, num_generations.", ge=1
    )
    reference_update_steps: int = setting(
        0, Section.REFERENCE, "Replace the reference model by the policy every this many steps. 0 means never.", ge=0
    )
    reference_cache: Annotated[PathText | None, OffIsNone] = setting(
        "auto",
        Section.REFERENCE,
        "Folder that caches the reference model's completions across runs, or none for no cache. "
        "With auto, it is under $AAPO_CACHE or ~/.cache/aapo.",
    )
    reuse_reference: bool = setting(
        False, Section.REFERENCE, "Use the reference model's completions from the first epoch in every epoch."
    )
    completion_column: str | None = setting(
        None, Section.COLD_START, "Column with the completion that sft trains on. By default, it is found by its name."
    )
    warm_start_steps: int = setting(
        0, Section.COLD_START, "Steps of sft before the run. Their result is its starting model and reference.", ge=0
    )
    warm_start_dataset: DataSource = setting(
        None, Section.COLD_START, "The data for the warm start. By default, it is dataset."
    )
    warm_start_learning_rate: float | None = setting(
        None, Section.COLD_START, "Peak learning rate of the warm start. By default, learning_rate.", gt=0
    )
    hint_column: str | None = setting(
        None,
        Section.COLD_START,
        "Column of worked solutions. A prompt that is too hard gets the first part of its own.",
    )
    hint_weight: float = setting(
        0.0,
        Section.COLD_START,
        "Weight of a supervised loss on the hints' tokens. At 0, they are not trained on.",
        ge=0,
    )
    teacher_model: PathText | None = setting(
        None, Section.COLD_START, "A model to distil from. It scores each sampled token, and needs the same vocabulary."
    )
    teacher_url: str | None = setting(
        None, Section.COLD_START, "URL of a vLLM server that holds teacher_model, which is then not loaded here."
    )
    teacher_weight: float = setting(1.0, Section.COLD_START, "Weight of the teacher's term in the advantage.", gt=0)
    replay_tools: bool = setting(
        True,
        Section.TOOLS,
        "Cache the reference model's rollouts, and run their tool calls or their agent again when they are reused. "
        "If false, they are sampled anew each time.",
    )
    num_iterations: int = setting(1, Section.STEPS, "Times that each batch of completions is trained on.", ge=1)
    steps_per_generation: int = setting(
        1, Section.STEPS, "Mini-batches that a step's batch is split into. Each gets an optimiser update.", ge=1
    )
    max_staleness: int = setting(
        0, Section.STEPS, "Steps by which sampling, tools and rewards run ahead of training.", ge=0, le=64
    )
    stale_ratio_min: float = setting(
        0.5,
        Section.ALGORITHM,
        "With max_staleness, a token is left out if the trainer's probability over the sampler's is below this.",
        ge=0,
        le=1,
    )
    stale_ratio_max: float = setting(
        5.0, Section.ALGORITHM, "With max_staleness, a token is left out if that ratio is above this.", ge=1
    )
    skip_equal_prompts: bool = setting(
        False, Section.ALGORITHM, "Usually skip prompts whose recent groups were all right or all wrong, as GRESO does."
    )
    reuse_successes: bool = setting(
        False, Section.ALGORITHM, "If a group is all wrong, swap in the latest correct completion of the same prompt."
    )
    max_sampling_rounds: int = setting(10, Section.ALGORITHM, "Most rounds of dynamic sampling in a step.", ge=1)
    overlong_buffer: int | None = setting(
        None,
        Section.REWARDS,
        "The overlong penalty grows over this many tokens up to max_completion_length. By default, a fifth of that.",
        ge=1,
    )
    rescale_by_mixed_groups: bool = setting(
        False, Section.ALGORITHM, "Divide the loss by the share of groups whose rewards differ, as GPG does."
    )
    mask_truncated_completions: bool = setting(
        False, Section.ALGORITHM, "Leave completions that were cut off out of the loss."
    )
    importance_weight_cap: float | None = setting(
        None,
        Section.ALGORITHM,
        "Weight each token by the trainer's probability over the sampler's, capped at this value. "
        "By default, tokens are not weighted.",
        ge=1,
    )

    learning_rate: float = setting(1e-6, Section.OPTIMISER, "Peak learning rate of AdamW.", ge=0)
    lr_scheduler_type: SchedulerType = setting(
        "constant", Section.OPTIMISER, "How the learning rate changes after the warm-up. inverse decays as 1/step."
    )
    warmup_ratio: float = setting(
        0.0, Section.OPTIMISER, "Share of the steps over which the learning rate rises from 0.", ge=0, le=1
    )
    min_lr_ratio: float = setting(
        0.0, Section.OPTIMISER, "Share of the peak rate at which the linear and cosine schedules end.", ge=0, le=1
    )
    adam_beta1: float = setting(0.9, Section.OPTIMISER, "AdamW's beta1.", ge=0, lt=1)
    adam_beta2: float = setting(0.999, Section.OPTIMISER, "AdamW's beta2.", ge=0, lt=1)
    adam_epsilon: float = setting(1e-8, Section.OPTIMISER, "AdamW's epsilon.", gt=0)
    weight_decay: float = setting(0.0, Section.OPTIMISER, "Weight decay of matrices. Biases and norms get none.", ge=0)
    max_grad_norm: float = setting(1.0, Section.OPTIMISER, "Clip the gradient to this norm. 0 turns this off.", ge=0)

    micro_batch_tokens: int | None = setting(
        None, Section.MEMORY, "Most tokens in one forward pass of the update. By default, it is chosen to fit.", ge=1
    )
    gradient_checkpointing: bool | Literal["auto"] = setting(
        "auto", Section.MEMORY, "Recompute activations to save memory. With auto, only if the run would not fit."
    )
    offload_optimizer: bool | Literal["auto"] = setting(
        "auto",
        Section.MEMORY,
        "Keep the float32 master weights and AdamW's state in host memory. With auto, only if the run would not fit.",
    )
    full_determinism: bool = setting(
        False,
        Section.MEMORY,
        "On a GPU, sum gradients in a fixed order, so that a run repeats bit for bit. It is slower.",
    )
    device_memory_gb: float | None = setting(
        None, Section.MEMORY, "Gigabytes to plan for on each device. By default, what is free on it.", gt=0
    )
    vllm_gpu_memory_utilization: float | None = setting(
        0.4, Section.MEMORY, "Share of a GPU's memory for vLLM.", gt=0, le=1
    )
    num_processes: int = setting(1, Section.MEMORY, "Processes to start on this host, one for each device.", ge=1)
    fsdp: bool = setting(False, Section.MEMORY, "Shard the weights, gradients and optimiser state over the processes.")
    ddp_timeout: int = setting(3600, Section.MEMORY, "Seconds that a process waits for the others.", ge=1)
    lora_r: int = setting(0, Section.LORA, "Rank of the LoRA adapter. 0 trains all weights, without LoRA.", ge=0)
    lora_alpha: int = setting(32, Section.LORA, "The adapter's output is scaled by lora_alpha / lora_r.", ge=1)
    lora_target_modules: Annotated[list[str], CommaSeparated] = setting(
        ["all-linear"], Section.LORA, "Names of the layers that get an adapter.", min_length=1
    )
    lora_dropout: float = setting(
        0.0, Section.LORA, "Dropout of the adapter's inputs. It applies in the update, never in sampling.", ge=0, lt=1
    )
    lora_bias: Annotated[Literal["none", "all", "lora_only"], _OffIsTheWordNone] = setting(
        "none", Section.LORA, "Which biases to train along with the adapter."
    )
    lora_options: dict[str, Any] = setting(
        {}, Section.LORA, "Further arguments for peft's LoraConfig, such as use_rslora."
    )
    lora_merge: bool = setting(True, Section.LORA, "Write a merged model to final/, besides the adapter in adapter/.")

    save_steps: int = setting(
        50, Section.OUTPUT, "Steps between checkpoints. 0 saves only when the run ends or is stopped.", ge=0
    )
    save_total_limit: int = setting(2, Section.OUTPUT, "Checkpoints to keep. Older ones are deleted.", ge=1)
    allow_changes: bool = setting(
        False, Section.OUTPUT, "Resume even though a reward function, the data or learning_rate has changed."
    )
    rollout_steps: int = setting(
        1, Section.OUTPUT, "Write a step's completions to rollouts/ every this many steps. 0 means never.", ge=0
    )
    report_to: Annotated[list[Tracker], CommaSeparated] = setting(
        [], Section.OUTPUT, "Trackers to send the metrics to: any of tensorboard, wandb and trackio."
    )
    eval_dataset: DataSources = setting(
        [],
        Section.HELD_OUT,
        "Held-out files or benchmarks, or a mapping of names to them. "
        "They are scored before the first step and after the last.",
    )
    eval_steps: int = setting(
        0, Section.HELD_OUT, "Also score the held-out sets every this many steps. 0 turns this off.", ge=0
    )
    eval_limit: int | None = setting(
        None, Section.HELD_OUT, "Score only this many problems of each held-out set.", ge=1
    )
    num_generations_eval: int = setting(1, Section.HELD_OUT, "Completions to sample for each held-out problem.", ge=1)
    eval_temperature: float = setting(
        0.6, Section.HELD_OUT, "Sampling temperature for held-out problems. 0 is greedy decoding.", ge=0
    )
    metric_for_best_model: Annotated[str | None, AfterValidator(_plain_metric_name)] = setting(
        None,
        Section.HELD_OUT,
        "Held-out metric by which the best checkpoint is chosen and kept, such as reward, pass@1, rewards/NAME, "
        "or SET_reward for one set of several.",
    )
    greater_is_better: bool | None = setting(
        None,
        Section.HELD_OUT,
        "Whether a greater value of that metric is better. By default, it is, except for a loss.",
    )
    load_best_model_at_end: bool = setting(
        False,
        Section.HELD_OUT,
        "Write the best checkpoint to final/, and not the last. The metric is reward, unless you set another.",
    )
    push_to_hub: bool = setting(False, Section.OUTPUT, "Upload the trained model to the Hugging Face hub at the end.")
    hub_model_id: str | None = setting(
        None, Section.OUTPUT, "Repository to upload to. By default, it is named after output_dir, under your account."
    )
    hub_private_repo: bool | None = setting(
        None, Section.OUTPUT, "Make a new repository private. By default, the hub's setting for your account decides."
    )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings, with the algorithm's preset filling in the parts that `values` leaves out.

        A model or tokenizer that is given as an object is replaced by a folder, which may mean saving it in aapo's
        cache. For sft, the settings that only sampling uses are dropped.
        """
        if _has_loaded_objects(values):
            from aapo.models.loading.in_memory import replace_loaded_objects

            values = replace_loaded_objects(values)
        algorithm = find_preset(str(values.get("algorithm", "aapo")))
        preset = algorithm.as_settings()
        if algorithm.is_supervised:
            values = cls._without_settings_for_sampling(values)
        if values.get("environment_factory") or values.get("agent"):  # These may bring their problems and their reward.
            values = {"dataset": None, **values, "reward_funcs": values.get("reward_funcs") or []}
        elif values.get("teacher_model") and values.get("reward_funcs") in ([], (), "", "[]"):
            preset |= {"margin": "none", "dynamic_sampling": False}  # Both would only compare equal rewards.
            if values.get("eval_dataset"):
                notice_once("reward_funcs is empty, so eval_dataset is not scored.")
                values = {**values, "eval_dataset": []}
        token_loss = values.get("token_loss", preset["token_loss"])
        if (token_loss == "cispo") != (preset["token_loss"] == "cispo"):
            preset["epsilon_high"] = None  # It is a cap for cispo and a clip range otherwise, so it does not transfer.
        settings = super().from_dict({**preset, **values})
        if is_named(settings.dataset) and isinstance(settings.eval_dataset, dict):
            return settings.replace(eval_dataset=inherit_column_settings(settings.eval_dataset, settings.dataset))
        return settings

    @classmethod
    def _without_settings_for_sampling(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return `values` without the settings that sft does not use, and print a notice of any that the user changed.

        This lets one recipe serve both sft and the RL run that follows it.
        """
        unused = {name: cls.model_fields[name].default for name in ONLY_FOR_SAMPLING} | PRESETS["sft"].as_settings()
        del unused["beta"]
        if names := [name for name, value in values.items() if name in unused and value != unused[name]]:
            notice_once(f"sft samples nothing, so these settings do not apply: {', '.join(names)}.")
        return {name: value for name, value in values.items() if name not in unused}

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Raise `AapoError` for the first conflict between training settings that are each valid alone."""
        check_combinations(self)
        return self

    @property
    def is_supervised(self) -> bool:
        """Whether the algorithm, like sft, trains on the data's completions and samples none."""
        return PRESETS[self.algorithm].is_supervised

    @property
    def stale_ratio_bounds(self) -> tuple[float, float] | None:
        """The range of the trainer's probability over the sampler's outside which a token is left out of the loss.

        It is None if `max_staleness` is 0.
        """
        return (self.stale_ratio_min, self.stale_ratio_max) if self.max_staleness else None

    @property
    def weights_by_dataset(self) -> dict[str, float] | None:
        """`dataset_weights` as a mapping from each dataset's name, or None if it is not set."""
        weights = self.dataset_weights
        return dict(zip(self.dataset, weights, strict=True)) if isinstance(weights, list) else weights

    @property
    def keeps_best(self) -> bool:
        """Whether the run keeps the checkpoint with the best held-out score."""
        return bool(self.metric_for_best_model or self.load_best_model_at_end)

    @property
    def has_own_rewards(self) -> bool:
        """Whether an environment, an agent or a reward that is not built in scores the completions."""
        return super().has_own_rewards or self.has_external_rewards

    @property
    def resolved_algorithm(self) -> Algorithm:
        """The algorithm's preset, with the user's overrides."""
        return self.select(Algorithm, advantage_estimator=PRESETS[self.algorithm].advantage_estimator)

    @property
    def sampling_rounds(self) -> int:
        """The most rounds of `prompts_per_step` prompts that a step may sample."""
        return self.max_sampling_rounds if self.dynamic_sampling else 1

    @property
    def reference_samples(self) -> int:
        """The number of completions that the reference model samples for each prompt, or 0 if the margin needs none."""
        if self.margin in ("none", "pooled"):
            return 0
        return self.num_reference_generations or self.num_generations


class ReferenceSettings(TrainSettings):
    """The settings of `aapo reference`, which takes a training recipe and may sample from a server."""

    vllm_gpu_memory_utilization: float | None = setting(
        None, Section.MEMORY, "Share of a GPU's memory for vLLM. By default, 0.9 of what is free.", gt=0, le=1
    )
