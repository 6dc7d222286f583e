"""Checking the settings of servers and launchers, for a run and for its dry run alike."""

from importlib.util import find_spec

from aapo.config.portable import as_recipe
from aapo.config.training import TrainSettings
from aapo.errors import AapoError
from aapo.runs.folder import is_only_in_python
from aapo.sampling.server import check_server_url
from aapo.utils.console import notice


def check_cluster_settings(settings: TrainSettings) -> None:
    """Raise if the servers or the launcher cannot work, and say which of their settings have no effect."""
    for url in (*settings.server_urls, *settings.reference_server_urls):
        check_server_url(url)
    if settings.reference_server_url and not settings.samples_remotely:
        raise AapoError("reference_server_url needs the policy on servers too. Set server_url or num_samplers.")
    starts_vllm = bool(settings.num_samplers and settings.use_vllm)
    if settings.weight_transfer == "nccl" and not ((settings.server_url or starts_vllm) and find_spec("vllm")):
        raise AapoError("NCCL needs vLLM servers, and vLLM installed here too. Otherwise, leave weight_transfer out.")
    if not isinstance(minutes := settings.slurm_options.get("time", 1), int):
        raise AapoError(f"The time in slurm_options cannot be {minutes!r:.40}. Give a number of minutes.")
    sent_recipe = as_recipe(settings) if settings.launcher != "local" else {}
    if in_python := [name for name, value in sent_recipe.items() if is_only_in_python(value)]:
        raise AapoError(
            f"{' and '.join(in_python)} was passed in Python, so the job's processes cannot get it. "
            "Give data as a file, and a function as file.py:function."
        )
    for name, launcher in [("ray_address", "ray"), ("slurm_options", "slurm")]:
        if getattr(settings, name) and settings.launcher != launcher:
            notice(
                f"{name} has no effect, because launcher is {settings.launcher}. To use it, set launcher to {launcher}."
            )
    if settings.vllm_options and not starts_vllm:
        notice("vllm_options has no effect without num_samplers and use_vllm.")
