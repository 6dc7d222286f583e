import pytest
from support import callers, tiny

from aapo.config.builders import load_toolbox
from aapo.config.training import TrainSettings
from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.rollouts.generator import RolloutGenerator
from aapo.rollouts.types import RolloutRequest
from aapo.tools.episode_manager import EpisodeManager
from aapo.user_code.functions import UserFiles


@pytest.fixture(scope="session")
def run_episode():
    """A function that runs one episode with scripted turns in place of a model, and returns it once it has ended."""
    codec = PromptCodec(callers.byte_tokenizer(), [tiny.IM_END], PromptOptions())

    def run(*turns, **settings):
        toolbox = load_toolbox(TrainSettings.from_dict({"model": "m", "dataset": "d", **settings}), UserFiles())
        manager = EpisodeManager(toolbox, codec, [tiny.IM_END], "llama", 1)
        generator = RolloutGenerator(codec, None, None, 1000, 2000, manager)
        for (request,) in generator.start_in_waves([RolloutRequest(Problem("Well?", (), {}, 1), [], [0], 0)]):
            (episode,) = request.episodes
            for turn in turns:
                if episode.submit_turn([*codec.tokenizer.encode(turn), tiny.IM_END], True) is None:
                    break
                episode.get_reply_ids(1000)
        return episode

    return run
