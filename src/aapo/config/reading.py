"""Choosing from a job's settings how rows are read and prompts are built.

`aapo data` uses this module, so it must not import torch.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from aapo.config.base import ModelSettings, ReaderSettings
from aapo.data.options import ReaderOptions
from aapo.data.schema.reader import BaseReader
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.runs.compat.first_reader import FirstReader
from aapo.runs.compat.prompt_codecs import FirstPromptCodec, SecondPromptCodec
from aapo.runs.compat.second_reader import SecondReader

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

    from aapo.config.data import DataSettings
    from aapo.config.training import TrainSettings

# The keys are the earlier values of reader_version.
_EARLIER_READERS: dict[int, type[BaseReader]] = {1: FirstReader, 2: SecondReader}
_EARLIER_CODECS: dict[int, type[PromptCodec]] = {1: FirstPromptCodec, 2: SecondPromptCodec}


def build_reader_options(settings: ReaderSettings) -> ReaderOptions:
    """Return the options for `load_problems`, with the reader that reader_version selects."""
    reader_class = _EARLIER_READERS.get(settings.reader_version)
    return settings.select(ReaderOptions, reader_class=reader_class, needs_solution=False, solution_column=None)


def training_reader_options(settings: "TrainSettings | DataSettings") -> ReaderOptions:
    """Return the options for a training set, which also read the completions of sft or the solutions for hints."""
    column = settings.completion_column if settings.is_supervised else settings.hint_column
    return replace(build_reader_options(settings), needs_solution=settings.is_supervised, solution_column=column)


def build_prompt_codec(
    settings: ModelSettings, tokenizer: "PreTrainedTokenizerBase", end_ids: Collection[int]
) -> PromptCodec:
    """Build the codec that reader_version selects. `end_ids` are the tokens that end a completion."""
    codec_class = _EARLIER_CODECS.get(settings.reader_version, PromptCodec)
    return codec_class(tokenizer, end_ids, settings.select(PromptOptions))
