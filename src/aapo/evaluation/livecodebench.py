"""LiveCodeBench's code generation task: reading its problems and tests, and judging the model's programs."""

import base64
import json
import pickletools
import re
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import Any

from aapo.config.evaluation import EvalSettings
from aapo.data.benchmarks import find_benchmark_folder
from aapo.data.io.sources import Location, read_source
from aapo.data.problems import Problem, ProblemSet
from aapo.errors import AapoError, summarise_error
from aapo.grading.grader import Verdict
from aapo.grading.programs import CodeConfig, ProgramTest, extract_code, grade_program
from aapo.rollouts.types import Rollout
from aapo.utils.cores import usable_cores
from aapo.utils.paths import user_path

_HUB_FOLDER = "hf://datasets/livecodebench/code_generation_lite"
_COLUMNS = ("question_content", "public_test_cases")
_MAX_ROW_CHARACTERS = 1_000_000_000  # A problem's tests can run to hundreds of megabytes.
_FRAMING_OPCODES = {"PROTO", "FRAME", "MEMOIZE", "BINPUT", "LONG_BINPUT", "PUT", "STOP"}
_STRING_OPCODES = {"UNICODE", "SHORT_BINUNICODE", "BINUNICODE", "BINUNICODE8"}


def is_code_benchmark(source: object, settings: EvalSettings) -> bool:
    """Return whether the source is the name "livecodebench", or a file or rows in that benchmark's format.

    Only the first row is read. An iterator gives False, since reading would use that row up.
    """
    if isinstance(source, str) and not user_path(source).is_file():
        return source == "livecodebench"
    if not hasattr(source, "__len__"):
        return False  # Looking at an iterator would use up its first row.
    rows = read_source(
        Location(source, default_split="test", encoding=settings.encoding), _COLUMNS, _MAX_ROW_CHARACTERS
    )
    try:
        return any("question_content" in row for _, row in islice(rows, 1))
    except AapoError:
        return False  # The reader of maths problems knows more headers, and reports any error that remains.


def load_code_problems(source: object, settings: EvalSettings) -> ProblemSet:
    """Read problems in LiveCodeBench's format. One without tests is left out, and a malformed one is an error."""
    is_built_in = isinstance(source, str) and source == "livecodebench"
    files: Sequence[object] = _release_files(settings) if is_built_in else [source]
    locations = [Location(file, default_split="test", encoding=settings.encoding) for file in files]
    rows = chain.from_iterable(read_source(location, _COLUMNS, _MAX_ROW_CHARACTERS) for location in locations)
    data = ProblemSet(str(Location(source)))
    for number, (_, row) in enumerate(islice(rows, settings.limit), 1):
        try:
            if _read_tests(row):
                data.problems.append(Problem(_build_prompt(row), ("",), row, number))
            else:
                data.leave_out(number, "the problem has no tests")
        except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
            raise AapoError(
                f"{data.origin}, row {number}, is not a LiveCodeBench problem ({summarise_error(error)}). "
                "Fix or remove it."
            ) from None
    return data


class CodeChecker:
    """Judges a reply by running its program in the sandbox against the problem's public and private tests."""

    def __init__(self, config: CodeConfig) -> None:
        self.limits = config.sandbox_limits("LiveCodeBench")

    def __call__(
        self, problems: Sequence[Problem], rollouts: Sequence[Rollout], replies: Sequence[str]
    ) -> list[Verdict]:
        """Run each reply's code on the tests of `problems[0]`, and return its verdict. `rollouts` is not used."""
        tests = _read_tests(problems[0].row)
        with ThreadPoolExecutor(usable_cores()) as threads:
            return list(threads.map(lambda reply: grade_program(extract_code(reply), tests, self.limits), replies))


def _release_files(settings: EvalSettings) -> list[str]:
    """Return the benchmark's files: those under `data_dir`, or else the hub's for the release in `dataset_config`."""
    folder = find_benchmark_folder("livecodebench", settings.data_dir)
    if folder:
        return sorted(map(str, folder.glob("test*.jsonl")))
    release = re.fullmatch("release_v([1-6])", settings.dataset_config or "release_v6")
    if release is None:
        raise AapoError("For LiveCodeBench, set dataset_config to one of release_v1 to release_v6.")
    # Each release adds one file to those of the release before.
    names = ["test", *(f"test{number}" for number in range(2, int(release[1]) + 1))]
    return [f"{_HUB_FOLDER}/{name}.jsonl" for name in names]


def _build_prompt(row: dict[str, Any]) -> str:
    """Return the prompt that asks for a Python solution, which completes any starter code or else reads stdin."""
    if row.get("starter_code"):
        instructions = f"Complete this starter code:\n```python\n{row['starter_code']}\n```"
    else:
        instructions = "The program reads standard input and prints its result to standard output."
    return (
        f"Solve this problem in Python.\n\n{row['question_content']}\n\n{instructions}\n"
        "End your reply with the whole solution in one ```python block."
    )


def _read_tests(row: dict[str, Any]) -> list[ProgramTest]:
    """Return a problem's public tests, followed by its private ones."""
    public = _decode_field(row["public_test_cases"]) or []
    private = _decode_field(row.get("private_test_cases")) or []
    return [_read_test(test, _decode_field(row.get("metadata")) or {}) for test in [*public, *private]]


def _read_test(test: dict[str, Any], metadata: dict[str, Any]) -> ProgramTest:
    """Return a test that either feeds standard input or calls the function that the metadata names."""
    function_name = metadata.get("func_name")
    if test["testtype"] == "stdin":
        return ProgramTest(test["input"], test["output"], None)
    if test["testtype"] != "functional":
        raise ValueError(f"a testtype must be stdin or functional, not {test['testtype']!r}")
    if not function_name:
        raise ValueError("a functional test needs metadata.func_name")
    json.loads(test["output"])  # This raises if the expected value is not JSON.
    return ProgramTest(test["input"], test["output"], function_name)


def _decode_field(field: object) -> Any:
    """Return the value of a field that holds JSON, either as plain text or pickled, compressed and encoded in base64.

    A blank string gives None, and a field that is not a string is returned as it is.
    """
    if not isinstance(field, str):
        return field
    if not field.strip():
        return None
    if field.lstrip()[0] in "[{":
        return json.loads(field)
    pickled = zlib.decompressobj().decompress(base64.b64decode(field), _MAX_ROW_CHARACTERS)
    return json.loads(_unpickle_string(pickled))


def _unpickle_string(pickled: bytes) -> str:
    """Return the string in a pickle, or raise if it holds anything else. Its opcodes are only read, and never run."""
    operations = pickletools.genops(pickled)
    contents = [(opcode.name, value) for opcode, value, _ in operations if opcode.name not in _FRAMING_OPCODES]
    if len(contents) != 1 or contents[0][0] not in _STRING_OPCODES:
        raise ValueError("its private tests are a pickle of something other than a string")
    return str(contents[0][1])
