"""`aapo export`. It only reads the run's folder and takes no lock, so the run may go on meanwhile."""

from pathlib import Path

from aapo.config.exporting import ExportSettings
from aapo.config.published import published_recipe
from aapo.errors import AapoError, check_format_version
from aapo.exporting.destination import check_destination, writing_export
from aapo.exporting.steps import choose_step
from aapo.runs.checkpoints import checkpoints_of
from aapo.runs.export import build_checkpoint_model
from aapo.runs.folder import FORMAT_VERSION, RunFolder
from aapo.runs.model_card import Provenance, write_model_card
from aapo.runs.model_stack import OpenCheckpoint, open_checkpoint
from aapo.runs.publishing import check_login_and_name, default_repo_id, open_repository, push_folder
from aapo.utils.console import escape_control_characters, notice
from aapo.utils.failures import explain_machine_failures
from aapo.utils.paths import user_path


def run_export(path: str | Path, settings: ExportSettings) -> None:
    """Write one of the run's checkpoints as a model with its card, upload it if asked to, and print where it is."""
    run, output = _open_run_folder(path), user_path(settings.output).resolve()
    recipe = run.recipe()
    repo_id = settings.hub_model_id or recipe.get("hub_model_id") or default_repo_id(run.path)
    private = recipe.get("hub_private_repo") if settings.hub_private_repo is None else settings.hub_private_repo
    if settings.push_to_hub:
        check_login_and_name(repo_id)
    elif settings.hub_model_id or settings.hub_private_repo:
        notice("Nothing is uploaded without --push-to-hub.")

    with explain_machine_failures():
        check_destination(output, run)
        step, checkpoint = _open_wanted_checkpoint(run, settings)
        source = checkpoint.starting_model
        if output in [one.resolve() for one in (source.stack.base, source.tokenizer_folder)]:
            raise AapoError(f"The run began with {output}, and its checkpoints need that. Set another output.")
        if settings.push_to_hub:
            repo_id = open_repository(repo_id, private=private).id
        with writing_export(output, run, step) as unfinished:
            source.save(build_checkpoint_model(checkpoint), unfinished)
            write_model_card(unfinished, source, recipe["model"], Provenance(run, step, published_recipe(recipe)))
    print(escape_control_characters(f"The model of step {step} is in {settings.output}"), flush=True)
    if settings.push_to_hub:
        url = push_folder(output, repo_id, private=private, commit_message=f"Upload step {step}, trained with aapo")
        print(escape_control_characters(f"It is uploaded to {url}"))


def _open_run_folder(path: str | Path) -> RunFolder:
    """Return the run folder at this path. Raise if it is not one, or if this release cannot read its format."""
    run = RunFolder(path)
    if not run.exists():
        around = next((parent for parent in run.path.parents[:2] if RunFolder(parent).exists()), None)
        advice = f"Give {around}, and choose the checkpoint with --step." if around else "Give a run's output_dir."
        raise AapoError(f"{path} is not a run's folder. {advice}")
    check_format_version(run.read_record().get("format_version", 1), FORMAT_VERSION, run.path)
    return run


def _open_wanted_checkpoint(run: RunFolder, settings: ExportSettings) -> tuple[int, OpenCheckpoint]:
    """Return the wanted step and its checkpoint. If the run deletes that while it is being opened, choose again."""
    while True:
        step = choose_step(run, settings.step)
        folder = checkpoints_of(run).path_of(step)
        try:
            return step, open_checkpoint(folder, settings.trust_remote_code)
        except (AapoError, OSError, RuntimeError):
            if folder.exists() or choose_step(run, settings.step) == step:
                raise
