"""Loading a run's training and held-out problems, checking them, and putting them in order."""

import math

from aapo.config.reading import build_reader_options
from aapo.config.training import TrainSettings
from aapo.data.benchmarks import load_benchmark, name_sources
from aapo.data.loading import load_problems, location_from_options
from aapo.data.problems import ProblemSet, describe_rows
from aapo.errors import AapoError
from aapo.grading.grader import Grader
from aapo.grading.programs import CodeConfig
from aapo.planning.row_checks import DrawnRowCheck, OverlapCheck
from aapo.prompts.codec import PromptCodec
from aapo.rewards import gym
from aapo.rewards.scorer import Scorer
from aapo.rollouts.order import DataOrder, LazyOrder, Order
from aapo.tools.toolbox import Toolbox
from aapo.utils.console import notice

_ONE_BLANK_PROMPT = [{"prompt": ""}]  # This is the dataset of an environment that brings its own problems.


def load_problem_sets(
    settings: TrainSettings, scorer: Scorer, toolbox: Toolbox | None
) -> tuple[ProblemSet, dict[str, ProblemSet]]:
    """Load the training set and the held-out sets, and check that they hold what the rewards and the tools need."""
    needs_answer = scorer.needs_answer
    if settings.dataset is None and needs_answer:
        raise AapoError(
            "With no dataset there is no gold answer. Give the environment get_reward, or set reward_funcs."
        )
    options = build_reader_options(settings)
    most_prompts = None
    if settings.max_steps:
        most_prompts = settings.max_steps * settings.prompts_per_step * settings.sampling_rounds
    location = location_from_options(_ONE_BLANK_PROMPT if settings.dataset is None else settings.dataset, options)
    data = load_problems(location, options, needs_answer=needs_answer, wanted_rows=most_prompts, defer_large_set=True)
    held_out = {
        name: load_benchmark(
            source, options, settings.data_dir, settings.eval_limit, needs_answer=needs_answer, is_held_out=True
        )
        for name, source in name_sources(settings.eval_dataset).items()
    }
    scorer.prepare_for(data.problems, held_out, has_environments=bool(settings.environment_factory))
    for problem_set in (data, *held_out.values()):
        if scorer.needs_answer:
            gym.check_code_permission(problem_set, settings.select(CodeConfig))
        if toolbox:
            toolbox.check_rows(problem_set)
    return data, held_out


def prepare_data_order(
    settings: TrainSettings,
    data: ProblemSet,
    held_out: dict[str, ProblemSet],
    codec: PromptCodec,
    context: int | None,
    scorer: Scorer,
    toolbox: Toolbox | None,
) -> Order:
    """Remove overlong prompts from the sets, warn of doubtful rows, and return the order in which prompts are drawn.

    `context` is the model's context length. The rows of a large set get the same checks later, as they are drawn.
    """
    longest_prompt = _drop_overlong_prompts(settings, [data, *held_out.values()], codec, context)
    if scorer.needs_answer and not gym.is_from_gym(data.problems[0]):
        _announce_unparsable_golds(data, Grader(settings.grader_timeout))
    check_overlap = OverlapCheck(held_out if settings.needs_question else {})
    check_overlap(data.problems)
    if not data.deferred_rows:
        return DataOrder(data.problems, codec, settings.seed, settings.shuffle_dataset and not data.is_endless)
    data.longest_prompt = longest_prompt  # A row that has not been checked yet may be this long.
    check_rows = DrawnRowCheck(data, codec, longest_prompt, toolbox, check_overlap)
    return LazyOrder(len(data.deferred_rows.rows), check_rows, codec, settings.seed, settings.shuffle_dataset)


def _drop_overlong_prompts(
    settings: TrainSettings, problem_sets: list[ProblemSet], codec: PromptCodec, context: int | None
) -> int:
    """Leave out the prompts that exceed max_prompt_length or leave no room for a completion, and return that limit."""
    room = (context or math.inf) - settings.max_completion_length
    if room < 1:
        raise AapoError(
            f"max_completion_length ({settings.max_completion_length}) leaves no room for a prompt in the "
            f"model's context of {context} tokens. Lower it."
        )
    advice = "raise max_prompt_length" if settings.max_prompt_length <= room else "lower max_completion_length"
    limit = int(min(settings.max_prompt_length, room))
    for problem_set in problem_sets:
        codec.drop_overlong(problem_set, limit, advice)
        problem_set.report()
    return limit


def _announce_unparsable_golds(data: ProblemSet, grader: Grader) -> None:
    """Tell the user which rows have a gold answer that the grader can compare only as text."""
    unparsable = grader.find_unparsable_golds(problem.answer for problem in data.problems)
    if rows := [problem.number for problem in data.problems if problem.answer in unparsable]:
        notice(
            f"{data.origin}: in {describe_rows(rows)} the answer cannot be parsed as maths, "
            "so only the very same text is correct."
        )
