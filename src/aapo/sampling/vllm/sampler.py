"""vLLM as a sampler. Its engine runs in this process, so that new weights reach it without a copy on disk."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

import torch

from aapo import upstream
from aapo.errors import AapoError
from aapo.models.loading.source import ModelSource
from aapo.models.skeleton import ModelSkeleton, NamedWeights, destroy_model
from aapo.sampling.paused import SequenceSource
from aapo.sampling.sequence import Sequence
from aapo.sampling.turns import TurnByTurnSampler
from aapo.sampling.types import SamplerConfig, SequenceOutput
from aapo.sampling.vllm.choice import (
    calling_vllm,
    gpu_memory_utilization,
    require_vllm,
    summarise_vllm_error,
    vllm_environment,
)
from aapo.sampling.vllm.cleanup import release_engine_memory, require_no_earlier_engine, starting_engine
from aapo.sampling.vllm.weights import checking_first_load, reload_weights, to_checkpoint_format
from aapo.utils.console import notice

if TYPE_CHECKING:
    from vllm import CompletionOutput

# vLLM starts only if it has room for a recurrent state for each sequence, and its own default is up to 1,024.
_HYBRID_MAX_NUM_SEQS = 128


class VllmError(AapoError):
    """A failure inside vLLM. `cause` is the message without its advice, for a caller that falls back."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.cause}. VLLM_LOGGING_LEVEL=INFO shows its log. "
            "Run the same command to try again, or turn use_vllm off."
        )


class VllmSampler(TurnByTurnSampler):
    """A `Sampler` that runs a vLLM engine. It starts with the weights on disk, and needs a skeleton to load others."""

    def __init__(
        self, source: ModelSource, config: SamplerConfig, max_model_len: int, skeleton: ModelSkeleton | None
    ) -> None:
        require_vllm()
        self.skeleton = skeleton
        self.can_sleep = source.device.type == "cuda" and skeleton is not None
        self.sleeping_tags: set[str] = set()  # These parts of the engine have no memory behind them.
        self._num_requests = 0
        optional_args = _optional_engine_args(source, config)
        notice("Starting vLLM. It prints nothing while it compiles, which can take a few minutes the first time.")
        environment = ExitStack()
        environment.enter_context(vllm_environment())
        with environment, _as_vllm_error("did not start"), starting_engine(), checking_first_load():
            from vllm import LLM

            if self.can_sleep:
                require_no_earlier_engine()
            self.llm = LLM(
                model=str(source.folder),
                dtype=source.dtype_name,
                trust_remote_code=source.trust_remote_code,
                max_model_len=max_model_len,
                skip_tokenizer_init=True,
                language_model_only=True,  # Prompts are text, so no vision or audio tower needs weights or memory.
                generation_config="vllm",  # The model's own would override our settings.
                logprobs_mode="processed_logprobs",  # These are taken at the temperature, like the trainer's.
                gpu_memory_utilization=gpu_memory_utilization(config, source.device),
                enable_sleep_mode=self.can_sleep,
                use_tqdm_on_load=False,
                **optional_args,
            )
            self._environment = environment.pop_all()  # The variables stay set until the engine is shut down.

    def load(self, weights: NamedWeights) -> None:
        """Wake the engine if it sleeps, and replace its weights."""
        assert self.skeleton is not None
        model = self.skeleton.build(weights)
        with _as_vllm_error("could not take new weights"):
            try:
                self._wake_up("weights")
                reload_weights(self.llm, to_checkpoint_format(model))
            finally:
                destroy_model(model)
            if self.skeleton.device.type == "cpu":
                self.llm.apply_model(upstream.repack_vllm_lm_head)
            self._wake_up("kv_cache")
            self.llm.reset_prefix_cache()  # Its keys and values came from the old weights.

    def release(self) -> None:
        """Put the engine to sleep, if it shares a GPU with a trainer."""
        if self.can_sleep and not self.sleeping_tags:
            with _as_vllm_error("could not give back its memory"):
                self.llm.sleep(level=2)  # This drops the weights too, since `load` brings new ones.
            self.sleeping_tags = {"weights", "kv_cache"}

    def close(self, *, keep_process_group: bool = False) -> None:
        """Shut the engine down, free its memory, and restore the environment variables.

        Unless `keep_process_group` is set, this also ends the ranks' process group.
        """
        # Freeing a sleeping engine unmaps its memory twice and crashes, so one that cannot wake is left as it is.
        with self._environment, suppress(VllmError), _as_vllm_error("did not shut down"):
            self._wake_up("weights")
            self._wake_up("kv_cache")
            upstream.shut_down_vllm(self.llm, keep_process_group)
            del self.llm
            release_engine_memory()

    def _generate(self, unsent: list[Sequence], paused: SequenceSource) -> Iterator[SequenceOutput]:
        """Step the engine, and yield each sequence's output as it finishes.

        Each turn is a request of its own. The engine's prefix cache spares it from computing the earlier turns again.
        """
        engine = self.llm.llm_engine
        with _as_vllm_error("failed while sampling"):
            running = {self._add_request(seq): seq for seq in unsent}
            while running or paused:
                for seq in paused.resume(block=not running):
                    if seq.tokens_left:
                        running[self._add_request(seq)] = seq
                    else:
                        yield seq.output
                if not running:
                    continue
                for output in engine.step():
                    if output.request_id not in running:
                        continue
                    seq = running[output.request_id]
                    _append_output(seq, output.outputs[0])
                    if seq.has_stopped and not output.finished:  # With no tokenizer, the engine sees no stop string.
                        engine.abort_request([output.request_id])
                    if seq.has_stopped or output.finished:
                        del running[output.request_id]
                        if not paused.pause_for_reply(seq):
                            yield seq.output

    def _add_request(self, seq: Sequence) -> str:
        """Ask the engine for the sequence's next turn, and return the request's id."""
        from vllm import SamplingParams as VllmSamplingParams
        from vllm.sampling_params import RequestOutputKind

        params = seq.params
        vllm_params = VllmSamplingParams(
            temperature=params.temperature,
            top_p=params.top_p,
            top_k=params.top_k,
            seed=seq.turn_seed,
            max_tokens=seq.tokens_left,
            stop_token_ids=list(params.end_ids),
            logprobs=0,
            detokenize=False,
            output_kind=RequestOutputKind.DELTA if params.stops else RequestOutputKind.FINAL_ONLY,
        )
        self._num_requests += 1
        request_id = str(self._num_requests)
        self.llm.llm_engine.add_request(request_id, {"prompt_token_ids": seq.token_ids}, vllm_params)
        return request_id

    def _wake_up(self, tag: str) -> None:
        """Give memory back to one part of the engine, if that part sleeps."""
        if tag in self.sleeping_tags:
            self.llm.wake_up(tags=[tag])
            self.sleeping_tags.remove(tag)


def _optional_engine_args(source: ModelSource, config: SamplerConfig) -> dict[str, object]:
    """Return the arguments of `vllm.LLM` that only some models, devices and launchers need."""
    args: dict[str, object] = {}
    is_hybrid = _has_recurrent_layers(source)
    if config.sampling_batch_size or is_hybrid:
        args["max_num_seqs"] = config.sampling_batch_size or _HYBRID_MAX_NUM_SEQS
    if source.device.type != "cuda":
        args["enforce_eager"] = True
        args["enable_chunked_prefill"] = False  # On a CPU, a seeded request fails if its prompt is split.
        if is_hybrid:
            args["enable_prefix_caching"] = False  # Hybrids reuse a prefix only by splitting the prompt.
    if torch.distributed.is_initialized() and "RANK" in os.environ:
        args["distributed_executor_backend"] = "external_launcher"
    return args


def _has_recurrent_layers(source: ModelSource) -> bool:
    """Return whether the model keeps a state besides keys and values. Convolution layers count too."""
    has_convolutions = "conv" in (getattr(source.text_config, "layer_types", None) or [])
    return has_convolutions or upstream.is_stateful(source.meta_model())


def _append_output(seq: Sequence, output: "CompletionOutput") -> None:
    """Append the engine's new tokens and their log-probabilities to the sequence."""
    if output.finish_reason == "error":
        raise RuntimeError("it ended a request with an error")
    logprobs = [by_id[token].logprob for token, by_id in zip(output.token_ids, output.logprobs or [], strict=True)]
    seq.append_tokens(output.token_ids, logprobs)


@contextmanager
def _as_vllm_error(what_happened: str) -> Iterator[None]:
    """Wrap calls into vLLM, so that any error becomes a `VllmError` that begins "vLLM <what happened>"."""
    with calling_vllm():
        try:
            yield
        except Exception as error:
            cause = error if isinstance(error, AapoError) else summarise_vllm_error(error)
            raise VllmError(f"vLLM {what_happened} ({cause})") from error
