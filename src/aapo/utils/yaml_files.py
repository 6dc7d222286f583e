"""Reading and writing settings as YAML, with clear errors for what people mistype."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import yaml

from aapo.errors import AapoError, check_format_version
from aapo.utils.console import notice

FORMAT_VERSION = 1
_MAX_DEPTH = 20

# Given a mapping's keys, this says whether a repeated key takes its last value. Otherwise repeating it is an error.
LastWins = Callable[[Collection[str]], bool]


def parse_recipe(text: str, origin: str, last_wins: LastWins | None = None) -> dict[str, Any]:
    """Return a recipe's settings under their normalised names, after checking and removing its `format_version`.

    `origin` names the source of the YAML text in errors. A repeated key is an error, unless `last_wins` returns True
    for the keys of its mapping.
    """
    document = parse_yaml(text, origin, last_wins)
    if not isinstance(document, dict):
        raise AapoError(f"{origin} is not a recipe. Write one 'name: value' on each line.")
    values = {_setting_name(key): value for key, value in document.items()}
    check_format_version(values.pop("format_version", 1), FORMAT_VERSION, origin)
    return values


def dump_recipe(values: Mapping[str, Any]) -> str:
    """Return the settings as the YAML text of a recipe, with its format version."""
    return yaml.safe_dump({"format_version": FORMAT_VERSION, **values}, sort_keys=False, allow_unicode=True)


def parse_yaml(text: str, origin: str, last_wins: LastWins | None = None) -> Any:
    """Return the value of any YAML text, or raise an `AapoError` that names `origin` as where the text is from.

    A repeated key is an error, unless `last_wins` returns True for the keys of its mapping.
    """
    try:
        return _RecipeLoader(text, last_wins).get_single_data()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise AapoError(
            f"{origin}, line {line}: {error.problem}. Recipes are YAML: indent with spaces, "
            "and put text that holds ':', '#' or '\\' in single quotes."
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        raise AapoError(f"{origin} is not valid YAML: {str(error).splitlines()[0]}.") from None


def _setting_name(key: object) -> str:
    """Normalise a key: "Max-Steps" and "max steps" both give "max_steps"."""
    return "_".join(str(key).lower().replace("-", " ").split())


class _RecipeLoader(yaml.SafeLoader):
    """A safe YAML loader that also refuses a repeated setting, deep nesting, and an alias of a list or a mapping."""

    def __init__(self, text: str, last_wins: LastWins | None) -> None:
        super().__init__(text)
        self.last_wins = last_wins
        self.depth = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        """Parse one node, and raise if it is nested too deeply or is an alias of anything but a scalar.

        Aliases of lists can multiply a small file's size.
        """
        mark = self.peek_event().start_mark
        is_alias = self.check_event(yaml.AliasEvent)
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem=f"nested over {_MAX_DEPTH} levels deep", problem_mark=mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        if is_alias and not isinstance(node, yaml.ScalarNode):
            raise yaml.MarkedYAMLError(problem="an alias may stand only for a single value", problem_mark=mark)
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        """Build a dict, and raise an error if it sets a name twice, unless `last_wins` allows that."""
        seen: dict[str, str] = {}
        last_wins = self.last_wins and self.last_wins([_setting_name(key.value) for key, _ in node.value])
        for key, value in node.value:
            name = _setting_name(key.value)
            if name in seen and not last_wins:
                raise yaml.MarkedYAMLError(problem=f"'{name}' is set twice", problem_mark=key.start_mark)
            if seen.get(name, str(value.value)) != str(value.value):
                notice(f"'{name}' is set twice. As in TRL, the later value is used (line {key.start_mark.line + 1}).")
            seen[name] = str(value.value)
        return super().construct_mapping(node, deep)


# Dates stay text, and 010 is ten: each setting's own type converts them.
_RecipeLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
_RecipeLoader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda _, node: int(node.value) if node.value.lstrip("-").isdigit() else node.value,
)
