"""The settings that several commands share, and how any settings are checked."""

import datetime
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from aapo.data.messages import NO_TEMPLATE, TEMPLATE_DATE
from aapo.data.options import READER_VERSION
from aapo.errors import AapoError, did_you_mean
from aapo.utils.text import read_text

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Part = TypeVar("Part", bound="DataclassInstance")


def setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


def _split_on_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]").split(",") if part.strip()]
    return list(value) if isinstance(value, list | tuple) else [value]


def _as_text(value: Any) -> Any:
    text = value.__fspath__() if hasattr(value, "__fspath__") else value
    if isinstance(text, str) and "\0" in text:
        raise AapoError(f"{text!r:.80} holds a null character, which no path can. If you meant a backslash, use /.")
    return text


def _split_sources(value: Any) -> Any:
    if value is None:
        return []
    is_one_table = isinstance(value, list) and bool(value) and isinstance(value[0], Mapping)
    return [value] if is_one_table else [_as_text(source) for source in _split_on_commas(value)]


def _full_dtype_name(value: Any) -> Any:
    name = str(value).removeprefix("torch.")
    return {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}.get(name, name)


def _whole_strings(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str) else value


def _iso_date(value: Any) -> str:
    try:
        return datetime.date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise AapoError(f"template_date cannot be {value!r:.80}. Write it as {TEMPLATE_DATE}.") from None


def _template_text(value: Any) -> Any:
    """A file gives way to its content, so that a run's config.yaml holds the template itself."""
    text = _as_text(value)
    if not isinstance(text, str) or re.search(r"\{[{%]", text):
        return text
    if text.lower() == NO_TEMPLATE:
        return NO_TEMPLATE
    if not os.path.isfile(os.path.expanduser(text)):
        raise AapoError(f"chat_template cannot be {text!r:.80}: give a Jinja template, a file that exists, or none.")
    content: Any = read_text(text)
    with suppress(ValueError, TypeError):
        content = dict(json.loads(content)).get("chat_template")  # as in tokenizer_config.json
    if not isinstance(content, str) or not re.search(r"\{[{%]", content):
        raise AapoError(f"{text} holds no Jinja template. Set chat_template to a file that does.")
    return content


Listed = BeforeValidator(_split_on_commas)
PathText = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Source = Annotated[Any, BeforeValidator(_as_text)]
Sources = Annotated[list[Any], BeforeValidator(_split_sources)]
DtypeName = Annotated[Literal["auto", "float32", "bfloat16", "float16"], BeforeValidator(_full_dtype_name)]
_NUMBERS = (int, float, int | None, float | None)


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        for name, value in values.items():
            if name not in cls.model_fields:
                hint = did_you_mean(name, cls.model_fields) or " --help lists the settings."
                raise AapoError(f"Unknown setting '{name}'.{hint}")
            if isinstance(value, bool) and cls.model_fields[name].annotation in _NUMBERS:
                raise AapoError(f"{name} cannot be {value}: it takes a number.")
        try:
            return cls(**values)
        except ValidationError as error:
            raise AapoError("\n".join(_describe(fault) for fault in error.errors())) from None

    def replace(self, **changes: object) -> Self:
        """Return a copy with these values, which are not validated. They count as given by the user."""
        return self.model_copy(update=changes)

    def select(self, part: type[Part], **others: Any) -> Part:
        """Build the dataclass `part` from the settings that its fields are named after, and from `others`."""
        names = [field.name for field in fields(part) if field.name not in others]
        return part(**{name: getattr(self, name) for name in names}, **others)


def _describe(fault: Mapping[str, Any]) -> str:
    name = fault["loc"][0]
    if fault["type"] == "missing":
        return f"{name} is not set. Give --{name.replace('_', '-')}, or a recipe that sets it."
    return f"{name} cannot be {fault['input']!r:.80}: {fault['msg'].replace('Input should', 'it should')}."


class ReaderSettings(Settings):
    question_column: str | None = setting(None, "Column of the question, if not found by itself; a.b is nested")
    answer_column: str | None = setting(None, "Column of the gold answer, if not found by itself")
    prompt_template: str | None = setting(None, "The prompt, with columns in braces: '{passage} Q: {question}'")
    choice_numbering: Literal["auto", "from_0", "from_1", "text"] = setting(
        "auto", "How a number in the answer column names a choice: as an index, or as its text"
    )
    dataset_config: str | None = setting(None, "Configuration of a hub dataset")
    dataset_split: str | None = setting(None, "Split of a hub dataset or a folder; else train, or the only one")
    encoding: str | None = setting(None, "Encoding of text files, such as cp1251; else detected")
    continue_final_message: bool = setting(False, "Keep a closing assistant message, for the model to continue")
    build_prompt: bool | Literal["auto"] = setting(
        "auto", "Add a row's passage, choices and system text to its question; false sends the question alone"
    )
    trl_prompts: bool = setting(False, "Tokenise a prompt column as TRL does, so text gets no chat template")
    reader_version: int = setting(
        READER_VERSION, "A lower one makes prompts as an earlier release did, for its runs", ge=1, le=READER_VERSION
    )

    @property
    def has_own_rewards(self) -> bool:
        return False

    @property
    def needs_question(self) -> bool:
        return True


class ModelSettings(ReaderSettings):
    model: PathText = setting(..., "Hub id, folder or GGUF file")
    model_revision: str | None = setting(None, "Branch, tag or commit of a hub model")
    trust_remote_code: bool = setting(False, "Run Python code that comes with the model")
    device: Literal["auto", "cuda", "mps", "cpu"] = setting("auto", "Where to compute")
    dtype: DtypeName = setting("auto", "Compute precision; auto is bfloat16 where the hardware has it")
    seed: int = setting(42, "Seed of the data order and the samples", ge=0)
    system_prompt: str | None = setting(None, "System message for prompts that have none")
    system_prompt_file: PathText | None = setting(None, "Text file that replaces system_prompt")
    chat_template: Annotated[str | None, BeforeValidator(_template_text)] = setting(
        None, "A Jinja template or its file, in place of the model's own; none sends text as it is"
    )
    chat_template_kwargs: dict[str, Any] = setting({}, "Extra arguments of the chat template")
    template_date: Annotated[str, BeforeValidator(_iso_date)] = setting(
        TEMPLATE_DATE, "The day that a chat template takes for today"
    )
    stop: Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(_whole_strings)] = setting(
        [], "Strings that end a completion, which keeps them; each is one argument, or all are a JSON list"
    )
    top_k: int = setting(0, "Sample among the k likeliest tokens; 0 is all", ge=0)
    sampling_batch_size: int | None = setting(None, "Completions sampled at once; else set by memory", ge=1)
    load_in_4bit: bool = setting(False, "Hold the model in 4 bits, through bitsandbytes; training needs lora_r")
    use_vllm: bool | Literal["auto"] = setting(False, "Sample with vLLM in this process; auto does where it can")
    vllm_gpu_memory_utilization: float | None = setting(
        None, "Share of a GPU's memory for vLLM; else 0.9 of what is free", gt=0, le=1
    )
    grade_truncated: Literal["marked", "any"] = setting(
        "marked", "What counts in a completion that was cut off: only a marked answer, or also its last number"
    )
    grader_timeout: float = setting(5.0, "Seconds allowed for one verdict", gt=0)
    data_dir: PathText | None = setting(None, "Folder that holds the named benchmarks; else the hub")

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        settings = super().checked(values)
        if settings.system_prompt_file:
            text = read_text(settings.system_prompt_file).strip()
            return settings.replace(system_prompt=text, system_prompt_file=None)
        return settings


class ServerSettings(Settings):
    server_url: str | None = setting(None, "OpenAI-compatible server to sample from, up to and with /v1")
    server_model: str | None = setting(None, "The model's name on that server, if it serves several")
    server_timeout: float = setting(600.0, "Seconds of silence from the server before a request is tried again", gt=0)
    server_retries: int = setting(8, "Further tries after a request fails, over about three minutes", ge=0, le=100)
