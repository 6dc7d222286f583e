import pytest
from support import callers, tiny

from aapo.agents.agent import Agent, AgentConfig
from aapo.agents.chat_format import ChatFormat
from aapo.agents.episode import EpisodeConfig
from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.rollouts.agent_player import AgentPlayer
from aapo.rollouts.types import RolloutRequest
from aapo.sampling.types import SamplingParams
from aapo.user_code.functions import UserFiles


class ScriptedSampler:
    """Writes the given turns in order, and then repeats the last, in place of a model."""

    def __init__(self, turns):
        self.turns = list(turns)

    def serve(self, source, params, max_seq_len):
        while source:
            for seq in source.resume(block=True):
                if seq.tokens_left:
                    ids = self.turns.pop(0) if len(self.turns) > 1 else self.turns[0]
                    seq.append_tokens(ids, [-1.0] * len(ids))
                    if source.pause_for_reply(seq):
                        continue
                yield seq.output


@pytest.fixture(scope="session")
def tokenizer():
    return callers.byte_tokenizer()


@pytest.fixture
def play(tokenizer):
    """A function that lets an agent play against scripted turns. It returns the rollout, or a list of several."""

    def run(agent, *turns, tokenizer=tokenizer, rollouts=1, timeout=60, limits=(500, 5000), may_fail=False, **options):
        end = tokenizer.eos_token_id
        codec = PromptCodec(tokenizer, [end], PromptOptions(**options))
        player = AgentPlayer(Agent(AgentConfig(agent, timeout, []), UserFiles()), ChatFormat(codec, [end], "llama"), 99)
        sampler = ScriptedSampler([*tokenizer.encode(turn, add_special_tokens=False), end] for turn in turns)
        request = RolloutRequest(Problem("", (), {}, 1), [tiny.IM_END], range(rollouts), 0)
        ((_, played),) = player.play(
            [request], EpisodeConfig(SamplingParams(1, 1, 0, (end,)), *limits), lambda: sampler
        )
        assert may_fail or not played[0].has_failed, played[0].agent_result.traceback
        return played if rollouts > 1 else played[0]

    return run
