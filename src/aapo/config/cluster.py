"""The settings that put samplers apart from the trainer, and start both on a cluster."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from aapo.config.base import ServerSettings
from aapo.config.fields import Section, setting
from aapo.errors import AapoError

_Urls = Annotated[
    str | None,
    BeforeValidator(lambda urls: (",".join(map(str, urls)) or None) if isinstance(urls, list | tuple) else urls),
]


class ClusterSettings(ServerSettings):
    server_url: _Urls = setting(
        None, Section.SERVER, "URLs of vLLM servers to sample from, separated by commas. They get the policy's weights."
    )
    reference_server_url: _Urls = setting(
        None, Section.SERVER, "URLs of vLLM servers that hold the starting model, and sample only for the reference."
    )
    weight_transfer: Literal["folder", "nccl"] = setting(
        "folder", Section.SERVER, "How full weights reach a vLLM server: through files in output_dir, or over NCCL."
    )

    launcher: Literal["local", "ray", "slurm"] = setting(
        "local", Section.CLUSTER, "Where the trainers and the samplers are started."
    )
    num_samplers: int = setting(
        0, Section.CLUSTER, "Samplers to start on devices of their own. With 0, the trainers sample.", ge=0
    )
    devices_per_sampler: int = setting(1, Section.CLUSTER, "GPUs over which each vLLM sampler splits the model.", ge=1)
    num_nodes: int = setting(1, Section.CLUSTER, "Hosts that each run num_processes trainers.", ge=1)
    num_sampler_nodes: int = setting(
        0, Section.CLUSTER, "Further hosts for the samplers. With 0, they are spread over the trainers' hosts.", ge=0
    )
    max_restarts: int = setting(
        3,
        Section.CLUSTER,
        "Times in a row that a sampler, or a job on Ray or Slurm, is restarted with no progress.",
        ge=0,
    )
    ray_address: str | None = setting(
        None, Section.CLUSTER, "Ray cluster to join, such as auto. By default, $RAY_ADDRESS, or else a new local one."
    )
    slurm_options: dict[str, Any] = setting(
        {}, Section.CLUSTER, "Options of the Slurm job under submitit's names, such as partition, time and mem."
    )
    vllm_options: dict[str, Any] = setting(
        {}, Section.CLUSTER, "Further flags for the vLLM samplers that the job starts, such as {max_num_seqs: 512}."
    )

    @property
    def server_urls(self) -> list[str]:
        return _split(self.server_url)

    @property
    def reference_server_urls(self) -> list[str]:
        return _split(self.reference_server_url)

    @property
    def samples_remotely(self) -> bool:
        """Whether the policy is sampled outside the trainers, on the user's servers or on ones that the job starts."""
        return bool(self.server_url or self.num_samplers)

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        """Raise if the settings of the servers, the hosts and the launcher contradict each other."""
        if self.server_url and self.num_samplers:
            raise AapoError("num_samplers starts servers, and server_url names running ones. Set only one.")
        if set(self.server_urls) & set(self.reference_server_urls):
            raise AapoError("The reference's server must keep the starting model. Take it out of server_url.")
        if self.launcher == "local" and (self.num_nodes > 1 or self.num_sampler_nodes):
            raise AapoError("Several hosts need a launcher. Set launcher to ray or slurm.")
        if self.num_sampler_nodes > self.num_samplers:
            raise AapoError("num_sampler_nodes must not exceed num_samplers, which counts the samplers of all hosts.")
        return self


def _split(urls: str | None) -> list[str]:
    """Split a comma-separated string into its URLs, without duplicates. None gives an empty list."""
    return list(dict.fromkeys(url.strip() for url in (urls or "").strip("[]").split(",") if url.strip()))
