"""What a setting is declared with: its section of the manual, and the types that convert what the user typed."""

import datetime
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from aapo.data.messages import NO_TEMPLATE, TEMPLATE_DATE
from aapo.data.mixtures import check_named_source, is_named
from aapo.errors import AapoError
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_yaml

_JINJA_TAG = re.compile(r"\{[{%]")


class Section(StrEnum):
    """The topics by which the manual groups the settings, in the manual's order."""

    COMPARISON = "Comparison"
    MODEL = "Model"
    BENCHMARKS = "Benchmarks"
    DATA = "Data"
    PROMPTS = "Prompts"
    STEPS = "Steps and batches"
    SAMPLING = "Sampling"
    SERVER = "Sampling from a server"
    REWARDS = "Rewards and grading"
    JUDGE = "LLM judge"
    ALGORITHM = "Algorithm"
    REFERENCE = "Margin and reference model"
    COLD_START = "Warm starts, hints and teachers"
    OPTIMISER = "Optimiser"
    MEMORY = "Memory and devices"
    CLUSTER = "Clusters"
    LORA = "LoRA"
    TOOLS = "Tools and code"
    OUTPUT = "Output, checkpoints and logs"
    HELD_OUT = "Held-out evaluation"


def setting(default: object, section: Section, description: str, **limits: Any) -> Any:
    """Declare a setting. A default of `...` makes it required, and `limits` are pydantic's, such as `ge=1`.

    The description is shown by `--help` and in the manual's reference.
    """
    return Field(default, description=description, json_schema_extra={"section": section.value}, **limits)


def is_off(value: object) -> bool:
    """Return whether the value is None, False, or one of the words none, off and false."""
    return str(value).lower() in ("none", "off", "false")


def _split_on_commas(value: object) -> list[object]:
    """Return the value as a list. Both "a, b" and "[a, b]" give ["a", "b"], and a single object gives [object]."""
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]").split(",") if part.strip()]
    return list(value) if isinstance(value, list | tuple) else [value]


def path_to_text(value: object) -> object:
    """Turn a path object into a string, and leave any other value as it is. Raise if the text has a null character."""
    text = value.__fspath__() if hasattr(value, "__fspath__") else value
    if isinstance(text, str) and "\0" in text:
        raise AapoError(f"{text!r:.80} holds a null character, which no path can. If you meant a backslash, use /.")
    return text


def _parse_mapping(value: object) -> object:
    """Parse text such as "{a: 1, b: 2}", which is how a flag gives a mapping. Leave any other value as it is."""
    is_mapping_text = isinstance(value, str) and value.startswith("{") and not os.path.exists(value)
    return parse_yaml(str(value), f"The value {value!r:.60}") if is_mapping_text else value


def _parse_source(value: object) -> object:
    """Parse and check a setting that holds one data source, or a mapping of names to sources. No data is read.

    Paths become strings. A list of files raises, because several datasets need names.
    """
    value = _parse_mapping(value)
    if isinstance(value, list) and value and all(isinstance(one, str) and os.path.isfile(one) for one in value):
        raise AapoError("Several datasets need names. Write them as {first: a.jsonl, second: b.jsonl}.")
    if not is_named(value):
        return path_to_text(value)
    named: dict[str, object] = {}
    for name, source in value.items():
        check_named_source(name, source)
        if is_named(source):
            named[str(name)] = {**source, "path": path_to_text(source["path"])}
        else:
            named[str(name)] = path_to_text(source)
    return named


def _parse_sources(value: object) -> object:
    """Parse a setting into a list of data sources, or a mapping of names to sources. No data is read.

    None and "none" give an empty list. A list of rows counts as a single source.
    """
    value = _parse_mapping(value)
    if value is None or (isinstance(value, str) and value.lower() in ("none", "null")):
        return []
    if is_named(value):
        return _parse_source(value)
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return [value]
    return [path_to_text(source) for source in _split_on_commas(value)]


def _parse_dataset_weights(value: object) -> object:
    """Parse dataset weights into a mapping or a list, as in "{a: 1, b: 2}" or "1,2". None stays None."""
    value = _parse_mapping(value)
    return value if value is None or isinstance(value, Mapping) else _split_on_commas(value)


def _expand_dtype_name(value: object) -> str:
    """Return torch's name of a dtype. Both "bf16" and `torch.bfloat16` give "bfloat16"."""
    name = str(value).removeprefix("torch.")
    return {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}.get(name, name)


def _list_strings(value: object) -> object:
    """Turn None into an empty list, and a string into a list of that one string, commas and all."""
    if value is None:
        return []
    return [value] if isinstance(value, str) else value


def _check_iso_date(value: object) -> str:
    """Return the date as YYYY-MM-DD, or raise if the value is not a date."""
    try:
        return datetime.date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise AapoError(f"template_date cannot be {value!r:.80}. Write it as {TEMPLATE_DATE}.") from None


def _read_chat_template(value: object) -> object:
    """Return the text of the Jinja template that the value is, or that the file of this path holds.

    A run's config.yaml then holds the template itself. None and "none" are kept, and any other text raises.
    """
    text = path_to_text(value)
    if not isinstance(text, str) or _JINJA_TAG.search(text):
        return text
    if text.lower() == NO_TEMPLATE:
        return NO_TEMPLATE
    if not os.path.isfile(os.path.expanduser(text)):
        raise AapoError(f"chat_template cannot be {text!r:.80}: give a Jinja template, a file that exists, or none.")
    content = read_text(text)
    template: object = content
    with suppress(ValueError, TypeError):  # The file may be a tokenizer_config.json.
        template = dict(json.loads(content)).get("chat_template")
    if not isinstance(template, str) or not _JINJA_TAG.search(template):
        raise AapoError(f"{text} holds no Jinja template. Set chat_template to a file that does.")
    return template


CommaSeparated = BeforeValidator(_split_on_commas)
PathText = Annotated[str, BeforeValidator(path_to_text), Field(min_length=1)]
OffIsNone = BeforeValidator(lambda value: None if is_off(value) else value)
DataSource = Annotated[Any, BeforeValidator(_parse_source)]
DataSources = Annotated[list[Any] | dict[str, Any], BeforeValidator(_parse_sources)]
_Weight = Annotated[float, Field(ge=0)]
Weights = Annotated[list[_Weight] | dict[str, _Weight] | None, BeforeValidator(_parse_dataset_weights)]
DtypeName = Annotated[Literal["auto", "float32", "bfloat16", "float16"], BeforeValidator(_expand_dtype_name)]
Strings = Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(_list_strings)]
IsoDate = Annotated[str, BeforeValidator(_check_iso_date)]
ChatTemplateText = Annotated[str | None, BeforeValidator(_read_chat_template)]
