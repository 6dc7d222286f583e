"""What the user is told about a run before it starts."""

from collections.abc import Sequence
from itertools import compress

from aapo.agents.agent import Agent
from aapo.config.training import TrainSettings
from aapo.data.mixtures import Mixture
from aapo.data.problems import Problem, ProblemSet
from aapo.prompts.codec import PromptCodec
from aapo.prompts.solutions import encode_demonstrations, longest_hint
from aapo.tools.episode_manager import EpisodeManager
from aapo.utils.console import notice, pluralise, warn

_SHOWN_CHARACTERS = 1500  # A long prompt is shown as this many characters from each end.
_CHECKED_HINTS = 100


def announce_settings(
    settings: TrainSettings, data: Mixture, codec: PromptCodec, episode_manager: EpisodeManager | None
) -> None:
    """Point out consequences of the settings that the user may not expect."""
    if episode_manager and episode_manager.describes_tools_in_prompt:
        notice(
            "The chat template has no place for tools, so the prompt describes them, and calls go in <tool_call> tags."
        )
    if not settings.warm_start_steps and (settings.warm_start_dataset is not None or settings.warm_start_learning_rate):
        warn("there is no warm start, because warm_start_steps is 0.")
    if settings.hint_weight and not settings.hint_column:
        warn("hint_weight has no effect, because hint_column is not set.")
    if settings.hint_column:
        _warn_of_long_hints(data.problems[:_CHECKED_HINTS], codec, settings.max_completion_length)
    if settings.teacher_weight != 1 and not settings.teacher_model:
        warn("teacher_weight has no effect, because teacher_model is not set.")
    has_several_updates = settings.num_iterations * settings.steps_per_generation > 1
    if has_several_updates and settings.lora_dropout and settings.importance_sampling_level == "sequence":
        warn("lora_dropout adds noise to the ratios, which a narrow clip then acts on. Set it to 0.")


def announce_agent(data: Mixture, agent: Agent) -> None:
    """Print which columns of each training set the agent gets. What it will ask the model is not known yet."""
    for problem_set in data.sets.values():
        row = problem_set.problems[0].row
        columns = [str(name) for name in row if name in agent.columns_read(row)]
        notice(f"{problem_set.origin}: the agent '{agent.name}' gets {', '.join(columns) or 'no column'}.")


def announce_data(settings: TrainSettings, data: Mixture, held_out: dict[str, ProblemSet], codec: PromptCodec) -> None:
    """Print each set's columns, a mixture's shares, and each training set's first prompt with its answer."""
    for problem_set in (*data.sets.values(), *held_out.values()):
        if columns := problem_set.describe_columns():
            notice(f"{problem_set.origin}: {columns}.")
    if data.is_named:
        notice(f"Shares of the prompts: {', '.join(f'{name} {share:.0%}' for name, share in data.shares.items())}.")
    for name, problem_set in data.sets.items():
        first = problem_set.problems[0]
        prompt, target = _shortened(codec.render(first.prompt)), _shortened(describe_target(settings, codec, first))
        notice(f"{first_prompt_heading(name, first)}\n{prompt}{target}")


def _warn_of_long_hints(problems: Sequence[Problem], codec: PromptCodec, max_completion_length: int) -> None:
    """Warn if the longest hint of any of these problems would leave no room for the rest of its completion."""
    lengths = [len(longest_hint(codec, problem)) for problem in problems]
    if count := sum(length >= max_completion_length for length in lengths):
        warn(
            f"in {count} of the first {pluralise(len(problems), 'row')}, the longest hint leaves no room for the "
            f"answer, and will be cut. Raise max_completion_length above {max(lengths)}."
        )


def first_prompt_heading(dataset: str, first: Problem) -> str:
    """Return a heading such as "First prompt of maths (row 1):". `dataset` is the set's name, which may be empty."""
    return f"First prompt of {dataset} (row {first.number}):" if dataset else f"First prompt (row {first.number}):"


def describe_target(settings: TrainSettings, codec: PromptCodec, problem: Problem) -> str:
    """Return the lines to show after a problem's prompt, each beginning with a newline.

    For sft, they give the text that is trained on. Otherwise, they give the gold answer and the longest hint, where the
    problem has them.
    """
    if settings.is_supervised:
        sequences = encode_demonstrations(codec, problem)
        trained = [token for one in sequences for token in compress(one.completion_ids, one.mask)]
        return f"\nTrained on: {codec.tokenizer.decode(trained)!r}"
    gold = f"\nGold: {problem.answer}" if problem.answer else ""
    return f"{gold}\nLongest hint: {codec.decode(longest_hint(codec, problem))!r}" if problem.solution else gold


def _shortened(text: str) -> str:
    """Return the text, with its middle replaced by "[...]" if it is too long to show."""
    if len(text) <= 2 * _SHOWN_CHARACTERS:
        return text
    return f"{text[:_SHOWN_CHARACTERS]} [...] {text[-_SHOWN_CHARACTERS:]}"
