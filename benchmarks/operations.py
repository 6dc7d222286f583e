"""What a GPU pays for: operations, attention calls, waits and cache. Counted on the tests' stand-in accelerator."""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import torch
from support.simulated import DEVICE, Tally
from tabulate import tabulate
from transformers import AutoModelForCausalLM
from workloads import every_sample

from aapo.algorithms.advantages import group_advantages
from aapo.algorithms.estimators import Advantages
from aapo.algorithms.skipping import Streaks
from aapo.config import builders
from aapo.config.builders import tuning_config
from aapo.config.recipes import merge_recipe
from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.planning.plan import Plan, make_plan
from aapo.policy.policy import ReplicatedPolicy
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import TrainingExample
from aapo.sampling.native.kv_cache import KVCache
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.types import SamplingParams, SamplingRequest, sample
from aapo.training.examples import training_examples
from aapo.training.loss import UpdateConfig
from aapo.training.micro_batches import pack_micro_batches
from aapo.training.optimiser import AdamConfig, Optimiser
from aapo.training.out_of_memory import MemoryFallback
from aapo.training.update import Updater

STEPS = 16
LIMIT = 32_768
TOKENS = 2048  # of a micro-batch


def per_step(generate: Callable[[int], object]) -> dict[str, str]:
    """From the difference of two lengths, so that reading the prompts is left out."""
    with Tally() as short:
        generate(1 + STEPS)
    with Tally() as long:
        generate(1 + 2 * STEPS)
    operations, waits = (getattr(long, name).total() - getattr(short, name).total() for name in ("operations", "waits"))
    return {"Operations a decoding step": f"{operations / STEPS:,.0f}", "Waits a decoding step": f"{waits / STEPS:.2f}"}


def count_ours(plan: Plan, without: str) -> tuple[dict[str, str], list[TrainingExample]]:
    settings, prompts = plan.settings, [plan.order.prompt_at(position).prompt_ids for position in range(8)]
    with patch.dict(os.environ, AAPO_WITHOUT=f"graphs,{without}"):  # a replay would hide the operations in it
        policy = ReplicatedPolicy(plan.source, tuning_config(settings), Ranks())
        sampler = NativeSampler(policy.skeleton)
        sampler.load(policy.weights().items())

    def draw(prompts: list[list[int]], tokens: int, options: SamplingParams) -> Any:
        return sample(
            sampler,
            [SamplingRequest(ids, range(8 * at, 8 * at + 8), tokens) for at, ids in enumerate(prompts)],
            options,
        )

    counts = per_step(lambda tokens: draw(prompts[:1], tokens, SamplingParams(1.0, 1.0, 0, ())))
    with patch.object(KVCache, "grow", autospec=True, side_effect=KVCache.grow) as grow:
        # The first line of an answer, so that the count takes little time.
        line_ends = (
            *plan.source.end_ids,
            *plan.source.tokenizer("\n")["input_ids"],
            *plan.source.tokenizer(".")["input_ids"],
        )
        drawn = sum(
            len(one.ids) for group in draw(prompts, LIMIT, SamplingParams(1.0, 1.0, 0, line_ends)) for one in group
        )
    cache = grow.call_args.args[0]
    counts[f"Cache for 64 rows with a limit of {LIMIT:,} (tokens)"] = (
        f"{cache.num_blocks * cache.block_size:,} for {drawn:,} drawn"
    )

    collector = plan.build_collector(Ranks())
    config = settings.select(UpdateConfig, algorithm=settings.resolved_algorithm)
    batch = collector.sample_policy(sampler, 0, Streaks(), plan.trainer_state(1), Stopwatch())
    margins = torch.full_like(batch.rewards_PG, 0.1)  # With these, every rollout has a gradient.
    examples = training_examples(
        batch, Advantages(group_advantages(batch.rewards_PG), margins, batch.lengths_PG), config
    )
    optimiser = Optimiser(policy, settings.select(AdamConfig))
    updater = Updater(config, policy, optimiser, collector.reference, MemoryFallback(TOKENS, {}))
    with Tally() as tally:
        updater.update(examples)
    assert len(examples) == 64 and len(pack_micro_batches(examples, TOKENS)) == 1
    return counts | of_update(tally), examples


def count_plain(plan: Plan, examples: list[TrainingExample]) -> dict[str, str]:
    model = AutoModelForCausalLM.from_pretrained(plan.source.folder, dtype=torch.bfloat16).to(DEVICE)
    prompts = torch.tensor([examples[0].prompt_ids] * 8).to(DEVICE)
    options = {"eos_token_id": None, "do_sample": True, "top_k": 0, "attention_mask": torch.ones_like(prompts)}
    counts = per_step(lambda tokens: model.generate(prompts, max_new_tokens=tokens, **options))
    sequences = [torch.tensor([*one.prompt_ids, *one.completion_ids]) for one in examples]
    tokens = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True).to(DEVICE)
    with Tally() as tally:
        model(tokens, labels=tokens, use_cache=False).loss.backward()
    return counts | of_update(tally)


def of_update(tally: Tally) -> dict[str, str]:
    return {
        "Attention calls in an update of 8 x 8": f"{tally.attention_calls:,}",
        "Operations in that update": f"{tally.operations.total():,}",
    }


if __name__ == "__main__":
    changes = {"dtype": "bfloat16", "algorithm": "gpg", "reward_funcs": [every_sample], "eval_dataset": []}
    with tempfile.TemporaryDirectory() as scratch, patch.object(builders, "choose_device", return_value=DEVICE):
        recipe = merge_recipe("quickstart", {**changes, "max_completion_length": 12, "output_dir": scratch})
        plan = make_plan(TrainSettings.from_dict(recipe), show=False)
        columns = {}
        columns["aapo"], examples = count_ours(plan, without="")
        columns["aapo without flash attention"], _ = count_ours(plan, without="flash-attention,paged-attention")
        columns["transformers"] = count_plain(plan, examples)
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in columns["aapo"]]
    print(tabulate(rows, ["", *columns], "github", disable_numparse=True))
