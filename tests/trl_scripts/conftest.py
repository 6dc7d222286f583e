import pytest
from datasets import Dataset
from support.rewards import digits

from aapo.trl import GRPOConfig, GRPOTrainer

SMALL = {"per_device_train_batch_size": 8, "num_generations": 4, "max_completion_length": 6, "max_steps": 2}
SMALL |= {"learning_rate": 1e-2, "lr_scheduler_type": "constant", "use_cpu": True, "bf16": False, "output_dir": "out"}


@pytest.fixture
def config():
    return dict(SMALL)


@pytest.fixture
def prompts():
    return lambda count=7, word="what": Dataset.from_dict({"prompt": [f"{word} is {n}?" for n in range(count)]})


@pytest.fixture
def make_trainer(model_folder, prompts):
    """Builds a small trainer. `changes` are for the config, and keywords for the trainer."""

    def make(changes=None, kind=GRPOTrainer, **arguments):
        usual = {"model": str(model_folder()), "reward_funcs": digits, "train_dataset": prompts()}
        return kind(**{"args": GRPOConfig(**SMALL | (changes or {})), **usual, **arguments})

    return make
