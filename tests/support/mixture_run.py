"""A resumed run on two datasets, with two rewards and two held-out sets, and its scores worked out with SciPy."""

import os
from functools import cache
from statistics import mean
from unittest import mock

from scipy.stats import ttest_1samp, ttest_rel

import aapo
from support import runs

METRIC = '<img src=x onerror="window.ran=1">'


def letters(completions, log_metric, log_extra, **_):
    log_metric(METRIC, mean(map(len, completions)))
    log_extra("verdict", [f"<b>{len(text)} characters</b>\x1b[2J" for text in completions])
    return [sum(map(str.isalpha, text)) / 7 for text in completions]


def digits(completions, **_):
    return [sum(map(str.isdigit, text)) / 3 for text in completions]


@cache
def train_once(model, temporary_folder):
    """Train for six steps. The lowest reward counts as the best, so that final/ does not hold the last step."""
    folder = temporary_folder / "mixture"
    folder.mkdir()

    def sets(first):
        return {
            name: runs.write_rows(
                folder / f"{name}-{first}.jsonl", [{"prompt": f"{name} number {first + i}"} for i in range(12)]
            )
            for name in ("shop", "poems")
        }

    job = {
        "model": model,
        "dataset": sets(0),
        "dataset_weights": [4, 1],
        "eval_dataset": sets(100),
        "reward_funcs": [letters, digits],
        "prompts_per_step": 3,
        "num_generations": 4,
        "max_completion_length": 12,
        "eval_steps": 2,
        "load_best_model_at_end": True,
        "greater_is_better": False,
        "dtype": "float32",
        "device": "cpu",
        "output_dir": folder / "run",
    }
    with mock.patch.dict(os.environ, AAPO_CACHE=str(folder / "cache")):
        aapo.train(max_steps=2, learning_rate=0.02, **job)
        return aapo.train(max_steps=6, learning_rate=0.01, allow_changes=True, **job)


def values(run, set_name, measure, step):
    """Return each held-out problem's reward, or one part of it, from the stored samples."""
    samples = runs.rows(run / f"evals/step-{step:06d}-{set_name}.jsonl")
    return [row["reward"] if measure == "reward" else row["rewards"][measure.partition("/")[2]] for row in samples]


def before_after_change(run, set_name, measure, step):
    """Return the mean at step 0, the mean at this step and their difference, each followed by its interval."""
    before, after = (values(run, set_name, measure, one) for one in (0, step))
    return [
        *(mean(before), *ttest_1samp(before, 0).confidence_interval()),
        *(mean(after), *ttest_1samp(after, 0).confidence_interval()),
        *(mean(after) - mean(before), *ttest_rel(after, before).confidence_interval()),
    ]


def shift_scores(run, measure, shift):
    """Add `shift` to one measure in every row of evals.jsonl."""
    rows = runs.rows(run / "evals.jsonl")
    for row in rows:
        row["intervals"][measure] = {end: value + shift for end, value in row["intervals"][measure].items()}
    runs.write_rows(run / "evals.jsonl", rows)
