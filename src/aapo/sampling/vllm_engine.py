"""vLLM as a sampler, in this process, so that new weights reach it without a copy on disk."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import torch

from aapo.config.base import ModelSettings
from aapo.errors import AapoError, summarise
from aapo.models.blueprint import Blueprint, Weights, discard
from aapo.models.lora import merged_weights
from aapo.models.source import ModelSource
from aapo.sampling.protocol import Completion, Options, Request, in_groups

_ENVIRONMENT = {"VLLM_NO_USAGE_STATS": "1", "VLLM_LOGGING_LEVEL": "ERROR", "VLLM_CPU_KVCACHE_SPACE": "2"}


def require_vllm() -> None:
    if find_spec("vllm") is None:
        raise AapoError("use_vllm needs vLLM. Install the extra aapo[vllm], or turn use_vllm off.")


class VllmSampler:
    """Starts with the weights on disk. Without a blueprint it can serve only those."""

    def __init__(self, source: ModelSource, settings: ModelSettings, tokens: int, blueprint: Blueprint | None) -> None:
        require_vllm()
        for name, value in _ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
        self.blueprint = blueprint
        self.can_sleep = source.device.type == "cuda" and blueprint is not None
        self.is_asleep = False
        self.calls = 0
        options: dict[str, Any] = {"max_num_seqs": settings.sampling_batch_size} if settings.sampling_batch_size else {}
        if source.device.type != "cuda":  # there, a seeded request fails if its prompt is split
            options |= {"enforce_eager": True, "enable_chunked_prefill": False}
        if torch.distributed.is_initialized():
            options["distributed_executor_backend"] = "external_launcher"
        with _engine_errors("did not start"):
            from vllm import LLM

            self.llm = LLM(
                model=str(source.folder),
                dtype=source.dtype_name,
                trust_remote_code=settings.trust_remote_code,
                max_model_len=tokens,
                skip_tokenizer_init=True,
                generation_config="vllm",  # the model's own would override our settings
                logprobs_mode="processed_logprobs",  # at the temperature, like the trainer's
                gpu_memory_utilization=settings.vllm_gpu_memory_utilization,
                enable_sleep_mode=self.can_sleep,
                use_tqdm_on_load=False,
                **options,
            )

    def load(self, weights: Weights) -> None:
        assert self.blueprint is not None
        model = self.blueprint.build(weights)
        with _engine_errors("could not take new weights"):
            if self.is_asleep:
                torch.cuda.empty_cache()
                self.llm.wake_up(tags=["weights"])
            self.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": merged_weights(model)})
            if self.blueprint.device.type == "cpu":
                self.llm.apply_model(_repack_output_layer)
            if self.is_asleep:
                self.llm.wake_up(tags=["kv_cache"])
            self.is_asleep = False
            self.llm.reset_prefix_cache()  # its keys came from the old weights
        discard(model)

    def stream(self, requests: Sequence[Request], options: Options) -> Iterator[tuple[int, list[Completion]]]:
        return in_groups(requests, self._completions(requests, options))

    def _completions(self, requests: Sequence[Request], options: Options) -> Iterator[tuple[int, int, Completion]]:
        from vllm import SamplingParams
        from vllm.sampling_params import RequestOutputKind

        engine = self.llm.llm_engine
        self.calls += 1
        with _engine_errors("failed while sampling"):
            for index, request in enumerate(requests):
                for seed in request.seeds:
                    parameters = SamplingParams(
                        temperature=options.temperature,
                        top_p=options.top_p,
                        top_k=options.top_k,
                        seed=seed,
                        max_tokens=request.max_tokens,
                        stop_token_ids=list(options.end_ids),
                        logprobs=0,
                        detokenize=False,
                        output_kind=RequestOutputKind.FINAL_ONLY,
                    )
                    prompt = {"prompt_token_ids": list(request.prompt)}
                    engine.add_request(f"{self.calls}:{index}:{seed}", prompt, parameters)
            while engine.has_unfinished_requests():
                for output in engine.step():
                    _, index, seed = map(int, output.request_id.split(":"))
                    ids = list(output.outputs[0].token_ids)
                    logprobs = [top[token].logprob for token, top in zip(ids, output.outputs[0].logprobs, strict=True)]
                    yield index, seed, Completion(ids, logprobs, ids[-1] in options.end_ids)

    def release(self) -> None:
        if self.can_sleep and not self.is_asleep:
            self.llm.sleep(level=2)  # drops the weights too: `load` brings new ones
            self.is_asleep = True

    def close(self) -> None:
        self.llm.llm_engine.engine_core.shutdown()


def _repack_output_layer(model: Any) -> None:
    """On the CPU it computes from a packed copy, which a reload leaves stale if the weight is tied."""
    from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead

    for layer in model.modules():
        if isinstance(layer, ParallelLMHead):
            layer.quant_method.process_weights_after_loading(layer)


@contextmanager
def _engine_errors(what: str) -> Iterator[None]:
    stdout, sys.stdout = sys.stdout, sys.__stderr__ or sys.stderr  # vLLM logs to stdout, which is for results
    try:
        yield
    except Exception as error:
        raise AapoError(
            f"vLLM {what} ({summarise(error)}). VLLM_LOGGING_LEVEL=INFO shows its log. "
            "Run the same command to try again, or turn use_vllm off."
        ) from error
    finally:
        sys.stdout = stdout
