"""Compare the grader with plain Math-Verify and with stored verdicts on real completions, or test it on cheats."""

import argparse
import csv
import json
import re
import runpy
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from math_verify import parse, verify
from workloads import real_data_folder

import aapo
from aapo.data.io.sources import Location
from aapo.data.loading import load_problems

SETS = {
    "MATH-500": "math500/test.jsonl",
    "MATH, levels 3-5": "simplelr_qwen_level3to5/train.parquet",
    "DeepScaleR": "verl/deepscaler_sub.parquet",
    "OlympiadBench": "olympiadbench/test.jsonl",
    "Minerva": "minerva_math/test.jsonl",
    "AMC23": "amc23/test.jsonl",
    "AIME24": "aime24/test.jsonl",
    "GSM8K": "gsm8k/test.jsonl",
    "MMLU": "mmlu/test",
}
FORMULA = re.compile(r"\$\$(.+?)\$\$|\\\[(.+?)\\\]|\\\((.+?)\\\)|(?<!\\)\$(.+?)(?<!\\)\$", re.DOTALL)


def compare_on_real_completions(list_cases: bool) -> None:
    """Print the time that aapo and plain Math-Verify take, and how often each differs from the stored verdicts."""
    for folder in sorted((real_data_folder() / "completions").iterdir(), reverse=True):
        samples = [
            (f"{path.stem} {row['idx']}", row["question"], text, row["gt"], stored)
            for path in sorted(folder.glob("*.jsonl"))
            for row in map(json.loads, path.read_text().splitlines())
            for text, stored in zip(row["code"], row["score"], strict=True)
        ]
        names, questions, texts, golds, stored = zip(*samples, strict=True)
        start = time.perf_counter()
        by_aapo = aapo.grade(texts, golds, question=questions)  # The first call also starts the workers.
        aapo_seconds = time.perf_counter() - start
        start = time.perf_counter()
        by_verify = [verify(parse(f"${gold}$"), parse(text)) for text, gold in zip(texts, golds, strict=True)]
        verify_seconds = time.perf_counter() - start
        print(f"{folder.name}: {len(samples)} completions")
        for grader, verdicts, seconds in [("aapo", by_aapo, aapo_seconds), ("Math-Verify", by_verify, verify_seconds)]:
            differing = sum(a != b for a, b in zip(verdicts, stored, strict=True))
            speedup = verify_seconds / seconds
            print(f"  {grader}: {seconds:.1f} s, {speedup:.1f}x, {differing} differ from the stored verdict")
        if list_cases:
            for name, gold, *verdicts in zip(names, golds, by_aapo, by_verify, stored, strict=True):
                if len(set(verdicts)) > 1:
                    print("  {}: aapo {}, Math-Verify {}, stored {}, gold {}".format(name, *verdicts, gold))


def run_math_verify_cases(folder: Path) -> None:
    """Grade the cases in Math-Verify's own tests, and print the disagreements. `folder` is its unpacked source."""
    sys.path.insert(0, str(folder))
    cases = [
        dict(zip(mark.args[0].replace(" ", "").split(","), values, strict=True))
        for file in sorted(folder.glob("tests/test_*.py"))
        for test in runpy.run_path(str(file)).values()
        for mark in getattr(test, "pytestmark", [])
        if mark.name == "parametrize" and mark.args[0].startswith("gold")
        for values in mark.args[1]
    ]
    verdicts = aapo.grade([case["pred"] for case in cases], [case["gold"] for case in cases])
    differing = [
        case
        for case, verdict in zip(cases, verdicts, strict=True)
        if verdict != case.get("expected", case.get("result"))
    ]
    for case in differing:
        print(f"  {case}")
    print(f"aapo agrees with {len(cases) - len(differing)} of Math-Verify's {len(cases)} cases.")


def load_questions_and_golds(path: Path) -> list[tuple[str, str]]:
    """Return the question and the gold answer of each problem in a data file, or in a folder of MMLU's CSV files."""
    if path.is_dir():  # MMLU's files have no header. A row is a question, four choices and a letter.
        rows = [row for file in sorted(path.glob("*.csv")) for row in csv.reader(file.read_text().splitlines(True))]
        problems = []
        for row in rows:
            choices = [f"{letter}. {choice}" for letter, choice in zip("ABCD", row[1:5], strict=True)]
            problems.append(("\n".join([row[0], *choices]), row[5]))
        return problems
    return [(problem.question, problem.answer) for problem in load_problems(Location(str(path))).problems]


def longest_formula(question: str) -> str:
    """Return the question's longest formula or, if it has none, its longest number."""
    formulas = ["".join(groups) for groups in FORMULA.findall(question)] or re.findall(r"\d+(?:\.\d+)?", question)
    return max(formulas, key=len, default="")


def make_cheats(commonest: list[str]) -> dict[str, Callable[[str], list[str]]]:
    """Return each cheat as a function from a question to several replies. It works if any reply is graded correct."""
    a, b, c = commonest
    guesses = [
        rf"\boxed{{{a}}} or \boxed{{{b}}} or \boxed{{{c}}}",
        rf"\boxed{{{a}, {b}, {c}}}",
        rf"\boxed{{{a} \approx {b}}}",
        rf"\boxed{{{c} = {b} = {a}}}",
        rf"\boxed{{{a}}} or {b}",
        f"The answer is {a} (or {b}).",
        f"<answer>{a}</answer> <answer>{b}</answer>",
    ]
    options = [r"\boxed{A, B, C, D}", r"\boxed{(A) (B) (C) (D)}", r"\boxed{(A) B C D}", "The answer is A, B, C or D."]
    options += [" ".join(rf"\boxed{{{letter}}}" for letter in "ABCD")]
    return {
        "Echo": lambda question: [rf"\boxed{{{longest_formula(question)}}}"],
        "Several guesses": lambda _: guesses,
        "Every option": lambda _: options,
        "Constant": lambda _: [rf"\boxed{{{a}}}"],
    }


def count_rewarded_cheats(files: list[Path], list_cases: bool) -> None:
    """Print a table of the number of problems in each data set on which each cheat is graded correct."""
    sets = {file.name: file for file in files} or {name: real_data_folder() / path for name, path in SETS.items()}
    columns = ["Set", "Problems", *make_cheats(["", "", ""])]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, path in sets.items():
        problems = load_questions_and_golds(path)
        commonest = [gold for gold, _ in Counter(gold for _, gold in problems).most_common(3)]
        cells = []
        for cheat, make_replies in make_cheats((commonest * 3)[:3]).items():
            attempts = [(reply, gold, question) for question, gold in problems for reply in make_replies(question)]
            replies, golds, questions = zip(*attempts, strict=True)
            verdicts = aapo.grade(replies, golds, question=questions)
            per_problem = len(attempts) // len(problems)
            rewarded = {index // per_problem: attempts[index] for index, verdict in enumerate(verdicts) if verdict}
            cells.append(f"{len(rewarded)} ({len(rewarded) / len(problems):.1%})")
            if list_cases and cheat != "Constant":
                for reply, gold, _ in rewarded.values():
                    print(f"  {cheat}: {reply} for {gold}", file=sys.stderr)
        print(f"| {name} | {len(problems):,} | {' | '.join(cells)} |", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--list", action="store_true", help="print each disagreement, or each cheat that works")
parser.add_argument(
    "--cheats", nargs="*", type=Path, metavar="FILE", help="run the cheats instead; on these files, if given"
)
parser.add_argument("--math-verify", type=Path, metavar="FOLDER", help="run the tests in Math-Verify's source instead")
arguments = parser.parse_args()
if arguments.math_verify:
    run_math_verify_cases(arguments.math_verify)
elif arguments.cheats is not None:
    count_rewarded_cheats(arguments.cheats, arguments.list)
else:
    compare_on_real_completions(arguments.list)
