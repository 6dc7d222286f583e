"""The choices that trade speed for memory. None of them changes a result, beyond rounding."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MemoryStrategy:
    micro_batch_tokens: int = 2048
    gradient_checkpointing: bool = False
    offload_optimizer: bool = False
    merges_lora: bool = True  # into a copy of the weights, from which the built-in sampler draws
    cache_bytes: float = float("inf")  # the most that the built-in sampler's KV cache may take

    def __str__(self) -> str:
        parts = [f"micro-batches of {self.micro_batch_tokens:,} tokens"]
        if self.gradient_checkpointing:
            parts.append("gradient checkpointing")
        if self.offload_optimizer:
            parts.append("the optimiser in host memory")
        return ", ".join(parts)
