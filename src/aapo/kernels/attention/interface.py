"""Re-exports names from types.py, masked.py and transformers_hook.py. Import them from those modules."""

from aapo.kernels.attention.masked import attention_weights, masked_attention
from aapo.kernels.attention.transformers_hook import run_backbone
from aapo.kernels.attention.types import AttentionParams, AttentionShape

__all__ = ["AttentionParams", "AttentionShape", "attention_weights", "masked_attention", "run_backbone"]
