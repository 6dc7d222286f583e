"""Reading an evaluation's benchmarks, and making each into the kind of task that suits it."""

from collections.abc import Collection, Mapping
from functools import cached_property, partial

from aapo.config.evaluation import EvalSettings
from aapo.config.reading import build_reader_options
from aapo.data.benchmarks import BUILT_IN_BENCHMARKS, load_benchmark, name_sources
from aapo.data.mixtures import COLUMN_SETTINGS, is_named, name_problems, source_and_own_settings
from aapo.data.problems import ProblemSet
from aapo.errors import AapoError, did_you_mean
from aapo.evaluation.livecodebench import CodeChecker, is_code_benchmark, load_code_problems
from aapo.evaluation.mmlu import MmluTask
from aapo.evaluation.tasks import Benchmark, SampledTask, Task
from aapo.evaluation.user_code import UserCode, load_user_code, raise_or_explain_unusable
from aapo.grading.normalise.latex import find_gold_fault
from aapo.grading.programs import CodeConfig
from aapo.models.loading.source import ModelSource
from aapo.rewards import gym
from aapo.rewards.verdicts import GoldChecker
from aapo.runs.compat.evaluations import load_task_as_begun
from aapo.utils.console import notice, warn

# These belong to the run's own task, so a built-in benchmark that is named beside the run does not get them.
TASK_SETTINGS = ("reward_funcs", "environment_factory", "agent")


def is_built_in(source: object) -> bool:
    """Return whether a source from `name_sources` is a built-in benchmark."""
    return _built_in_name(source) is not None


def _built_in_name(source: object) -> str | None:
    """Return the name of the built-in benchmark that the source refers to, or None if it is not one."""
    path, _ = source_and_own_settings(source)
    return path if isinstance(path, str) and path in BUILT_IN_BENCHMARKS else None


class TaskLoader:
    """Loads the benchmarks of one model's evaluation."""

    def __init__(self, settings: EvalSettings, model: ModelSource, code: UserCode) -> None:
        self.settings, self.model, self.code = settings, model, code
        self.sources = name_sources(settings.benchmarks)

    def load_tasks(self, stored_fingerprints: Mapping[str, str]) -> dict[str, Task]:
        """Read and check every benchmark, and return its task by name.

        `stored_fingerprints` identify the problems of an evaluation that is being resumed. They tell whether a
        benchmark must be read as an earlier release read it.
        """
        self._check_reward_datasets()
        self._announce_skipped_rewards()
        rewarded = {
            name: self._read(name, self.settings, self.code) for name in self.sources if self._gets_rewards(name)
        }
        # A benchmark's rewards may take the columns of the others, so all are read before any is checked.
        columns = self._shared_columns([benchmark.data for benchmark in rewarded.values()])
        tasks: dict[str, Task] = {}
        for name in self.sources:
            failure = "" if is_built_in(self.sources[name]) else self.code.reward_failure
            if name in rewarded:
                failure = self._find_reward_failure(name, rewarded[name], columns)
            if name in rewarded and not failure:
                tasks[name] = SampledTask(rewarded[name], self.model, self.settings, self.code, columns)
            else:
                tasks[name] = self._load_without_rewards(name, stored_fingerprints.get(name), failure)
        return tasks

    def _gets_rewards(self, name: str) -> bool:
        """Return whether `reward_funcs` scores this benchmark.

        It never scores MMLU. If the user has named rewards, this prints a notice to say so.
        """
        if _built_in_name(self.sources[name]) == "mmlu":
            if self._without_run_task[0].reward_funcs:
                notice(f"{name} is scored by likelihood, so the rewards do not apply to it.")
            return False
        return bool(self._setup_of(name)[0].reward_funcs)

    def _setup_of(self, name: str) -> tuple[EvalSettings, UserCode]:
        """Return the settings and the user's code that apply to this benchmark.

        A built-in benchmark does not get the run's rewards, environment or agent, unless it is a held-out set of the
        run.
        """
        is_other_task = is_built_in(self.sources[name]) and not self.settings.repeats_held_out
        return self._without_run_task if is_other_task else (self.settings, self.code)

    @cached_property
    def _without_run_task(self) -> tuple[EvalSettings, UserCode]:
        """The settings and the code without the rewards, the environment and the agent that were taken from a run."""
        run = self.settings.run
        if not (run and any(run.taken.get(name) for name in TASK_SETTINGS)):
            return self.settings, self.code
        return load_user_code(self.settings.without_taken(TASK_SETTINGS), self.code.files)

    def _find_reward_failure(self, name: str, benchmark: Benchmark, columns: Collection[str]) -> str:
        """Return "" if the rewards can score the benchmark, and otherwise print a warning and return the reason.

        The rewards may also ask for these `columns` of other benchmarks. Raise instead of warning if the user named the
        rewards, or if the benchmark is one of the run's held-out sets.
        """
        try:
            self.code.rewards.build_scorer(benchmark.data.problems, None, columns)
        except AapoError as error:
            cause = AapoError(f"In the benchmark '{name}': {error}")
            failure = raise_or_explain_unusable(self.settings, "rewards", ["reward_funcs"], cause)
            warn(f"{failure} Only the answers of {name} are graded.")
            return failure
        return ""

    def _load_without_rewards(self, name: str, stored_fingerprint: str | None, failure: str) -> Task:
        """Load a benchmark that `reward_funcs` does not score.

        `stored_fingerprint` identifies its problems if the evaluation is being resumed. `failure` says why the run's
        rewards could not be used for it, and is "" if they were not meant to be.
        """
        settings, code = self._without_run_task if failure else self._setup_of(name)
        try:
            return load_task_as_begun(name, partial(self._load_task, name, code), settings, stored_fingerprint)
        except AapoError as error:
            if not failure:
                raise
            raise AapoError(f"{name} cannot be graded ({str(error).rstrip('.')}), and {failure}") from None

    def _load_task(self, name: str, code: UserCode, settings: EvalSettings) -> Task:
        """Read the named benchmark, and return an `MmluTask` for MMLU and a `SampledTask` for any other."""
        if _built_in_name(self.sources[name]) == "mmlu":
            return MmluTask(self.model, settings)
        return SampledTask(self._read(name, settings, code), self.model, settings, code)

    def _read(self, name: str, settings: EvalSettings, code: UserCode) -> Benchmark:
        """Read a benchmark whose answers are sampled, and choose how they are graded."""
        path, own_options = source_and_own_settings(self.sources[name])
        of_source = settings.replace(**own_options)
        if not settings.repeats_held_out and is_code_benchmark(path, of_source):
            checker = CodeChecker(settings.select(CodeConfig))
            benchmark = Benchmark(load_code_problems(path, of_source), checker)
        else:
            data = self._read_problems(name, settings, code.rewards.needs_answer_in(name))
            benchmark = Benchmark(data, None)
            if self._is_graded(name, data, settings, code):
                gym.check_code_permission(data, settings.select(CodeConfig))
                benchmark = Benchmark(data, settings.select(GoldChecker))
        if not benchmark.data.problems:
            benchmark.data.report()  # This raises an error that says why.
        if self._has_names:
            name_problems(benchmark.data, name)
        return benchmark

    def _read_problems(self, name: str, settings: EvalSettings, needs_answer: bool) -> ProblemSet:
        """Read a benchmark's problems. If the column settings come from the run and do not fit, detect the columns."""
        is_held_out = settings.run is not None and settings.dataset_split is None
        if settings.run:
            recipe = settings.run.recipe
            is_held_out &= all(getattr(settings, key) == recipe[key] for key in COLUMN_SETTINGS if key in recipe)
        source, options = self.sources[name], build_reader_options(settings)
        data = load_benchmark(
            source, options, settings.data_dir, settings.limit, needs_answer=needs_answer, is_held_out=is_held_out
        )
        if is_held_out and data.problems and data.describe_columns() and not is_built_in(source):
            notice(f"{data.origin}: {data.describe_columns()}.")
        return data

    def _is_graded(self, name: str, data: ProblemSet, settings: EvalSettings, code: UserCode) -> bool:
        """Return whether the model's answers are compared with the benchmark's gold answers, which gives pass@k."""
        if code.rewards.needs_answer_in(name) or is_built_in(self.sources[name]):
            return True
        if not settings.reward_funcs:  # Only an environment or an agent has rewards.
            return all(problem.answer or gym.is_from_gym(problem) for problem in data.problems)
        is_beside_run = settings.run is not None and not settings.repeats_held_out
        return is_beside_run and not any(find_gold_fault(problem.answer) for problem in data.problems)

    @property
    def _has_names(self) -> bool:
        """Whether the rewards are told each problem's dataset, as they are in a mixture."""
        settings, run = self.settings, self.settings.run
        is_mixture = run is not None and is_named(run.recipe.get("dataset"))
        is_named_by_user = is_named(settings.benchmarks) and not settings.repeats_held_out
        return is_mixture or is_named_by_user or bool(settings.reward_datasets)

    def _shared_columns(self, problem_sets: list[ProblemSet]) -> list[str]:
        """Return the columns that a reward may ask for in any benchmark, getting None where a benchmark lacks one.

        They are all columns of these sets, and those that the run's rewards read. There are none unless the rewards are
        told each problem's dataset, as they are in a mixture.
        """
        if not self._has_names:
            return []
        of_run = self.settings.run.fingerprints if self.settings.run else {}
        columns = [key.removeprefix("column/") for key in of_run if key.startswith("column/")]
        columns += dict.fromkeys(str(name) for data in problem_sets for one in data.problems for name in one.row)
        return list(dict.fromkeys(columns))

    def _announce_skipped_rewards(self) -> None:
        """Say which rewards a benchmark does not get because reward_datasets never names it."""
        limited = self.settings.reward_datasets
        listed = sorted({name for names in limited.values() for name in names})
        for name, source in self.sources.items():
            if listed and name not in listed and not (self.settings.repeats_held_out or is_built_in(source)):
                notice(
                    f"{name} is not scored with {', '.join(limited)}, which reward_datasets limits to other datasets. "
                    f"To score it as one of those, give it that name, as in --benchmarks '{{{listed[0]}: FILE}}'."
                )

    def _check_reward_datasets(self) -> None:
        """Raise if reward_datasets lists a name that is neither a benchmark's nor one that the run lists."""
        of_run = self.settings.run.recipe.get("reward_datasets", {}) if self.settings.run else {}
        known = [*self.sources, *(name for listed in of_run.values() for name in listed)]
        for listed in self.settings.reward_datasets.values():
            for name in set(listed) - set(known):
                hint = did_you_mean(name, known) or f" The benchmarks are {', '.join(self.sources)}."
                raise AapoError(f"reward_datasets lists '{name}', which is not the name of a benchmark.{hint}")
