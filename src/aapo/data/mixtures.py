"""Named datasets, which are given as a mapping of names to sources, and the mixture that a run trains on."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

from aapo.data.io.sources import IN_MEMORY
from aapo.data.options import ReaderOptions
from aapo.data.problems import DeferredRows, Problem, ProblemSet
from aapo.data.rows import Row
from aapo.errors import AapoError, did_you_mean

COLUMN_SETTINGS = ("question_column", "answer_column", "prompt_template", "choice_numbering")
# A named source may be a mapping, with the source under "path" and its own values of these settings.
SOURCE_OPTIONS = ("dataset_config", "dataset_split", "encoding", *COLUMN_SETTINGS)


def is_named(sources: object) -> TypeGuard[Mapping[str, Any]]:
    """Return whether this is a mapping of names to sources. A `DatasetDict` is one source with several splits."""
    return isinstance(sources, Mapping) and not type(sources).__name__.endswith("DatasetDict")


def check_named_source(name: object, source: object) -> None:
    """Raise `AapoError` unless the name can be part of a file's name and the source has a usable form.

    A usable source is a path, a hub id, rows, or a mapping with one of those under "path" beside known settings. It is
    not opened here.
    """
    if isinstance(source, list | tuple) and not all(isinstance(row, Mapping) for row in source):
        raise AapoError(
            f"A dict cannot be a dataset unless it maps names to datasets, and '{name}' is no list of rows. "
            "For a dict of columns, use datasets.Dataset.from_dict."
        )
    if source is None and ":" in str(name):
        raise AapoError(f"{name!r:.60} is read as a name without a dataset. Put a space after the colon.")
    if not re.fullmatch(r"\w[\w.-]*", str(name)):
        raise AapoError(f"A dataset cannot be named {name!r:.60}. Use letters, digits, '_', '.' and '-'.")
    if is_named(source):
        for key in source.keys() - {"path", *SOURCE_OPTIONS}:
            hint = did_you_mean(str(key), ["path", *SOURCE_OPTIONS]) or f" Use path, {', '.join(SOURCE_OPTIONS)}."
            raise AapoError(f"The dataset '{name}' has the unknown key '{key}'.{hint}")
        source = source.get("path")
    if source is None:
        raise AapoError(f"The dataset '{name}' has no source. Give a file or a hub id, by itself or under path.")


def source_and_own_settings(source: object) -> tuple[object, dict[str, str | None]]:
    """Separate a source into its file, hub id or rows, and the settings that it has of its own.

    Only a mapping such as {"path": "a.csv", "encoding": "utf-16"} has settings. Any other source gives (source, {}).
    """
    if not is_named(source):
        return source, {}
    own = {name: None if value is None else str(value) for name, value in source.items() if name != "path"}
    return source["path"], own


def inherit_column_settings(
    held_out: Mapping[str, object], training: Mapping[str, object], except_for: Collection[str] = ()
) -> dict[str, object]:
    """Return the held-out sources, each with the `COLUMN_SETTINGS` of the training source that has the same name.

    A held-out source's own settings take precedence. The settings in `except_for` are not inherited.
    """
    names = [name for name in COLUMN_SETTINGS if name not in except_for]
    sources = {}
    for name, source in held_out.items():
        _, of_training = source_and_own_settings(training.get(name))
        inherited = {key: value for key, value in of_training.items() if key in names}
        path, own = source_and_own_settings(source)
        sources[name] = {"path": path, **inherited, **own} if inherited else source
    return sources


def first_prompt_template(recipe: Mapping[str, Any]) -> str | None:
    """Return the prompt_template of the recipe's first named dataset if that sets one, or else the recipe's own."""
    dataset = recipe.get("dataset")
    _, own = source_and_own_settings(next(iter(dataset.values())) if is_named(dataset) else None)
    return own.get("prompt_template", recipe.get("prompt_template"))


def with_own_options(options: ReaderOptions, own: Mapping[str, str | None]) -> ReaderOptions:
    """Return the job's options, overridden by those that `source_and_own_settings` gave."""
    return replace(options, **own)  # type: ignore[arg-type]


def name_problems(data: ProblemSet, name: str) -> None:
    """Record the dataset's name on each problem in `data`, including those that are read later.

    A dataset that was passed in memory also gets the name as its `origin`.
    """
    if data.origin == IN_MEMORY:
        data.origin = name
    data.problems = [replace(problem, dataset=name) for problem in data.problems]
    if deferred := data.deferred_rows:

        def read(row: Row, number: int) -> Problem:
            return replace(deferred.read(row, number), dataset=name)

        data.deferred_rows = DeferredRows(deferred.rows, read)


@dataclass(frozen=True)
class Mixture:
    """A run's training data. A single dataset is a mixture of one set, whose name is empty."""

    sets: dict[str, ProblemSet]
    weights: Mapping[str, float] | None = None  # Without these, each set's weight is its size.

    @property
    def is_named(self) -> bool:
        return "" not in self.sets

    @property
    def shares(self) -> dict[str, float]:
        """Each set's share of the prompts."""
        weights = {name: self.weights[name] if self.weights else data.size for name, data in self.sets.items()}
        return {name: weight / sum(weights.values()) for name, weight in weights.items()}

    @property
    def problems(self) -> list[Problem]:
        """The problems of all sets. Of a large set, these are only the sample that was checked."""
        return [problem for data in self.sets.values() for problem in data.problems]

    @property
    def size(self) -> int:
        """The number of prompts in an epoch."""
        return sum(data.size for data in self.sets.values())

    @property
    def longest_prompt(self) -> int:
        """The length in tokens of the longest kept prompt. It is 0 until `PromptCodec.drop_overlong` has run."""
        return max(data.longest_prompt for data in self.sets.values())
