"""Reading a source into a set of problems."""

import json

from aapo.console import counted, notice
from aapo.data import gym
from aapo.data.columns import MissingColumnError
from aapo.data.doubts import point_out_golds, point_out_prompts
from aapo.data.first_reader import FirstReader
from aapo.data.messages import ready_text
from aapo.data.problems import ProblemSet
from aapo.data.reader import Reader
from aapo.data.reading import Reading
from aapo.data.rows import UnusableRowError, column_key
from aapo.data.sources import Location, read_source
from aapo.data.streams import bounded
from aapo.data.unused import point_out_unused
from aapo.errors import AapoError

_COLUMNS_WITHIN = 100  # rows


def locate(source: object, reading: Reading) -> Location:
    return Location(source, reading.dataset_config, reading.dataset_split, reading.encoding)


def load_problems(
    location: Location, reading: Reading | None = None, *, needs_answer: bool = True, wanted: int | None = None
) -> ProblemSet:
    """`wanted` is how many rows will do, if the source turns out to have no end."""
    if gym.is_gym(location.source):
        return gym.load(location.source, is_held_out=location.usual_split == "test")
    reading, found = reading or Reading(), ProblemSet(str(location))
    reader: Reader | FirstReader = FirstReader(reading.question_column, reading.answer_column, needs_answer)
    if reading.reader_version > 1:
        reader = Reader(reading, needs_answer)
        location, found.is_endless = bounded(location, wanted)
    elif reading.prompt_template or reading.continue_final_message:
        raise AapoError(
            "The first release's reader has no prompt_template and no continue_final_message. "
            "Leave them unset, or start a new output_dir without reader_version."
        )
    known = {column_key(name) for name in reader.names if name} | {"reward_model"}
    first_failure, has_columns = None, False
    for number, row in read_source(location, known):
        try:
            found.problems.append(reader.read(row, number))
        except MissingColumnError as error:
            first_failure = first_failure or AapoError(f"{location}, row {number}: {error}")
            if not has_columns and number > _COLUMNS_WITHIN:
                break
            found.leave_out(number, "the question or the answer is missing")
            continue
        except UnusableRowError as error:
            found.leave_out(number, str(error))
        except AapoError as error:
            raise AapoError(f"{location}, row {number}: {error}") from None
        has_columns = True
    if first_failure and not has_columns:
        raise first_failure
    found.used = {role: list(columns) for role, columns in reader.used.items()}
    if isinstance(reader, Reader):
        reader.finish(found)
    if reading.needs_question:  # else an environment gets the columns, and may tell equal prompts apart
        if not reading.prompt_template:
            point_out_unused(found)
        point_out_prompts(found)
    if needs_answer:
        point_out_golds(found)
    return found


def print_problems(source: str, reading: Reading) -> None:
    """`aapo data`."""
    found = load_problems(locate(source, reading), reading)
    found.report()
    notice(f"{source}: {found.describe_columns()}.")
    for problem in found.problems:
        others = {"other_answers": problem.golds[1:]} if problem.golds[1:] else {}
        print(json.dumps({"prompt": ready_text(problem.prompt) or problem.prompt, "answer": problem.answer, **others}))
    notice(f"{source}: {counted(len(found.problems), 'problem')}.")
