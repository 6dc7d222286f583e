"""launch/ in a run folder, through which the processes of one job find each other. Resuming needs nothing in it."""

import os
from pathlib import Path

from aapo.utils.paths import user_path

ATTEMPT_VARIABLE = "AAPO_ATTEMPT"


class LaunchFolder:
    """The paths of the files through which the processes of a job communicate.

    A job that is restarted makes a new attempt, whose processes never read the addresses of an earlier one.
    """

    def __init__(self, output_dir: str | Path, attempt: int | None = None) -> None:
        self.attempt = int(os.environ.get(ATTEMPT_VARIABLE, "0")) if attempt is None else attempt
        self.path = user_path(output_dir).absolute() / "launch"
        self.recipe = self.path / "recipe.yaml"
        self.weights = self.path / "weights"  # The samplers load each version of the weights from here.
        self.logs = self.path / "logs"
        self.slurm_job = self.path / "slurm-job-id"
        self.state = self.path / "state"  # This is emptied whenever the command starts a job.
        self.stop = self.state / "stop"  # Once this exists, the trainers save and end.
        self.restarts = self.state / "restarts.json"
        self.result = self.state / "result"
        self.master = self.state / f"attempt-{self.attempt}" / "master.json"  # This says where the trainers meet.

    def sampler_address(self, index: int) -> Path:
        """Return the file that holds a sampler's address or, if it has failed, the reason."""
        return self.master.with_name(f"sampler-{index}.json")

    def started(self, host: int) -> Path:
        """Return the file whose existence shows that a host's Ray task has started."""
        return self.master.with_name(f"started-{host}")

    def outcome(self, host: int) -> Path:
        """Return the file that says how the trainers of a host have ended."""
        return self.master.with_name(f"outcome-{host}")
