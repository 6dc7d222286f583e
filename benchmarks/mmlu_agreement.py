"""Our MMLU against lm-eval's own task, question by question, on the real model."""

import argparse
import csv
import tempfile
from pathlib import Path
from unittest.mock import patch

import lm_eval
from datasets import Dataset, DatasetDict
from workloads import real_data

import aapo
from aapo.models.loading.locate import SMOLLM2, locate_model
from aapo.utils.storage import read_jsonl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--num-fewshot", type=int, default=0)
parser.add_argument("--limit", type=int, help="questions of each subject")
options = vars(parser.parse_args())
model, folder = str(locate_model(SMOLLM2)), real_data() / "mmlu"
subjects = sorted(path.stem.removesuffix("_test") for path in folder.glob("test/*.csv"))


def local_subject(path: str, name: str, **_: object) -> DatasetDict:
    """Stands in for the hub, so that lm-eval's task is otherwise as it ships."""
    splits = {}
    for split in ("dev", "test"):
        with (folder / split / f"{name}_{split}.csv").open(newline="") as file:
            rows = [
                {"question": row[0], "choices": row[1:5], "answer": "ABCD".index(row[5])} for row in csv.reader(file)
            ]
        splits[split] = Dataset.from_list(rows)
    return DatasetDict(splits)


with tempfile.TemporaryDirectory() as scratch:
    aapo.evaluate(model, "mmlu", data_dir=real_data(), dtype="float32", output_dir=scratch, **options)
    samples = read_jsonl(Path(scratch, "samples/mmlu.jsonl"))
with patch("datasets.load_dataset", local_subject):
    tasks = [f"mmlu_{subject}" for subject in subjects]
    peer = lm_eval.simple_evaluate(
        "hf", {"pretrained": model, "dtype": "float32"}, tasks, device="cpu", batch_size=4, **options
    )

for subject in subjects:
    ours = [row for row in samples if row["subject"] == subject]
    theirs = sorted(peer["samples"][f"mmlu_{subject}"], key=lambda row: row["doc_id"])
    pairs = list(zip(ours, theirs, strict=True))
    gap = max(
        abs(a - b[0]) for one, other in pairs for a, b in zip(one["logprobs"], other["filtered_resps"], strict=True)
    )
    print(
        f"{subject}: {len(pairs)} questions; aapo {sum(row['correct'] for row in ours)} right, lm-eval "
        f"{sum(row['acc'] for row in theirs):.0f}; {sum(a['correct'] != b['acc'] for a, b in pairs)} verdicts differ; "
        f"largest log-probability gap {gap:.1e}"
    )
