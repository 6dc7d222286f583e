"""Passages and tables as text."""

import re
from collections.abc import Mapping
from typing import Any

from aapo.data.rows import is_blank
from aapo.data.schema.columns import unpacked

_NESTED = r"(?:\[\s*[\[{]|[\[{])"
# These say which passage holds the answer, or say nothing.
_TAG = re.compile(r"is_\w+|u?id|idx|url|order")


def passage_text(value: Any) -> str:
    value = unpacked(value, _NESTED)
    if isinstance(value, Mapping):
        if isinstance(value.get("title"), list) and isinstance(value.get("sentences"), list):  # HotpotQA
            return passage_text([list(pair) for pair in zip(value["title"], value["sentences"], strict=False)])
        fields = [field for key, field in value.items() if not _TAG.fullmatch(str(key))]
        return passage_text(value.get("contexts") or fields)  # PubMedQA's other fields are tags
    if isinstance(value, list | tuple):
        return "\n".join(filter(None, map(passage_text, value)))
    return "" if is_blank(value) or isinstance(value, bytes) else str(value).strip()


def table_text(value: Any) -> str:
    """A line for each row; from rows, records, columns, or an object with a header and rows."""
    value = unpacked(value, _NESTED)
    if isinstance(value, Mapping):
        fields = {key: unpacked(field, _NESTED) for key, field in value.items()}
        header = next((fields[key] for key in ("header", "headers", "columns") if key in fields), None)
        if body := next((fields[key] for key in ("rows", "data", "table") if fields.get(key)), None):
            title = [fields[key] for key in ("title", "caption") if fields.get(key)]
            return "\n".join(filter(None, [passage_text(title), table_text([header]), table_text(body)]))
        if fields and all(isinstance(field, list) for field in fields.values()):
            return table_text([list(fields), *zip(*fields.values(), strict=False)])
        return table_text(list(fields.items()))
    if not isinstance(value, list | tuple):
        return passage_text(value)
    rows = [unpacked(row, r"\[") for row in value]
    if rows and all(isinstance(row, Mapping) for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row))
        rows = [names, *([row.get(name) for name in names] for row in rows)]
    return "\n".join(" | ".join(map(passage_text, row if isinstance(row, list | tuple) else [row])) for row in rows)
