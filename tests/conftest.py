import gc
import os
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings as hypothesis_settings

os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", GLOO_SOCKET_IFNAME="lo", VLLM_HOST_IP="127.0.0.1")
_STARTUP = str(Path(__file__).parent / "support/startup")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), _STARTUP]))
_MODULES = tempfile.TemporaryDirectory(prefix="aapo-modules-")  # It is removed when the process exits.
os.environ.setdefault("HF_MODULES_CACHE", _MODULES.name)
hypothesis_settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis_settings.load_profile("seeded")

import aapo  # noqa: E402
from aapo.cli import main  # noqa: E402

collect_ignore = ["accelerator"]  # they change torch for the whole process, so they run only when named
gc.set_threshold(50_000)  # Importing and building models makes millions of objects, of which few are garbage.

# The fixtures import support/ themselves, so that the process that only hands tests out never waits for torch.


@pytest.fixture(autouse=True, scope="module")
def _cheap_garbage_collection():
    """Every run ends with a collection, which takes half a second if it has to walk all the imported libraries."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Only a power cut would show whether a file has reached the disk."""
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture(autouse=True)
def _reports_without_plotly(request, monkeypatch):
    """Every run writes its report, and only the tests of reporting need the 5 MB of plotly.js in it."""
    if request.path.parent.name != "reporting":
        monkeypatch.setattr("aapo.reporting.page._read_plotly_script", lambda: "")


@pytest.fixture(autouse=True)
def _own_cache_and_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("AAPO_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory):
    from support import tiny

    @cache
    def make(kind="llama", seed=0, **shape):
        return tiny.make_model(tmp_path_factory.mktemp(kind), kind, seed, **shape)

    return make


_DATA = Path(os.environ["AAPO_TEST_DATA"]).absolute() if os.environ.get("AAPO_TEST_DATA") else None


@pytest.fixture(scope="session")
def data():
    if _DATA is None:
        pytest.skip("AAPO_TEST_DATA does not name the folder of real data")
    return _DATA


@pytest.fixture
def problems(tmp_path):
    from support import runs

    records = [{"question": f"what is {i} + {7**i}?", "answer": str(i % 10), "index": i} for i in range(10)]
    return runs.write_rows(tmp_path / "problems.jsonl", records)


@pytest.fixture
def small(model_folder, problems):
    """The settings of a run that takes a moment."""
    from support import runs

    return {
        "model": str(model_folder()),
        "dataset": str(problems),
        "reward_funcs": [f"{runs.REWARDS}:digits"],
        "prompts_per_step": 3,
        "num_generations": 4,
        "max_prompt_length": 64,
        "max_completion_length": 12,
        "max_steps": 1,
        "learning_rate": 1e-3,
        "max_grad_norm": 0,
        "dtype": "float32",
        "device": "cpu",
    }


@pytest.fixture
def train(small, tmp_path):
    return lambda name="run", **changes: aapo.train(**{**small, "output_dir": tmp_path / name, **changes})


@pytest.fixture(scope="session")
def caller(tmp_path_factory):
    from support import callers

    return cache(lambda *kind, **how: str(callers.make_caller(tmp_path_factory.mktemp("caller"), *kind, **how)))


@pytest.fixture
def with_tools(caller):
    """What turns `small` into a run with tools."""
    from support import callers

    return {
        "model": caller(),
        "tools": [f"{callers.TOOLS}:add", f"{callers.TOOLS}:shout"],
        "reward_funcs": [f"{callers.TOOLS}:replies"],
        "max_prompt_length": 1400,
        "max_completion_length": 400,
    }


@pytest.fixture
def command(capsys):
    """Runs the command in this process. Gives its exit code, stdout and stderr."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
