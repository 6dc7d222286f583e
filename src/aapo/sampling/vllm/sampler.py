"""vLLM as a sampler, in this process, so that new weights reach it without a copy on disk."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch

from aapo.errors import AapoError
from aapo.models.loading.source import ModelSource
from aapo.models.skeleton import ModelSkeleton, Weights, free_weights
from aapo.sampling.sequence import Row, all_rows
from aapo.sampling.tool_waits import Pauses
from aapo.sampling.types import Completion, SamplerConfig, SamplingParams, SamplingRequest, in_groups
from aapo.sampling.vllm.choice import calling_vllm, explain, memory_share, require_vllm
from aapo.sampling.vllm.process import release_engine_memory, require_no_earlier_engine, starting_engine
from aapo.sampling.vllm.weights import as_in_files, checking_first_load, reload
from aapo.utils.console import notice

# vLLM starts only if it has room for a recurrent state for each sequence, and its own default is up to 1,024.
_MOST_SEQUENCES_OF_A_HYBRID = 128


class VllmError(AapoError):
    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.cause}. VLLM_LOGGING_LEVEL=INFO shows its log. "
            "Run the same command to try again, or turn use_vllm off."
        )


class VllmSampler:
    """Starts with the weights on disk. Without a skeleton it can serve only those."""

    def __init__(self, source: ModelSource, engine: SamplerConfig, tokens: int, skeleton: ModelSkeleton | None) -> None:
        require_vllm()
        self.skeleton = skeleton
        self.can_sleep = source.device.type == "cuda" and skeleton is not None
        self.asleep: set[str] = set()  # the parts of the engine that have no memory behind them
        self.requests = 0
        is_hybrid = _has_recurrent_layers(source)
        rows = engine.sampling_batch_size or (_MOST_SEQUENCES_OF_A_HYBRID if is_hybrid else None)
        options: dict[str, Any] = {"max_num_seqs": rows} if rows else {}
        if source.device.type != "cuda":  # there, a seeded request fails if its prompt is split
            options |= {"enforce_eager": True, "enable_chunked_prefill": False}
            if is_hybrid:  # they reuse a prefix only by splitting the prompt
                options["enable_prefix_caching"] = False
        if torch.distributed.is_initialized() and "RANK" in os.environ:
            options["distributed_executor_backend"] = "external_launcher"
        notice("Starting vLLM. It prints nothing while it compiles, which can take a few minutes the first time.")
        with _engine_errors("did not start"), starting_engine(), checking_first_load():
            from vllm import LLM

            if self.can_sleep:
                require_no_earlier_engine()
            self.llm = LLM(
                model=str(source.folder),
                dtype=source.dtype_name,
                trust_remote_code=source.trust_remote_code,
                max_model_len=tokens,
                skip_tokenizer_init=True,
                language_model_only=True,  # prompts are text, so no tower needs weights or memory
                generation_config="vllm",  # the model's own would override our settings
                logprobs_mode="processed_logprobs",  # at the temperature, like the trainer's
                gpu_memory_utilization=memory_share(engine, source.device),
                enable_sleep_mode=self.can_sleep,
                use_tqdm_on_load=False,
                **options,
            )

    def load(self, weights: Weights) -> None:
        assert self.skeleton is not None
        model = self.skeleton.build(weights)
        with _engine_errors("could not take new weights"):
            try:
                self._wake("weights")
                reload(self.llm, as_in_files(model))
            finally:
                free_weights(model)
            if self.skeleton.device.type == "cpu":
                self.llm.apply_model(_repack_output_layer)
            self._wake("kv_cache")
            self.llm.reset_prefix_cache()  # its keys came from the old weights

    def stream(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        return in_groups(requests, self._completions(requests, options))

    def _completions(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, int, Completion]]:
        """Each turn is a request of its own. The engine's prefix cache keeps the earlier ones."""
        engine, pauses = self.llm.llm_engine, Pauses()
        with _engine_errors("failed while sampling"):
            running = {self._request(row): row for row in all_rows(requests, options)}
            while running or pauses:
                for row in pauses.release(block=not running):
                    if row.room:
                        running[self._request(row)] = row
                    else:
                        yield row.result
                for output in engine.step() if running else ():
                    if output.request_id not in running:
                        continue
                    if output.outputs[0].finish_reason == "error":
                        raise RuntimeError("it ended a request with an error")
                    row, ids, tops = running[output.request_id], output.outputs[0].token_ids, output.outputs[0].logprobs
                    row.take(ids, [top[token].logprob for token, top in zip(ids, tops or [], strict=True)])
                    if row.has_ended and not output.finished:  # at a stop string: the engine has no tokenizer
                        engine.abort_request([output.request_id])
                    if (row.has_ended or output.finished) and not pauses.hold(running.pop(output.request_id)):
                        yield row.result

    def _request(self, row: Row) -> str:
        from vllm import SamplingParams
        from vllm.sampling_params import RequestOutputKind

        options = row.options
        parameters = SamplingParams(
            temperature=options.temperature,
            top_p=options.top_p,
            top_k=options.top_k,
            seed=row.turn_seed,
            max_tokens=row.room,
            stop_token_ids=list(options.end_ids),
            logprobs=0,
            detokenize=False,
            output_kind=RequestOutputKind.DELTA if options.stops else RequestOutputKind.FINAL_ONLY,
        )
        self.requests += 1
        self.llm.llm_engine.add_request(str(self.requests), {"prompt_token_ids": row.tokens}, parameters)
        return str(self.requests)

    def release(self) -> None:
        if self.can_sleep and not self.asleep:
            with _engine_errors("could not give back its memory"):
                self.llm.sleep(level=2)  # drops the weights too: `load` brings new ones
            self.asleep = {"weights", "kv_cache"}

    def free(self) -> None:
        """Give up the engine, but not the ranks' process group, which `close` ends too."""
        self._shut_down(lambda core: core.engine_core.model_executor.shutdown())

    def close(self) -> None:
        self._shut_down(lambda core: core.shutdown())

    def _shut_down(self, how: Callable[[Any], None]) -> None:
        # Memory freed asleep is unmapped twice, which crashes. So an engine that cannot wake is left as it is.
        with suppress(VllmError), _engine_errors("did not shut down"):
            self._wake("weights")
            self._wake("kv_cache")
            how(self.llm.llm_engine.engine_core)
            del self.llm
            release_engine_memory()

    def _wake(self, part: str) -> None:
        if part in self.asleep:
            self.llm.wake_up(tags=[part])
            self.asleep.remove(part)


def _has_recurrent_layers(source: ModelSource) -> bool:
    has_convolutions = "conv" in (getattr(source.text_config, "layer_types", None) or [])
    return has_convolutions or getattr(source.outline(), "_is_stateful", False)


def _repack_output_layer(model: Any) -> None:
    """On the CPU it computes from a packed copy, which a reload leaves stale if the weight is tied."""
    from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead

    for layer in model.modules():
        if isinstance(layer, ParallelLMHead):
            layer.quant_method.process_weights_after_loading(layer)


@contextmanager
def _engine_errors(what: str) -> Iterator[None]:
    with calling_vllm():
        try:
            yield
        except Exception as error:
            raise VllmError(f"vLLM {what} ({error if isinstance(error, AapoError) else explain(error)})") from error
