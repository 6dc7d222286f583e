"""Benchmarks by name, and where their problems are."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from aapo.data.io.sources import Location
from aapo.data.io.streams import bounded
from aapo.data.loading import load_problems
from aapo.data.options import ReaderOptions
from aapo.data.problems import ProblemSet
from aapo.data.schema.columns import MissingColumnError
from aapo.data.schema.prompt_template import fill_template
from aapo.data.synthetic import arithmetic
from aapo.errors import AapoError, did_you_mean
from aapo.utils.console import notice, warn
from aapo.utils.paths import user_path

# Each name is also that of its folder under data_dir.
HUB = {
    "aime24": Location("HuggingFaceH4/aime_2024", split="train"),
    "math500": Location("HuggingFaceH4/MATH-500", split="test"),
    "amc23": Location("knoveleng/AMC-23", split="train"),
    "minerva_math": Location("knoveleng/Minerva-Math", split="train"),
    "olympiadbench": Location("knoveleng/OlympiadBench", split="train"),
    "gsm8k": Location("openai/gsm8k", "main", "test"),
}
PAPER_SUITE = ["aime24", "math500", "amc23", "minerva_math", "olympiadbench"]
OTHER_KINDS = ("mmlu", "livecodebench")
_ALIASES = {
    "minerva": "minerva_math",
    "minervamath": "minerva_math",
    "aime2024": "aime24",
    "lcb": "livecodebench",
}


def name_sources(sources: Sequence[Any]) -> dict[str, Any]:
    """Each benchmark under a name that is safe in a path, with the paper's suite written out."""
    named: dict[str, Any] = {}
    for source in sources:
        if not isinstance(source, str):
            name = "data"
        elif (known := _known_name(source)) == "paper":
            named |= {name: name for name in PAPER_SUITE}
            continue
        elif known:
            named[known] = known
            continue
        else:
            path = Path(source)
            stem = path.name.split(".")[0]
            name = f"{path.absolute().parent.name}-{stem}" if stem in ("test", "train", "dev") else stem
            name = re.sub(r"[^\w-]+", "-", name).strip("-") or "data"
        if name in named or name in HUB or name in (*OTHER_KINDS, "average"):
            name = f"{name}-{len(named) + 1}"
        named[name] = source
    return named


def _known_name(source: str) -> str | None:
    key = re.sub("[-_ ]", "", source.lower())
    key = _ALIASES.get(key, key)
    if key in (*HUB, *OTHER_KINDS, "paper"):
        return key
    if re.fullmatch(r"[\w-]+", source) and source not in arithmetic.SETS and not Path(source).exists():
        names = [*HUB, "paper", *OTHER_KINDS]
        raise AapoError(
            f"There is no benchmark or file '{source}'.{did_you_mean(source, names)} Built in: {', '.join(names)}."
        )
    return None


def local_folder(name: str, data_dir: str | None) -> Path | None:
    if data_dir is None:
        return None
    folder = user_path(data_dir) / name
    if not folder.is_dir():
        raise AapoError(f"There is no folder {folder}. Put {name} there, or unset data_dir to use the hub.")
    return folder


def load_benchmark(
    source: Any,
    reading: ReaderOptions,
    data_dir: str | None,
    limit: int | None,
    *,
    needs_answer: bool = True,
    is_held_out: bool = False,
) -> ProblemSet:
    """With `is_held_out`, the split and the named columns are those of the training data, and may not fit."""
    if isinstance(source, str) and source in OTHER_KINDS:
        raise AapoError(f"{source} cannot be scored during training. Use aapo eval for it.")
    unnamed = replace(reading, question_column=None, answer_column=None, prompt_template=None, choice_numbering="auto")
    if isinstance(source, str) and source in HUB:
        folder = local_folder(source, data_dir)
        found = load_problems(Location(str(folder), split="test") if folder else HUB[source], unnamed)
        if reading.prompt_template:
            _apply_template(found, reading.prompt_template)
    else:
        split = None if is_held_out else reading.dataset_split
        location = Location(source, reading.dataset_config, split, reading.encoding, usual_split="test")
        location, _ = bounded(location, limit)  # a stream cannot be read twice
        try:
            found = load_problems(location, reading, needs_answer=needs_answer)
        except AapoError:
            if not is_held_out:
                raise
            found = load_problems(location, unnamed, needs_answer=needs_answer)
            if reading.prompt_template:
                _apply_template(found, reading.prompt_template)
        if not is_held_out and found.problems:  # Training lists the columns of its held-out sets itself.
            notice(f"{found.origin}: {found.describe_columns()}.")
    del found.problems[limit or len(found.problems) :]
    return found


def _apply_template(found: ProblemSet, template: str) -> None:
    """A template written for other columns still fits if it needs only the question."""
    names = ("question", "problem", "prompt")
    try:
        found.problems = [
            replace(
                one,
                prompt=fill_template(template, {**one.row, **dict.fromkeys(names, one.question)}, {})[0],
                as_stored=None,
            )
            for one in found.problems
        ]
    except MissingColumnError:
        warn(f"{found.origin} lacks columns of prompt_template, so its questions are asked without it.")
