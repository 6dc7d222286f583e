"""A toolbox fitted to one model: it begins episodes, and clears up after them."""

from collections.abc import Collection, Sequence

from aapo.data.messages import Messages, as_messages, with_tools_of
from aapo.data.problems import Problem
from aapo.errors import summarise
from aapo.prompts.codec import PromptCodec
from aapo.tools.arguments import BadCall
from aapo.tools.call_format import ToolCallFormat
from aapo.tools.episode import Episode
from aapo.tools.runaways import Runaways
from aapo.tools.toolbox import COLUMN, Toolbox
from aapo.user_code.functions import thread_advice, where_raised
from aapo.utils.console import notice, warn_once

_MOST_WITHOUT_ENVIRONMENTS = 512


class EpisodeManager:
    def __init__(
        self, toolbox: Toolbox, codec: PromptCodec, end_ids: Collection[int], model_type: str, environments: int
    ) -> None:
        """No more than `environments` are in use at once."""
        self.toolbox = toolbox
        self.most_episodes = environments if toolbox.pools else max(environments, _MOST_WITHOUT_ENVIRONMENTS)
        self.dialects = {
            kind: ToolCallFormat(codec, end_ids, tools, model_type) for kind, tools in toolbox.schemas.items()
        }
        # With several environments, prompts are measured under the longest list of tools.
        self.codec = max(self.dialects.values(), key=lambda dialect: len(str(dialect.tools))).codec
        self.runaways = Runaways()
        self._reported: set[str] = set()

    @property
    def spells_tools_out(self) -> bool:
        return bool(self.codec.template and self.codec.template.spelt_tools)

    def begin(self, problem: Problem, count: int, seed: int) -> list[Episode]:
        """Each environment is reset under the same seed, so that all who play the problem meet the same episode."""
        kind = self.toolbox.kind_of(problem)
        dialect, pool = self.dialects[kind], self.toolbox.pools.get(kind)
        row = {name: value for name, value in problem.row.items() if kind is None or name != COLUMN}
        instances = [pool.take() if pool else None for _ in range(count)]
        observations = [instance.reset(row, seed) if instance else "" for instance in instances]
        if len(set(observations)) > 1:
            warn_once(
                "reset showed the samples of one problem different things, so their rewards are compared "
                "across episodes. To give them one, draw from the random module, which is seeded for each problem."
            )
        prompts = {observation: _prompt(problem, observation) for observation in observations}
        ids = dict(zip(prompts, dialect.codec.encode(list(prompts.values())), strict=True))
        return [
            Episode(self.toolbox, dialect, instance, prompts[observation], ids[observation])
            for instance, observation in zip(instances, observations, strict=True)
        ]

    def end(self, episodes: Sequence[Episode]) -> None:
        for episode in episodes:
            for pool in self.toolbox.pools.values():
                if episode.instance:
                    pool.give_back(episode.instance)
            for name, error in episode.failures:
                self._report(name, error)
            self.runaways.add(episode.runaways)

    def _report(self, name: str, error: BaseException) -> None:
        """A tool that is broken would otherwise show only as a model that does not learn."""
        if isinstance(error, BadCall) or name in self._reported:
            return
        self._reported.add(name)
        cause = f"{summarise(error).removesuffix('.')}{where_raised(error)}"
        notice(
            f"The tool '{name}' failed with {cause}. The model gets that as the reply, "
            f"and further failures are only counted.{thread_advice(error)}"
        )


def _prompt(problem: Problem, observation: str) -> Messages:
    prompt = (observation and problem.as_stored) or problem.prompt
    *earlier, last = as_messages(prompt)
    return with_tools_of(prompt, [*earlier, {**last, "content": last["content"] + observation}])
