"""`aapo eval`: sampling the completions that the folder lacks, and scoring them all."""

from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

from aapo.config.builders import find_model_source, sampler_config
from aapo.config.evaluation import EvalSettings
from aapo.config.portable import portable_reward_settings, portable_sources, portable_tool_settings
from aapo.data.benchmarks import PAPER_SUITE, name_sources
from aapo.data.io.sources import Location
from aapo.data.mixtures import is_named
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import without_cudnn_attention
from aapo.errors import AapoError
from aapo.evaluation.benchmarks import TaskLoader
from aapo.evaluation.comparison import compare_samples
from aapo.evaluation.from_run import drop_unused_run_settings
from aapo.evaluation.identity import IDENTITY_DEFAULTS, choose_folder, evaluation_identity
from aapo.evaluation.mmlu import MmluTask
from aapo.evaluation.tasks import EvaluatedModel, Task
from aapo.evaluation.user_code import UserCode, load_user_code
from aapo.runs.compat.evaluations import restore_settings
from aapo.runs.evaluations import FORMAT_VERSION, MARKER, EvalFolder
from aapo.sampling.vllm.choice import VllmChoice, announce_choice, require_vllm
from aapo.scores import intervals
from aapo.scores.sampled import Samples, is_graded
from aapo.tools.mcp_servers import closing_mcp_servers
from aapo.user_code.functions import UserFiles
from aapo.utils.console import progress_bar, warn
from aapo.utils.failures import explain_machine_failures
from aapo.utils.storage import digest, lock_output_folder
from aapo.version import __version__


@closing_mcp_servers()
def run_evaluation(settings: EvalSettings) -> dict[str, Any]:
    """Evaluate a model, or resume its evaluation. Write the samples and results.json, and return the latter's content.

    If `against` is set, also compare the model with that evaluation or model, sampling the second model if need be.
    """
    with explain_machine_failures(), yielding_when_busy(), without_cudnn_attention():
        if settings.use_vllm is True:
            require_vllm()
        name_sources(settings.benchmarks)  # A mistyped name is reported before anything is downloaded.
        evaluation = _Evaluation(*load_user_code(drop_unused_run_settings(settings), UserFiles()))
        baseline = _prepare_baseline(evaluation) if settings.against else None
        with lock_output_folder(evaluation.folder.path, MARKER, FORMAT_VERSION):
            samples = evaluation.sample_missing()
            results = evaluation.score(samples)
            if baseline:
                results["against"] = _compare_with_baseline(evaluation, samples, baseline)
            evaluation.folder.write_results(results)
    return results


class _Evaluation:
    """One model's evaluation. Building it loads and checks every benchmark, before anything is sampled."""

    def __init__(self, settings: EvalSettings, code: UserCode) -> None:
        self.code = code
        self.source = find_model_source(settings, weights=not settings.server_url)
        settings = settings.replace(dtype=self.source.dtype_name)
        self.sampler_config = sampler_config(settings)
        self.identity = evaluation_identity(settings, self.source.fingerprint, code.toolbox, code.rewards, code.agent)
        self.folder = choose_folder(settings, self.identity)
        self.settings = restore_settings(settings, self.folder.path, self.folder.read_record_to_resume())
        self.tasks = TaskLoader(self.settings, self.source, code).load_tasks(self.folder.read_fingerprints("problems"))

    @property
    def problem_fingerprints(self) -> dict[str, str]:
        """The fingerprint of each benchmark's problems."""
        return {name: task.fingerprint for name, task in self.tasks.items()}

    def sample_missing(self) -> dict[str, list[Samples]]:
        """Write eval.json, sample and store the problems that the folder lacks, and return all samples by benchmark.

        Raise if the folder holds an evaluation with other settings or problems.
        """
        rewards = {name: task.reward_fingerprint for name, task in self.tasks.items()}
        settings = self._portable_settings()
        self.folder.record_job(self.identity, self.problem_fingerprints, rewards, settings, IDENTITY_DEFAULTS)
        longest_sequence = max(task.max_model_len for task in self.tasks.values())
        with closing(EvaluatedModel(self.source, self.sampler_config, longest_sequence)) as model:
            return {name: self._sample_benchmark(name, task, model) for name, task in self.tasks.items()}

    def score(self, samples: dict[str, list[Samples]]) -> dict[str, Any]:
        """Score each benchmark's samples, and return the content of results.json."""
        scores = {name: task.scores(samples[name]) for name, task in self.tasks.items()}
        return {
            "format_version": FORMAT_VERSION,
            "aapo_version": __version__,
            "model": self.settings.model,
            "output_dir": str(self.folder.path),
            "benchmarks": scores,
            "average": _average_paper_suite(scores),
            "settings": self._portable_settings(),
        }

    def _sample_benchmark(self, name: str, task: Task, model: EvaluatedModel) -> list[Samples]:
        """Sample one benchmark's unfinished problems, storing each as it ends, and return all samples by problem."""
        samples = self.folder.read_finished(name, task.samples)
        missing = [index for index in range(task.size) if index not in samples]
        if not missing:
            return list(samples.values())
        self.folder.write_samples(name, samples)  # This drops a problem that was only partly written.
        with progress_bar(name, task.size, "problem", initial=len(samples)) as bar:
            for index, rows in task.run(model, missing):
                samples[index] = [{"problem": index, "sample": number, **row} for number, row in enumerate(rows)]
                self.folder.append_samples(name, samples[index])
                bar.update()
        self.folder.write_samples(name, samples)
        return [samples[index] for index in sorted(samples)]

    def _portable_settings(self) -> dict[str, Any]:
        """Return the settings as plain values, for eval.json and results.json."""
        settings = self.settings
        values = {name: getattr(settings, name) for name in EvalSettings.model_fields}
        if settings.repeats_held_out:
            values["benchmarks"] = None  # With the sets named, these settings would sample with other seeds.
        elif is_named(settings.benchmarks):
            values["benchmarks"] = portable_sources(settings.benchmarks)
        else:
            values["benchmarks"] = [str(Location(benchmark)) for benchmark in settings.benchmarks]
        return values | portable_tool_settings(settings) | portable_reward_settings(settings)


def _average_paper_suite(scores: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """Return the mean over the paper's five benchmarks of each pass@k, majority vote and difference that all have.

    `scores` is keyed by benchmark. The result is None if one of the five has no pass@1.
    """
    if not all("pass@1" in scores.get(name, {}) for name in PAPER_SUITE):
        return None
    return {
        measure: asdict(intervals.mean_of_scores([intervals.Score(**scores[name][measure]) for name in PAPER_SUITE]))
        for measure in scores[PAPER_SUITE[0]]
        if measure.startswith("pass@") or measure in ("majority", "difference")
        if all(measure in scores[name] for name in PAPER_SUITE)
    }


def _prepare_baseline(evaluation: _Evaluation) -> _Evaluation | EvalFolder:
    """Return what `against` names: the folder of a stored evaluation, or the evaluation of a second model, not yet run.

    Raise if it has other problems. If a stored one has other rewards, raise unless pass@1 can still be compared. A
    second model also switches `evaluation` to the built-in sampler.
    """
    against = str(evaluation.settings.against)
    stored = EvalFolder(against)
    baseline = stored if stored.exists() else _prepare_second_model(evaluation)
    problems = (
        baseline.problem_fingerprints if isinstance(baseline, _Evaluation) else stored.read_fingerprints("problems")
    )
    for name, task in evaluation.tasks.items():
        if problems.get(name) != task.fingerprint:
            raise AapoError(f"{against} does not have the same problems in {name}. Give both the same limits.")
        if baseline is stored and not _has_same_rewards(stored, name, task):
            if not (task.is_graded and is_graded(_read_baseline(stored, name, task))):
                raise AapoError(
                    f"{against} was not scored with the same rewards in {name}. "
                    "Evaluate its model with these rewards, or set against to that model."
                )
            if task.reward_fingerprint:
                warn(f"{against} was not scored with the same rewards in {name}, so only pass@1 is compared.")
    return baseline


def _has_same_rewards(baseline: EvalFolder, name: str, task: Task) -> bool:
    """Return whether the task has rewards, and the baseline's benchmark of this name was scored with the same ones."""
    return bool(task.reward_fingerprint) and baseline.read_fingerprints("rewards").get(name) == task.reward_fingerprint


def _read_baseline(baseline: EvalFolder, name: str, task: Task) -> list[Samples]:
    """Return the baseline's samples of each problem, or raise if it lacks some."""
    samples_per_problem = 1 if isinstance(task, MmluTask) else baseline.read_record()["identity"]["num_generations"]
    groups = baseline.read_finished(name, samples_per_problem)
    if len(groups) != task.size:
        raise AapoError(f"{baseline.path} has not finished {name}. Run its evaluation again first.")
    return list(groups.values())


def _prepare_second_model(evaluation: _Evaluation) -> _Evaluation:
    """Return the evaluation of the model that `against` names, and switch `evaluation` too to the built-in sampler.

    Raise if the user asked for vLLM or a server, since those hold only one model.
    """
    settings = evaluation.settings
    if settings.server_url or settings.use_vllm is True:
        raise AapoError(
            "vLLM or a server holds only one model. Evaluate the other first, and set against to its output_dir."
        )
    choice = VllmChoice(False, "against names a second model, and vLLM holds only one")
    announce_choice(choice, evaluation.sampler_config)
    evaluation.sampler_config = replace(evaluation.sampler_config, use_vllm=False)
    folder = str(evaluation.folder.path / f"against-{digest(settings.against)[:8]}")
    changes = {"model": settings.against, "model_revision": None, "against": None, "output_dir": folder}
    return _Evaluation(settings.replace(**changes, use_vllm=False), evaluation.code)


def _compare_with_baseline(
    evaluation: _Evaluation, samples: dict[str, list[Samples]], baseline: _Evaluation | EvalFolder
) -> dict[str, Any]:
    """Sample the baseline if it has yet to run, compare both by problem, and return results.json's "against" entry."""
    if isinstance(baseline, _Evaluation):
        with lock_output_folder(baseline.folder.path, MARKER, FORMAT_VERSION):
            baseline.sample_missing()
        baseline = baseline.folder
    comparisons = {
        name: compare_samples(
            samples[name],
            _read_baseline(baseline, name, task),
            with_rewards=_has_same_rewards(baseline, name, task),
        )
        for name, task in evaluation.tasks.items()
    }
    return {
        "model": baseline.read_record()["settings"]["model"],
        "output_dir": str(baseline.path),
        "benchmarks": comparisons,
        "average": _average_paper_suite(comparisons),
    }
