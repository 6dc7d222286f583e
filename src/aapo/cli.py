"""The `aapo` command: parsing the arguments, and one function for each subcommand.

Each subcommand imports its heavy modules itself, so that `--help` and a mistyped flag never wait for torch to load.
"""

import argparse
import gc
import importlib
import json
import os
import signal
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from aapo import api
from aapo.config.base import Settings
from aapo.config.chatting import ChatFlags
from aapo.config.checking import CheckSettings
from aapo.config.comparison import CompareSettings
from aapo.config.data import DataSettings
from aapo.config.evaluation import EvalSettings, GradeSettings
from aapo.config.exporting import ExportSettings
from aapo.config.fields import is_off
from aapo.config.flags import add_flags, normalise_flags
from aapo.config.reading import training_reader_options
from aapo.config.recipes import built_in_recipes, merge_recipe
from aapo.config.training import ReferenceSettings, TrainSettings
from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.utils.console import escape_control_characters, ignore_closed_output, is_first_process, notice
from aapo.utils.paths import user_path
from aapo.version import __version__


@ignore_closed_output()
def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit code. A user's error is printed as one line, unless AAPO_TRACEBACK is set."""
    try:
        values = _parse_arguments(sys.argv[1:] if arguments is None else arguments)
        handler = values.pop("handler")
        handler(**values)
        sys.stdout.flush()
    except (AapoError, OSError) as error:
        if os.environ.get("AAPO_TRACEBACK"):
            raise
        if is_first_process() or not getattr(error, "is_printed_by_another_rank", False):
            message = error if isinstance(error, AapoError) else summarise_error(error)
            print(escape_control_characters(f"aapo: {message}"), file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        notice("Stopped.")
        return 128 + getattr(stop, "number", signal.SIGINT)  # Shells report death by a signal in this way.
    return 0


def _import_model_libraries() -> None:
    """Import torch and transformers with the garbage collector paused, and then exempt all objects from collection.

    They make millions of objects and no garbage, and walking those takes a second now and another at exit. If torch is
    already imported, this does nothing.
    """
    if "torch" not in sys.modules:
        gc.disable()
        importlib.import_module("aapo.config.builders")
        gc.freeze()
        gc.enable()


def _train(recipe: str | None, dry_run: bool, **values: Any) -> None:
    """Train, or with `dry_run` only check the settings and print the plan."""
    settings = TrainSettings.from_dict(merge_recipe(recipe, values))
    _import_model_libraries()
    if dry_run:
        from aapo.planning.dry_run import describe_run

        print(escape_control_characters(describe_run(settings)))
    else:
        from aapo.training.run import run_training

        run_training(settings)


def _reference(recipe: str | None, size: bool, clear: bool, **values: Any) -> None:
    """Fill the cache of the reference model's rollouts. With `size` or `clear`, only print its size or empty it."""
    values = merge_recipe(recipe, values)
    if not (size or clear):
        settings = ReferenceSettings.from_dict(values)
        _import_model_libraries()
        from aapo.training.reference_cache import fill_reference_cache

        notice(fill_reference_cache(settings))
        return
    from aapo.rollouts.cache import ReferenceCache, cache_folder

    setting = values.get("reference_cache", "auto")
    folder = cache_folder(None if is_off(setting) else setting)
    if folder is None:
        raise AapoError("reference_cache is off. Set it to a folder, or to auto.")
    cache = ReferenceCache(folder)
    entries, size_bytes = cache.size()
    contents = f"{entries:,} entries, {size_bytes / 1e6:,.2f} MB"
    if clear:
        cache.clear()
    print(f"{folder}: removed {contents}" if clear else f"{folder}: {contents}")


def _evaluate(**values: Any) -> None:
    """Evaluate a model, and print the results as JSON on stdout and as a table on stderr."""
    results = api.evaluate(**values)
    from aapo.evaluation.table import results_table

    print(json.dumps(results), flush=True)
    notice(f"\n{results_table(results)}")


def _grade(file: str, **values: Any) -> None:
    """Grade the completions in a file."""
    from aapo.evaluation.grade import grade_file

    grade_file(file, GradeSettings.from_dict(values))


def _data(**values: Any) -> None:
    """Print the problems of a source, or of a recipe's dataset, as training reads them."""
    from aapo.data.loading import print_problems

    if values["source"].endswith((".yaml", ".yml")):
        recipe = values.pop("source")
        merged = merge_recipe(recipe, {}) | values
        if not merged.get("dataset"):
            raise AapoError(f"{recipe} is read as a recipe, but it sets no dataset. Name a file of rows instead.")
        values = {name: merged[name] for name in DataSettings.model_fields if name in merged}
        values["source"] = merged["dataset"]
    settings = DataSettings.from_dict(values)
    print_problems(settings.source, training_reader_options(settings), settings.needs_answer_in)


def _compare(recipe: str | None, **values: Any) -> None:
    """Run a comparison and print its table. Settings that are not the comparison's own apply to all of its runs."""
    from aapo.comparing.run import run_comparison

    comparison = {name: values.pop(name) for name in CompareSettings.model_fields if name in values}
    print(escape_control_characters(run_comparison(recipe, CompareSettings.from_dict(comparison), values)))


def _check(**values: Any) -> None:
    """Check that training on this machine computes what the model's own forward pass computes."""
    CheckSettings.from_dict(values)  # A bad setting is reported before torch is imported.
    _import_model_libraries()
    from aapo.checking.run import run_check

    run_check(values)


def _report(runs: list[str], output: str) -> None:
    """Write the HTML report of these folders, and print where it is."""
    from aapo.reporting.page import write_report

    write_report(runs, user_path(output))
    print(f"The report is {output}")


def _status(run: str) -> None:
    """Print where a run stands."""
    from aapo.reporting.status import describe_status

    print(escape_control_characters(describe_status(run)))


def _export(run: str, **values: Any) -> None:
    """Write a run's checkpoint as a model folder."""
    settings = ExportSettings.from_dict(values)
    from aapo.exporting.run import run_export

    run_export(run, settings)


def _chat(**values: Any) -> None:
    """Answer the lines of stdin with a model."""
    ChatFlags.from_dict(values)  # A bad setting is reported before torch is imported.
    from aapo.chatting.run import run_chat

    run_chat(values)


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises AapoError where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise AapoError(f"{message}. See '{self.prog} --help'.")


def _parse_arguments(arguments: list[str]) -> dict[str, Any]:
    """Return the values that the arguments give, by name, with the subcommand's function under "handler"."""
    parsed, unknown = _build_parser().parse_known_args(normalise_flags(arguments) or ["--help"])
    values = vars(parsed)
    setting_names = values.pop("setting_names")
    if unknown:
        word = next((word for word in unknown if word.startswith("--")), unknown[0]).partition("=")[0]
        flags = [f"--{name.replace('_', '-')}" for name in [*setting_names, *values] if name != "handler"]
        hint = did_you_mean(word, flags) or " --help lists the settings."
        raise AapoError(f"Unknown {'setting' if word.startswith('-') else 'argument'} '{word}'.{hint}")
    return values


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser of every subcommand."""
    parser = _Parser(prog="aapo", description="Train language models by reinforcement learning, on any reward.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)

    def add_command(
        usage: str, handler: Callable[..., None], summary: str, *settings_classes: type[Settings]
    ) -> argparse.ArgumentParser:
        """Add a subcommand with a flag for each setting. `usage` is its name and its argument, as in "eval MODEL"."""
        name, positional = usage.split()
        usage = f"aapo {usage} [--setting value ...]" if name != "status" else f"aapo {usage}"
        command = subparsers.add_parser(name, usage=usage, help=summary, description=summary, allow_abbrev=False)
        setting_names = [field for settings_class in settings_classes for field in settings_class.model_fields]
        command.set_defaults(handler=handler, setting_names=setting_names)
        if positional == "[RECIPE]":
            command.add_argument("recipe", nargs="?", help=f"a YAML file, or one of: {', '.join(built_in_recipes())}")
        group = command.add_argument_group("settings")
        for settings_class in settings_classes:
            add_flags(group, settings_class, skip=[positional.lower()])
        return command

    train = add_command("train [RECIPE]", _train, "Train a model. The same command again resumes.", TrainSettings)
    train.add_argument("--dry-run", action="store_true", help="check everything and print the plan")
    reference = add_command("reference [RECIPE]", _reference, "Pre-fill the reference cache.", ReferenceSettings)
    reference.add_argument("--size", action="store_true", help="only print the cache's folder and size")
    reference.add_argument("--clear", action="store_true", help="only empty the cache")
    evaluate = add_command("eval MODEL", _evaluate, "Score a model on benchmarks.", EvalSettings)
    evaluate.add_argument("model", help="hub id, folder or GGUF file")
    grade = add_command("grade FILE", _grade, "Mark completions right or wrong.", GradeSettings)
    grade.add_argument("file", help="rows with a completion and an answer")
    data = add_command("data SOURCE", _data, "Print problems as training reads them.", DataSettings)
    data.add_argument("source", help="file, folder, hub id, or the YAML file of a recipe")
    add_command("compare [RECIPE]", _compare, "Train a grid of settings over seeds.", CompareSettings, TrainSettings)
    check = add_command("check MODEL", _check, "Test a model on this machine.", CheckSettings)
    check.add_argument("model", help="hub id, folder or GGUF file")
    report = add_command("report RUN...", _report, "Write an HTML page on runs and evaluations.")
    report.add_argument("runs", nargs="+", help="run folders, evaluation folders, or folders of them")
    report.add_argument(
        "--output", default="report.html", metavar="FILE", help="the page to write [default: report.html]"
    )
    status = add_command("status RUN", _status, "Say where a run stands.")
    status.add_argument("run", help="run folder")
    export = add_command("export RUN", _export, "Write a checkpoint as a plain model folder.", ExportSettings)
    export.add_argument("run", help="run folder")
    chat = add_command("chat MODEL", _chat, "Try a model with its run's prompt and tools.", ChatFlags)
    chat.add_argument("model", help="run folder, checkpoint or any model. A run's settings replace the defaults below")
    return parser
