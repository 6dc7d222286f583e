"""Times `aapo train` from the command to its first scored token, beside only importing transformers and loading."""

import os
import subprocess
import sys
import time
from operator import truediv
from pathlib import Path

from tables import print_table
from turns import spread

_LOAD = """
import os, sys
from transformers import AutoModelForCausalLM, AutoTokenizer
AutoTokenizer.from_pretrained(sys.argv[1]), AutoModelForCausalLM.from_pretrained(sys.argv[1])
os._exit(0)
"""
_EXITING_REWARD = "import os\n\ndef reward(**_):\n    os._exit(0)\n"
_ONE_TOKEN = ["--prompts-per-step=1", "--num-generations=2", "--max-completion-length=1", "--eval-dataset=none"]


def print_startup_times(model: str, dtype: str, scratch: Path, turns: int) -> None:
    """Print the seconds of a first start, whose cache is empty, and of a later one. The commands take turns."""
    (scratch / "exiting.py").write_text(_EXITING_REWARD)
    train = ["-m", "aapo", "train", "quickstart", f"--model={model}", f"--dtype={dtype}", *_ONE_TOKEN]
    train += [f"--reward-funcs={scratch / 'exiting.py'}:reward"]
    loading, first, later = [], [], []
    for turn in range(turns):
        cache = scratch / f"cache-{turn}"
        loading.append(_seconds(["-c", _LOAD, model], cache))
        first.append(_seconds([*train, f"--output-dir={scratch}/first-{turn}"], cache))
        later.append(_seconds([*train, f"--output-dir={scratch}/later-{turn}"], cache))
    commands = {"Importing and loading": loading, "aapo, a first start": first, "aapo, a later start": later}
    rows = [[name, spread(times), spread(list(map(truediv, times, loading)), 2)] for name, times in commands.items()]
    print_table("From the command to the first scored token", rows, ["Command", "Seconds", "Over loading"])


def _seconds(arguments: list[str], cache: Path) -> float:
    start = time.perf_counter()
    environment = os.environ | {"AAPO_CACHE": str(cache)}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start
