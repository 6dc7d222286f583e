"""Reading a source into a set of problems."""

import json
from collections.abc import Iterable

from aapo.data.io.sources import Location, read_source
from aapo.data.io.streams import buffer_stream
from aapo.data.messages import ChatWithTools, templated_text
from aapo.data.options import ReaderOptions
from aapo.data.problems import DeferredRows, ProblemSet
from aapo.data.rows import Row, UnusableRowError, column_key
from aapo.data.sanity_checks import warn_of_suspect_golds, warn_of_suspect_prompts
from aapo.data.schema.columns import MissingColumnError
from aapo.data.schema.reader import BaseReader, Reader
from aapo.data.synthetic import gym
from aapo.errors import AapoError
from aapo.utils.console import notice, pluralise, with_progress

_MAX_ROWS_WITHOUT_COLUMNS = 100  # Reading stops if none of these first rows has the columns that are needed.
_MAX_ROWS_CHECKED_UP_FRONT = 20_000
_SAMPLE_PART_ROWS = 1000  # This is the size of each of the three parts of a large set's sample.


def location_from_options(source: object, options: ReaderOptions) -> Location:
    """Return the location of `source`, with the config, split and encoding that `options` name."""
    return Location(source, options.dataset_config, options.dataset_split, options.encoding)


def load_problems(
    location: Location,
    options: ReaderOptions | None = None,
    *,
    needs_answer: bool = True,
    wanted_rows: int | None = None,
    defer_large_set: bool = False,
) -> ProblemSet:
    """Read a source's rows into problems, and warn of those that look misread.

    `wanted_rows` is the number of rows to keep if the source is a stream with no end.
    With `defer_large_set`, only a sample of a large set is read here, and the result's `deferred_rows` holds every
    row for reading later.
    """
    if gym.is_gym_source(location.source):
        return gym.load(location.source, is_held_out=location.default_split == "test")
    options = options or ReaderOptions()
    reader = (options.reader_class or Reader)(options, needs_answer)
    data = ProblemSet(str(location))
    if reader.truncates_endless_streams:
        location, data.is_endless = buffer_stream(location, wanted_rows)
    known_columns = {column_key(name) for name in reader.column_names if name} | {"reward_model"}
    rows = with_progress(read_source(location, known_columns), f"Reading {location}")
    if defer_large_set and reader.defers_large_sets and not data.is_endless:
        rows = list(rows)
        if len(rows) > _MAX_ROWS_CHECKED_UP_FRONT:
            data.deferred_rows = DeferredRows(rows, reader.read_deferred)
            rows = _sample_rows(rows)
            notice(
                f"{location} has {len(data.deferred_rows.rows):,} rows. A sample of {len(rows):,} is checked now, "
                "and the others as they are drawn."
            )
    _read_rows(rows, reader, data)
    data.used_columns = {role: list(columns) for role, columns in reader.used_columns.items()}
    reader.finish(data)
    if options.needs_question:  # Otherwise an environment gets the columns, and may tell equal prompts apart.
        warn_of_suspect_prompts(data)
    if needs_answer:
        warn_of_suspect_golds(data)
    return data


def _sample_rows(rows: list[tuple[int, Row]]) -> list[tuple[int, Row]]:
    """Return the first rows, evenly spaced rows from the whole set, and one row with each set of columns."""
    index_by_columns = {tuple(row): index for index, (_, row) in enumerate(rows)}
    spaced = range(0, len(rows), len(rows) // _SAMPLE_PART_ROWS)
    chosen = {*range(_SAMPLE_PART_ROWS), *spaced, *list(index_by_columns.values())[:_SAMPLE_PART_ROWS]}
    return [rows[index] for index in sorted(chosen)]


def _read_rows(rows: Iterable[tuple[int, Row]], reader: BaseReader, data: ProblemSet) -> None:
    """Add each row to `data` as a problem, or record why it is left out. Raise if no row has the needed columns."""
    first_failure = None
    has_columns = False
    for number, row in rows:
        try:
            data.problems.append(reader.read(row, number))
        except MissingColumnError as error:
            first_failure = first_failure or AapoError(f"{data.origin}, row {number}: {error}")
            if not has_columns and number > _MAX_ROWS_WITHOUT_COLUMNS:
                break
            data.leave_out(number, "the question or the answer is missing")
            continue
        except UnusableRowError as error:
            data.leave_out(number, str(error))
        except AapoError as error:
            raise AapoError(f"{data.origin}, row {number}: {error}") from None
        has_columns = True
    if first_failure and not has_columns:
        raise first_failure


def print_problems(source: str, options: ReaderOptions) -> None:
    """Print each usable problem of a source as a line of JSON. This is the command `aapo data`."""
    data = load_problems(location_from_options(source, options), options)
    data.report()
    notice(f"{source}: {data.describe_columns()}.")
    for problem in data.problems:
        line: dict[str, object] = {"prompt": templated_text(problem.prompt) or problem.prompt, "answer": problem.answer}
        if problem.golds[1:]:
            line["other_answers"] = problem.golds[1:]
        if isinstance(problem.prompt, ChatWithTools):
            line["tools"] = problem.prompt.tools
        print(json.dumps(line))
    notice(f"{source}: {pluralise(len(data.problems), 'problem')}.")
