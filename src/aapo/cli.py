"""The `aapo` command. Nothing here imports torch until a command needs it."""

import argparse
import json
import os
import signal
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from aapo import api
from aapo.config.base import ReaderSettings, Settings
from aapo.config.checking import CheckSettings
from aapo.config.comparison import CompareSettings
from aapo.config.evaluation import EvalSettings, GradeSettings
from aapo.config.flags import add_flags, spell_flags_with_dashes
from aapo.config.reading import reader_options
from aapo.config.recipes import built_in_recipes, merge_recipe
from aapo.config.training import ReferenceSettings, TrainSettings, is_off
from aapo.devices.allocator import prefer_huge_pages
from aapo.errors import AapoError, did_you_mean, summarise
from aapo.utils.console import is_first_process, notice, printable, surviving_closed_output
from aapo.utils.paths import user_path
from aapo.version import __version__


@surviving_closed_output()
def main(arguments: list[str] | None = None) -> int:
    prefer_huge_pages()
    try:
        values = _parse(sys.argv[1:] if arguments is None else arguments)
        values.pop("run")(**values)
        sys.stdout.flush()
    except (AapoError, OSError) as error:
        if os.environ.get("AAPO_TRACEBACK"):
            raise
        if is_first_process() or not getattr(error, "_is_on_every_rank", False):
            print(
                printable(f"aapo: {error if isinstance(error, AapoError) else summarise(error)}"),
                file=sys.stderr,
            )
        return 1
    except KeyboardInterrupt as stop:
        notice("Stopped.")
        return 128 + getattr(stop, "number", signal.SIGINT)
    return 0


def _train(recipe: str | None, dry_run: bool, **values: Any) -> None:
    if not dry_run:
        api.train(recipe, **values)
        return
    settings = TrainSettings.checked(merge_recipe(recipe, values))
    from aapo.planning.dry_run import describe_run

    print(printable(describe_run(settings)))


def _reference(recipe: str | None, size: bool, clear: bool, **values: Any) -> None:
    values = merge_recipe(recipe, values)
    if not (size or clear):
        settings = ReferenceSettings.checked(values)
        from aapo.training.reference_cache import fill_reference_cache

        notice(fill_reference_cache(settings))
        return
    from aapo.rollouts.cache import ReferenceCache, cache_folder

    folder = cache_folder(None if is_off(given := values.get("reference_cache", "auto")) else given)
    if folder is None:
        raise AapoError("reference_cache is off. Set it to a folder, or to auto.")
    cache = ReferenceCache(folder)
    entries, used = cache.size()
    if clear:
        cache.clear()
    print(f"{folder}: {'removed ' * clear}{entries:,} entries, {used / 1e6:,.2f} MB")


def _evaluate(**values: Any) -> None:
    results = api.evaluate(**values)
    from aapo.evaluation.table import results_table

    print(json.dumps(results), flush=True)
    notice(f"\n{results_table(results)}")


def _grade(file: str, **values: Any) -> None:
    from aapo.evaluation.grade import grade_file

    grade_file(file, GradeSettings.checked(values))


def _data(source: str, **values: Any) -> None:
    from aapo.data.loading import print_problems

    print_problems(source, reader_options(ReaderSettings.checked(values)))


def _compare(recipe: str | None, **values: Any) -> None:
    from aapo.comparing.run import run_comparison

    own = {name: values.pop(name) for name in CompareSettings.model_fields if name in values}
    print(printable(run_comparison(recipe, CompareSettings.checked(own), values)))


def _check(**values: Any) -> None:
    CheckSettings.checked(values)
    from aapo.checking.run import run_check

    run_check(values)


def _report(runs: list[str], output: str) -> None:
    from aapo.reporting.page import write_report

    write_report(runs, user_path(output))
    print(f"The report is {output}")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise AapoError(f"{message}. See '{self.prog} --help'.")


def _parse(arguments: list[str]) -> dict[str, Any]:
    parser = _Parser(prog="aapo", description="Teach language models to reason, on checkable answers.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(
        usage: str, run: Callable[..., None], summary: str, *settings: type[Settings]
    ) -> argparse.ArgumentParser:
        name, positional = usage.split()
        usage = f"aapo {usage} [--setting value ...]"
        added = commands.add_parser(name, usage=usage, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(run=run, flags=[flag for kind in settings for flag in kind.model_fields])
        if positional == "[RECIPE]":
            added.add_argument("recipe", nargs="?", help=f"a YAML file, or one of: {', '.join(built_in_recipes())}")
        group = added.add_argument_group("settings")
        for kind in settings:
            add_flags(group, kind, skip=[positional.lower()])
        return added

    train = command("train [RECIPE]", _train, "Train a model. The same command again resumes.", TrainSettings)
    train.add_argument("--dry-run", action="store_true", help="check everything and print the plan")
    reference = command("reference [RECIPE]", _reference, "Fill the reference cache ahead.", ReferenceSettings)
    reference.add_argument("--size", action="store_true", help="only print the cache's place and size")
    reference.add_argument("--clear", action="store_true", help="only empty the cache")
    evaluate = command("eval MODEL", _evaluate, "Score a model on benchmarks.", EvalSettings)
    evaluate.add_argument("model", help="hub id, folder or GGUF file")
    grade = command("grade FILE", _grade, "Mark completions right or wrong.", GradeSettings)
    grade.add_argument("file", help="rows with a completion and an answer")
    data = command("data SOURCE", _data, "Print problems as training reads them.", ReaderSettings)
    data.add_argument("source", help="file, folder or hub id")
    command("compare [RECIPE]", _compare, "Train a grid of settings over seeds.", CompareSettings, TrainSettings)
    check = command("check MODEL", _check, "Test a model on this machine.", CheckSettings)
    check.add_argument("model", help="hub id, folder or GGUF file")
    report = command("report RUN...", _report, "Write an HTML page on runs and evaluations.")
    report.add_argument("runs", nargs="+", help="run folders, evaluation folders, or folders of them")
    report.add_argument("--output", default="report.html", metavar="FILE", help="the page to write [report.html]")

    parsed, unknown = parser.parse_known_args(spell_flags_with_dashes(arguments) or ["--help"])
    values = vars(parsed)
    names = [*values.pop("flags"), *values]
    if unknown:
        word = next((word for word in unknown if word.startswith("--")), unknown[0]).partition("=")[0]
        hint = did_you_mean(word, [f"--{name.replace('_', '-')}" for name in names]) or " --help lists the settings."
        raise AapoError(f"Unknown {'setting' if word.startswith('-') else 'argument'} '{word}'.{hint}")
    return values
