"""Reading a source into a set of problems."""

import json
from collections.abc import Iterable
from typing import Any

from aapo.data.io.sources import Location, read_source
from aapo.data.io.streams import bounded
from aapo.data.messages import ChatWithTools, ready_text
from aapo.data.options import ReaderOptions
from aapo.data.problems import LargeSet, ProblemSet
from aapo.data.rows import Row, UnusableRowError, column_key
from aapo.data.sanity_checks import point_out_golds, point_out_prompts
from aapo.data.schema.columns import MissingColumnError, column_name
from aapo.data.schema.reader import Reader
from aapo.data.synthetic import gym
from aapo.errors import AapoError
from aapo.utils.console import notice, pluralise, with_progress

# All in rows.
_COLUMNS_WITHIN = 100
_MOST_CHECKED_AT_ONCE = 20_000
_SAMPLE_PART = 1000


def locate(source: object, reading: ReaderOptions) -> Location:
    return Location(source, reading.dataset_config, reading.dataset_split, reading.encoding)


def load_problems(
    location: Location,
    reading: ReaderOptions | None = None,
    *,
    needs_answer: bool = True,
    wanted: int | None = None,
    may_defer: bool = False,
) -> ProblemSet:
    """`wanted` is how many rows will do, if the source turns out to have no end.

    With `may_defer`, only a sample of a large set is checked now.
    """
    if gym.is_gym(location.source):
        return gym.load(location.source, is_held_out=location.usual_split == "test")
    reading, found = reading or ReaderOptions(), ProblemSet(str(location))
    reader: Any
    if reading.legacy_reader is None:
        reader = Reader(reading, needs_answer)
        location, found.is_endless = bounded(location, wanted)
    elif reading.prompt_template or reading.continue_final_message:
        raise AapoError(
            "The first release's reader has no prompt_template and no continue_final_message. "
            "Leave them unset, or start a new output_dir without reader_version."
        )
    else:
        reader = reading.legacy_reader(reading.question_column, reading.answer_column, needs_answer)
    known = {column_key(name) for name in reader.names if name} | {"reward_model"}
    rows = with_progress(read_source(location, known), f"Reading {location}")
    if may_defer and isinstance(reader, Reader) and reading.reader_version > 2 and not found.is_endless:
        rows = list(rows)
        if len(rows) > _MOST_CHECKED_AT_ONCE:
            found.large, rows = LargeSet(rows, reader.read_later), _sample_of(rows)
            notice(
                f"{location} has {len(found.large.rows):,} rows. A sample of {len(rows):,} is checked now, "
                "and the others as they are drawn."
            )
    _read_rows(rows, reader, found)
    found.used = {role: list(columns) for role, columns in reader.used.items()}
    if isinstance(reader, Reader):
        reader.finish(found)
        _say_how_prompts_are_built(found)
    if reading.needs_question:  # else an environment gets the columns, and may tell equal prompts apart
        point_out_prompts(found)
    if needs_answer:
        point_out_golds(found)
    return found


def _sample_of(rows: list[tuple[int, Row]]) -> list[tuple[int, Row]]:
    """The first rows, rows from all over the set, and one row with each set of columns."""
    by_columns = {tuple(row): index for index, (_, row) in enumerate(rows)}
    spread = range(0, len(rows), len(rows) // _SAMPLE_PART)
    chosen = {*range(_SAMPLE_PART), *spread, *list(by_columns.values())[:_SAMPLE_PART]}
    return [rows[index] for index in sorted(chosen)]


def _read_rows(rows: Iterable[tuple[int, Row]], reader: Reader, found: ProblemSet) -> None:
    first_failure, has_columns = None, False
    for number, row in rows:
        try:
            found.problems.append(reader.read(row, number))
        except MissingColumnError as error:
            first_failure = first_failure or AapoError(f"{found.origin}, row {number}: {error}")
            if not has_columns and number > _COLUMNS_WITHIN:
                break
            found.leave_out(number, "the question or the answer is missing")
            continue
        except UnusableRowError as error:
            found.leave_out(number, str(error))
        except AapoError as error:
            raise AapoError(f"{found.origin}, row {number}: {error}") from None
        has_columns = True
    if first_failure and not has_columns:
        raise first_failure


def _say_how_prompts_are_built(found: ProblemSet) -> None:
    question = [column_name(column) for column in found.used.get("question", ())]
    others = [
        column_name(column)
        for role, columns in found.used.items()
        if role not in ("question", "gold", "prompt_template", "tools")
        for column in columns
    ]
    if question and others:
        notice(
            f"{found.origin}: the prompt is built from {', '.join(dict.fromkeys(question + others))}. "
            f"To send {question[0]} alone, set build_prompt to false."
        )


def print_problems(source: str, reading: ReaderOptions) -> None:
    """`aapo data`."""
    found = load_problems(locate(source, reading), reading)
    found.report()
    notice(f"{source}: {found.describe_columns()}.")
    for problem in found.problems:
        others: dict[str, Any] = {"other_answers": problem.golds[1:]} if problem.golds[1:] else {}
        others |= {"tools": problem.prompt.tools} if isinstance(problem.prompt, ChatWithTools) else {}
        print(json.dumps({"prompt": ready_text(problem.prompt) or problem.prompt, "answer": problem.answer, **others}))
    notice(f"{source}: {pluralise(len(found.problems), 'problem')}.")
