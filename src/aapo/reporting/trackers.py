"""`report_to`: sending metrics to TensorBoard and Weights & Biases."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aapo.errors import AapoError, summarise_error
from aapo.utils.console import notice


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

        id_file = folder / "wandb-id"
        if not id_file.exists():
            id_file.write_text(os.urandom(8).hex())
        project = os.environ.get("WANDB_PROJECT", "aapo")
        self.run = wandb.init(project=project, name=folder.name, id=id_file.read_text(), resume="allow", dir=folder)
        self.run.config.update(recipe, allow_val_change=True)
        # W&B's own step may never go back, and ours does when a run resumes from a checkpoint.
        self.run.define_metric("*", step_metric="step")

    def log(self, step: int, values: dict[str, float]) -> None:
        self.run.log({**values, "step": step})

    def close(self) -> None:
        self.run.finish()


class Trackers:
    """Sends metrics to every tracker that `report_to` names."""

    def __init__(self, names: Sequence[str], folder: Path, recipe: dict[str, Any], done: int) -> None:
        """Start the trackers for a run that has `done` steps behind it, or raise if one does not start."""
        self.clients: dict[str, _TensorBoard | _WeightsAndBiases] = {}
        for name in sorted(set(names) - {"none"}):
            try:
                self.clients[name] = (
                    _WeightsAndBiases(folder, recipe) if name == "wandb" else _TensorBoard(folder, done)
                )
            except Exception as error:
                raise AapoError(
                    f"{name} did not start ({summarise_error(error)}). Fix that, or set report_to to none."
                ) from None

    def log(self, row: dict[str, Any], prefix: str = "") -> None:
        """Send the numbers in a row of metrics.jsonl or evals.jsonl. A tracker that fails is turned off."""
        numbers = {}
        for name, value in row.items():
            number = value.get("value") if isinstance(value, dict) else value  # A dict is a score with its interval.
            if name != "step" and isinstance(number, int | float):
                numbers[prefix + name] = number
        for name, client in list(self.clients.items()):
            try:
                client.log(row["step"], numbers)
            except Exception as error:  # A tracker's failure must not end the run.
                notice(
                    f"{name} failed ({summarise_error(error)}) and is now off. Every metric is still in metrics.jsonl."
                )
                del self.clients[name]

    def close(self) -> None:
        for client in self.clients.values():
            client.close()
