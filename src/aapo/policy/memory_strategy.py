"""The choices that trade speed for memory."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MemoryStrategy:
    """How a run trades speed for memory. None of these choices changes a result, beyond rounding."""

    micro_batch_tokens: int = 2048
    gradient_checkpointing: bool = False
    offload_optimizer: bool = False
    merges_lora: bool = True  # The built-in sampler then merges the adapter into its own copy of the weights.
    cache_bytes: float = float("inf")  # This is the most that the built-in sampler's KV cache may take.

    def __str__(self) -> str:
        parts = [f"micro-batches of {self.micro_batch_tokens:,} tokens"]
        if self.gradient_checkpointing:
            parts.append("gradient checkpointing")
        if self.offload_optimizer:
            parts.append("the optimiser in host memory")
        return ", ".join(parts)
