"""Write docs/reference/settings.md from the settings' own descriptions. With --check, only see that it is current."""

import json
import sys
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from aapo.algorithms.presets import PRESETS
from aapo.config.base import Settings
from aapo.config.chatting import ChatFlags
from aapo.config.checking import CheckSettings
from aapo.config.comparison import CompareSettings
from aapo.config.data import DataSettings
from aapo.config.evaluation import EvalSettings, GradeSettings
from aapo.config.exporting import ExportSettings
from aapo.config.training import ReferenceSettings, TrainSettings

PAGE = Path(__file__).parents[1] / "docs/reference/settings.md"
INTRODUCTION = """\
# Settings

<!-- `make docs` writes this page from the source. Edit the descriptions in src/aapo/config/ instead. -->

A setting has the same name in a YAML recipe, in Python and as a flag, where `max_steps` is `--max-steps`. Flags and
keywords override the recipe. Relative paths start from the working folder. `aapo COMMAND --help` prints the same
descriptions."""
# Each command has its settings, and a note on what they leave out.
OTHER_COMMANDS: dict[str, tuple[type[Settings], str]] = {
    "eval": (EvalSettings, "`aapo eval MODEL` scores a model on benchmarks."),
    "compare": (
        CompareSettings,
        "`aapo compare [RECIPE]` writes to `runs/compare-RECIPE` unless you set `output_dir`.",
    ),
    "reference": (ReferenceSettings, "`--size` only prints the cache's folder and size, and `--clear` empties it."),
    "grade": (GradeSettings, "`aapo grade FILE` marks the completions in a file right or wrong."),
    "data": (DataSettings, "`aapo data SOURCE` prints the problems as training reads them."),
    "check": (CheckSettings, "`aapo check MODEL` tests a model on this machine."),
    "export": (ExportSettings, "`aapo export RUN` writes a checkpoint as a plain model folder."),
    "chat": (
        ChatFlags,
        "`aapo chat MODEL` answers each line that you type. For a model from a run, that run's settings of prompts,\n"
        "sampling and tools replace the defaults.",
    ),
}


def describe_default(name: str, field: FieldInfo) -> str:
    if name in PRESETS["aapo"].as_settings():
        return "[from the algorithm](algorithms.md)"
    if field.is_required():
        return "required"
    if field.default in (None, [], {}):
        return ""
    values = field.default if isinstance(field.default, list) else [field.default]
    return f"`{','.join(value if isinstance(value, str) else json.dumps(value) for value in values)}`"


def describe(field: FieldInfo) -> str:
    """Return the description, with any fixed choices that it does not name itself."""
    text = str(field.description).removesuffix(" By default, the algorithm sets it.")  # The table has a column for it.
    text = text.replace("|", "\\|").replace("<", "&lt;").replace("*", "\\*")
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    if any(choice not in text for choice in choices):
        text += f" The choices are {', '.join(f'`{choice}`' for choice in choices)}."
    return text


def table(fields: dict[str, FieldInfo]) -> str:
    rows = [f"| `{name}` | {describe_default(name, field)} | {describe(field)} |" for name, field in fields.items()]
    return "\n".join(["| Setting | Default | Description |", "|---|---|---|", *rows])


def beyond_training(settings: type[Settings]) -> list[str]:
    """Return a table of the settings that training lacks or has otherwise, and a list of those that are the same."""
    own, shared = {}, []
    for fields in settings.fields_by_section().values():
        for name, field in fields.items():
            other = TrainSettings.model_fields.get(name)
            if other and (other.default, other.description) == (field.default, field.description):
                shared.append(f"`{name}`")
            else:
                own[name] = field
    if issubclass(settings, TrainSettings) or settings is CompareSettings:
        return ["It takes every setting of `aapo train`, and these.", table(own)]
    parts = [table(own)] if own else []
    if shared:
        parts.append(textwrap.fill(f"These settings are the same as in training: {', '.join(shared)}.", 120))
    return parts


def page() -> str:
    parts = [INTRODUCTION, "## aapo train", "`--dry-run` checks everything and prints the plan, without training."]
    for section, fields in TrainSettings.fields_by_section().items():
        parts += [f"### {section.value}", table(fields)]
    for command, (settings, note) in OTHER_COMMANDS.items():
        parts += [f"## aapo {command}", note, *beyond_training(settings)]
    parts += ["## aapo status", "`aapo status RUN` says where a run stands. It has no settings."]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit(f"{PAGE} is out of date. Run 'make docs'.")
