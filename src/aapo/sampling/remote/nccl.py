"""Sending weights from the trainer's GPU to a vLLM server's, with vLLM's own weight transfer."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import torch
from torch import Tensor

from aapo.distributed.network import LOOPBACK, free_port, own_address_towards
from aapo.errors import AapoError, summarise_error
from aapo.sampling.server import ServerSampler, ServerUnavailableError


class NcclSender:
    """An NCCL group of this process and one server's workers. Each server has its own, so each can fail alone."""

    def __init__(self, client: ServerSampler, device: torch.device) -> None:
        from vllm.distributed.weight_transfer import HTTPVLLMWeightSyncClient, WeightTransferTrainerFactory
        from vllm.distributed.weight_transfer.nccl_engine import NCCLTrainerInitInfo

        self._url, self._source, self._device = client.url, _TensorSource(device), device
        self._use_device()
        workers = client.send("GET", "/get_world_size")[0]["world_size"]
        address = own_address_towards(urlsplit(client.url).hostname or LOOPBACK)
        info = NCCLTrainerInitInfo(address, free_port(address), world_size=1 + workers, rank=0)
        control = HTTPVLLMWeightSyncClient(client.url.removesuffix("/v1"))
        try:
            self._engine = WeightTransferTrainerFactory.trainer_init(info, client=control, source=self._source)
        except Exception as error:
            raise AapoError(
                f"NCCL could not connect to the server at {self._url} ({summarise_error(error)}). "
                "It must be on other GPUs than the trainer. Or set weight_transfer to folder."
            ) from error

    def send(self, tensors: Mapping[str, Tensor]) -> None:
        """Send the tensors to the server's workers as new weights. Raise `ServerUnavailableError` if that fails."""
        self._use_device()
        self._source.tensors = tensors
        try:
            self._engine.send_weights()
        except (OSError, RuntimeError) as error:
            raise ServerUnavailableError(f"The server at {self._url} failed ({summarise_error(error)}).") from error
        finally:
            self._source.tensors = {}

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            self._engine.shutdown()

    def _use_device(self) -> None:
        """Make the trainer's GPU the current CUDA device of the calling thread."""
        if self._device.type == "cuda":  # Each request's thread has its own current device.
            torch.cuda.set_device(self._device)


class _TensorSource:
    """vLLM's `WeightSource` for tensors in host memory. Each is on the GPU only while it is sent."""

    def __init__(self, device: torch.device) -> None:
        self.tensors: Mapping[str, Tensor] = {}
        self._device = device

    def metadata(self) -> list[Any]:
        """Return the name, dtype and shape of each tensor, in the order in which they are sent."""
        from vllm.distributed.weight_transfer import ParamMeta

        return [ParamMeta(name, tensor.dtype, tuple(tensor.shape)) for name, tensor in self.tensors.items()]

    def __iter__(self) -> Iterator[tuple[str, Tensor]]:
        return ((name, tensor.to(self._device)) for name, tensor in self.tensors.items())
