"""Loading an evaluation's tools and rewards, whether the user named them or they are taken from a run.

A run's held-out sets are scored exactly as the run scored them, or not at all. A benchmark that the user names can do
without the run's code, so whatever cannot be used there is left out with a warning.
"""

from collections.abc import Collection
from dataclasses import dataclass

from aapo.agents.agent import Agent
from aapo.config.builders import load_agent, load_toolbox
from aapo.config.evaluation import EvalSettings
from aapo.errors import AapoError
from aapo.evaluation.rewards import Rewards
from aapo.runs.fingerprints import describe_reward_changes
from aapo.tools.toolbox import Toolbox
from aapo.user_code.functions import UserFiles
from aapo.utils.console import warn


@dataclass(frozen=True)
class UserCode:
    """The tools, agent and rewards of an evaluation. Both models of a comparison get the same ones."""

    files: UserFiles
    toolbox: Toolbox | None
    agent: Agent | None
    rewards: Rewards
    reward_failure: str = ""  # This says why the run's rewards were left out, if they were.


def load_user_code(settings: EvalSettings, files: UserFiles) -> tuple[EvalSettings, UserCode]:
    """Load the tools, the agent and the rewards, and return the updated settings together with that code.

    Code that was taken from a run and cannot be loaded is dropped from the settings, with a warning. Raise instead if
    the user named the code, or if the run's own held-out sets are being scored.
    """
    try:
        toolbox = load_toolbox(settings, files)
    except AapoError as error:
        reason = raise_or_explain_unusable(settings, "tools", ["tools", "environment_factory"], error)
        warn(f"{reason} The model gets none of them.")
        settings = settings.without_taken(["tools", "environment_factory"])
        toolbox = load_toolbox(settings, files)
    try:
        agent = load_agent(settings, files)
    except AapoError as error:
        warn(f"{raise_or_explain_unusable(settings, 'agent', ['agent'], error)} The model answers without it.")
        settings, agent = settings.without_taken(["agent"]), None
    try:
        rewards = Rewards(settings, toolbox, agent, files)
    except AapoError as error:
        reason = raise_or_explain_unusable(settings, "rewards", ["reward_funcs"], error)
        warn(f"{reason} Only the answers are graded.")
        settings = settings.without_taken(["reward_funcs"])
        return settings, UserCode(files, toolbox, agent, Rewards(settings, toolbox, agent, files), reason)
    _warn_of_edited_rewards(settings, rewards)
    return settings, UserCode(files, toolbox, agent, rewards)


def raise_or_explain_unusable(settings: EvalSettings, kind: str, names: Collection[str], error: AapoError) -> str:
    """Return a message that the run's tools, agent or rewards cannot be used because of `error`, for a warning.

    `kind` says which of the three it is, and `names` are the settings that hold it. Raise instead if it was not taken
    from a run, or if the run's own held-out sets are being scored, since those need the run's code.
    """
    run = settings.run
    if not run or not (taken := [name for name in names if run.taken.get(name)]):
        raise error
    reason = f"{kind} of {run.path} cannot be used. {error} To give them yourself, pass {' and '.join(taken)}."
    if run.repeats_held_out:
        raise AapoError(f"The {reason}") from None
    return f"the {reason}"


def _warn_of_edited_rewards(settings: EvalSettings, rewards: Rewards) -> None:
    """Warn if a reward that is taken from the run is no longer the one that the run was trained with."""
    run = settings.run
    if not (run and run.taken.get("reward_funcs") and run.fingerprints):
        return
    now = rewards.identity["reward_code"]
    prefixes = tuple(f"reward/{name}/" for name in rewards.identity["reward_funcs"])
    then = {key: value for key, value in run.fingerprints.items() if key.startswith(prefixes)}
    if changes := describe_reward_changes(then, now):
        warn(f"{' and '.join(changes)} changed after {run.path} was trained, so its scores differ from the run's.")
