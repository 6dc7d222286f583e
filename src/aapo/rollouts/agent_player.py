"""Generating rollouts by letting the user's agent play each request."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from aapo.agents.agent import Agent, AgentResult
from aapo.agents.chat_format import ChatFormat
from aapo.agents.episode import AgentEpisode, EpisodeConfig
from aapo.agents.runner import AgentRollout, AgentRunner
from aapo.rollouts.types import Conversation, Rollout, RolloutRequest
from aapo.sampling.types import Completion, Sampler

_NO_TOKENS = Completion([], [], finished=True, mask=[])


@dataclass(frozen=True)
class AgentPlayer:
    """An agent, with the chat format of the model that it talks to."""

    agent: Agent
    chat_format: ChatFormat
    max_open_episodes: int  # The generator splits its requests into waves of this many rollouts.

    def play(
        self, requests: Sequence[RolloutRequest], config: EpisodeConfig, get_sampler: Callable[[], Sampler]
    ) -> Iterator[tuple[int, list[Rollout]]]:
        """Run the agent once for each seed, and yield each request's index and rollouts when all of them have ended."""
        groups = [
            [
                AgentRollout(
                    AgentEpisode(self.chat_format, config, seed, request.cached_turns),
                    request.problem.row,
                    request.episode_seed,
                )
                for seed in request.seeds
            ]
            for request in requests
        ]
        indices = {played: index for index, group in enumerate(groups) for played in group}
        num_ended: Counter[int] = Counter()
        for played in AgentRunner(self.agent, config, list(indices)).run(get_sampler):
            index = indices[played]
            num_ended[index] += 1
            if num_ended[index] == len(groups[index]):
                yield index, [_as_rollout(one, requests[index]) for one in groups[index]]


def agent_results(groups: Iterable[Sequence[Rollout]]) -> list[AgentResult]:
    """Return the agent's result for each rollout that has one, as a flat list."""
    return [rollout.agent_result for group in groups for rollout in group if rollout.agent_result]


def _as_rollout(played: AgentRollout, request: RolloutRequest) -> Rollout:
    """Return an episode that has ended as a rollout. One that failed keeps its transcript, but has no tokens."""
    episode, result = played.episode, played.result
    assert result is not None
    conversation = Conversation(
        prompt=episode.prompt or [{"role": "user", "content": request.problem.question}],
        messages=episode.messages,
        last_turn=episode.last_turn,
        answer="" if result.error else episode.answer,
        turns=episode.turns,
        calls=episode.calls + episode.malformed_calls,
        failures=episode.malformed_calls,
    )
    sequences = [] if result.error else episode.sequences
    (prompt_ids, completion), *others = sequences or [(request.prompt_ids, _NO_TOKENS)]
    more_sequences = [Rollout(*sequence) for sequence in others]
    return Rollout(prompt_ids, completion, conversation, agent_result=result, more_sequences=more_sequences)
