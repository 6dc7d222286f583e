"""A TRL recipe on its way to our settings, with all that there is to tell the user about it."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from aapo.config.training import TrainSettings
from aapo.errors import AapoError

# Settings whose validity depends on one another. Any other is checked alone, so that no fault hides the next.
_CHECKED_TOGETHER = [
    (
        *("reward_funcs", "reward_weights", "scale_rewards"),
        *("overlong_factor", "cosine_min_value_wrong", "cosine_max_value_wrong"),
    ),
    ("margin_low", "margin_high"),
    ("margin", "num_generations", "num_reference_generations"),
    ("overlong_buffer", "max_completion_length"),
    ("num_iterations", "token_loss", "steps_per_generation", "prompts_per_step", "num_generations"),
    ("load_in_4bit", "lora_r", "fsdp"),
]


class Draft:
    """Each part of the conversion takes its keys out of `left`, and puts our settings into `values`."""

    def __init__(self, recipe: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
        self.left = {name: value for name, value in recipe.items() if value is not None}
        self.overrides = overrides
        self.values: dict[str, Any] = {}
        self.notes: list[str] = []
        self.unused: list[str] = []
        self.obstacles: list[str] = []

    @property
    def settings(self) -> dict[str, Any]:
        """What will hold, as far as it is known yet."""
        return {**self.left, **self.values, **self.overrides}

    def take(self, name: str, kind: Any, default: Any = None, *, unless: str = "") -> Any:
        """A key's value as `kind`. One of another kind is an obstacle, and gives the default."""
        if name not in self.left:
            return default
        value = self.left.pop(name)
        try:
            return TypeAdapter(kind).validate_python(value)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "it should")
            self.refuse(f"{name} cannot be {value!r:.80}: {reason}.", unless=unless)
            return default

    def peek(self, name: str, kind: Any, default: Any) -> Any:
        """One of our settings as it will hold. If it is of the wrong kind, `validate` says so."""
        try:
            return TypeAdapter(kind).validate_python(self.settings.get(name, default))
        except ValidationError:
            return default

    def skip(self, is_meant: Callable[[str], bool]) -> None:
        for name in list(filter(is_meant, self.left)):
            del self.left[name]
            self.unused.append(name)

    def refuse(self, text: str, *, unless: str = "") -> None:
        """`unless` is the setting whose flag makes it moot."""
        if unless not in self.overrides:
            self.obstacles.append(text)

    def assume(self, name: str, ours: object, theirs: str) -> None:
        if name not in self.settings:
            self.notes.append(f"{name} is not set, so it is {ours}; {theirs}.")

    def validate(self) -> None:
        """Add all that our own checks would refuse."""
        given = {**self.values, **self.overrides}
        if "peft_config" in given:
            given["lora_r"] = 1
        base = {"model": "any", "dataset": "any", "algorithm": given.get("algorithm", "aapo")}
        if given.get("environment_factory") and not given.get("reward_funcs"):
            given.pop("reward_funcs", None)
        if faults := _faults(base):
            self.obstacles += faults
            base["algorithm"] = "grpo"
        alone = set(TrainSettings.model_fields).difference(base, ["processing_class"], *_CHECKED_TOGETHER)
        for names in [*_CHECKED_TOGETHER, *((name,) for name in given if name in alone)]:
            self.obstacles += _faults(base | {name: given[name] for name in names if name in given})


def _faults(values: Mapping[str, Any]) -> list[str]:
    try:
        TrainSettings.checked(values)
    except AapoError as error:
        return str(error).splitlines()
    return []
