"""`report_to`: sending metrics to TensorBoard and Weights & Biases."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aapo.errors import AapoError, summarise
from aapo.utils.console import notice


def require_trackers(names: Sequence[str]) -> None:
    for name in names:
        if name != "none" and find_spec(name) is None:
            raise AapoError(
                f"report_to names {name}, which is not installed. Run 'pip install {name}', or set it to none."
            )


class _TensorBoard:
    def __init__(self, folder: Path, recipe: dict[str, Any], done: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # Steps after the checkpoint are run again, so what a killed run logged for them is hidden.
        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=done + 1 if done else 0)

    def log(self, step: int, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()


class _WeightsAndBiases:
    def __init__(self, folder: Path, recipe: dict[str, Any], done: int) -> None:
        import wandb

        identity = folder / "wandb-id"
        if not identity.exists():
            identity.write_text(os.urandom(8).hex())
        project = os.environ.get("WANDB_PROJECT", "aapo")
        self.run = wandb.init(project=project, name=folder.name, id=identity.read_text(), resume="allow", dir=folder)
        self.run.config.update(recipe, allow_val_change=True)
        # Its own step may never go back, and ours does when a run resumes from a checkpoint.
        self.run.define_metric("*", step_metric="step")

    def log(self, step: int, values: dict[str, float]) -> None:
        self.run.log({**values, "step": step})

    def close(self) -> None:
        self.run.finish()


class Trackers:
    def __init__(self, names: Sequence[str], folder: Path, recipe: dict[str, Any], done: int) -> None:
        self.clients: dict[str, _TensorBoard | _WeightsAndBiases] = {}
        for name in sorted(set(names) - {"none"}):
            try:
                self.clients[name] = (_WeightsAndBiases if name == "wandb" else _TensorBoard)(folder, recipe, done)
            except Exception as error:
                raise AapoError(
                    f"{name} did not start ({summarise(error)}). Mend that, or set report_to to none."
                ) from None

    def log(self, row: dict[str, Any], prefix: str = "") -> None:
        """A row of metrics.jsonl or evals.jsonl. A tracker that fails must not end the run."""
        values = {
            prefix + name: value["value"] if isinstance(value, dict) else value
            for name, value in row.items()
            if name != "step"
        }
        numbers = {name: value for name, value in values.items() if isinstance(value, int | float)}
        for name, client in list(self.clients.items()):
            try:
                client.log(row["step"], numbers)
            except Exception as error:
                notice(f"{name} failed ({summarise(error)}) and is now off. metrics.jsonl has everything.")
                del self.clients[name]

    def close(self) -> None:
        for client in self.clients.values():
            client.close()
