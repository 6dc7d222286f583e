"""The number that an agent returns, as one of the job's rewards."""

from collections.abc import Collection
from concurrent.futures import Future

from aapo.agents.agent import Agent
from aapo.rewards.external import ExternalReward, RewardRequest, RewardResult, finished_future


class AgentReward(ExternalReward):
    """The number that an agent returns, as a reward with the agent's name. It is NaN where there is no number."""

    kind = "agent"

    def __init__(self, agent: Agent) -> None:
        self.agent, self.name, self.fingerprint = agent, agent.name, agent.fingerprint

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """Return those of the columns that the agent's function accepts as arguments."""
        return self.agent.columns_read(columns)

    def start(self, request: RewardRequest) -> Future[list[RewardResult]]:
        """Return a finished future of the numbers that the agent has already returned. The agent is not run again."""
        return finished_future([RewardResult(one.agent_result.reward) for one in request.rollouts if one.agent_result])
