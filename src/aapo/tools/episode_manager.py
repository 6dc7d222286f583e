"""Starting an episode for each rollout, and cleaning up after it."""

from collections.abc import Collection, Sequence
from contextlib import nullcontext

from aapo.data.messages import Messages, as_messages, with_tools_of
from aapo.data.problems import Problem
from aapo.errors import summarise_error
from aapo.prompts.codec import PromptCodec
from aapo.tools.arguments import InvalidCallError
from aapo.tools.call_format import ToolCallFormat
from aapo.tools.episode import Episode
from aapo.tools.timed_out_calls import TimedOutCalls
from aapo.tools.toolbox import ENVIRONMENT_COLUMN, Toolbox
from aapo.user_code.functions import error_location, main_thread_hint
from aapo.user_code.randomness import calling_user_code
from aapo.utils.console import notice, warn_once

# An episode without an environment is cheap, so at least this many of those may be open at once.
_EPISODES_WITHOUT_ENVIRONMENTS = 512


class EpisodeManager:
    """Starts and ends the episodes of one toolbox with one model. At most `max_environments` are in use at once."""

    def __init__(
        self, toolbox: Toolbox, codec: PromptCodec, end_ids: Collection[int], model_type: str, max_environments: int
    ) -> None:
        self.toolbox = toolbox
        self.max_open_episodes = max_environments
        if not toolbox.pools:
            self.max_open_episodes = max(max_environments, _EPISODES_WITHOUT_ENVIRONMENTS)
        self._call_formats = {
            name: ToolCallFormat(codec, end_ids, tools, model_type) for name, tools in toolbox.schemas.items()
        }
        # With several environments, prompts are measured with the longest list of tools.
        self.codec = max(self._call_formats.values(), key=lambda call_format: len(str(call_format.tools))).codec
        self.timed_out_calls = TimedOutCalls()
        self._reported_tools: set[str] = set()

    @property
    def describes_tools_in_prompt(self) -> bool:
        """Whether aapo describes the tools in the prompt, because the chat template has no notation for them."""
        return bool(self.codec.template and self.codec.template.inlined_tools)

    def start_episodes(self, problem: Problem, count: int, seed: int) -> list[Episode]:
        """Return `count` new episodes of the problem, each with an environment of its own if the job has environments.

        Every environment is reset with the same seed, so all start alike. Pass the episodes to `end_episodes` to free
        their environments.
        """
        name = self.toolbox.environment_name(problem)
        call_format = self._call_formats[name]
        pool = self.toolbox.pools.get(name)
        row = {column: value for column, value in problem.row.items() if name is None or column != ENVIRONMENT_COLUMN}
        instances = [pool.acquire() if pool else None for _ in range(count)]
        with calling_user_code() if pool else nullcontext():
            observations = [instance.reset(row, seed) if instance else "" for instance in instances]
        if len(set(observations)) > 1:
            warn_once(
                "the environment's reset returned different text for the samples of one problem, so rewards from "
                "different episodes are compared. To start them alike, draw from the random module, which is seeded "
                "for each problem."
            )
        prompts = {observation: _append_observation(problem, observation) for observation in observations}
        prompt_ids = dict(zip(prompts, call_format.codec.encode(list(prompts.values())), strict=True))
        return [
            Episode(self.toolbox, call_format, instance, prompts[observation], prompt_ids[observation])
            for instance, observation in zip(instances, observations, strict=True)
        ]

    def end_episodes(self, episodes: Sequence[Episode]) -> None:
        """Put the episodes' environments back in their pools, and print a notice of each tool's first failure.

        The calls that timed out are added to `timed_out_calls`.
        """
        for episode in episodes:
            if episode.instance:
                for pool in self.toolbox.pools.values():
                    pool.release(episode.instance)
            for tool_name, error in episode.failures:
                self._report_first_failure(tool_name, error)
            self.timed_out_calls.add(episode.timed_out_calls)

    def _report_first_failure(self, tool_name: str, error: BaseException) -> None:
        """Print a notice the first time that a tool fails, unless the model's call was at fault.

        A broken tool would otherwise show only as a model that does not learn.
        """
        if isinstance(error, InvalidCallError) or tool_name in self._reported_tools:
            return
        self._reported_tools.add(tool_name)
        cause = f"{summarise_error(error).removesuffix('.')}{error_location(error)}"
        notice(
            f"The tool '{tool_name}' failed with {cause}. The model gets that as the reply, "
            f"and further failures are only counted.{main_thread_hint(error)}"
        )


def _append_observation(problem: Problem, observation: str) -> Messages:
    """Return the problem's prompt as messages, with the text that `reset` returned added to the last one."""
    # The stored prompt still has the trailing space or line break that separates it from the observation.
    prompt = problem.untrimmed_prompt if observation and problem.untrimmed_prompt else problem.prompt
    *earlier, last = as_messages(prompt)
    return with_tools_of(prompt, [*earlier, {**last, "content": last["content"] + observation}])
