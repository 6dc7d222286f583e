"""Loading a run's training and held-out problems, checking them, and putting them in order."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from aapo.agents.agent import Agent
from aapo.config.reading import build_reader_options, training_reader_options
from aapo.config.training import TrainSettings
from aapo.data.benchmarks import load_benchmark, name_sources
from aapo.data.loading import check_has_solutions, load_problems, location_from_options
from aapo.data.mixtures import Mixture, is_named, name_problems, source_and_own_settings, with_own_options
from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.errors import AapoError, did_you_mean
from aapo.grading.grader import Grader
from aapo.grading.programs import CodeConfig
from aapo.planning.row_checks import DrawnRowCheck, OverlapCheck
from aapo.prompts.codec import PromptCodec
from aapo.rewards import gym
from aapo.rewards.scorer import Scorer
from aapo.rollouts.demonstrations import check_demonstration
from aapo.rollouts.order import DataOrder, LazyOrder, MixtureOrder, Order
from aapo.tools.toolbox import Toolbox
from aapo.utils.console import notice, with_progress
from aapo.utils.storage import derive_seed

_ONE_BLANK_PROMPT = [{"prompt": ""}]  # This is the dataset of an environment or an agent that brings its own problems.


def load_problem_sets(
    settings: TrainSettings, scorer: Scorer, task: Toolbox | Agent | None
) -> tuple[Mixture, dict[str, ProblemSet]]:
    """Load the training sets and the held-out sets, and check that they hold what the rewards and `task` need.

    This also prepares `scorer` for their problems. `task` is the run's tools or its agent, if it has either.
    """
    if settings.dataset is None and scorer.needs_answer:
        raise AapoError(
            "With no dataset there is no gold answer. Give the environment get_reward, or set reward_funcs."
        )
    sources = settings.dataset if is_named(settings.dataset) else {"": settings.dataset}
    held_out_sources = name_sources(settings.eval_dataset)
    _check_reward_datasets(settings, [*sources, *held_out_sources])
    sets = {name: _load_training_set(name, source, settings, scorer) for name, source in sources.items()}
    held_out = {name: _load_held_out_set(name, source, settings, scorer) for name, source in held_out_sources.items()}
    for name, problem_set in [*sets.items(), *held_out.items()]:
        if not problem_set.problems:
            problem_set.report()  # This raises an error that says why.
        if scorer.needs_answer_in(name):
            gym.check_code_permission(problem_set, settings.select(CodeConfig))
    data = Mixture(sets, settings.weights_by_dataset)
    if settings.hint_column:
        check_has_solutions(data.problems, settings.hint_column)
    scored = [] if settings.is_supervised else data.problems
    scorer.prepare_for(scored, held_out, has_environments=bool(settings.environment_factory))
    if task:
        for problem_set in (*sets.values(), *held_out.values()):
            task.check_rows(problem_set)
    return data, held_out


def prepare_data_order(
    settings: TrainSettings,
    data: Mixture,
    held_out: dict[str, ProblemSet],
    codec: PromptCodec,
    context: int | None,
    scorer: Scorer,
    toolbox: Toolbox | None,
) -> Order:
    """Remove unusable problems from the sets in place, and return the order in which training prompts are drawn.

    A problem is unusable if its prompt is too long or, for sft, its completion cannot be trained on. The user is also
    told of gold answers that cannot be parsed and of overlap with a held-out set. The rows of a large set are checked
    later, as they are drawn. `context` is the model's context length.
    """
    longest_prompt = _drop_overlong_prompts(settings, [*data.sets.values(), *held_out.values()], codec, context)
    check_overlap = OverlapCheck(held_out if settings.needs_question else {})
    check_solution = None
    if settings.is_supervised:
        check_solution = partial(check_demonstration, codec, settings.max_completion_length)
    orders: dict[str, Order] = {}
    for name, one in data.sets.items():
        if check_solution:
            _leave_out_failures(one, check_solution)
        elif scorer.needs_answer_in(name) and not gym.is_from_gym(one.problems[0]):
            _announce_unparsable_golds(one, Grader(settings.grader_timeout))
        check_overlap(one.problems)
        seed = derive_seed(settings.seed, name) if name else settings.seed
        if one.deferred_rows or settings.agent:
            one.longest_prompt = longest_prompt  # An unchecked row, or what an agent asks, may be this long.
        if one.deferred_rows:
            check_rows = DrawnRowCheck(one, codec, longest_prompt, toolbox, check_overlap, check_solution)
            orders[name] = LazyOrder(len(one.deferred_rows.rows), check_rows, codec, seed, settings.shuffle_dataset)
        else:
            orders[name] = DataOrder(one.problems, codec, seed, settings.shuffle_dataset and not one.is_endless)
    return MixtureOrder(orders, data.shares) if data.is_named else orders[""]


def _check_reward_datasets(settings: TrainSettings, names: list[str]) -> None:
    """Raise if reward_datasets lists a name that is neither a training set's nor a held-out set's."""
    known = [name for name in names if name]
    for listed in settings.reward_datasets.values():
        for name in set(listed) - set(known):
            hint = did_you_mean(name, known) or " Name the datasets, as in {first: a.jsonl, second: b.jsonl}."
            raise AapoError(f"reward_datasets lists '{name}', which is not the name of a dataset.{hint}")


def _load_training_set(name: str, source: object, settings: TrainSettings, scorer: Scorer) -> ProblemSet:
    """Load one training set. Its name is empty unless it is part of a mixture."""
    source, own_options = source_and_own_settings(_ONE_BLANK_PROMPT if source is None else source)
    options = with_own_options(training_reader_options(settings), own_options)
    most_prompts = None
    if settings.max_steps:
        most_prompts = settings.max_steps * settings.prompts_per_step * settings.sampling_rounds
    with _naming_errors(name, scorer):
        data = load_problems(
            location_from_options(source, options),
            options,
            needs_answer=scorer.needs_answer_in(name) and not settings.is_supervised,
            wanted_rows=most_prompts,
            defer_large_set=True,
        )
    if name:
        name_problems(data, name)
    return data


def _load_held_out_set(name: str, source: object, settings: TrainSettings, scorer: Scorer) -> ProblemSet:
    """Load one held-out set, up to `eval_limit`. `scorer` decides whether it needs gold answers."""
    options, needs_answer = build_reader_options(settings), scorer.needs_answer_in(name)
    with _naming_errors(name if is_named(settings.eval_dataset) else "", scorer):
        data = load_benchmark(
            source, options, settings.data_dir, settings.eval_limit, needs_answer=needs_answer, is_held_out=True
        )
    if is_named(settings.dataset) or is_named(settings.eval_dataset) or settings.reward_datasets:
        name_problems(data, name)
    return data


@contextmanager
def _naming_errors(name: str, scorer: Scorer) -> Iterator[None]:
    """Put the dataset's name before any `AapoError` that is raised inside the block, unless the name is empty.

    If the error is about answers that `scorer` needs there, advice on `reward_datasets` is added too.
    """
    try:
        yield
    except AapoError as error:
        if not name:
            raise
        is_about_golds = scorer.needs_answer_in(name) and "answer" in str(error)
        hint = (
            " If it has no gold answers, limit the rewards that need them with reward_datasets."
            if is_about_golds
            else ""
        )
        raise AapoError(f"In the dataset '{name}': {error}{hint}") from None


def _drop_overlong_prompts(
    settings: TrainSettings, problem_sets: list[ProblemSet], codec: PromptCodec, context: int | None
) -> int:
    """Remove the problems whose prompts are too long from each set, and return the most tokens that a prompt may have.

    That is max_prompt_length, or less if the model's context must leave room for a completion. Raise if it leaves none
    for a prompt, or if a set becomes empty.
    """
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


def _leave_out_failures(data: ProblemSet, check: Callable[[Problem], None]) -> None:
    """Remove from `data` each problem for which `check` raises `AapoError`, with a notice. Raise if none is left."""
    checked = ProblemSet(data.origin)
    for problem in with_progress(data.problems, f"Tokenising the completions of {data.origin}", len(data.problems)):
        try:
            check(problem)
            checked.problems.append(problem)
        except AapoError as error:
            checked.leave_out(problem.number, str(error).removesuffix("."))
    checked.report()
    data.problems, data.left_out = checked.problems, data.left_out | checked.left_out


def _announce_unparsable_golds(data: ProblemSet, grader: Grader) -> None:
    """Tell the user which rows have a gold answer that the grader can compare only as text."""
    unparsable = grader.find_unparsable_golds(problem.answer for problem in data.problems)
    if rows := [problem.number for problem in data.problems if problem.answer in unparsable]:
        notice(
            f"{data.origin}: in {describe_rows(rows)} the answer cannot be parsed as maths, "
            "so only the very same text is correct."
        )
