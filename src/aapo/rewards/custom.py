"""Users' reward functions, called as TRL calls them."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Set
from types import CodeType
from typing import Any

from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.user_code.event_loop import submit_awaitable
from aapo.user_code.fingerprint import Walker
from aapo.user_code.functions import accepted_arguments, error_location, function_name, main_thread_hint
from aapo.user_code.source import SourceWalker, keywords_read

_ALWAYS_PASSED = ("prompts", "completions", "completion_ids", "completion_mask", "trainer_state")


class CustomReward:
    """A user's plain or async reward function with TRL's signature, whose arguments and results are checked."""

    walker: type[Walker] = SourceWalker

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = function_name(self.function)
        self._parameters = inspect.signature(self.function).parameters
        self.fingerprint = self.walker.fingerprint(self.function)

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """Return the columns that the function reads, or all if its code does not show which **kwargs it uses."""
        keys: set[str] | None = set()
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._parameters.values()):
            is_plain = inspect.isfunction(self.function) and not hasattr(self.function, "__wrapped__")
            keys = self._keywords_read(self.function.__code__) if is_plain else None
        return {name for name in columns if keys is None or name in keys or name in self._parameters}

    def check_arguments(self, columns: Collection[str]) -> None:
        """Raise AapoError if the function requires an argument that is neither a column nor always passed."""
        available = [*_ALWAYS_PASSED, *columns]
        for name, parameter in self._parameters.items():
            is_variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if name not in available and parameter.default is parameter.empty and not is_variadic:
                raise AapoError(
                    f"The reward function '{self.name}' needs '{name}', which is not a column of the dataset."
                    f"{did_you_mean(name, available)} The arguments on offer are: {', '.join(available)}."
                )

    def __call__(self, arguments: dict[str, Any]) -> list[float]:
        """Return the function's value for each completion, with NaN for None. Raise AapoError if it fails."""
        count = len(arguments["completions"])
        try:
            result = self.function(**accepted_arguments(self.function, arguments))
            if inspect.iscoroutine(result):
                result = submit_awaitable(result).result()
        except (Exception, SystemExit) as error:
            hint = main_thread_hint(error) if "environments" in arguments else ""
            raise AapoError(
                f"The reward function '{self.name}' raised {summarise_error(error)}{error_location(error)}. "
                f"Fix it, and run the same command again with --allow-changes.{hint}"
            ) from error
        return self._to_floats(result, count)

    def _keywords_read(self, code: CodeType) -> set[str] | None:
        """Return the keys that the function takes from its **kwargs, or None if its code does not show them."""
        return keywords_read(code)

    def _to_floats(self, result: Any, count: int) -> list[float]:
        """Return the function's result as `count` floats, or raise AapoError if it is not that many finite numbers."""
        if isinstance(result, Mapping | Set | str | bytes):  # These are iterable, but are not a list of values.
            raise self._bad_result_error(f"returned a {type(result).__name__}, {result!r:.80}")
        try:
            values = [math.nan if value is None else float(value) for value in result]
        except (TypeError, ValueError):
            raise self._bad_result_error(f"returned {result!r:.80}") from None
        if len(values) != count:
            raise self._bad_result_error(f"returned {len(values)} values for {count} completions")
        if any(abs(value) > 1e30 for value in values):
            raise self._bad_result_error("returned an infinite value")
        return values

    def _bad_result_error(self, fault: str) -> AapoError:
        """Return the error for a result that cannot be used. `fault` completes "The reward function ..."."""
        return AapoError(
            f"The reward function '{self.name}' {fault}. Return a list with a finite number, or None, "
            "for each completion."
        )
