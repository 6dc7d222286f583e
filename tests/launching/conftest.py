import pytest
import torch
from support import gate


@pytest.fixture
def job(small, tmp_path):
    """The settings of a run with a lag, whose steps a test can hold back."""
    changes = {
        "reward_funcs": [f"{gate.__file__}:gated"],
        "concurrent_rewards": True,
        "max_staleness": 1,
        "max_steps": 8,
        "save_steps": 2,
    }
    return small | changes | {"reference_cache": None, "learning_rate": 5e-3, "output_dir": tmp_path / "run"}


@pytest.fixture
def in_one_process(job, train):
    """The same run with the sampler in the trainer's process, which one built-in sampler of its own must equal."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield lambda **changes: train(**job | {"output_dir": job["output_dir"].with_name("plain")} | changes)
    torch.set_num_threads(threads)
