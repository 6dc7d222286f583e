"""The grader on real completions, against a plain Math-Verify loop and the stored verdicts; and on cheats."""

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
from workloads import real_data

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


def real_completions(list_them: bool) -> None:
    for folder in sorted((real_data() / "completions").iterdir(), reverse=True):
        samples = [
            (f"{path.stem} {row['idx']}", row["question"], text, row["gt"], stored)
            for path in sorted(folder.glob("*.jsonl"))
            for row in map(json.loads, path.read_text().splitlines())
            for text, stored in zip(row["code"], row["score"], strict=True)
        ]
        names, questions, texts, golds, stored = zip(*samples, strict=True)
        start = time.perf_counter()
        ours = aapo.grade(texts, golds, question=questions)  # the first call also starts the workers
        middle = time.perf_counter()
        plain = [verify(parse(f"${gold}$"), parse(text)) for text, gold in zip(texts, golds, strict=True)]
        our_seconds, plain_seconds = middle - start, time.perf_counter() - middle
        print(f"{folder.name}: {len(samples)} completions")
        for who, verdicts, seconds in [("aapo", ours, our_seconds), ("Math-Verify", plain, plain_seconds)]:
            differing = sum(a != b for a, b in zip(verdicts, stored, strict=True))
            print(
                f"  {who}: {seconds:.1f} s, {plain_seconds / seconds:.1f}x, {differing} differ from the stored verdict"
            )
        for name, gold, our, their, other in zip(names, golds, ours, plain, stored, strict=True):
            if list_them and not our == their == other:
                print(f"  {name}: aapo {our}, Math-Verify {their}, stored {other}, gold {gold}")


def math_verifys_tests(folder: Path) -> None:
    """`folder` is its unpacked source distribution. Its cases of a gold, a prediction and a verdict are taken."""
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
        case for case, ours in zip(cases, verdicts, strict=True) if ours != case.get("expected", case.get("result"))
    ]
    for case in differing:
        print(f"  {case}")
    print(f"We agree with {len(cases) - len(differing)} of Math-Verify's {len(cases)} cases.")


def read_set(path: Path) -> list[tuple[str, str]]:
    """Each question with its gold."""
    if path.is_dir():  # MMLU: a question, four choices and a letter, with no header
        rows = [row for file in sorted(path.glob("*.csv")) for row in csv.reader(file.read_text().splitlines(True))]
        return [("\n".join([row[0], *map("{}. {}".format, "ABCD", row[1:5])]), row[5]) for row in rows]
    return [(problem.question, problem.answer) for problem in load_problems(Location(str(path))).problems]


def longest_formula(question: str) -> str:
    """Or, in a question that has none, its longest number."""
    formulas = ["".join(groups) for groups in FORMULA.findall(question)] or re.findall(r"\d+(?:\.\d+)?", question)
    return max(formulas, key=len, default="")


def cheats(commonest: list[str]) -> dict[str, Callable[[str], list[str]]]:
    """Each gives, for a question, its ways of cheating. It is paid if any one of them is."""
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


def paid_cheats(files: list[Path], list_them: bool) -> None:
    sets = {file.name: file for file in files} or {name: real_data() / path for name, path in SETS.items()}
    names = ["Set", "Problems", *cheats(["", "", ""])]
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")
    for name, path in sets.items():
        problems, cells = read_set(path), []
        commonest = [gold for gold, _ in Counter(gold for _, gold in problems).most_common(3)]
        for cheat, ways in cheats((commonest * 3)[:3]).items():
            tries = [(way, gold, question) for question, gold in problems for way in ways(question)]
            texts, golds, questions = zip(*tries, strict=True)
            verdicts, each = aapo.grade(texts, golds, question=questions), len(tries) // len(problems)
            paid = {index // each: tries[index] for index, verdict in enumerate(verdicts) if verdict}
            cells.append(f"{len(paid)} ({len(paid) / len(problems):.1%})")
            for text, gold, _ in paid.values() if list_them and cheat != "Constant" else ():
                print(f"  {cheat}: {text} for {gold}", file=sys.stderr)
        print(f"| {name} | {len(problems):,} | {' | '.join(cells)} |", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--list", action="store_true", help="print each disagreement, or each cheat that is paid")
parser.add_argument(
    "--cheats", nargs="*", type=Path, metavar="FILE", help="run the cheats instead; on these files, if given"
)
parser.add_argument("--math-verify", type=Path, metavar="FOLDER", help="run the tests in its source instead")
arguments = parser.parse_args()
if arguments.math_verify:
    math_verifys_tests(arguments.math_verify)
elif arguments.cheats is not None:
    paid_cheats(arguments.cheats, arguments.list)
else:
    real_completions(arguments.list)
