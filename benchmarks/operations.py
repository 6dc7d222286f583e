"""Count what costs time and memory on a GPU: operations, attention calls, waits for the device, and the KV cache.

This needs no GPU, because it runs on the tests' simulated accelerator.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import torch
from support.simulated import DEVICE, Tally
from tabulate import tabulate
from transformers import AutoModelForCausalLM
from workloads import dense_reward

from aapo.algorithms.advantages import group_advantages
from aapo.algorithms.estimators import Advantages
from aapo.algorithms.skipping import Streaks
from aapo.config import builders
from aapo.config.builders import policy_config
from aapo.config.recipes import merge_recipe
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.planning.plan import Plan, make_plan
from aapo.policy.policy import ReplicatedPolicy
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import TrainingExample
from aapo.sampling.native.kv_cache import KVCache
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, sample
from aapo.training.examples import training_examples
from aapo.training.loss import UpdateConfig
from aapo.training.micro_batches import pack_micro_batches
from aapo.training.optimiser import AdamConfig, Optimiser
from aapo.training.out_of_memory import MemoryFallback
from aapo.training.update import Updater

DECODING_STEPS = 16
MAX_TOKENS = 32_768
MICRO_BATCH_TOKENS = 2048


def count_per_decoding_step(generate: Callable[[int], object]) -> dict[str, str]:
    """Count one decoding step's operations and waits. Taking the difference of two lengths leaves out the prefill."""
    with Tally() as short:
        generate(1 + DECODING_STEPS)
    with Tally() as long:
        generate(1 + 2 * DECODING_STEPS)
    operations = long.operations.total() - short.operations.total()
    waits = long.waits.total() - short.waits.total()
    return {
        "Operations a decoding step": f"{operations / DECODING_STEPS:,.0f}",
        "Waits a decoding step": f"{waits / DECODING_STEPS:.2f}",
    }


def count_aapo(plan: Plan, without: str) -> tuple[dict[str, str], list[TrainingExample]]:
    """Count aapo's sampling and update, with the fast paths in `without` turned off. Also return the examples."""
    settings = plan.settings
    prompts = [plan.order.prompt_at(position).prompt_ids for position in range(8)]
    with patch.dict(os.environ, AAPO_WITHOUT=f"graphs,{without}"):  # Replaying a graph would hide its operations.
        policy = ReplicatedPolicy(plan.source, policy_config(settings), Ranks())
        sampler = NativeSampler(policy.skeleton)
        sampler.load(policy.weights().items())

    def sample_groups(prompts: list[list[int]], tokens: int, params: SamplingParams) -> list[list[Completion]]:
        requests = [SamplingRequest(ids, range(8 * index, 8 * index + 8), tokens) for index, ids in enumerate(prompts)]
        return sample(sampler, requests, params)

    counts = count_per_decoding_step(lambda tokens: sample_groups(prompts[:1], tokens, SamplingParams(1.0, 1.0, 0, ())))
    with patch.object(KVCache, "grow", autospec=True, side_effect=KVCache.grow) as grow:
        # Each completion stops after its first line or sentence, so that this takes little time.
        line_ends = (
            *plan.source.end_ids,
            *plan.source.tokenizer("\n")["input_ids"],
            *plan.source.tokenizer(".")["input_ids"],
        )
        groups = sample_groups(prompts, MAX_TOKENS, SamplingParams(1.0, 1.0, 0, line_ends))
    sampled_tokens = sum(len(completion.ids) for group in groups for completion in group)
    cache = grow.call_args.args[0]
    counts[f"Cache for 64 rows with a limit of {MAX_TOKENS:,} (tokens)"] = (
        f"{cache.num_blocks * cache.block_size:,} for {sampled_tokens:,} drawn"
    )

    collector = plan.build_collector(Ranks())
    config = settings.select(UpdateConfig, algorithm=settings.resolved_algorithm)
    batch = collector.sample_policy(sampler, 0, Streaks(), plan.trainer_state(0), Stopwatch()).wait()
    margins = torch.full_like(batch.rewards_PG, 0.1)  # With these, every rollout has a gradient.
    advantages = Advantages(group_advantages(batch.rewards_PG), margins, batch.lengths_PG)
    examples = training_examples(batch, advantages, config)
    optimiser = Optimiser(policy, settings.select(AdamConfig))
    updater = Updater(config, policy, optimiser, collector.reference, MemoryFallback(MICRO_BATCH_TOKENS, {}))
    with Tally() as tally:
        updater.update(examples)
    assert len(examples) == 64 and len(pack_micro_batches(examples, MICRO_BATCH_TOKENS)) == 1
    return counts | update_counts(tally), examples


def count_transformers(plan: Plan, examples: list[TrainingExample]) -> dict[str, str]:
    """Count transformers' `generate`, and one forward and backward pass over the examples as a padded batch."""
    model = AutoModelForCausalLM.from_pretrained(plan.source.folder, dtype=torch.bfloat16).to(DEVICE)
    prompts = torch.tensor([examples[0].prompt_ids] * 8).to(DEVICE)
    options = {"eos_token_id": None, "do_sample": True, "top_k": 0, "attention_mask": torch.ones_like(prompts)}
    counts = count_per_decoding_step(lambda tokens: model.generate(prompts, max_new_tokens=tokens, **options))
    sequences = [torch.tensor([*example.prompt_ids, *example.completion_ids]) for example in examples]
    tokens = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True).to(DEVICE)
    with Tally() as tally:
        model(tokens, labels=tokens, use_cache=False).loss.backward()
    return counts | update_counts(tally)


def update_counts(tally: Tally) -> dict[str, str]:
    """Return the table's cells for the operations of an update."""
    return {
        "Attention calls in an update of 8 x 8": f"{tally.attention_calls:,}",
        "Operations in that update": f"{tally.operations.total():,}",
    }


if __name__ == "__main__":
    changes = {"dtype": "bfloat16", "algorithm": "gpg", "reward_funcs": [dense_reward], "eval_dataset": []}
    with tempfile.TemporaryDirectory() as scratch, patch.object(builders, "choose_device", return_value=DEVICE):
        recipe = merge_recipe("quickstart", {**changes, "max_completion_length": 12, "output_dir": scratch})
        plan = make_plan(TrainSettings.from_dict(recipe), show=False)
        columns = {}
        columns["aapo"], examples = count_aapo(plan, without="")
        columns["aapo without flash attention"], _ = count_aapo(plan, without="flash-attention,paged-attention")
        columns["transformers"] = count_transformers(plan, examples)
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in columns["aapo"]]
    print(tabulate(rows, ["", *columns], "github", disable_numparse=True))
