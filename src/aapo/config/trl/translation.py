"""The state of one TRL recipe's translation, with everything that the user must be told about it."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import PositiveInt, TypeAdapter, ValidationError

from aapo.config.training import TrainSettings
from aapo.errors import AapoError

# The validity of the settings in each group depends on one another. Any other setting is checked alone, so that no
# error hides the next.
_CHECKED_TOGETHER = [
    (
        *("reward_funcs", "reward_weights", "scale_rewards"),
        *("overlong_factor", "cosine_min_value_wrong", "cosine_max_value_wrong"),
        *("reward_processing_classes", "judge_rubric", "judge_rubric_file", "judge_url", "judge_model"),
        "teacher_model",
    ),
    ("dataset", "dataset_weights"),
    ("eval_dataset", "metric_for_best_model", "load_best_model_at_end"),
    ("margin_low", "margin_high"),
    ("teacher_model", "teacher_url", "temperature"),
    ("margin", "num_generations", "num_reference_generations"),
    ("overlong_buffer", "max_completion_length"),
    ("num_iterations", "token_loss", "steps_per_generation", "prompts_per_step", "num_generations"),
    ("load_in_4bit", "lora_r", "fsdp"),
    (
        *("launcher", "num_nodes", "num_sampler_nodes", "num_samplers", "devices_per_sampler"),
        *("use_vllm", "max_staleness", "server_url"),
    ),
]


class Translation:
    """A TRL recipe that is being translated, with the notes and errors that have been found so far.

    Each stage takes TRL's keys out of `pending`, and puts aapo's settings into `translated`. A stage may also rewrite a
    key in `pending`. The last stage copies whatever is left there under a setting's name.
    """

    def __init__(self, recipe: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
        self.pending = {name: value for name, value in recipe.items() if value is not None}
        self.overrides = overrides  # These are the user's flags or keywords, which win over the recipe.
        self.translated: dict[str, Any] = {}
        self.notes: list[str] = []  # These say where the run will differ from TRL's.
        self.ignored: list[str] = []  # These are the keys that have no effect here.
        self.errors: list[str] = []

    @property
    def effective(self) -> dict[str, Any]:
        """The values that the run will get, as far as they are known yet."""
        return {**self.pending, **self.translated, **self.overrides}

    def pop(self, name: str, annotation: Any, default: Any = None, *, unless: str = "") -> Any:
        """Remove a pending key, and return its value converted to the type `annotation`.

        A missing key gives the default. So does a value of the wrong type, which is also recorded as an error unless
        the user has overridden the setting named by `unless`.
        """
        if name not in self.pending:
            return default
        value = self.pending.pop(name)
        try:
            return TypeAdapter(annotation).validate_python(value)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "it should")
            self.add_error(f"{name} cannot be {value!r:.80}: {reason}.", unless=unless)
            return default

    def peek(self, name: str, annotation: Any, default: Any) -> Any:
        """Return a setting's effective value converted to the type `annotation`, without removing it.

        A missing or invalid value gives the default. No error is recorded, since `validate` does that later.
        """
        try:
            return TypeAdapter(annotation).validate_python(self.effective.get(name, default))
        except ValidationError:
            return default

    def ignore(self, *names: str) -> None:
        """Remove these keys if they are pending, and list them as having no effect."""
        self.ignore_where(lambda name: name in names)

    def ignore_where(self, matches: Callable[[str], bool]) -> None:
        """Remove the pending keys whose names match, and list them as having no effect."""
        for name in [name for name in self.pending if matches(name)]:
            del self.pending[name]
            self.ignored.append(name)

    def add_error(self, text: str, *, unless: str = "") -> None:
        """Record a reason why the recipe cannot run, unless the user has overridden the setting named by `unless`."""
        if unless not in self.overrides:
            self.errors.append(text)

    def note_default(self, name: str, default: object, difference: str) -> None:
        """If the setting is not given, add a note of its default in aapo.

        `difference` ends the note, and says what TRL or open-r1 does instead.
        """
        if name not in self.effective:
            self.notes.append(f"{name} is not set, so it is {default}; {difference}.")

    @property
    def updates_per_step(self) -> int:
        """The number of TRL's steps that count as one of aapo's, which is the number of optimiser updates in a batch.

        It is 1 if a batch is not split into mini-batches, whatever num_iterations is.
        """
        if "steps_per_generation" not in self.translated:
            return 1
        return self.translated["steps_per_generation"] * self.peek("num_iterations", PositiveInt, 1)

    def describe_errors(self) -> str:
        """Return the reasons why the recipe cannot run, each on an indented line."""
        return _as_lines(self.errors)

    def describe_notes(self) -> str:
        """Return the notes and the ignored keys, as indented lines."""
        ignored = [f"These do not apply: {', '.join(self.ignored)}."] if self.ignored else []
        return _as_lines(self.notes + ignored)

    def validate(self) -> None:
        """Record in `errors` what `TrainSettings` would raise for the translated settings with the user's overrides.

        A missing model or dataset is no error here.
        """
        given = {**self.translated, **self.overrides}
        if "peft_config" in given:
            given["lora_r"] = 1
        required = {"model": "any", "dataset": "any", "algorithm": given.get("algorithm", "aapo")}
        if (given.get("environment_factory") or given.get("agent")) and not given.get("reward_funcs"):
            given.pop("reward_funcs", None)
        if given.get("dataset") is None:  # An environment may bring its own problems.
            given.pop("dataset", None)
        if errors := _find_errors(required):
            self.errors += errors
            required["algorithm"] = "grpo"
        checked_alone = set(TrainSettings.model_fields).difference(required, ["processing_class"], *_CHECKED_TOGETHER)
        groups = _CHECKED_TOGETHER + [(name,) for name in given if name in checked_alone]
        by_group = [{name: given[name] for name in names if name in given} for names in groups]
        # A group may fail alone and be valid with the rest, so groups are checked only if the whole fails.
        if _find_errors(dict(ChainMap(*by_group, required))):
            for values in by_group:
                self.errors += _find_errors(required | values)


def _as_lines(texts: list[str]) -> str:
    """Join the distinct texts, each preceded by a newline and an indent."""
    return "".join(f"\n  {text}" for text in dict.fromkeys(texts))


def _find_errors(values: Mapping[str, Any]) -> list[str]:
    """Return the lines of the error that `TrainSettings` raises for these values, or [] if they are valid."""
    try:
        TrainSettings.from_dict(values)
    except AapoError as error:
        return str(error).splitlines()
    return []
