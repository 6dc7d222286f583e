"""LiveCodeBench's code generation task."""

import base64
import io
import json
import pickletools
import re
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import Any

from aapo.config.evaluation import EvalSettings
from aapo.data.benchmarks import local_folder
from aapo.data.io.sources import Location, read_source
from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError, summarise
from aapo.grading.grader import Verdict
from aapo.grading.programs import Case, CodeConfig, extract_code, judge_program
from aapo.rollouts.types import Rollout
from aapo.utils.cores import usable_cores
from aapo.utils.paths import user_path

_HUB = "hf://datasets/livecodebench/code_generation_lite"
_FIELDS = ("question_content", "public_test_cases")
_MAX_CHARACTERS = 1_000_000_000  # a problem's tests can run to hundreds of megabytes
_FRAMING = {"PROTO", "FRAME", "MEMOIZE", "BINPUT", "LONG_BINPUT", "PUT", "STOP"}
_STRINGS = {"UNICODE", "SHORT_BINUNICODE", "BINUNICODE", "BINUNICODE8"}


def is_code_benchmark(source: Any, settings: EvalSettings) -> bool:
    if isinstance(source, str) and not user_path(source).is_file():
        return source == "livecodebench"
    if not hasattr(source, "__len__"):
        return False  # looking would use up its first row
    rows = read_source(Location(source, usual_split="test", encoding=settings.encoding), _FIELDS, _MAX_CHARACTERS)
    try:
        return any(_FIELDS[0] in row for _, row in islice(rows, 1))
    except AapoError:
        return False  # the reader of maths problems knows more headers, and words any error


def load_code_problems(source: Any, settings: EvalSettings) -> ProblemSet:
    files = _release_files(settings) if isinstance(source, str) and source == "livecodebench" else [source]
    locations = [Location(file, usual_split="test", encoding=settings.encoding) for file in files]
    rows = chain.from_iterable(read_source(location, _FIELDS, _MAX_CHARACTERS) for location in locations)
    found = ProblemSet(str(Location(source)))
    for number, (_, row) in enumerate(islice(rows, settings.limit), 1):
        try:
            if read_tests(row):
                found.problems.append(Problem(_prompt(row), ("",), row, number))
            else:
                found.leave_out(number, "the problem has no tests")
        except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
            raise AapoError(
                f"{found.origin}, row {number}, is not a LiveCodeBench problem ({summarise(error)}). Mend or remove it."
            ) from None
    return found


def _release_files(settings: EvalSettings) -> list[str]:
    folder = local_folder("livecodebench", settings.data_dir)
    if folder:
        return sorted(map(str, folder.glob("test*.jsonl")))
    release = re.fullmatch("release_v([1-6])", settings.dataset_config or "release_v6")
    if release is None:
        raise AapoError("For LiveCodeBench, set dataset_config to one of release_v1 to release_v6.")
    return [f"{_HUB}/test{part if part > 1 else ''}.jsonl" for part in range(1, int(release[1]) + 1)]


def _prompt(row: dict[str, Any]) -> str:
    if row.get("starter_code"):
        form = f"Complete this starter code:\n```python\n{row['starter_code']}\n```"
    else:
        form = "The program reads standard input and prints its result to standard output."
    return (
        f"Solve this problem in Python.\n\n{row['question_content']}\n\n{form}\n"
        "End your reply with the whole solution in one ```python block."
    )


def read_tests(row: dict[str, Any]) -> list[Case]:
    tests = []
    for test in [
        *(_decoded(row["public_test_cases"]) or []),
        *(_decoded(row.get("private_test_cases")) or []),
    ]:
        function = {"stdin": None, "functional": (_decoded(row.get("metadata")) or {}).get("func_name")}[
            test["testtype"]
        ]
        if test["testtype"] == "functional":
            if not function:
                raise ValueError("a functional test needs metadata.func_name")
            json.loads(test["output"])
        tests.append(Case(test["input"], test["output"], function))
    return tests


def _decoded(field: Any) -> Any:
    if not isinstance(field, str) or not field.strip():
        return None if isinstance(field, str) else field
    if field.lstrip()[0] in "[{":
        return json.loads(field)
    pickled = zlib.decompressobj().decompress(base64.b64decode(field), _MAX_CHARACTERS)
    # The opcodes are only read, never run, so a pickle can yield a string and nothing else.
    contents = [(op.name, value) for op, value, _ in pickletools.genops(io.BytesIO(pickled)) if op.name not in _FRAMING]
    if len(contents) != 1 or contents[0][0] not in _STRINGS:
        raise ValueError("its private tests are a pickle of something other than a string")
    return json.loads(str(contents[0][1]))


class CodeJudge:
    def __init__(self, code: CodeConfig) -> None:
        self.limits = code.limits("LiveCodeBench")

    def __call__(
        self, problems: Sequence[Problem], rollouts: Sequence[Rollout], replies: Sequence[str]
    ) -> list[Verdict]:
        """For the rollouts of one problem."""
        tests = read_tests(problems[0].row)
        with ThreadPoolExecutor(usable_cores()) as threads:
            return list(threads.map(lambda reply: judge_program(extract_code(reply), tests, self.limits), replies))
