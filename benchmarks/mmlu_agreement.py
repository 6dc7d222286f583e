"""Compare aapo's MMLU with lm-eval's own task, question by question, on SmolLM2-135M-Instruct.

lm-eval is not in the dev extra, because it caps chardet below version 7, which aapo needs. Install it in two steps:

    pip install lm-eval
    pip install -U chardet
"""

import argparse
import csv
import tempfile
from pathlib import Path
from unittest.mock import patch

import lm_eval
from datasets import Dataset, DatasetDict
from workloads import real_data_folder

import aapo
from aapo.models.loading.locate import SMOLLM2, locate_model
from aapo.utils.storage import read_jsonl

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--num-fewshot", type=int, default=0)
parser.add_argument("--limit", type=int, help="questions of each subject")
options = vars(parser.parse_args())
model = str(locate_model(SMOLLM2))
folder = real_data_folder() / "mmlu"
subjects = sorted(path.stem.removesuffix("_test") for path in folder.glob("test/*.csv"))


def load_local_subject(path: str, name: str, **_: object) -> DatasetDict:
    """Replace `datasets.load_dataset` with a read of local files, so that lm-eval's task needs no other change."""
    splits = {}
    for split in ("dev", "test"):
        with (folder / split / f"{name}_{split}.csv").open(newline="") as file:
            rows = [
                {"question": row[0], "choices": row[1:5], "answer": "ABCD".index(row[5])} for row in csv.reader(file)
            ]
        splits[split] = Dataset.from_list(rows)
    return DatasetDict(splits)


with tempfile.TemporaryDirectory() as scratch:
    aapo.evaluate(model, "mmlu", data_dir=real_data_folder(), dtype="float32", output_dir=scratch, **options)
    samples = read_jsonl(Path(scratch, "samples/mmlu.jsonl"))
with patch("datasets.load_dataset", load_local_subject):
    tasks = [f"mmlu_{subject}" for subject in subjects]
    lm_eval_results = lm_eval.simple_evaluate(
        "hf", {"pretrained": model, "dtype": "float32"}, tasks, device="cpu", batch_size=4, **options
    )

for subject in subjects:
    aapo_rows = [row for row in samples if row["subject"] == subject]
    lm_eval_rows = sorted(lm_eval_results["samples"][f"mmlu_{subject}"], key=lambda row: row["doc_id"])
    pairs = list(zip(aapo_rows, lm_eval_rows, strict=True))
    gap = max(
        abs(logprob - response[0])
        for aapo_row, lm_eval_row in pairs
        for logprob, response in zip(aapo_row["logprobs"], lm_eval_row["filtered_resps"], strict=True)
    )
    differing = sum(aapo_row["correct"] != lm_eval_row["acc"] for aapo_row, lm_eval_row in pairs)
    print(
        f"{subject}: {len(pairs)} questions; aapo {sum(row['correct'] for row in aapo_rows)} right, lm-eval "
        f"{sum(row['acc'] for row in lm_eval_rows):.0f}; {differing} verdicts differ; "
        f"largest log-probability gap {gap:.1e}"
    )
