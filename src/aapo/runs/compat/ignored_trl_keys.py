"""Calls and runs from when `push_to_hub` and `load_best_model_at_end` were keys of TRL's, and not yet settings."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aapo.errors import AapoError
from aapo.utils.paths import user_path
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_recipe

_TRL_DDP_TIMEOUT = 1800
# Release 8e78b62 accepted these of today's settings. It took those on the last two lines for TRL's keys.
_EARLIER_KEYWORDS = """
    adam_beta1 adam_beta2 adam_epsilon algorithm allow_changes allow_code_execution answer_column beta chat_template
    chat_template_kwargs choice_numbering code_memory_mb code_timeout concurrent_tools continue_final_message
    cosine_max_len cosine_max_value_correct cosine_max_value_wrong cosine_min_value_correct cosine_min_value_wrong
    data_dir dataset dataset_config dataset_split ddp_timeout device dtype dynamic_sampling encoding environment_factory
    epsilon epsilon_high eval_dataset eval_limit eval_steps eval_temperature fsdp grade_truncated grader_timeout
    gradient_checkpointing importance_sampling_level importance_weight_cap learning_rate load_in_4bit lora_alpha
    lora_bias lora_dropout lora_merge lora_options lora_r lora_target_modules lr_scheduler_type margin margin_clip
    margin_high margin_low mask_truncated_completions max_completion_length max_grad_norm max_prompt_length
    max_sampling_rounds max_steps max_tool_calling_iterations micro_batch_tokens min_lr_ratio model model_revision
    normaliser num_generations num_generations_eval num_iterations num_processes num_reference_generations
    num_train_epochs output_dir overlong_buffer overlong_factor processing_class prompt_template prompts_per_step
    question_column reader_version reference_cache reference_update_steps replay_tools report_to rescale_by_mixed_groups
    reuse_reference reuse_successes reward_funcs reward_weights rollout_steps sampling_batch_size save_steps
    save_total_limit scale_rewards seed shuffle_dataset skip_equal_prompts steps_per_generation stop system_prompt
    system_prompt_file temperature template_date token_loss tool_timeout tools top_k top_p trust_remote_code use_vllm
    vllm_gpu_memory_utilization warmup_ratio weight_decay
    full_determinism greater_is_better hub_model_id hub_private_repo load_best_model_at_end metric_for_best_model
    push_to_hub vllm_options
"""


def without_unset_keys(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords without `full_determinism`, `push_to_hub` and `vllm_options` where their value is None.

    Earlier releases ignored these keywords of TRL's, so a script may pass None for them.
    """
    once_ignored = ("full_determinism", "push_to_hub", "vllm_options")
    return {name: value for name, value in keywords.items() if value is not None or name not in once_ignored}


def selects_trl_defaults(settings: Mapping[str, Any], folder: str) -> bool:
    """Return whether a call counts as a TRL call, with TRL's defaults, because it turns `load_best_model_at_end` off.

    That keyword was TRL's alone in earlier releases. It still counts as TRL's if the call uses no setting that was
    added later, or if the run in `folder` began as a TRL call.
    """
    if settings.get("load_best_model_at_end", True) not in (False, None):
        return False
    given = {name for name, value in settings.items() if value is not None}
    return given.issubset(_EARLIER_KEYWORDS.split()) or _began_with_trl_defaults(folder)


def began_without_upload(folder: str) -> bool:
    """Return whether the folder holds a run that was not set to upload. Resuming it must not publish it unasked."""
    stored = _stored_settings(folder)
    return bool(stored) and not stored.get("push_to_hub")


def _began_with_trl_defaults(folder: str) -> bool:
    """Return whether the folder holds a run that began as a TRL call, which shows in its having TRL's ddp_timeout."""
    return _stored_settings(folder).get("ddp_timeout") == _TRL_DDP_TIMEOUT


def _stored_settings(folder: str) -> dict[str, Any]:
    """Return the content of a run's config.yaml, or an empty dict if it is unreadable or there is no metrics.jsonl."""
    with suppress(AapoError, OSError, ValueError):  # A bad folder is reported later, by its own check.
        config = user_path(folder) / "config.yaml"
        if config.with_name("metrics.jsonl").is_file():
            return parse_recipe(read_text(config), str(config))
    return {}
