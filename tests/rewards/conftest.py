import string
from types import SimpleNamespace

import pytest
from support import tiny

from aapo.config.builders import build_scorer
from aapo.config.training import TrainSettings
from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.rollouts.types import Rollout, RolloutGroup
from aapo.sampling.types import Completion
from aapo.user_code.functions import UserFiles


@pytest.fixture(scope="session")
def make_scorer():
    """A function that returns the scorer of a run with these settings."""

    def make(**settings):
        checked = TrainSettings.from_dict({"model": "m", "dataset": "d", "max_completion_length": 40, **settings})
        return build_scorer(checked, UserFiles())

    return make


@pytest.fixture(scope="session")
def score_groups():
    """A function that scores groups as one batch, and returns them with their rewards."""

    def scored(scorer, codec, groups):
        scoring = scorer.start(codec, SimpleNamespace(global_step=0, max_steps=1))
        for index, group in enumerate(groups):
            scoring.add(index, group)
        scoring.close()
        return scoring.result()

    return scored


@pytest.fixture(scope="session")
def score(make_scorer, score_groups):
    """A function that returns the rewards of texts, as one group of completions of one prompt."""

    def rewards_of(texts, gold="4", prompt="q", template=tiny.CHATML, finished=True, row=None, **settings):
        tokenizer = tiny.make_tokenizer(template)
        tokenizer.add_tokens(sorted(set(string.punctuation + string.ascii_uppercase) - set(tokenizer.get_vocab())))
        codec = PromptCodec(tokenizer, [tiny.IM_END], PromptOptions())
        scorer = make_scorer(**settings)
        problem = Problem(prompt, (gold,), row or {"level": 3}, 1)
        scorer.prepare_for([problem])
        completions = [Completion(tokenizer(text)["input_ids"], [], finished) for text in texts]
        rollouts = [Rollout(next(codec.encode([prompt])), completion) for completion in completions]
        (scored,) = score_groups(scorer, codec, [RolloutGroup(problem, rollouts)])
        return [rollout.reward for rollout in scored.rollouts]

    return rewards_of
