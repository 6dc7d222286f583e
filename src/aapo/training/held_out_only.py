"""Scoring a run's held-out sets with a stored model, as the training loop does, but with no run folder."""

from aapo.config.builders import sampler_config
from aapo.config.training import TrainSettings
from aapo.devices.allocator import releasing_memory
from aapo.devices.selection import choose_device, without_cudnn_attention
from aapo.distributed.ranks import join_ranks
from aapo.planning.plan import make_plan
from aapo.runs.best_step import Summary
from aapo.sampling.factory import agree_on_vllm, open_sampler
from aapo.tools.mcp_servers import closing_mcp_servers
from aapo.training.held_out import Rows, score_held_out
from aapo.user_code.randomness import temporary_seed
from aapo.utils.failures import explain_machine_failures
from aapo.utils.storage import derive_seed


@closing_mcp_servers()
def score_without_training(settings: TrainSettings, step: int) -> list[tuple[Summary, list[Rows]]]:
    """Load the model, sample and score each held-out set, and return each set's summary and its rows by problem.

    `step` loads no checkpoint. It is only the step that the summaries record and that the reward functions see.
    """
    with (
        releasing_memory(),
        explain_machine_failures(),
        without_cudnn_attention(),
        join_ranks(choose_device(settings.device), settings.ddp_timeout) as ranks,
        temporary_seed(derive_seed(settings.seed, "held out", ranks.rank)),
    ):
        plan = ranks.run_on_each(lambda: make_plan(settings.replace(report_to=[]), show=False))
        config = agree_on_vllm(plan.source, sampler_config(plan.settings), ranks)
        sampler = ranks.run_on_each(lambda: open_sampler(plan.source, config, plan.longest_sequence))
        ranks.teardown.callback(sampler.close)
        generator = plan.build_generator(ranks)
        return [score_held_out(plan, name, step, generator, sampler) for name in plan.held_out]
