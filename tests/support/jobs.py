"""Running `aapo train` as a user would, and finding the processes of its job."""

import os
import subprocess
import time
import uuid
from contextlib import contextmanager, suppress

import psutil

from support import runs


def wait_until(condition, seconds=180, process=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline and (process is None or process.poll() is None), "it did not happen"
        time.sleep(0.02)
    return result


class Job:
    """A running command. All the processes that it starts, on any launcher, have its mark in their environment."""

    def __init__(self, settings, folder, environment):
        self.mark, self.log = uuid.uuid4().hex, folder / "command.log"
        recipe = runs.write_recipe(folder / "recipe.yaml", settings)
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "AAPO_TEST_JOB": self.mark, **environment}
        with self.log.open("w") as log:
            self.command = subprocess.Popen([*runs.AAPO, "train", recipe], stdout=log, stderr=log, env=environment)

    def processes(self, word=""):
        """Return the job's processes that have this word in their command line, without the shells that watch them."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                line = process.cmdline()
                is_named = not word or (word in " ".join(line) and line[0] != "sh")
                if is_named and process.environ().get("AAPO_TEST_JOB") == self.mark:
                    found.append(process)
        return found

    def trainers(self):
        return [process for process in self.processes("launch/recipe.yaml") if "train" in process.cmdline()]

    def wait_for(self, path):
        try:
            wait_until(path.exists, process=self.command)
        except AssertionError:
            raise AssertionError(self.log.read_text()) from None

    def finish(self, code=0):
        """Wait for the command, assert that it leaves no process, and return its output."""
        assert self.command.wait(300) == code, self.log.read_text()
        with suppress(AssertionError):
            wait_until(lambda: not self.processes(), 30)
        assert not [process.cmdline() for process in self.processes()]
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
        return self.log.read_text()


@contextmanager
def running(settings, folder, **environment):
    job = Job(settings, folder, environment)
    try:
        yield job
    finally:
        for process in job.processes():
            with suppress(psutil.Error):
                process.kill()
        job.command.wait()
