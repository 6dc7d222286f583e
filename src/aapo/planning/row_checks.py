"""Checks of training rows that can run late. A large set's rows are read and checked only as they are drawn."""

from collections.abc import Callable, Mapping

from aapo.data.overlap import find_overlapping_rows
from aapo.data.problems import Problem, ProblemSet, describe_rows
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.tools.toolbox import Toolbox
from aapo.utils.console import warn

_MOST_WARNINGS = 10


class OverlapCheck:
    """Warns once for each held-out set that shares a problem with the training data."""

    def __init__(self, held_out: Mapping[str, ProblemSet]) -> None:
        self._unwarned = dict(held_out)

    def __call__(self, problems: list[Problem]) -> None:
        """Warn of each held-out set that shares a problem with these training problems, unless it has had a warning."""
        for name, held_out in list(self._unwarned.items()):
            if shared := find_overlapping_rows(held_out.problems, problems):
                warn(f"{name} overlaps the training data in {describe_rows(shared)}, which inflates its score.")
                del self._unwarned[name]


class DrawnRowCheck:
    """Reads and checks a large set's rows. A bad row is left out, so that it does not end a run that is under way."""

    def __init__(
        self,
        data: ProblemSet,
        codec: PromptCodec,
        longest_prompt: int,
        toolbox: Toolbox | None,
        check_overlap: OverlapCheck,
        check_solution: Callable[[Problem], None] | None,
    ) -> None:
        assert data.deferred_rows is not None
        self.origin, self.deferred_rows = data.origin, data.deferred_rows
        self.codec, self.longest_prompt = codec, longest_prompt
        self.toolbox, self.check_overlap, self.check_solution = toolbox, check_overlap, check_solution
        self._reasons: set[str] = set()

    def __call__(self, indices: list[int]) -> dict[int, Problem]:
        """Read and check the rows at these indices, and return their problems by index. Bad rows are left out.

        The user is warned of bad rows, and of any overlap with a held-out set.
        """
        passed = {}
        for index in indices:
            number, row = self.deferred_rows.rows[index]
            try:
                passed[index] = self._prepare(self.deferred_rows.read(row, number))
            except AapoError as error:
                self._warn(number, str(error).removesuffix("."))
        self.check_overlap(list(passed.values()))
        return passed

    def _prepare(self, problem: Problem) -> Problem:
        """Return the problem as it is trained on. Raise if it is too long, or its solution or row is rejected."""
        problem = self.codec.with_original_whitespace(problem)
        if len(next(self.codec.encode([problem.prompt]))) > self.longest_prompt:
            raise AapoError(f"the prompt has over {self.longest_prompt} tokens (see max_prompt_length)")
        if self.check_solution:
            self.check_solution(problem)
        if self.toolbox:
            self.toolbox.check_rows(ProblemSet(self.origin, [problem]))
        return problem

    def _warn(self, number: int, reason: str) -> None:
        """Warn that a row is left out, once for each reason and for at most `_MOST_WARNINGS` reasons."""
        if reason not in self._reasons and len(self._reasons) < _MOST_WARNINGS:
            self._reasons.add(reason)
            warn(f"{self.origin}: row {number} is left out, as will be any others like it: {reason}.")
