"""Tables of the keys of TRL's and open-r1's recipes that can be translated by a look-up."""

from typing import Any

# A recipe with any of these keys is taken for one of TRL's.
TRL_MARKERS = {"model_name_or_path", "dataset_name", "dataset_id_or_path"}
TRL_MARKERS |= {"per_device_train_batch_size", "gradient_accumulation_steps"}

RENAMED = {
    "model_name_or_path": "model",
    "tokenizer_name_or_path": "processing_class",
    "dataset_name": "dataset",
    "dataset_id_or_path": "dataset",
    "dataset_train_split": "dataset_split",
    "dataset_splits": "dataset_split",
    "dataset_prompt_column": "question_column",
}

# These keys are ignored, unless they name a setting. They steer logging, evaluation or speed, and not what is learnt.
IRRELEVANT_PREFIXES: tuple[str, ...] = ("hub_", "push_to_hub", "log", "wandb_", "trackio_", "dataloader_", "vllm_")
IRRELEVANT_PREFIXES += ("ds3_", "ddp_", "torch_compile", "eval_", "include_", "use_liger", "use_transformers_")
IRRELEVANT = {"attn_implementation", "auto_find_batch_size", "average_tokens_across_devices", "batch_eval_metrics"}
IRRELEVANT |= {"bf16_full_eval", "cache_implementation", "dataset_num_proc", "dataset_streaming", "dataset_test_split"}
IRRELEVANT |= {"debug", "deepspeed", "disable_dropout", "disable_tqdm", "do_eval", "do_predict", "do_train", "env"}
IRRELEVANT |= {"evaluation_strategy", "fp16_full_eval", "fsdp_config"}
IRRELEVANT |= {"gradient_checkpointing_kwargs", "gradient_checkpointing_use_reentrant", "ignore_bias_buffers"}
IRRELEVANT |= {"liger_kernel_config", "local_rank", "num_completions_to_print"}
IRRELEVANT |= {"overwrite_hub_revision", "overwrite_output_dir", "pad_to_multiple_of", "padding_free", "project"}
IRRELEVANT |= {"per_device_eval_batch_size", "preprocessing_num_workers", "remove_unused_columns", "run_name"}
IRRELEVANT |= {"save_on_each_node", "save_only_model", "save_safetensors", "skip_memory_metrics", "tf32"}
IRRELEVANT |= {"torch_empty_cache_steps", "use_cache", "enable_jit_checkpoint", "label_names", "length_column_name"}
IRRELEVANT |= {"prediction_loss_only", "streaming", "transformers_continuous_batching_config"}
IRRELEVANT |= {f"model_init_kwargs.{name}" for name in ("device_map", "low_cpu_mem_usage", "use_kernels")}
# These are for open-r1's remote sandboxes.
IRRELEVANT_PREFIXES += ("e2b_", "morph_", "code_eval_")
IRRELEVANT |= {"code_provider", "ioi_provider", "parallel_code_exec_per_proc"}
# These tune features that are refused when they are on.
IRRELEVANT_PREFIXES += ("ref_model_", "sapo_", "vespo_", "entropy_coef_", "entropy_target")

# These keys are ignored, because aapo uses their names for something else.
DIFFERENT_MEANING = {"benchmarks", "callbacks", "eval_steps"}

# aapo lacks these features, so each key is accepted only with the values that turn its feature off.
ONLY_WHEN_OFF: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(["cast_lm_head_to_fp32", "ignore_data_skip", "sync_ref_model"], (False,)),
    **dict.fromkeys(["delta", "off_policy_mask_threshold", "vllm_structured_outputs_regex"], ()),
    **dict.fromkeys(["data_seed", "neftune_noise_alpha", "test_split_size", "vllm_guided_decoding_regex"], ()),
    **dict.fromkeys(["accelerator_config", "optim_args", "optim_target_modules", "parallelism_config"], ()),
    **dict.fromkeys(["entropy_coef", "label_smoothing_factor", "min_p", "router_aux_loss_coef"], (0,)),
    **dict.fromkeys(["repetition_penalty", "top_entropy_quantile"], (1,)),
    **dict.fromkeys(
        ["restore_callback_states_from_checkpoint", "use_adaptive_entropy", "use_bias_correction_kl"], (False,)
    ),
    "generation_kwargs": ({},),
    "multi_objective_aggregation": ("sum_then_normalize",),
    "resume_from_checkpoint": (False, True),  # The same command resumes anyway.
    "train_sampling_strategy": ("random",),
    "vllm_importance_sampling_correction": (False,),
}
