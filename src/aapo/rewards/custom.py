"""Users' reward functions, called as TRL calls them."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Set
from typing import Any

from aapo.errors import AapoError, did_you_mean, summarise
from aapo.user_code.bytecode import keywords_read
from aapo.user_code.event_loop import start_awaiting
from aapo.user_code.fingerprint import fingerprint
from aapo.user_code.functions import accepted, name_of, thread_advice, where_raised

ALWAYS_PASSED = ("prompts", "completions", "completion_ids", "completion_mask", "trainer_state")


class CustomReward:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = name_of(self.function)
        self._parameters = inspect.signature(self.function).parameters
        self.fingerprint = fingerprint(self.function)

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """All of them, if its code does not show which it takes from its **keywords."""
        keys: set[str] | None = set()
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._parameters.values()):
            is_plain = inspect.isfunction(self.function) and not hasattr(self.function, "__wrapped__")
            keys = keywords_read(self.function.__code__) if is_plain else None
        return {name for name in columns if keys is None or name in keys or name in self._parameters}

    def check_arguments(self, columns: Collection[str]) -> None:
        available = [*ALWAYS_PASSED, *columns]
        for name, parameter in self._parameters.items():
            is_variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if name not in available and parameter.default is parameter.empty and not is_variadic:
                raise AapoError(
                    f"The reward function '{self.name}' needs '{name}', which is not a column of the dataset."
                    f"{did_you_mean(name, available)} It can have: {', '.join(available)}."
                )

    def __call__(self, arguments: dict[str, Any]) -> list[float]:
        """One value for each completion, with NaN for None."""
        count = len(arguments["completions"])
        try:
            result = self.function(**accepted(self.function, arguments))
            if inspect.iscoroutine(result):
                result = start_awaiting(result).result()
        except (Exception, SystemExit) as error:
            raise AapoError(
                f"The reward function '{self.name}' raised {summarise(error)}{where_raised(error)}. "
                "Mend it, and run the same command again with --allow-changes."
                + thread_advice(error)
                * ("environments" in arguments)
            ) from error
        if isinstance(result, Mapping | Set | str | bytes):  # these can be iterated, but not as one value a completion
            raise self._bad_result(f"returned a {type(result).__name__}, {result!r:.80}")
        try:
            values = [math.nan if value is None else float(value) for value in result]
        except (TypeError, ValueError):
            raise self._bad_result(f"returned {result!r:.80}") from None
        if len(values) != count:
            raise self._bad_result(f"returned {len(values)} values for {count} completions")
        if any(abs(value) > 1e30 for value in values):
            raise self._bad_result("returned an infinite value")
        return values

    def _bad_result(self, fault: str) -> AapoError:
        return AapoError(
            f"The reward function '{self.name}' {fault}. Return a list with a finite number, or None, "
            "for each completion."
        )
