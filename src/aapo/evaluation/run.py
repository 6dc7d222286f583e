"""`aapo eval`: sample what is missing, then score it all."""

from contextlib import closing, suppress
from dataclasses import asdict, replace
from typing import Any

from aapo.config.builders import load_toolbox, model_source, sampler_config, tools_by_name
from aapo.config.evaluation import EvalSettings
from aapo.config.reading import reader_options
from aapo.data.benchmarks import PAPER_SUITE, load_benchmark, name_sources
from aapo.data.io.sources import Location
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import without_cudnn_attention
from aapo.errors import AapoError
from aapo.evaluation.code import CodeJudge, is_code_benchmark, load_code_problems
from aapo.evaluation.identity import DEFAULTS, as_begun, folder_of, identity
from aapo.evaluation.mmlu import MmluTask
from aapo.evaluation.tasks import SampledTask, Subject, Task
from aapo.grading.programs import CodeConfig
from aapo.rewards import gym
from aapo.runs.evaluations import FORMAT_VERSION, MARKER, EvalFolder, Groups
from aapo.sampling.vllm.choice import VllmChoice, announce_choice, require_vllm
from aapo.scores import intervals
from aapo.scores.sampled import passes
from aapo.user_code.functions import UserFiles
from aapo.utils.console import progress, warn
from aapo.utils.failures import explained_failures
from aapo.utils.storage import claim_folder, digest
from aapo.version import __version__


def run_evaluation(settings: EvalSettings) -> dict[str, Any]:
    with explained_failures(), yielding_when_busy(), without_cudnn_attention():
        ours = _Evaluation(settings)
        theirs = _rival(ours) if settings.against else None
        with claim_folder(ours.folder.path, MARKER, FORMAT_VERSION):
            groups = ours.complete()
            results = ours.results(groups)
            if theirs:
                results["against"] = _compare(ours, groups, theirs)
            ours.folder.write_results(results)
    return results


class _Evaluation:
    """Made in full, and so checked, before anything is sampled."""

    def __init__(self, settings: EvalSettings) -> None:
        if settings.use_vllm is True:
            require_vllm()
        sources = name_sources(settings.benchmarks)
        self.toolbox = load_toolbox(settings, UserFiles())
        self.source = model_source(settings, weights=not settings.server_url)
        settings = settings.replace(dtype=self.source.dtype_name)
        self.engine = sampler_config(settings)
        self.identity = identity(settings, self.source.fingerprint, self.toolbox)
        self.folder = folder_of(settings, self.identity)
        self.settings = as_begun(settings, self.folder)
        begun = self.folder.record().get("problems", {}) if (self.folder.path / MARKER).is_file() else {}
        self.tasks = {name: self._task_as_begun(name, source, begun.get(name)) for name, source in sources.items()}

    def complete(self) -> dict[str, Groups]:
        problems = {name: task.fingerprint for name, task in self.tasks.items()}
        self.folder.begin(self.identity, problems, self._recorded(), DEFAULTS)
        tokens = max(task.tokens for task in self.tasks.values())
        with closing(Subject(self.source, self.engine, tokens)) as subject:
            return {name: self._complete(name, task, subject) for name, task in self.tasks.items()}

    def results(self, groups: dict[str, Groups]) -> dict[str, Any]:
        scores = {name: task.scores(_in_order(groups[name])) for name, task in self.tasks.items()}
        return {
            "format_version": FORMAT_VERSION,
            "aapo_version": __version__,
            "model": self.settings.model,
            "output_dir": str(self.folder.path),
            "benchmarks": scores,
            "average": _suite_average(scores),
            "settings": self._recorded(),
        }

    def _task_as_begun(self, name: str, source: Any, fingerprint: str | None) -> Task:
        """A benchmark that the first release began goes on with that release's prompts and golds."""
        task = None
        if fingerprint is not None:
            with suppress(AapoError):
                if (task := self._task(source, self.settings)).fingerprint == fingerprint:
                    return task
            with suppress(AapoError):
                first = self._task(source, self.settings.replace(reader_version=1))
                if first.fingerprint == fingerprint:
                    warn(f"{name} is read as the first release read it. A new output_dir reads it anew.")
                    return first
        return task or self._task(source, self.settings)

    def _task(self, source: Any, settings: EvalSettings) -> Task:
        if isinstance(source, str) and source == "mmlu":
            return MmluTask(self.source, settings)
        if is_code_benchmark(source, settings):
            judge = CodeJudge(settings.select(CodeConfig))
            return SampledTask(load_code_problems(source, settings), self.source, settings, self.toolbox, judge)
        data = load_benchmark(
            source,
            reader_options(settings),
            settings.data_dir,
            settings.limit,
            needs_answer=not (self.toolbox and self.toolbox.rewards),
        )
        gym.require_permission(data, settings.select(CodeConfig))
        return SampledTask(data, self.source, settings, self.toolbox)

    def _complete(self, name: str, task: Task, subject: Subject) -> Groups:
        groups = self.folder.finished(name, task.samples)
        missing = [index for index in range(task.size) if index not in groups]
        if missing:
            self.folder.rewrite(name, groups)  # drops a problem that was cut short
            with progress(name, task.size, "problem", initial=len(groups)) as bar:
                for index, rows in task.run(subject, missing):
                    groups[index] = [{"problem": index, "sample": at, **row} for at, row in enumerate(rows)]
                    self.folder.append(name, groups[index])
                    bar.update()
            self.folder.rewrite(name, groups)
        return groups

    def _recorded(self) -> dict[str, Any]:
        settings = {name: getattr(self.settings, name) for name in EvalSettings.model_fields}
        return {
            **settings,
            **tools_by_name(self.settings),
            "benchmarks": [str(Location(source)) for source in self.settings.benchmarks],
        }


def _in_order(groups: Groups) -> list[list[dict[str, Any]]]:
    return [groups[index] for index in sorted(groups)]


def _suite_average(scores: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """The paper's average: each of its five benchmarks counts the same, whatever its size."""
    if not scores.keys() >= set(PAPER_SUITE):
        return None
    return {
        measure: asdict(intervals.average([intervals.Score(**scores[name][measure]) for name in PAPER_SUITE]))
        for measure in scores[PAPER_SUITE[0]]
        if measure.startswith("pass@") or measure in ("majority", "difference")
    }


def _rival(ours: _Evaluation) -> _Evaluation | EvalFolder:
    settings = ours.settings
    rival: _Evaluation | EvalFolder = EvalFolder(str(settings.against))
    if isinstance(rival, EvalFolder) and (rival.path / MARKER).exists():
        problems = rival.record().get("problems", {})
    elif settings.server_url or settings.use_vllm is True:
        raise AapoError("An engine holds one model. Evaluate the other first, and set against to its output_dir.")
    else:
        announce_choice(VllmChoice(False, "against names a second model, and vLLM holds only one"), ours.engine)
        ours.engine = replace(ours.engine, use_vllm=False)
        folder = str(ours.folder.path / f"against-{digest(settings.against)[:8]}")
        changes = {"model": settings.against, "model_revision": None, "against": None, "output_dir": folder}
        rival = _Evaluation(settings.model_copy(update={**changes, "use_vllm": False}))
        problems = {name: task.fingerprint for name, task in rival.tasks.items()}
    for name, task in ours.tasks.items():
        if isinstance(task, SampledTask) and not task.scorer.needs_answer:
            raise AapoError(f"against compares right answers, and {name} has no golds. Evaluate each model by itself.")
        if problems.get(name) != task.fingerprint:
            raise AapoError(f"{settings.against} does not have the same problems in {name}. Give both the same limits.")
    return rival


def _compare(ours: _Evaluation, groups: dict[str, Groups], rival: _Evaluation | EvalFolder) -> dict[str, Any]:
    if isinstance(rival, _Evaluation):
        with claim_folder(rival.folder.path, MARKER, FORMAT_VERSION):
            rival.complete()
        rival = rival.folder
    record, compared = rival.record(), {}
    for name, task in ours.tasks.items():
        samples = 1 if isinstance(task, MmluTask) else record["identity"]["num_generations"]
        theirs = passes(_in_order(rival.finished(name, samples)), 1)
        if len(theirs) != task.size:
            raise AapoError(f"{rival.path} has not finished {name}. Run its evaluation again first.")
        mine = passes(_in_order(groups[name]), 1)
        compared[name] = {
            "pass@1": asdict(intervals.share(theirs, samples)),
            "difference": asdict(intervals.paired_difference(mine, theirs)),
            "better": [index for index in range(task.size) if mine[index] > theirs[index]],
            "worse": [index for index in range(task.size) if mine[index] < theirs[index]],
        }
    average = _suite_average(compared)
    return {
        "model": record["settings"]["model"],
        "output_dir": str(rival.path),
        "benchmarks": compared,
        "average": average,
    }
