"""Environments, as in TRL: each is made once and reset for every rollout, and its public methods are tools."""

import copy
import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from aapo.data.messages import content_text
from aapo.data.rows import UnusableRowError
from aapo.errors import AapoError, summarise_error
from aapo.tools.worker import ToolWorker
from aapo.user_code.event_loop import submit_awaitable
from aapo.user_code.functions import accepted_arguments, error_location, function_name, main_thread_hint
from aapo.user_code.randomness import temporary_seed
from aapo.utils.console import notice_once

_NOT_TOOLS = ("reset", "get_reward")


@dataclass(eq=False)
class EnvironmentInstance:
    """One of the user's environment objects, and the worker that runs all its methods."""

    environment: Any
    worker: ToolWorker
    has_timed_out: bool = False  # A call that timed out may still be changing the environment, so it is not reused.

    @property
    def tools(self) -> dict[str, Callable[..., Any]]:
        """The environment's public methods by name, except `reset` and `get_reward`."""
        # The methods are looked up on the class, so that no property is evaluated.
        methods = inspect.getmembers(type(self.environment), inspect.isfunction)
        names = [name for name, _ in methods if not name.startswith("_") and name not in _NOT_TOOLS]
        return {name: getattr(self.environment, name) for name in names}

    def reset(self, row: Mapping[str, Any], seed: int) -> str:
        """Call the environment's `reset` with the row's columns, and return the text that it adds to the prompt.

        `seed` is not passed to it, but seeds the global random generators during the call.
        """
        reset = self.environment.reset
        name = f"{type(self.environment).__name__}.reset"
        arguments = copy.deepcopy({str(column): value for column, value in row.items()})
        with temporary_seed(seed):
            future = self.worker.submit(lambda: reset(**accepted_arguments(reset, arguments)))
            observation = _wait_for_result(future, name)
        try:
            text = content_text(observation)
        except UnusableRowError as error:
            raise AapoError(f"{name} must return text, and {error}.") from None
        if not text and isinstance(observation, Mapping) and "type" not in observation:
            return str(observation)  # This mapping is plain data, not a part of a message.
        return text

    def get_reward(self) -> Any:
        """Return the environment's reward, or None if its `get_reward` raises after a call has timed out."""
        try:
            return self.environment.get_reward()
        except Exception as error:
            if not self.has_timed_out:
                raise
            notice_once(
                f"After a call timed out, get_reward raised {type(error).__name__}. "
                "Such a rollout gets no reward from its environment."
            )
            return None


class Pool:
    """The instances of one environment, which are made on demand and reused.

    The name of this class is part of a stored fingerprint: see `make_environment_reward`.
    """

    def __init__(self, factory: Callable[[], Any], use_threads: bool) -> None:
        self._factory = factory
        self._use_threads = use_threads
        self._free: list[EnvironmentInstance] = []
        self._in_use: dict[int, EnvironmentInstance] = {}  # The key is the id of the user's object.
        self.example = self.acquire()  # This shows which tools the environment has.
        self.release(self.example)
        self.environment_class = type(self.example.environment)
        if not callable(getattr(self.example.environment, "reset", None)):
            raise AapoError(
                f"The environment {self.environment_class.__name__} has no reset method. Give it reset(self, **row)."
            )

    def acquire(self) -> EnvironmentInstance:
        """Return a free instance, or else a new one, and mark it as in use."""
        instance = self._free.pop() if self._free else self._make_instance()
        self._in_use[id(instance.environment)] = instance
        return instance

    def release(self, instance: EnvironmentInstance) -> None:
        """Free the instance for reuse, unless a call on it timed out. An instance of another pool is ignored."""
        was_in_use = self._in_use.pop(id(instance.environment), None) is not None
        if was_in_use and not instance.has_timed_out:
            self._free.append(instance)

    def find_instance(self, environment: object) -> EnvironmentInstance | None:
        """Return the instance in use that holds this environment object, or None if this pool has none."""
        return self._in_use.get(id(environment))

    def _make_instance(self) -> EnvironmentInstance:
        """Call the factory on a new worker, so that the environment is made on the thread that will use it."""
        worker = ToolWorker(self._use_threads)
        name = f"environment_factory ({function_name(self._factory)})"
        environment = _wait_for_result(worker.submit(self._factory), name)
        if id(environment) in self._in_use:
            raise AapoError("environment_factory gave the same object twice. Make a new one with each call.")
        return EnvironmentInstance(environment, worker)


def make_environment_reward(pools: list[Pool]) -> Callable[..., list[Any]]:
    """Return a reward function that calls `get_reward` on these pools' environments, and is named after their class.

    The function's fingerprint is stored in runs. It covers the names `reward`, `pools` and `Pool`, so changing any of
    them, or using another variable of this scope inside it, makes old runs a changed job.
    """

    def reward(environments: list[Any]) -> list[Any]:
        futures = [_submit_get_reward(pools, environment) for environment in environments]
        values = [future.result() if future else None for future in futures]
        # If `get_reward` is async, all its calls are started before any is waited for.
        values = [submit_awaitable(value) if inspect.isawaitable(value) else value for value in values]
        return [value.result() if isinstance(value, Future) else value for value in values]

    reward.__name__ = pools[0].environment_class.__name__
    return reward


def _submit_get_reward(pools: list[Pool], environment: object) -> Future[Any] | None:
    """Start the environment's `get_reward` on its worker. Return None if it belongs to none of these pools."""
    for pool in pools:
        if instance := pool.find_instance(environment):
            return instance.worker.submit(instance.get_reward)
    return None


def _wait_for_result(future: Future[Any], name: str) -> Any:
    """Return the result of the user's plain or async function `name`. Raise AapoError if that function raised."""
    try:
        value = future.result()
        return submit_awaitable(value).result() if inspect.isawaitable(value) else value
    except Exception as error:
        raise AapoError(
            f"{name} raised {summarise_error(error)}{error_location(error)}. "
            f"Fix it, and run the same command again with --allow-changes.{main_thread_hint(error)}"
        ) from error
