"""Opening the pools of a run: of the servers that the user names, or of the samplers that the job starts."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from aapo.errors import AapoError
from aapo.sampling.remote.built_in import BuiltInServer
from aapo.sampling.remote.pool import ServerPool
from aapo.sampling.remote.sampler import RemoteSamplers
from aapo.sampling.remote.types import Server, ServerAddress
from aapo.sampling.remote.vllm_server import VllmNeeds, VllmReferenceServer, VllmServer
from aapo.sampling.server import ServerSampler, ServerUnavailableError, seconds_of_retries
from aapo.sampling.types import ServerConfig

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


@dataclass(frozen=True)
class RemoteConfig:
    server_urls: list[str]
    reference_server_urls: list[str]
    server_model: str | None
    server_timeout: float
    server_retries: int
    ddp_timeout: int
    sampling_batch_size: int | None
    address_files: list[Path]  # Each sampler that the job starts writes its address, or why it failed, to one.
    weights_folder: Path
    needs: VllmNeeds


class _PooledClient(ServerSampler):
    """The HTTP client of a server in a pool. It differs from `ServerSampler` only in its message for a failure."""

    def _describe_failure(self, failures: int, cause: str) -> str:
        """Return a message with only the server's URL and the cause. It gives no advice, and ignores `failures`."""
        return f"The server at {self.url} failed ({cause})."  # The pool adds what happens next.


def open_remote_samplers(config: RemoteConfig, tokenizer: "PreTrainedTokenizerBase") -> RemoteSamplers:
    """Connect to the run's servers. Those that the user names must be up, but the job's own may still be starting."""

    def open_client(address: ServerAddress) -> ServerSampler:
        # The pool does the retrying, so that it can turn to another server at once.
        is_started_by_job = bool(address.key)
        model = None if is_started_by_job else config.server_model
        client_config = ServerConfig(address.url, model, config.server_timeout, server_retries=0)
        return _PooledClient(client_config, tokenizer, None, address.key, uses_proxy=not is_started_by_job)

    def connect(address: ServerAddress) -> Server:
        client = open_client(address)
        return BuiltInServer(client) if address.kind == "built-in" else VllmServer(client, config.needs)

    def connect_to_reference(address: ServerAddress) -> Server:
        return VllmReferenceServer(open_client(address), config.needs)

    def connect_by_file(path: Path) -> Server:
        return connect(_read_address(path))

    def open_pool(urls: list[str], connect_to: Callable[[ServerAddress], Server]) -> ServerPool:
        connects = [partial(connect_to, ServerAddress(url)) for url in urls]
        pool = ServerPool(connects, seconds_of_retries(config.server_retries))
        on_failure.callback(pool.close)
        pool.wait_for_first_connections()
        return pool

    with ExitStack() as on_failure:
        pool = open_pool(config.server_urls, connect)
        reference_urls = config.reference_server_urls
        reference_pool = open_pool(reference_urls, connect_to_reference) if reference_urls else None
        on_failure.pop_all()
    if config.address_files:
        pool = ServerPool([partial(connect_by_file, path) for path in config.address_files], config.ddp_timeout)
    return RemoteSamplers(pool, reference_pool, config.weights_folder, config.sampling_batch_size)


def _read_address(path: Path) -> ServerAddress:
    """Return the address that a sampler process has written to this file.

    Raise `ServerUnavailableError` if it is not there yet, and a plain `AapoError` if the file reports a failure.
    """
    try:
        stored = json.loads(path.read_bytes())
    except (OSError, ValueError):
        raise ServerUnavailableError(f"The sampler that should write {path} has not started.") from None
    if "failure" in stored:
        raise AapoError(stored["failure"])
    return ServerAddress(**stored)
