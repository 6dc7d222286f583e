"""A small taskset for verifiers, which stands in for one from an environment hub."""

import verifiers.v1 as vf

__all__ = ["LastDigitTaskset"]


class NumberData(vf.TaskData):
    number: int


class LastDigitTask(vf.Task[NumberData]):
    @vf.reward(weight=1.0)
    async def ends_with_it(self, trace: vf.Trace) -> float:
        digits = [character for character in trace.last_reply if character.isdigit()]
        return float(digits[-1:] == [str(self.data.number % 10)])


class LastDigitTaskset(vf.Taskset[LastDigitTask, vf.TasksetConfig]):
    def load(self) -> list[LastDigitTask]:
        rows = [NumberData(prompt=f"What is the last digit of {n}?", number=n) for n in range(101, 999, 7)]
        return [LastDigitTask(row, self.config.task) for row in rows]
