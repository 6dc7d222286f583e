"""The grader against a plain Math-Verify loop, and against the stored verdicts, on real completions."""

import argparse
import json
import time

from math_verify import parse, verify
from workloads import real_data

import aapo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--list", action="store_true", help="print each disagreement with the stored verdict")
arguments = parser.parse_args()

for folder in sorted((real_data() / "completions").iterdir(), reverse=True):
    samples = [
        (f"{path.stem} {row['idx']}", text, row["gt"], stored)
        for path in sorted(folder.glob("*.jsonl"))
        for row in map(json.loads, path.read_text().splitlines())
        for text, stored in zip(row["code"], row["score"], strict=True)
    ]
    names, texts, golds, stored = zip(*samples, strict=True)
    start = time.perf_counter()
    ours = aapo.grade(texts, golds)  # the first call also starts the workers
    middle = time.perf_counter()
    plain = [verify(parse(f"${gold}$"), parse(text)) for text, gold in zip(texts, golds, strict=True)]
    our_seconds, plain_seconds = middle - start, time.perf_counter() - middle
    print(f"{folder.name}: {len(samples)} completions")
    for who, verdicts, seconds in [("aapo", ours, our_seconds), ("Math-Verify", plain, plain_seconds)]:
        differing = sum(a != b for a, b in zip(verdicts, stored, strict=True))
        print(f"  {who}: {seconds:.1f} s, {plain_seconds / seconds:.1f}x, {differing} differ from the stored verdict")
    for name, gold, our, their, other in zip(names, golds, ours, plain, stored, strict=True):
        if arguments.list and not our == their == other:
            print(f"  {name}: aapo {our}, Math-Verify {their}, stored {other}, gold {gold}")
