"""Environments, as TRL has them: made once, reset for each rollout, and with their public methods as tools."""

import copy
import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from aapo.data.messages import text_of
from aapo.data.rows import UnusableRowError
from aapo.errors import AapoError, summarise
from aapo.tools.worker import ToolWorker
from aapo.user_code.event_loop import start_awaiting
from aapo.user_code.functions import accepted, name_of, thread_advice, where_raised
from aapo.user_code.randomness import seeded_meanwhile
from aapo.utils.console import notice_once

_NOT_TOOLS = ("reset", "get_reward")


@dataclass(eq=False)
class Instance:
    environment: Any
    lane: ToolWorker
    is_spoilt: bool = False  # a call that timed out may still be changing it

    @property
    def tools(self) -> dict[str, Callable[..., Any]]:
        # From the class, so that no property is evaluated.
        methods = inspect.getmembers(type(self.environment), inspect.isfunction)
        names = [name for name, _ in methods if not name.startswith("_") and name not in _NOT_TOOLS]
        return {name: getattr(self.environment, name) for name in names}

    def reset(self, row: Mapping[str, Any], seed: int) -> str:
        """What it adds to the prompt."""
        reset, arguments = self.environment.reset, copy.deepcopy({str(name): one for name, one in row.items()})
        with seeded_meanwhile(seed):
            work = self.lane.submit(lambda: reset(**accepted(reset, arguments)))
            shown = _result(work, name := f"{type(self.environment).__name__}.reset")
        try:
            return text_of(shown) or (str(shown) if isinstance(shown, Mapping) and "type" not in shown else "")
        except UnusableRowError as error:
            raise AapoError(f"{name} must return text, and {error}.") from None

    def reward(self) -> Any:
        try:
            return self.environment.get_reward()
        except Exception as error:
            if not self.is_spoilt:
                raise
            notice_once(f"After a call timed out, get_reward raised {type(error).__name__}. Such a rollout gets none.")
            return None


class Pool:
    """The instances of one environment."""

    def __init__(self, factory: Callable[[], Any], is_concurrent: bool) -> None:
        self.factory, self.is_concurrent = factory, is_concurrent
        self._free: list[Instance] = []
        self._in_use: dict[int, Instance] = {}
        self.example = self.take()
        self.give_back(self.example)
        self.kind = type(self.example.environment)
        if not callable(getattr(self.example.environment, "reset", None)):
            raise AapoError(f"The environment {self.kind.__name__} has no reset method. Give it reset(self, **row).")

    def take(self) -> Instance:
        if not self._free:
            lane = ToolWorker(self.is_concurrent)
            environment = _result(lane.submit(self.factory), f"environment_factory ({name_of(self.factory)})")
            if id(environment) in self._in_use:
                raise AapoError("environment_factory gave the same object twice. Make a new one with each call.")
            self._free.append(Instance(environment, lane))
        instance = self._free.pop()
        self._in_use[id(instance.environment)] = instance
        return instance

    def give_back(self, instance: Instance) -> None:
        if self._in_use.pop(id(instance.environment), None) and not instance.is_spoilt:
            self._free.append(instance)

    def start_reward(self, environment: Any) -> Future[Any] | None:
        """None, if it is not one of these."""
        instance = self._in_use.get(id(environment))
        return instance.lane.submit(instance.reward) if instance else None


def reward_of(pools: list[Pool]) -> Callable[..., list[Any]]:
    """The environments' own `get_reward` as a reward function, under the name of their class."""

    def reward(environments: list[Any]) -> list[Any]:
        started = [next(filter(None, (pool.start_reward(one) for pool in pools)), None) for one in environments]
        values = [work and work.result() for work in started]
        values = [start_awaiting(value) if inspect.isawaitable(value) else value for value in values]
        return [value.result() if isinstance(value, Future) else value for value in values]

    reward.__name__ = pools[0].kind.__name__
    return reward


def _result(work: Future[Any], name: str) -> Any:
    try:
        value = work.result()
        return start_awaiting(value).result() if inspect.isawaitable(value) else value
    except Exception as error:
        raise AapoError(
            f"{name} raised {summarise(error)}{where_raised(error)}. "
            f"Mend it, and run the same command again with --allow-changes.{thread_advice(error)}"
        ) from error
