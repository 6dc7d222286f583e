"""Write the TypedDict by which editors know the keywords of `aapo.train`. With --check, only see that it is current."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from aapo.algorithms.presets import PRESETS
from aapo.config.docstrings import describe_default
from aapo.config.training import TrainSettings

MODULE = Path(__file__).parents[1] / "src/aapo/config/train_keywords.py"
HEADER = '''\
"""The keywords of `aapo.train`, for editors and type checkers.

tools/train_keywords.py writes this file from the settings. Edit those instead, and run `make docs`.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol, TypedDict


class TorchDtype(Protocol):
    """A `torch.dtype`, described here so that torch need not be imported."""

    @property
    def is_floating_point(self) -> bool: ...


class TrainKeywords(TypedDict, total=False):
    args: object
    """A GRPOConfig, whose settings are translated. It cannot be combined with a recipe."""
    peft_config: object
    """A LoraConfig, in place of the lora_* settings."""
'''
PATH = "str | PathLike[str]"
# These settings accept more than the type that they are converted to.
ACCEPTED = {
    **dict.fromkeys(["model", "processing_class", "dataset", "eval_dataset", "reward_funcs"], "object"),
    **dict.fromkeys(["reward_processing_classes", "environment_factory", "tools"], "object"),
    **dict.fromkeys(["system_prompt_file", "judge_rubric_file", "data_dir", "chat_template"], f"{PATH} | None"),
    **dict.fromkeys(["reference_cache", "judge_cache"], f"{PATH} | Literal[False] | None"),
    "output_dir": PATH,
    "dtype": 'Literal["auto", "float32", "bfloat16", "float16", "fp32", "bf16", "fp16"] | TorchDtype',
    "algorithm": f"Literal[{', '.join(map(json.dumps, PRESETS))}]",
    "scale_rewards": 'bool | Literal["mean", "group", "none"]',
    "stop": "Sequence[str] | None",
    "template_date": "str | date",
}


def spell(annotation: Any) -> str:
    """Return the source of the type that a caller may give for a setting of this type."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return spell(parts[0])
    if origin in (Union, UnionType):
        return " | ".join(map(spell, parts))
    if origin is Literal:
        return f"Literal[{', '.join(map(json.dumps, parts))}]"
    if origin is list:  # One item may stand for a list of it.
        return f"Sequence[{spell(parts[0])}] | {spell(parts[0])}"
    if origin is dict:
        return f"Mapping[{spell(parts[0])}, {spell(parts[1])}]"
    return "None" if annotation is NoneType else annotation.__name__


def module() -> str:
    lines = []
    for name, field in TrainSettings.model_fields.items():
        lines.append(f"    {name}: {ACCEPTED.get(name) or spell(field.annotation)}")
        text = f"{field.description} ({describe_default(name, field)})"
        if len(text) > 110:
            text = "\n    ".join([*textwrap.wrap(text, 110), ""])
        lines.append(f'    """{text}"""')
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(MODULE)]
    source = HEADER + "\n".join(lines) + "\n"
    return subprocess.run(command, input=source, capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    if "--check" not in sys.argv:
        MODULE.write_text(module(), encoding="utf-8")
    elif MODULE.read_text(encoding="utf-8") != module():
        sys.exit(f"{MODULE} is out of date. Run 'make docs'.")
