"""Deciding which of a training run's settings an evaluation uses, and telling the user."""

import textwrap

from aapo.config.builders import find_model_source, load_toolbox
from aapo.config.evaluation import EvalSettings
from aapo.data.benchmarks import name_sources
from aapo.data.io.sources import IN_MEMORY
from aapo.data.mixtures import source_and_own_settings
from aapo.errors import AapoError
from aapo.evaluation.benchmarks import TASK_SETTINGS, is_built_in
from aapo.evaluation.identity import choose_folder, default_folders, evaluation_identity
from aapo.runs.compat.evaluated_runs import announce_ignored_run, scores_plain_model
from aapo.runs.evaluations import EvalFolder
from aapo.runs.folder import RunFolder
from aapo.user_code.functions import UserFiles
from aapo.utils.console import notice
from aapo.utils.paths import user_path

_SHOWN_CHARACTERS = 100  # A longer prompt, template or rubric is shortened in the notice.


def drop_unused_run_settings(settings: EvalSettings) -> EvalSettings:
    """Drop the settings taken from the evaluated run that do not apply to these benchmarks, and return the result.

    A notice lists the run's settings that remain. If the model is not a run, the settings are returned unchanged. Raise
    if a held-out set that is to be scored was passed in Python, and so cannot be read again.
    """
    run = settings.run
    if run is None:
        _announce_plain_model(settings.model)
        return settings
    if as_begun := _settings_of_earlier_release(settings):
        return as_begun
    sources = name_sources(settings.benchmarks)
    if run.repeats_held_out:
        if any(source_and_own_settings(source)[0] == IN_MEMORY for source in sources.values()):
            raise AapoError(f"A held-out set of {run.path} was passed in Python. Give the problems in benchmarks.")
    else:
        if "benchmarks" not in run.given:
            notice(f"{run.path} has no held-out sets, so the paper's benchmarks are scored. Name others in benchmarks.")
        built_in = [name for name, source in sources.items() if is_built_in(source)]
        if built_in and any(run.taken.get(name) for name in TASK_SETTINGS):
            notice(f"Built-in benchmarks ({', '.join(built_in)}) do not get the run's rewards, environment or agent.")
        if len(built_in) == len(sources):
            settings = settings.without_taken(TASK_SETTINGS)
    _announce_taken(settings)
    return settings


def _announce_plain_model(model: str) -> None:
    """If the model is a run's final/ or adapter/, print a notice that naming the run would also use its settings."""
    path = user_path(model)
    if path.name in ("final", "adapter") and RunFolder(path.parent).exists():
        notice(f"{model} is scored as a plain model. For the run's prompt, rewards and tools, name {path.parent}.")


def _announce_taken(settings: EvalSettings) -> None:
    """Print a notice that lists the settings taken from the run, except those that equal the defaults."""
    assert settings.run is not None
    lines = [f"These settings come from the run {settings.run.path}. Any that you give replaces the run's."]
    for name in settings.run.taken:
        value = getattr(settings, name)
        if isinstance(value, str) and len(value) > _SHOWN_CHARACTERS:
            value = textwrap.shorten(value, _SHOWN_CHARACTERS)
        if value != EvalSettings.model_fields[name].default:
            lines.append(f"  {name}: {value!r}")
    notice("\n".join(lines))


def _settings_of_earlier_release(settings: EvalSettings) -> EvalSettings | None:
    """Return the settings with which to resume an evaluation that an earlier release began, or None if there is none.

    Earlier releases took no settings from the run, so the result has none of them, and a notice says so.
    """
    folders = [EvalFolder(settings.output_dir)] if settings.output_dir else default_folders(settings.model)
    if not any(map(scores_plain_model, folders)):
        return None
    plain = settings.without_run()
    folder = folders[0]
    if not settings.output_dir:
        source = find_model_source(plain, weights=not plain.server_url)
        toolbox = load_toolbox(plain, UserFiles())
        identity = evaluation_identity(plain.replace(dtype=source.dtype_name), source.fingerprint, toolbox)
        folder = choose_folder(plain, identity)
        if plain.reward_funcs or not scores_plain_model(folder, name_sources(plain.benchmarks)):
            return None
    announce_ignored_run(folder.path)
    return plain
