"""Tests of how failures of the network and the GPU are explained to the user."""

import socket

import pytest
import torch.distributed as dist

import aapo
from aapo.utils.failures import explain_machine_failures


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (dist.DistNetworkError("failed to recv, got 0 bytes"), "^The network.*got 0 bytes"),
        (RuntimeError("Gloo connectFullMesh failed with timed out connecting"), "^The network.*GLOO_SOCKET_IFNAME"),
        (
            dist.DistBackendError("NCCL error in: x.cpp\nLast error:\nconnect: No route to host"),
            "^The network.*No route",
        ),
        (
            dist.DistBackendError("NCCL error in: x.cpp, invalid usage\nLast error:\nDuplicate GPU"),
            "^The ranks.*Duplicate",
        ),
        (RuntimeError("[gloo/transport/tcp/pair.cc] Connection closed by peer"), "^Another rank died, or the network"),
        (
            RuntimeError("[gloo/transport/tcp/unbound_buffer.cc] Timed out waiting 8000ms"),
            "^Another rank did not answer",
        ),
        (socket.gaierror(-2, "Name or service not known"), "^A connection failed"),
        (RuntimeError("CUDA error: no kernel image is available for execution on the device"), "no code for this GPU"),
    ],
)
def test_a_network_or_gpu_failure_is_reported_with_its_cause(error, message):
    with pytest.raises(aapo.AapoError, match=message), explain_machine_failures():
        raise error
