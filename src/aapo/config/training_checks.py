"""Checks of training settings that are each valid, but may not work together."""

from typing import TYPE_CHECKING

from aapo.data.mixtures import is_named
from aapo.errors import AapoError

if TYPE_CHECKING:
    from aapo.config.training import TrainSettings


def check_combinations(settings: "TrainSettings") -> None:
    """Raise `AapoError` for the first conflict between the settings."""
    _check_algorithm(settings)
    _check_lora_and_sharding(settings)
    _check_task(settings)
    _check_datasets(settings)
    _check_samplers(settings)
    _check_worked_solutions(settings)


def _check_algorithm(settings: "TrainSettings") -> None:
    """Raise if the parts of the algorithm, or the lengths and the batch, do not fit each other."""
    if settings.margin_low > settings.margin_high:
        raise AapoError(f"margin_low ({settings.margin_low}) must not exceed margin_high ({settings.margin_high}).")
    if settings.margin == "paired" and settings.reference_samples != settings.num_generations:
        raise AapoError(
            "The paired margin needs as many reference samples as num_generations. "
            "Set margin to expected, or leave num_reference_generations unset."
        )
    if (settings.overlong_buffer or 0) > settings.max_completion_length:
        raise AapoError("overlong_buffer must not exceed max_completion_length.")
    batch = settings.prompts_per_step * settings.num_generations
    if batch % settings.steps_per_generation:
        raise AapoError(f"steps_per_generation must divide the {batch} completions of a step. Change either.")
    if settings.num_iterations * settings.steps_per_generation > 1 and not settings.resolved_algorithm.has_ratio:
        raise AapoError(
            f"{settings.algorithm} has no ratio to correct a second update on the same batch. "
            "Set num_iterations and steps_per_generation to 1, or token_loss to clipped_ratio."
        )
    if settings.scale_rewards == "mean" and settings.overlong_factor:
        raise AapoError("Dividing by the mean needs rewards that are never negative. Set overlong_factor to 0.")
    least_cosine = min(settings.cosine_min_value_wrong, settings.cosine_max_value_wrong)
    if settings.scale_rewards == "mean" and settings.reward_funcs == ["cosine"] and least_cosine < 0:
        raise AapoError(
            "Dividing by the mean needs rewards that are never negative. "
            f"Add {-least_cosine:g} to each of the four cosine_*_value_* settings."
        )


def _check_lora_and_sharding(settings: "TrainSettings") -> None:
    """Raise if load_in_4bit, LoRA, fsdp and offload_optimizer conflict, or a new adapter would alter the model."""
    if settings.load_in_4bit and not settings.lora_r:
        raise AapoError("4-bit weights cannot be trained. Set lora_r, such as to 16, or turn load_in_4bit off.")
    if settings.load_in_4bit and settings.fsdp:
        raise AapoError("4-bit weights are not sharded. Turn fsdp off: each rank then holds its own copy.")
    if settings.offload_optimizer is True and settings.fsdp:
        raise AapoError("fsdp shards the optimiser's state, and does not offload it. Turn one of the two off.")
    if settings.lora_options.get("init_lora_weights", True) not in (True, "gaussian"):
        raise AapoError(
            "A new adapter must begin by changing nothing, as the base is the reference. "
            "Leave init_lora_weights out, or make the adapter yourself and give it as the model."
        )


def _check_task(settings: "TrainSettings") -> None:
    """Raise if the run has no reward, no source of problems, or neither a dataset nor max_steps to end it."""
    if not (settings.reward_funcs or settings.brings_own_task or settings.teacher_model or settings.is_supervised):
        raise AapoError("reward_funcs is empty. Name at least one, such as accuracy.")
    if settings.dataset is None and settings.brings_own_task and not settings.max_steps:
        raise AapoError("With no dataset, the problems never run out. Set max_steps.")
    if settings.dataset is None and not settings.brings_own_task:
        raise AapoError("dataset is not set. Give --dataset, or a recipe that sets it.")


def _check_datasets(settings: "TrainSettings") -> None:
    """Raise if dataset_weights does not match the datasets, or the best checkpoint is kept without eval_dataset."""
    if settings.keeps_best and not settings.eval_dataset:
        raise AapoError("The best checkpoint is chosen by a held-out score. Set eval_dataset, and eval_steps.")
    if is_named(settings.dataset) and not settings.dataset:
        raise AapoError("dataset is an empty mapping. Name at least one dataset in it.")
    weights = settings.dataset_weights
    if weights is None:
        return
    if not is_named(settings.dataset):
        raise AapoError("dataset_weights needs named datasets. Write dataset as {first: a.jsonl, second: b.jsonl}.")
    if len(weights) != len(settings.dataset) or (
        isinstance(weights, dict) and weights.keys() != settings.dataset.keys()
    ):
        raise AapoError(f"dataset_weights is {weights}. Give one weight for each of {', '.join(settings.dataset)}.")
    if not any(weights.values() if isinstance(weights, dict) else weights):
        raise AapoError("Every weight in dataset_weights is 0. Give some dataset a share.")


def _check_samplers(settings: "TrainSettings") -> None:
    """Raise if the samplers or a served teacher cannot do what the other settings ask of them."""
    if settings.max_staleness and settings.use_vllm is True and not settings.samples_remotely:
        raise AapoError(
            "vLLM in the trainer's process cannot sample during an update, as max_staleness needs. "
            "Give it a GPU of its own with num_samplers or server_url, or turn use_vllm off."
        )
    if settings.reference_server_url and settings.reference_update_steps:
        raise AapoError("The reference's server never gets new weights. Unset it, or reference_update_steps.")
    if settings.load_in_4bit and settings.server_url:
        raise AapoError("A server cannot hold the trainer's 4-bit weights. Use num_samplers, or unset load_in_4bit.")
    if settings.teacher_url and not settings.teacher_model:
        raise AapoError("teacher_url needs teacher_model too, whose tokenizer is compared with the policy's.")
    if settings.teacher_url and settings.temperature != 1:
        raise AapoError("A teacher on a server scores only at a temperature of 1. Set that, or unset teacher_url.")
    if settings.devices_per_sampler > 1 and not settings.use_vllm:
        raise AapoError("Only vLLM can split a model over several devices. Turn use_vllm on.")


def _check_worked_solutions(settings: "TrainSettings") -> None:
    """Raise if supervised training, a warm start or hints cannot do what the other settings ask of them."""
    if (
        (settings.is_supervised or settings.warm_start_steps)
        and settings.dataset is None
        and settings.warm_start_dataset is None
    ):
        raise AapoError("Supervised training needs completions. Set dataset, or for a warm start warm_start_dataset.")
    if settings.warm_start_steps and (settings.samples_remotely or settings.launcher != "local"):
        raise AapoError(
            "Samplers and clusters are started before a warm start could give them its model. "
            "Train with --algorithm sft first, and then name that run as the model."
        )
    if settings.hint_column and not settings.reward_funcs and settings.teacher_model:
        raise AapoError("Hints grow and shrink with the rewards, and there are none. Set reward_funcs.")
    if settings.hint_column and (settings.tools or settings.brings_own_task):
        raise AapoError("A hint is the beginning of a single turn. Unset hint_column, or the tools or the agent.")
