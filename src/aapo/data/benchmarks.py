"""Naming and loading benchmarks, both the built-in ones and the user's own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from aapo.data.io.sources import Location
from aapo.data.io.streams import buffer_stream
from aapo.data.loading import load_problems
from aapo.data.messages import with_question
from aapo.data.mixtures import source_and_own_settings, with_own_options
from aapo.data.options import ReaderOptions
from aapo.data.problems import ProblemSet
from aapo.data.schema.columns import MissingColumnError
from aapo.data.schema.prompt_template import fill_template
from aapo.data.synthetic import arithmetic
from aapo.errors import AapoError, did_you_mean
from aapo.utils.console import notice, warn
from aapo.utils.paths import user_path

# Each name is also that of the benchmark's folder under data_dir.
_HUB_BENCHMARKS = {
    "aime24": Location("HuggingFaceH4/aime_2024", split="train"),
    "math500": Location("HuggingFaceH4/MATH-500", split="test"),
    "amc23": Location("knoveleng/AMC-23", split="train"),
    "minerva_math": Location("knoveleng/Minerva-Math", split="train"),
    "olympiadbench": Location("knoveleng/OlympiadBench", split="train"),
    "gsm8k": Location("openai/gsm8k", "main", "test"),
}
PAPER_SUITE = ["aime24", "math500", "amc23", "minerva_math", "olympiadbench"]
_EVAL_ONLY_BENCHMARKS = ("mmlu", "livecodebench")  # These have loaders of their own in `evaluation`.
BUILT_IN_BENCHMARKS = (*_HUB_BENCHMARKS, *_EVAL_ONLY_BENCHMARKS)
_ALIASES = {
    "minerva": "minerva_math",
    "minervamath": "minerva_math",
    "aime2024": "aime24",
    "lcb": "livecodebench",
}


def name_sources(sources: Sequence[object] | Mapping[str, object]) -> dict[str, object]:
    """Return the sources by name. Those in a sequence get names that are safe in a path, and a mapping keeps its own.

    For example, ["GSM-8K", "data/exam.csv"] gets the names "gsm8k" and "exam". In a sequence, "paper" is expanded into
    the paper's benchmarks. Raise for a bare word that is neither a built-in benchmark nor a file.
    """
    if isinstance(sources, Mapping):
        return {name: _resolve_named_source(name, source) for name, source in sources.items()}
    named: dict[str, object] = {}
    for source in sources:
        builtin = _builtin_name(source) if isinstance(source, str) else None
        if builtin == "paper":
            named |= {name: name for name in PAPER_SUITE}
        elif builtin:
            named[builtin] = builtin
        else:
            name = _name_from_path(Path(source)) if isinstance(source, str) else "data"
            while name in (*named, *BUILT_IN_BENCHMARKS, "average"):
                name = f"{name}-{len(named) + 1}"
            named[name] = source
    return named


def _resolve_named_source(name: str, source: object) -> object:
    """Return the standard name of the built-in benchmark that `source` names, and any other source as it is.

    Raise for "paper", because its five benchmarks cannot share the one `name`, and for a bare word that is neither a
    benchmark nor a file.
    """
    builtin = _builtin_name(source) if isinstance(source, str) else None
    if builtin == "paper":
        raise AapoError(f"paper stands for five benchmarks, so they cannot all be named '{name}'. Name each by itself.")
    return builtin or source


def _name_from_path(path: Path) -> str:
    """Return a benchmark name for a file: "exam.csv" gives "exam", and "exam/test.csv" gives "exam-test"."""
    stem = path.name.split(".")[0]
    name = f"{path.absolute().parent.name}-{stem}" if stem in ("test", "train", "dev") else stem
    return re.sub(r"[^\w-]+", "-", name).strip("-") or "data"


def _builtin_name(source: str) -> str | None:
    """Return the standard name of the built-in benchmark that `source` names: "AIME-2024" gives "aime24".

    "paper" counts as such a name. Return None for a path, a hub id or a synthetic arithmetic set, and raise for any
    other bare word.
    """
    names = [*_HUB_BENCHMARKS, "paper", *_EVAL_ONLY_BENCHMARKS]
    key = re.sub("[-_ ]", "", source.lower())
    key = _ALIASES.get(key, key)
    if key in names:
        return key
    if re.fullmatch(r"[\w-]+", source) and source not in arithmetic.SETS and not Path(source).exists():
        raise AapoError(
            f"There is no benchmark or file '{source}'.{did_you_mean(source, names)} Built in: {', '.join(names)}."
        )
    return None


def find_benchmark_folder(name: str, data_dir: str | None) -> Path | None:
    """Return a built-in benchmark's folder under `data_dir`, or None if that is unset. Raise if it is missing."""
    if data_dir is None:
        return None
    folder = user_path(data_dir) / name
    if not folder.is_dir():
        raise AapoError(f"There is no folder {folder}. Put {name} there, or unset data_dir to use the hub.")
    return folder


def load_benchmark(
    source: object,
    options: ReaderOptions,
    data_dir: str | None,
    limit: int | None,
    *,
    needs_answer: bool = True,
    is_held_out: bool = False,
) -> ProblemSet:
    """Load the first `limit` problems of a built-in benchmark or of any other source, or all of them without a limit.

    With `is_held_out`, `options` describe the training data. Their split is then ignored, and if their columns do not
    fit this source, its columns are found automatically. A source that is a mapping may override `options` with
    settings of its own. A built-in benchmark ignores any split and columns that are set, and is read from its folder
    under `data_dir`, or from the hub if that is None.

    With `needs_answer`, which is always on for a built-in benchmark, rows without a usable gold are left out. Raise for
    mmlu and livecodebench, which only `aapo eval` loads.
    """
    source, own_options = source_and_own_settings(source)
    options = with_own_options(options, own_options)
    if isinstance(source, str) and source in _EVAL_ONLY_BENCHMARKS:
        raise AapoError(f"{source} cannot be scored during training. Use aapo eval for it.")
    if isinstance(source, str) and source in _HUB_BENCHMARKS:
        folder = find_benchmark_folder(source, data_dir)
        location = Location(str(folder), split="test") if folder else _HUB_BENCHMARKS[source]
        data = _load_with_detected_columns(location, options, needs_answer=True)
    else:
        split = own_options.get("dataset_split") if is_held_out else options.dataset_split
        location = Location(source, options.dataset_config, split, options.encoding, default_split="test")
        location, _ = buffer_stream(location, limit)  # A stream cannot be read twice.
        try:
            data = load_problems(location, options, needs_answer=needs_answer)
        except AapoError:
            if own_options or not is_held_out:
                raise
            data = _load_with_detected_columns(location, options, needs_answer)
        if not is_held_out and data.problems:  # Training lists the columns of its held-out sets itself.
            notice(f"{data.origin}: {data.describe_columns()}.")
    if limit:
        del data.problems[limit:]
    return data


def _load_with_detected_columns(location: Location, options: ReaderOptions, needs_answer: bool) -> ProblemSet:
    """Load a source while ignoring the columns that `options` name, and then apply their prompt template.

    With `needs_answer`, rows without a usable gold are left out. If a row lacks a column of the template, the template
    is skipped with a warning.
    """
    automatic = replace(
        options, question_column=None, answer_column=None, prompt_template=None, choice_numbering="auto"
    )
    data = load_problems(location, automatic, needs_answer=needs_answer)
    if options.prompt_template:
        _apply_prompt_template(data, options.prompt_template)
    return data


def _apply_prompt_template(data: ProblemSet, template: str) -> None:
    """Replace the prompts in `data` with a template made for another dataset, filled in from each row.

    The question fills {question}, {problem} and {prompt}, whichever column it came from. If a row lacks another of the
    template's columns, warn and change no prompt.
    """
    rewritten = []
    for problem in data.problems:
        row = {**problem.row, **dict.fromkeys(("question", "problem", "prompt"), problem.question)}
        try:
            text = fill_template(template, row, {}).text
        except MissingColumnError:
            warn(f"{data.origin} lacks columns of prompt_template, so its questions are asked without it.")
            return
        # As in training, the row's system message, history and tools stay around the new question.
        prompt = with_question(problem.prompt, text) if problem.was_text else text
        rewritten.append(replace(problem, prompt=prompt, untrimmed_prompt=None))
    data.problems = rewritten
