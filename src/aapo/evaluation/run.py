"""`aapo eval`: sampling the completions that the folder lacks, and scoring them all."""

from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from aapo.config.builders import find_model_source, load_toolbox, sampler_config
from aapo.config.evaluation import EvalSettings
from aapo.config.portable import portable_tool_settings
from aapo.config.reading import build_reader_options
from aapo.data.benchmarks import PAPER_SUITE, load_benchmark, name_sources
from aapo.data.io.sources import Location
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import without_cudnn_attention
from aapo.errors import AapoError
from aapo.evaluation.identity import IDENTITY_DEFAULTS, choose_folder, evaluation_identity
from aapo.evaluation.livecodebench import CodeChecker, is_code_benchmark, load_code_problems
from aapo.evaluation.mmlu import MmluTask
from aapo.evaluation.tasks import EvaluatedModel, SampledTask, Task
from aapo.grading.programs import CodeConfig
from aapo.rewards import gym
from aapo.runs.compat.evaluations import load_task_as_begun, restore_settings
from aapo.runs.evaluations import FORMAT_VERSION, MARKER, EvalFolder, SamplesByProblem
from aapo.sampling.vllm.choice import VllmChoice, announce_choice, require_vllm
from aapo.scores import intervals
from aapo.scores.sampled import pass_at_k_by_problem
from aapo.user_code.functions import UserFiles
from aapo.utils.console import progress_bar
from aapo.utils.failures import explain_machine_failures
from aapo.utils.storage import digest, lock_output_folder
from aapo.version import __version__


def run_evaluation(settings: EvalSettings) -> dict[str, Any]:
    """Evaluate a model, or resume its evaluation, and return what is written to results.json."""
    with explain_machine_failures(), yielding_when_busy(), without_cudnn_attention():
        evaluation = _Evaluation(settings)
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

    def __init__(self, settings: EvalSettings) -> None:
        if settings.use_vllm is True:
            require_vllm()
        benchmarks = name_sources(settings.benchmarks)
        self.toolbox = load_toolbox(settings, UserFiles())
        self.source = find_model_source(settings, weights=not settings.server_url)
        settings = settings.replace(dtype=self.source.dtype_name)
        self.sampler_config = sampler_config(settings)
        self.identity = evaluation_identity(settings, self.source.fingerprint, self.toolbox)
        self.folder = choose_folder(settings, self.identity)
        self.settings = restore_settings(settings, self.folder.path, self.folder.read_record_to_resume())
        stored = self.folder.read_problem_fingerprints()
        self.tasks: dict[str, Task] = {
            name: load_task_as_begun(name, partial(self._load_task, benchmark), self.settings, stored.get(name))
            for name, benchmark in benchmarks.items()
        }

    @property
    def problem_fingerprints(self) -> dict[str, str]:
        """The fingerprint of each benchmark's problems."""
        return {name: task.fingerprint for name, task in self.tasks.items()}

    def sample_missing(self) -> dict[str, SamplesByProblem]:
        """Sample the problems that the folder lacks, and return all samples of each benchmark."""
        self.folder.record_job(self.identity, self.problem_fingerprints, self._portable_settings(), IDENTITY_DEFAULTS)
        longest_sequence = max(task.max_model_len for task in self.tasks.values())
        with closing(EvaluatedModel(self.source, self.sampler_config, longest_sequence)) as model:
            return {name: self._sample_benchmark(name, task, model) for name, task in self.tasks.items()}

    def score(self, samples: dict[str, SamplesByProblem]) -> dict[str, Any]:
        """Score each benchmark's samples, and return the content of results.json."""
        scores = {name: task.scores(_in_problem_order(samples[name])) for name, task in self.tasks.items()}
        return {
            "format_version": FORMAT_VERSION,
            "aapo_version": __version__,
            "model": self.settings.model,
            "output_dir": str(self.folder.path),
            "benchmarks": scores,
            "average": _average_paper_suite(scores),
            "settings": self._portable_settings(),
        }

    def _load_task(self, benchmark: object, settings: EvalSettings) -> Task:
        """Load a benchmark as the kind of task that suits it: MMLU, code, or sampled answers with golds."""
        if isinstance(benchmark, str) and benchmark == "mmlu":
            return MmluTask(self.source, settings)
        if is_code_benchmark(benchmark, settings):
            checker = CodeChecker(settings.select(CodeConfig))
            return SampledTask(load_code_problems(benchmark, settings), self.source, settings, self.toolbox, checker)
        data = load_benchmark(
            benchmark,
            build_reader_options(settings),
            settings.data_dir,
            settings.limit,
            needs_answer=not (self.toolbox and self.toolbox.rewards),
        )
        gym.check_code_permission(data, settings.select(CodeConfig))
        return SampledTask(data, self.source, settings, self.toolbox)

    def _sample_benchmark(self, name: str, task: Task, model: EvaluatedModel) -> SamplesByProblem:
        """Sample one benchmark's unfinished problems, storing each as it ends, and return all of its samples."""
        samples = self.folder.read_finished(name, task.samples)
        missing = [index for index in range(task.size) if index not in samples]
        if not missing:
            return samples
        self.folder.write_samples(name, samples)  # This drops a problem that was only partly written.
        with progress_bar(name, task.size, "problem", initial=len(samples)) as bar:
            for index, rows in task.run(model, missing):
                samples[index] = [{"problem": index, "sample": number, **row} for number, row in enumerate(rows)]
                self.folder.append_samples(name, samples[index])
                bar.update()
        self.folder.write_samples(name, samples)
        return samples

    def _portable_settings(self) -> dict[str, Any]:
        """Return the settings as plain values, for eval.json and results.json."""
        values = {name: getattr(self.settings, name) for name in EvalSettings.model_fields}
        benchmarks = [str(Location(benchmark)) for benchmark in self.settings.benchmarks]
        return {**values, **portable_tool_settings(self.settings), "benchmarks": benchmarks}


def _in_problem_order(samples: SamplesByProblem) -> list[list[dict[str, Any]]]:
    return [samples[index] for index in sorted(samples)]


def _average_paper_suite(scores: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """Average the paper's five benchmarks, each with the same weight, or return None if one was not scored."""
    if not scores.keys() >= set(PAPER_SUITE):
        return None
    return {
        measure: asdict(intervals.mean_of_scores([intervals.Score(**scores[name][measure]) for name in PAPER_SUITE]))
        for measure in scores[PAPER_SUITE[0]]
        if measure.startswith("pass@") or measure in ("majority", "difference")
    }


def _prepare_baseline(evaluation: _Evaluation) -> _Evaluation | EvalFolder:
    """Return the evaluation that `against` names, stored or yet to run. Raise if it has other problems."""
    against = str(evaluation.settings.against)
    stored = EvalFolder(against)
    baseline = stored if stored.exists() else _prepare_second_model(evaluation)
    problems = (
        baseline.problem_fingerprints if isinstance(baseline, _Evaluation) else stored.read_problem_fingerprints()
    )
    for name, task in evaluation.tasks.items():
        if isinstance(task, SampledTask) and not task.scorer.needs_answer:
            raise AapoError(f"against compares right answers, and {name} has no golds. Evaluate each model by itself.")
        if problems.get(name) != task.fingerprint:
            raise AapoError(f"{against} does not have the same problems in {name}. Give both the same limits.")
    return baseline


def _prepare_second_model(evaluation: _Evaluation) -> _Evaluation:
    """Return the evaluation of the model that `against` names, and switch both models to the built-in sampler."""
    settings = evaluation.settings
    if settings.server_url or settings.use_vllm is True:
        raise AapoError(
            "vLLM or a server holds only one model. Evaluate the other first, and set against to its output_dir."
        )
    choice = VllmChoice(False, "against names a second model, and vLLM holds only one")
    announce_choice(choice, evaluation.sampler_config)
    evaluation.sampler_config = replace(evaluation.sampler_config, use_vllm=False)
    folder = str(evaluation.folder.path / f"against-{digest(settings.against)[:8]}")
    return _Evaluation(
        settings.replace(model=settings.against, model_revision=None, against=None, output_dir=folder, use_vllm=False)
    )


def _compare_with_baseline(
    evaluation: _Evaluation, samples: dict[str, SamplesByProblem], baseline: _Evaluation | EvalFolder
) -> dict[str, Any]:
    """Sample the baseline if it has yet to run, and compare the two models' pass@1 problem by problem."""
    if isinstance(baseline, _Evaluation):
        with lock_output_folder(baseline.folder.path, MARKER, FORMAT_VERSION):
            baseline.sample_missing()
        baseline = baseline.folder
    record = baseline.read_record()
    comparisons = {}
    for name, task in evaluation.tasks.items():
        samples_per_problem = 1 if isinstance(task, MmluTask) else record["identity"]["num_generations"]
        baseline_rates = pass_at_k_by_problem(_in_problem_order(baseline.read_finished(name, samples_per_problem)), 1)
        if len(baseline_rates) != task.size:
            raise AapoError(f"{baseline.path} has not finished {name}. Run its evaluation again first.")
        rates = pass_at_k_by_problem(_in_problem_order(samples[name]), 1)
        comparisons[name] = {
            "pass@1": asdict(intervals.proportion(baseline_rates, samples_per_problem)),
            "difference": asdict(intervals.paired_difference(rates, baseline_rates)),
            "better": [index for index in range(task.size) if rates[index] > baseline_rates[index]],
            "worse": [index for index in range(task.size) if rates[index] < baseline_rates[index]],
        }
    return {
        "model": record["settings"]["model"],
        "output_dir": str(baseline.path),
        "benchmarks": comparisons,
        "average": _average_paper_suite(comparisons),
    }
