"""How a job reads rows and builds prompts, from its settings. `aapo data` uses this, so it must not import torch."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from aapo.config.base import ModelSettings, ReaderSettings
from aapo.data.options import ReaderOptions
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.runs.compat.first_reader import FirstReader

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


def reader_options(settings: ReaderSettings) -> ReaderOptions:
    return settings.select(ReaderOptions, legacy_reader=FirstReader if settings.reader_version == 1 else None)


def prompt_codec(
    settings: ModelSettings, tokenizer: "PreTrainedTokenizerBase", end_ids: Collection[int]
) -> PromptCodec:
    return PromptCodec(tokenizer, end_ids, settings.select(PromptOptions))
