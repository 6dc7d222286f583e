"""Reading a source into a set of problems."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from aapo.data.io.sources import Location, read_source
from aapo.data.io.streams import buffer_stream
from aapo.data.mixtures import is_named, source_and_own_settings, with_own_options
from aapo.data.options import ReaderOptions
from aapo.data.printing import print_problem
from aapo.data.problems import DeferredRows, Problem, ProblemSet, describe_rows
from aapo.data.rows import Row, UnusableRowError, column_key
from aapo.data.sanity_checks import warn_of_suspect_golds, warn_of_suspect_prompts
from aapo.data.schema.columns import MissingColumnError
from aapo.data.schema.hints import longest_hint_text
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

    Rows that cannot be used are recorded in the result's `left_out`. With `needs_answer`, those include the rows
    without a gold that can be graded. `wanted_rows` is the least number of rows to keep if the source is a stream with
    no end, and without it such a stream is an error. With `defer_large_set`, only a sample of a large set is read here,
    and the result's `deferred_rows` holds every row for reading later.
    """
    if gym.is_gym_source(location.source):
        return gym.load(location.source, is_held_out=location.default_split == "test")
    options = options or ReaderOptions()
    reader = _make_reader(options, needs_answer)
    data = ProblemSet(str(location))
    if reader.truncates_endless_streams:
        location, data.is_endless = buffer_stream(location, wanted_rows)
    rows = _open_rows(location, reader)
    if defer_large_set and reader.defers_large_sets and not data.is_endless:
        rows = list(rows)
        if len(rows) > _MAX_ROWS_CHECKED_UP_FRONT:
            data.deferred_rows = DeferredRows(rows, reader.read_deferred)
            rows = _sample_rows(rows)
            notice(
                f"{location} has {len(data.deferred_rows.rows):,} rows. A sample of {len(rows):,} is checked now, "
                "and the others as they are drawn."
            )
    return _fill_problem_set(data, rows, reader)


def _make_reader(options: ReaderOptions, needs_answer: bool) -> BaseReader:
    """Return a new reader of the class that `options` name, or a `Reader` if they name none.

    With `needs_answer`, it refuses rows that have no usable gold.
    """
    return (options.reader_class or Reader)(options, needs_answer)


def _open_rows(location: Location, reader: BaseReader) -> Iterable[tuple[int, Row]]:
    """Return the source's numbered rows, which show a progress bar as they are read.

    `reader` reads no row here. It only supplies the column names that help to find a table's header.
    """
    known_columns = {column_key(name) for name in reader.column_names if name} | {"reward_model"}
    return with_progress(read_source(location, known_columns), f"Reading {location}")


def _fill_problem_set(data: ProblemSet, rows: Iterable[tuple[int, Row]], reader: BaseReader) -> ProblemSet:
    """Read the rows into `data`, warn of those that look misread, and return it.

    Rows that `reader` cannot use are recorded as left out, and its `finish` is applied. Raise if none of the first rows
    has the needed columns.
    """
    _read_rows(rows, reader, data)
    data.used_columns = {role: list(columns) for role, columns in reader.used_columns.items()}
    reader.finish(data)
    if reader.options.needs_question:  # Otherwise an environment gets the columns, and may tell equal prompts apart.
        warn_of_suspect_prompts(data)
    if reader.needs_answer:
        warn_of_suspect_golds(data)
    return data


def _sample_rows(rows: list[tuple[int, Row]]) -> list[tuple[int, Row]]:
    """Return the first 1,000 rows, about 1,000 evenly spaced ones, and one row with each set of columns.

    They keep their order, and none is repeated. There must be at least 1,000 rows.
    """
    index_by_columns = {tuple(row): index for index, (_, row) in enumerate(rows)}
    spaced = range(0, len(rows), len(rows) // _SAMPLE_PART_ROWS)
    chosen = {*range(_SAMPLE_PART_ROWS), *spaced, *list(index_by_columns.values())[:_SAMPLE_PART_ROWS]}
    return [rows[index] for index in sorted(chosen)]


def _read_rows(rows: Iterable[tuple[int, Row]], reader: BaseReader, data: ProblemSet) -> None:
    """Add each row to `data` as a problem, or record why it is left out.

    Raise if none of the first rows has the needed columns, or if a row has an error that is not a reason to skip it.
    """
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


def check_has_solutions(problems: Sequence[Problem], hint_column: str) -> None:
    """Raise unless some problem has a solution with text before its answer, which can be a hint."""
    if not any(problem.solution for problem in problems):
        columns = ", ".join(map(str, problems[0].row))
        raise AapoError(f"No row has a solution in hint_column '{hint_column}'. The columns are {columns}.")
    if not any(map(longest_hint_text, problems)):
        raise AapoError(
            f"hint_column '{hint_column}' gives no hints, because no row has any text there before its answer. "
            "Name a column of worked solutions."
        )


def print_problems(
    source: object, options: ReaderOptions, needs_answer_in: Callable[[str], bool | None] = lambda _: None
) -> None:
    """Print each usable problem of a source, or of named sources, as a line of JSON. This is the command `aapo data`.

    `needs_answer_in` takes a dataset's name, and returns whether the job needs golds in it, or None if that is unknown.
    """
    sources = source if is_named(source) else {"": source}
    if not sources:
        raise AapoError("The mapping is empty. Name at least one dataset in it.")
    loaded = {}
    for name, named_source in sources.items():
        path, own_options = source_and_own_settings(named_source)
        of_source = with_own_options(options, own_options)
        data, reader = _load_for_printing(location_from_options(path, of_source), of_source, needs_answer_in(name))
        data.report()
        loaded[name] = data, reader
    if options.solution_column and not options.needs_solution:
        check_has_solutions([one for data, _ in loaded.values() for one in data.problems], options.solution_column)
    for name, (data, reader) in loaded.items():
        if columns := data.describe_columns().removeprefix(". "):
            notice(f"{data.origin}: {columns}.")
        for problem in data.problems:
            target = None if reader.needs_answer else reader.find_structured_target(problem.row)
            print_problem(problem, target, name, is_supervised=options.needs_solution)
        notice(f"{data.origin}: {pluralise(len(data.problems), 'problem')}.")


def _load_for_printing(
    location: Location, options: ReaderOptions, needs_answer: bool | None
) -> tuple[ProblemSet, BaseReader]:
    """Return all the problems of a source, and a reader with the options that they were read with.

    `needs_answer` says whether each row must have a usable gold. If it is None, the rows are read as the accuracy
    reward needs them. If that fails for the set, they are read as a user's own reward would get them. Notices say where
    the two readings differ.
    """
    reader = _make_reader(options, needs_answer is not False)
    if needs_answer is not None or gym.is_gym_source(location.source):
        return load_problems(location, options, needs_answer=reader.needs_answer), reader
    origin, rows = str(location), list(_open_rows(location, reader))  # A pipe cannot be read twice.
    own_reader = _make_reader(replace(options, has_own_rewards=True), needs_answer=False)
    try:
        data = _fill_problem_set(ProblemSet(origin), with_progress(rows, f"Checking {origin}"), reader)
        if not data.problems:
            data.report()  # This raises an error that says why.
    except AapoError as error:
        data = _fill_problem_set(ProblemSet(origin), with_progress(rows, f"Checking {origin}"), own_reader)
        if data.problems:
            notice(
                f"The built-in accuracy reward cannot use this data: {error}\n"
                "Training with a reward of your own accepts it, so the rows are shown as that reads them."
            )
        return data, own_reader
    _announce_rows_for_own_rewards(data, rows, own_reader)
    if own_reader.find_structured_target(data.problems[0].row) is not None:
        notice(f"{origin}: accuracy takes its golds from inside each answer. A reward of your own gets it whole.")
    return data, reader


def _announce_rows_for_own_rewards(data: ProblemSet, rows: list[tuple[int, Row]], own_reader: BaseReader) -> None:
    """Say which of the rows that were left out a job with the user's own reward would keep.

    `data` was read from `rows`. Those that it lacks are tried again with `own_reader`, which needs no answer. Nothing
    is printed if that keeps none.
    """
    if not data.left_out:
        return
    kept = {id(problem.row) for problem in data.problems}
    numbers = []
    for number, row in rows:
        if id(row) not in kept:
            with suppress(AapoError):
                numbers.append(own_reader.read(row, number).number)
    if numbers:
        notice(
            f"{data.origin}: the built-in accuracy reward cannot use {describe_rows(numbers)}, which a reward of "
            "your own can. To see the rows as it gets them, name it with --reward-funcs."
        )
