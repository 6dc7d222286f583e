"""`report_to`: sending metrics to TensorBoard, Weights & Biases and Trackio."""

import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aapo.errors import AapoError, summarise_error
from aapo.utils.console import notice
from aapo.utils.storage import write_atomically


def require_trackers(names: Sequence[str]) -> None:
    """Raise if the package of a named tracker is not installed."""
    for name in names:
        if name != "none" and find_spec(name) is None:
            raise AapoError(
                f"report_to names {name}, which is not installed. Run 'pip install {name}', or set it to none."
            )


class _TensorBoard:
    """Writes metrics to the run's tensorboard/ folder."""

    def __init__(self, folder: Path, steps_done: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # Steps after the checkpoint are run again, so what a killed run logged for them is hidden.
        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=steps_done + 1 if steps_done else 0)

    def log(self, step: int, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()


class _WeightsAndBiases:
    """Sends metrics to a W&B run. Its id is stored in the run folder, so that resuming continues the same W&B run."""

    def __init__(self, folder: Path, recipe: dict[str, Any]) -> None:
        import wandb

        project, run_id = os.environ.get("WANDB_PROJECT", "aapo"), _stored_id(folder / "wandb-id")
        self.run = wandb.init(project=project, name=folder.name, id=run_id, resume="allow", dir=folder)
        self.run.config.update(recipe, allow_val_change=True)
        # W&B's own step may never go back, and ours does when a run resumes from a checkpoint.
        self.run.define_metric("*", step_metric="step")

    def log(self, step: int, values: dict[str, float]) -> None:
        self.run.log({**values, "step": step})

    def close(self) -> None:
        self.run.finish()


class _Trackio:
    """Sends metrics to a Trackio run. Trackio resumes a run by its name, so the name ends in an id that is stored."""

    def __init__(self, folder: Path, recipe: dict[str, Any]) -> None:
        import trackio

        project, name_file = os.environ.get("TRACKIO_PROJECT", "aapo"), folder / "trackio-name"
        name = _stored_id(name_file, prefix=f"{folder.resolve().name}-", size=3)
        with redirect_stdout(sys.stderr):  # Trackio prints its notices, and stdout is for results.
            self.run = trackio.init(project=project, name=name, config=recipe, resume="allow", embed=False)

    def log(self, step: int, values: dict[str, float]) -> None:
        self.run.log(values, step=step)

    def close(self) -> None:
        with redirect_stdout(sys.stderr):
            self.run.finish()


def _stored_id(file: Path, prefix: str = "", size: int = 8) -> str:
    """Return the id in this file. If there is no file, first create it with `prefix` and `size` random bytes in hex."""
    if not file.exists():
        write_atomically(file, prefix + os.urandom(size).hex())
    return file.read_text(encoding="utf-8")


class Trackers:
    """Sends metrics to every tracker that `report_to` names."""

    def __init__(self, names: Sequence[str], folder: Path, recipe: dict[str, Any], done: int) -> None:
        """Start the trackers for a run that has `done` steps behind it, or raise if one does not start."""
        self.clients: dict[str, _TensorBoard | _WeightsAndBiases | _Trackio] = {}
        for name in sorted(set(names) - {"none"}):
            try:
                if name == "tensorboard":
                    self.clients[name] = _TensorBoard(folder, done)
                else:
                    self.clients[name] = (_WeightsAndBiases if name == "wandb" else _Trackio)(folder, recipe)
            except Exception as error:
                raise AapoError(
                    f"{name} did not start ({summarise_error(error)}). Fix that, or set report_to to none."
                ) from None

    def log(self, row: dict[str, Any], prefix: str = "") -> None:
        """Send the numbers in a row of metrics.jsonl or evals.jsonl, with `prefix` before each one's name.

        A tracker that fails is turned off, with a notice.
        """
        numbers = {prefix + name: number for name, number in _flatten(row).items()}
        for name, client in list(self.clients.items()):
            try:
                client.log(row["step"], numbers)
            except Exception as error:  # A tracker's failure must not end the run.
                notice(
                    f"{name} failed ({summarise_error(error)}) and is now off. Every metric is still in metrics.jsonl."
                )
                del self.clients[name]

    def close(self) -> None:
        """Close every tracker. One that fails gets a notice, and does not fail the run."""
        for name, client in self.clients.items():
            try:
                client.close()
            except Exception as error:
                notice(f"{name} failed as it closed ({summarise_error(error)}). Every metric is in metrics.jsonl.")


def _flatten(row: dict[str, Any]) -> dict[str, float]:
    """Return a row's numbers as a flat dict, without its step.

    A score gives the keys NAME, NAME/low and NAME/high. Its change since step 0 gives the same under NAME/difference.
    """
    entries = {name: entry for name, entry in row.items() if name not in ("step", "intervals", "differences")}
    entries |= row.get("intervals", {})
    entries |= {f"{name}/difference": score for name, score in row.get("differences", {}).items()}
    numbers: dict[str, float] = {}
    for name, entry in entries.items():
        if isinstance(entry, dict):
            numbers |= {name: entry["value"], f"{name}/low": entry["low"], f"{name}/high": entry["high"]}
        elif isinstance(entry, int | float):
            numbers[name] = entry
    return numbers
