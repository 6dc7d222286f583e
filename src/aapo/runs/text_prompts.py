"""Telling from a run's folder whether its prompts went to the model as plain text."""

import json
from contextlib import suppress

from transformers import PreTrainedTokenizerBase

from aapo.runs.folder import RunFolder


def had_text_prompts(run: RunFolder, tokenizer: PreTrainedTokenizerBase) -> bool:
    """Return whether the run's first logged prompt is its question alone, with no template around it.

    Under `trl_prompts` the data decides that, so the settings cannot tell. A run that logged no rollout gives False.
    """
    with suppress(OSError, ValueError, KeyError), min(run.path.glob("rollouts/step-*.jsonl")).open("rb") as file:
        rollout = json.loads(file.readline())
        return tokenizer(rollout["question"], verbose=False)["input_ids"] == rollout["prompt_ids"]
    return False
