"""Rendering the passages and tables that a question refers to as text."""

import re
from collections.abc import Mapping

from aapo.data.rows import is_blank
from aapo.data.schema.columns import LIST, LIST_OF_LISTS_OR_OBJECTS, LIST_OR_OBJECT, parse_nested

_ANY_NESTED = f"(?:{LIST_OF_LISTS_OR_OBJECTS}|{LIST_OR_OBJECT})"
# These fields reveal which passage holds the answer, or are of no use to the model.
_METADATA_FIELD = re.compile(r"is_\w+|u?id|idx|url|order")


def render_passage(value: object) -> str:
    """Return a cell as text. The items of a list and the fields of an object each get a line.

    Blank values, bytes and metadata fields such as `id` and `url` are left out, and so are the names of fields: {"id":
    3, "title": "Iron", "text": "It rusts."} gives the two lines "Iron" and "It rusts.".
    """
    value = parse_nested(value, _ANY_NESTED)
    if isinstance(value, Mapping):
        if isinstance(value.get("title"), list) and isinstance(value.get("sentences"), list):  # This is HotpotQA.
            return render_passage([list(pair) for pair in zip(value["title"], value["sentences"], strict=False)])
        fields = [field for key, field in value.items() if not _METADATA_FIELD.fullmatch(str(key))]
        return render_passage(value.get("contexts") or fields)  # In PubMedQA, all fields but `contexts` are tags.
    if isinstance(value, list | tuple):
        return "\n".join(filter(None, map(render_passage, value)))
    return "" if is_blank(value) or isinstance(value, bytes) else str(value).strip()


def render_table(value: object) -> str:
    """Return a table as lines such as "a | b". It may be stored as rows, records, columns, or a header with rows."""
    value = parse_nested(value, _ANY_NESTED)
    if isinstance(value, Mapping):
        fields = {key: parse_nested(field, _ANY_NESTED) for key, field in value.items()}
        header = next((fields[key] for key in ("header", "headers", "columns") if key in fields), None)
        if body := next((fields[key] for key in ("rows", "data", "table") if fields.get(key)), None):
            title = [fields[key] for key in ("title", "caption") if fields.get(key)]
            return "\n".join(filter(None, [render_passage(title), render_table([header]), render_table(body)]))
        if fields and all(isinstance(field, list) for field in fields.values()):
            return render_table([list(fields), *zip(*fields.values(), strict=False)])
        return render_table(list(fields.items()))
    if not isinstance(value, list | tuple):
        return render_passage(value)
    rows = [parse_nested(row, LIST) for row in value]
    if rows and all(isinstance(row, Mapping) for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row))
        rows = [names, *([row.get(name) for name in names] for row in rows)]
    rows = [row if isinstance(row, list | tuple) else [row] for row in rows]
    return "\n".join(" | ".join(map(render_passage, row)) for row in rows)
