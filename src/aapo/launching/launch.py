"""Choosing how a job's processes are started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from aapo.config.portable import as_recipe
from aapo.config.training import TrainSettings
from aapo.distributed.network import LOOPBACK
from aapo.errors import AapoError
from aapo.launching import on_slurm
from aapo.launching.job import Job, begin_job, claiming_folder
from aapo.launching.logs import LogFollower
from aapo.launching.on_ray import run_on_ray
from aapo.launching.samplers import running_samplers
from aapo.planning.plan import make_plan
from aapo.utils.console import notice, pluralise
from aapo.utils.paths import user_path
from aapo.utils.yaml_files import dump_recipe


@contextmanager
def running_local_samplers(settings: TrainSettings) -> Iterator[None]:
    """Run the job's sampler processes on this machine for the length of the block, if `num_samplers` asks for any.

    This also locks the launch folder and resets its state. Raise if there are too few GPUs, or if another job is using
    the run's folder.
    """
    if not settings.num_samplers:
        yield
        return
    gpus = torch.cuda.device_count() if settings.device in ("auto", "cuda") else 0
    job = _job(settings, uses_gpus=gpus > 0)
    (host,) = job.hosts
    if host.gpus > gpus:
        raise AapoError(
            f"The trainers and the samplers need {pluralise(host.gpus, 'GPU')}, and this host has {gpus}. "
            "Lower num_samplers or num_processes. max_staleness also works with no samplers."
        )
    with claiming_folder(settings.output_dir) as folder:
        if job_id := on_slurm.find_active_job(folder):
            raise AapoError(f"Slurm job {job_id} is training this run. Cancel it, or change output_dir.")
        begin_job(folder, dump_recipe(as_recipe(settings)))
        with running_samplers(job, host, folder, LOOPBACK):
            yield


def run_on_cluster(settings: TrainSettings) -> None:
    """Check the settings on this machine, start the run on Ray or Slurm, and show its output until it ends.

    If a Slurm job is already training this run, that job is followed instead. Raise unless the run finishes.
    """
    recipe = dump_recipe(as_recipe(settings))
    # The run is planned here first, so that a mistake shows before the job is queued. This machine may have no GPU.
    without_gpu = {"device": "cpu", "use_vllm": False, "devices_per_sampler": 1, "weight_transfer": "folder"}
    make_plan(TrainSettings.from_dict(as_recipe(settings) | without_gpu), show=False)
    job = _job(settings, uses_gpus=False)
    with claiming_folder(settings.output_dir) as folder:
        logs = LogFollower(folder, job.num_nodes)
        if job_id := on_slurm.find_active_job(folder):
            notice(f"Slurm job {job_id} is already training this run, with the settings that it was submitted with.")
            on_slurm.follow(job_id, folder, logs)
            return
        begin_job(folder, recipe)
        if settings.launcher == "ray":
            run_on_ray(job, folder, settings.ray_address, settings.device)
        else:
            on_slurm.follow(on_slurm.submit(job, folder, settings.slurm_options, settings.device), folder, logs)


def _job(settings: TrainSettings, uses_gpus: bool) -> Job:
    """Return the `Job` that the settings describe, with an absolute `output_dir` and the current working directory."""
    output_dir = str(user_path(settings.output_dir).absolute())
    return settings.select(Job, output_dir=output_dir, working_dir=os.getcwd(), uses_gpus=uses_gpus)
