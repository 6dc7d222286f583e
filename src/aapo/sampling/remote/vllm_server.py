"""A stock `vllm serve`: giving it weights, checking that it has them, and sampling from it."""

import threading
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

import torch

from aapo.errors import AapoError
from aapo.sampling.remote.nccl import NcclSender
from aapo.sampling.remote.weights import Probe, PublishedWeights
from aapo.sampling.sequence import Sequence
from aapo.sampling.server import JsonObject, ServerRefusedError, ServerSampler, ServerUnavailableError
from aapo.sampling.types import Completion

# These limit the mean gap between the server's and the trainer's log-probabilities. Rounding stays well below them.
_LARGEST_GAP_IN_FLOAT32, _LARGEST_GAP_IN_16_BITS = 0.01, 0.15
_TOKENS_PER_EVENT = 64  # An event for each token would keep the trainer's process busy.
_NOT_FOUND = 404


@dataclass(frozen=True)
class VllmNeeds:
    """What the run needs of its servers."""

    device: torch.device
    dtype: str
    lora_r: int
    weight_transfer: Literal["folder", "nccl"]
    longest_sequence: int


class _CheckedServer:
    """A vLLM server, whose context length, weights and answers are checked before they are trusted."""

    takes_batches = False

    def __init__(self, client: ServerSampler, needs: VllmNeeds) -> None:
        self._client, self._needs = client, needs
        self._loading = threading.Lock()
        self._base_name = client.model_card["id"]
        self._is_float32 = False  # This says whether both the server and the trainer are known to compute in it.
        if client.max_model_len and client.max_model_len < needs.longest_sequence:
            raise AapoError(
                f"The server at {client.url} has a max_model_len of {client.max_model_len:,} tokens, and this run may "
                f"need {needs.longest_sequence:,}. Start it with --max-model-len {needs.longest_sequence}."
            )

    def close(self) -> None:
        """Close the connection. The server keeps running."""
        self._client.close()

    def _request_turns(self, model: str, seqs: list[Sequence]) -> list[Completion]:
        """Return each sequence's next turn from the model or adapter with this name, one request after another.

        Raise if a turn lacks log-probabilities, and raise `ServerUnavailableError` if one was broken off early.
        """
        turns = [self._client.request_turn(seq, model=model, stream_interval=_TOKENS_PER_EVENT) for seq in seqs]
        for seq, turn in zip(seqs, turns, strict=True):
            if len(turn.logprobs) != len(turn.ids):
                raise AapoError(f"The server at {self._client.url} sends no token ids or log-probabilities. Use vLLM.")
            room = min(seq.tokens_left, self._needs.longest_sequence - seq.num_tokens)
            if not turn.finished and len(turn.ids) < room:
                raise ServerUnavailableError(f"The server at {self._client.url} broke an answer off.")
        return turns

    def _check_logprobs(self, model: str, weights: PublishedWeights, advice: str) -> None:
        """Raise, with `advice`, unless the server's log-probabilities of `weights.probe` are close to the trainer's.

        `model` is the name of a model or an adapter on the server. vLLM itself only warns of missing weights.
        """
        try:
            pairs = zip(self._served_logprobs(model, weights.probe), weights.probe.logprobs, strict=True)
            gap = fmean(abs(served - expected) for served, expected in pairs)
        except (LookupError, TypeError):
            raise AapoError(f"The server at {self._client.url} ignores logprob_token_ids. Use vLLM 0.32.") from None
        if not gap <= (_LARGEST_GAP_IN_FLOAT32 if self._is_float32 else _LARGEST_GAP_IN_16_BITS):
            raise AapoError(
                f"The server at {self._client.url} does not have the weights of step {weights.step}: its "
                f"log-probabilities differ from the trainer's by {gap:.3f} a token. {advice}"
            )

    def _served_logprobs(self, model: str, probe: Probe) -> list[float]:
        """Return the log-probability of each probe token after the first, from the model or adapter with this name.

        Each prefix is sent as a prompt of its own, since prompt_logprobs can crash a server that has adapters.
        """
        targets = probe.token_ids[1:]
        body = {
            "model": model,
            "prompt": [probe.token_ids[:length] for length in range(1, len(probe.token_ids))],
            "max_tokens": 1,
            "logprobs": 1,
            "logprob_token_ids": sorted(set(targets)),
            "return_tokens_as_token_ids": True,
            "temperature": 1.0,
            "top_p": 1.0,
            "top_k": -1,
            "min_p": 0.0,
            "repetition_penalty": 1.0,
        }
        (reply,) = self._client.send("POST", "completions", body)
        by_place = {choice["index"]: choice["logprobs"]["top_logprobs"][0] for choice in reply["choices"]}
        return [by_place[place][f"token_id:{token}"] for place, token in enumerate(targets)]


class VllmReferenceServer(_CheckedServer):
    """A server that holds the starting model. It is checked once, and never gets weights."""

    _is_checked = False

    def sample(self, weights: PublishedWeights, seqs: list[Sequence]) -> list[Completion]:
        """Return each sequence's next turn from the server's own weights, which the first call checks against these."""
        with self._loading:
            if not self._is_checked:
                self._check_logprobs(self._base_name, weights, "Serve the starting model at reference_server_url.")
                self._is_checked = True
        return self._request_turns(self._base_name, seqs)


class VllmServer(_CheckedServer):
    """A server that holds one version of the full weights at a time, or any number of adapters."""

    def __init__(self, client: ServerSampler, needs: VllmNeeds) -> None:
        super().__init__(client, needs)
        config = self._read_config()
        self._is_cpu = config["device_config"]["device"] == "cpu"
        self._is_float32 = needs.dtype == "float32" and config["model_config"]["dtype"] == "torch.float32"
        self._loaded: list[PublishedWeights] = []
        self._nccl: NcclSender | None = None
        self._client.send("POST", "/resume")  # A run that was killed during a sync has left it paused.

    def sample(self, weights: PublishedWeights, seqs: list[Sequence]) -> list[Completion]:
        """Return each sequence's next turn, after loading these weights into the server if it does not have them.

        Raise `ServerUnavailableError` if the server turns out to have lost them, as after a restart.
        """
        with self._loading:
            if weights not in self._loaded:
                self._load(weights)
        try:
            turns = self._request_turns(weights.name if weights.is_adapter else self._base_name, seqs)
        except ServerRefusedError as error:
            if not (weights.is_adapter and error.status == _NOT_FOUND):
                raise
            raise ServerUnavailableError(f"The server at {self._client.url} has lost its adapter.") from None
        # A server that was restarted between two requests would otherwise go on with the weights that it began with.
        if not weights.is_adapter and self._client.send("GET", "/weight_info")[0]["weight_version"] != weights.name:
            raise ServerUnavailableError(f"The server at {self._client.url} was restarted, or another job uses it.")
        return turns

    def close(self) -> None:
        """Unload this run's adapters from the server, and close the connections. The server keeps running."""
        with suppress(AapoError):
            for weights in self._loaded:
                if weights.is_adapter:
                    self._unload_adapter(weights)
        if self._nccl:
            self._nccl.close()
        super().close()

    def _read_config(self) -> JsonObject:
        """Return the server's vLLM config, or raise an error that lists the flags that it is missing."""
        needs, url = self._needs, self._client.url
        try:
            (info,) = self._client.send("GET", "/server_info?config_format=json")
        except ServerRefusedError:
            raise AapoError(
                f"The server at {url} cannot take weights. Start vLLM with VLLM_SERVER_DEV_MODE=1."
            ) from None
        config, missing = info["vllm_config"], []
        if config["model_config"]["logprobs_mode"] != "processed_logprobs":
            missing.append("--logprobs-mode processed_logprobs")
        if needs.lora_r and (config["lora_config"] or {}).get("max_lora_rank", 0) < needs.lora_r:
            missing.append(f"--enable-lora --max-lora-rank {max_lora_rank(needs.lora_r)}")
        if needs.lora_r and not info["vllm_env"].get("VLLM_ALLOW_RUNTIME_LORA_UPDATING"):
            missing.append("the variable VLLM_ALLOW_RUNTIME_LORA_UPDATING=1")
        if needs.weight_transfer == "nccl" and not needs.lora_r and not config["weight_transfer_config"]:
            missing.append("""--weight-transfer-config '{"backend": "nccl"}'""")
        if missing:
            raise AapoError(f"The server at {url} must be started with {' and '.join(missing)}.")
        return config

    def _load(self, weights: PublishedWeights) -> None:
        """Load an adapter or full weights into the server, and raise unless its log-probabilities then match."""
        if weights.is_adapter:
            self._load_adapter(weights)
            self._check_logprobs(weights.name, weights, "Serve the adapter's base model, with its own weights.")
        else:
            self._replace_weights(weights)
            advice = "Check that it serves the same model in the same dtype, and its log for weights that it missed."
            self._check_logprobs(self._base_name, weights, advice)
        self._loaded.append(weights)

    def _load_adapter(self, weights: PublishedWeights) -> None:
        """Unload any adapters that have been discarded, and load this one.

        Each version has its own name, so that nothing that vLLM cached for an earlier one can be reused.
        """
        for old in [one for one in self._loaded if one.is_discarded]:
            self._loaded.remove(old)
            self._unload_adapter(old)
        body = {"lora_name": weights.name, "lora_path": str(weights.write_as_adapter()), "load_inplace": True}
        self._client.send("POST", "load_lora_adapter", body)

    def _unload_adapter(self, weights: PublishedWeights) -> None:
        """Ask the server to unload this version's adapter, and ignore a refusal."""
        with suppress(ServerRefusedError):
            self._client.send("POST", "unload_lora_adapter", {"lora_name": weights.name})

    def _replace_weights(self, weights: PublishedWeights) -> None:
        """Pause the server, load full weights by NCCL or from a folder, empty its prefix cache, and resume it."""
        send, self._loaded = self._client.send, []
        uses_nccl = self._needs.weight_transfer == "nccl"
        # The CPU build renews an output layer that is tied to the embeddings only if the files hold it too.
        folder = None if uses_nccl else weights.write_as_checkpoint(with_tied_head=self._is_cpu)
        send("POST", "/pause")
        try:
            if uses_nccl:
                self._nccl = self._nccl or NcclSender(self._client, self._needs.device)
                self._nccl.send(weights.checkpoint_tensors())
            else:
                send("POST", "/collective_rpc", {"method": "reload_weights", "kwargs": {"weights_path": str(folder)}})
        except ServerUnavailableError as error:
            raise ServerUnavailableError(
                f"{error} It was loading {folder or 'weights'}, which it must reach."
            ) from None
        if not send("POST", "/reset_prefix_cache")[0]["success"]:
            raise ServerUnavailableError(f"The server at {self._client.url} could not empty its prefix cache.")
        send("POST", "/update_weight_version", {"new_version": weights.name})
        send("POST", "/resume")


def max_lora_rank(lora_r: int) -> int:
    """Round the rank up to a value that vLLM's --max-lora-rank takes, which is at least 8 and at most 512."""
    return next((rank for rank in (8, 16, 32, 64, 128, 256, 320) if rank >= lora_r), 512)
