"""Users' reward functions, called as TRL calls them."""

import asyncio
import inspect
import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Set
from concurrent.futures import Future
from contextlib import contextmanager
from types import CodeType
from typing import Any

from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.rewards.external import ExternalReward, RewardRequest, RewardResult, finished_future
from aapo.rewards.reward_log import RewardLog
from aapo.user_code.event_loop import submit_awaitable
from aapo.user_code.fingerprint import Walker
from aapo.user_code.functions import accepted_arguments, error_location, function_name, main_thread_hint
from aapo.user_code.randomness import OverlappingCalls
from aapo.user_code.source import SourceWalker, keywords_read
from aapo.utils.compute_lock import current_hold

_LARGEST_REWARD = 1e30


class CustomReward(ExternalReward):
    """A user's plain or async reward function with TRL's signature, whose arguments and results are checked.

    A plain function runs on the caller's thread, unless `is_concurrent` gives each group's call a thread of its own.
    """

    walker: type[Walker] = SourceWalker
    always_passed: tuple[str, ...] = (
        *("prompts", "completions", "completion_ids", "completion_mask"),
        *("trainer_state", "log_metric", "log_extra"),
    )
    result_advice = "Return a list with a finite number, or None, for each completion."

    def __init__(self, function: Callable[..., Any], is_concurrent: bool = False) -> None:
        self.function = function
        self.name = function_name(function)
        self._is_async = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
        self.scores_each_group = is_concurrent
        self.runs_in_background = is_concurrent or self._is_async
        self._calling = OverlappingCalls()
        self._parameters = inspect.signature(function).parameters
        self.fingerprint = self.walker.fingerprint(function)  # It is taken before the function can change its state.
        self.required_arguments = [
            name
            for name, parameter in self._parameters.items()
            if parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            and name not in self.always_passed
        ]

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """Return the columns that the function reads, or all if its code does not show which **kwargs it uses."""
        keys: set[str] | None = set()
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._parameters.values()):
            is_plain = inspect.isfunction(self.function) and not hasattr(self.function, "__wrapped__")
            keys = self._keywords_read(self.function.__code__) if is_plain else None
        return {name for name in columns if keys is None or name in keys or name in self._parameters}

    def check_arguments(self, columns: Collection[str]) -> None:
        """Raise AapoError if the function requires an argument that is neither a column nor always passed."""
        available = [*self.always_passed, *columns]
        for name in self.required_arguments:
            if name not in available:
                raise AapoError(
                    f"The reward function '{self.name}' needs '{name}', which is not a column of the dataset."
                    f"{did_you_mean(name, available)} The arguments on offer are: {', '.join(available)}."
                )

    def start(self, request: RewardRequest) -> Future[list[RewardResult]]:
        """Call the function once on all the rollouts, and return a future of one result for each, with what it logged.

        This blocks unless the function is async or `is_concurrent` was set.
        """
        arguments = request.trl_arguments()
        log = RewardLog()
        arguments |= {"log_metric": log.log_metric, "log_extra": log.log_extra}

        def to_results(returned: list[Any]) -> list[RewardResult]:
            values = self._to_floats(returned[0], len(request.rollouts))
            with self._explaining_failure(arguments):
                return log.attach_to(values)

        return self._start_calls([arguments], to_results)

    def _start_calls(
        self, calls: list[dict[str, Any]], to_results: Callable[[list[Any]], list[RewardResult]]
    ) -> Future[list[RewardResult]]:
        """Call the function once for each dict of arguments, and return a future of `to_results(return_values)`.

        Async calls run together on the shared event loop. Plain calls run one after another: on a new thread if the
        reward runs in the background, and otherwise before this returns.
        """
        # Threads hold the compute lock only under max_staleness. They give it up during the calls, so it is read here.
        runs_ahead = current_hold() is not None and threading.current_thread() is not threading.main_thread()

        def call_in_turn() -> list[RewardResult]:
            returned = []
            for arguments in calls:
                with self._explaining_failure(arguments, runs_ahead):
                    result = self.function(**accepted_arguments(self.function, arguments))
                    # A plain function may return a coroutine, as a decorated async one does.
                    returned.append(submit_awaitable(result).result() if inspect.iscoroutine(result) else result)
            return to_results(returned)

        async def call(arguments: dict[str, Any]) -> Any:
            with self._explaining_failure(arguments):
                return await self.function(**accepted_arguments(self.function, arguments))

        async def call_together() -> list[RewardResult]:
            return to_results(await asyncio.gather(*map(call, calls)))

        if self._is_async:
            return submit_awaitable(call_together())
        if self.runs_in_background:
            return _run_in_thread(call_in_turn)
        with self._calling():
            return finished_future(call_in_turn())

    @contextmanager
    def _explaining_failure(self, arguments: Mapping[str, Any], runs_ahead: bool = False) -> Iterator[None]:
        """Turn whatever the block raises into an `AapoError` that names the function and the line that failed.

        The arguments only choose a hint about threads. `runs_ahead` says that the call is made off the main thread
        because of max_staleness.
        """
        try:
            yield
        except (Exception, SystemExit) as error:
            hint = main_thread_hint(error) if "environments" in arguments else ""
            if self.scores_each_group and "thread" in str(error):
                hint = " If it needs the main thread, turn concurrent_rewards off."
            elif runs_ahead and "thread" in str(error):
                hint = " If it needs the main thread, set max_staleness to 0."
            raise AapoError(
                f"The reward function '{self.name}' raised {summarise_error(error)}{error_location(error)}. "
                f"Fix it, and run the same command again. To resume a training run, add --allow-changes.{hint}"
            ) from error

    def _keywords_read(self, code: CodeType) -> set[str] | None:
        """Return the keys that the function takes from its **kwargs, or None if its code does not show them."""
        return keywords_read(code)

    def _to_floats(self, result: Any, count: int) -> list[float]:
        """Return the function's result as `count` floats, with NaN for None.

        Raise AapoError if it is not a list of that many numbers, or if one of them is infinite or huge.
        """
        if isinstance(result, Mapping | Set | str | bytes):  # These are iterable, but are not a list of values.
            raise self._bad_result_error(f"returned a {type(result).__name__}, {result!r:.80}")
        try:
            values = [math.nan if value is None else float(value) for value in result]
        except (TypeError, ValueError):
            raise self._bad_result_error(f"returned {result!r:.80}") from None
        if len(values) != count:
            raise self._bad_result_error(f"returned {len(values)} values for {count} completions")
        if any(abs(value) > _LARGEST_REWARD for value in values):
            raise self._bad_result_error("returned an infinite value")
        return values

    def _bad_result_error(self, fault: str) -> AapoError:
        """Return the error for a result that cannot be used. `fault` completes "The reward function ..."."""
        return AapoError(f"The reward function '{self.name}' {fault}. {self.result_advice}")


def _run_in_thread(work: Callable[[], list[RewardResult]]) -> Future[list[RewardResult]]:
    """Start the work on a new daemon thread, and return its future.

    A pool's threads would keep a stopped run waiting for a call that hangs.
    """
    future: Future[list[RewardResult]] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True, name="aapo-reward").start()
    return future
