"""Which fast paths a model can use. The self-tests at start-up decide, and whoever holds the model keeps the result."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from aapo.kernels.attention.types import AttentionShape
from aapo.kernels.self_test import SelfTestResult
from aapo.models.forward.softmax import LogitTransform


@dataclass(frozen=True)
class Capabilities:
    """Which fast paths a model can use. The defaults describe an untested model, which may use none of them."""

    logit_transform: LogitTransform | None = None  # If this is known, logits are computed a chunk at a time.
    self_tests: tuple[SelfTestResult, ...] = ()

    # The fast path packs sequences into one row, and uses our attention.
    uses_packing: bool = False
    original_attention: str | None = None  # This is transformers' name for the attention that ours replaced.
    layers: Mapping[int, AttentionShape] = field(default_factory=dict)  # The keys are layer indices.
    flash_layers: frozenset[int] = frozenset()  # A flash kernel has passed its self-test for these.

    # The plain path pads sequences, and uses the model's own attention and cache.
    has_cache: bool = False  # The cache's rows can be copied and dropped.
    pads_left: bool = False
    shares_prompts: bool = False  # The update computes a prompt once, and its gradient flows back through the cache.
    rope_switch: int | None = None  # A batch with more tokens than this gets another position encoding throughout.

    def exceeds_rope_switch(self, tokens: int) -> bool:
        """Return whether a sequence of this length makes a LongRoPE model switch to its long position encoding."""
        return self.rope_switch is not None and tokens > self.rope_switch
