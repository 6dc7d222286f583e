"""A worker process for reasoning-gym's scorers, some of which an answer can make run for ever."""

import json
import pickle
from functools import cache
from typing import TYPE_CHECKING

from aapo.grading.worker import Handler, serve

if TYPE_CHECKING:
    from reasoning_gym.dataset import ProceduralDataset


def load_gym_handler() -> Handler:
    """Import reasoning-gym, and return a function `score(problem, answer)` that gives the task's own score.

    The problem is the tuple (task name, options, entry), pickled and written in hex.
    """
    import reasoning_gym

    @cache
    def create_dataset(task: str, options_json: str) -> "ProceduralDataset":
        return reasoning_gym.create_dataset(task, **json.loads(options_json))

    def score(problem: str, answer: str | None) -> float:
        """Return the task's own score for the answer. `problem` is (task name, options, entry), pickled, in hex."""
        task, options, entry = pickle.loads(bytes.fromhex(problem))  # The parent pickled this, never the model.
        return float(create_dataset(task, json.dumps(options)).score_answer(answer, entry))

    return score


if __name__ == "__main__":
    serve(load_gym_handler)
