"""`aapo status`, and the summary that a run prints when it ends."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from support import mixture_run, runs

import aapo
from aapo.reporting.runs import Run
from aapo.reporting.status import describe_status
from aapo.reporting.summary import print_summary
from aapo.runs.folder import RunFolder

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def mixture(model_folder, tmp_path_factory):
    return mixture_run.train_once(model_folder(), tmp_path_factory.getbasetemp())


def table(text, set_name):
    """Return the numbers in each row of a held-out set's printed table."""
    rows = re.findall(
        r"^  (reward\S*) (.*)", text.partition(f"\n{set_name}, ")[2].partition("cut off")[0], re.MULTILINE
    )
    return {measure: [float(number) for number in re.findall(r"[-+]?\d+\.\d+", cells)] for measure, cells in rows}


def test_the_summary_and_the_status_give_the_scores_of_the_exported_step(mixture, capsys):
    def total(step):
        return sum(sum(mixture_run.values(mixture, name, "reward", step)) for name in ("shop", "poems"))

    best = min([2, 4, 6], key=total)
    capsys.readouterr()
    print_summary(RunFolder(mixture))
    summary, status = capsys.readouterr().out, describe_status(str(mixture))
    assert best < 6 and status.startswith(f"{mixture}: finished, step 6 of 6") and "resume" not in status
    for text in (summary, status):
        for name in ("shop", "poems"):
            assert list(table(text, name)) == ["reward", "rewards/letters", "rewards/digits"]
            for measure, shown in table(text, name).items():
                assert shown == pytest.approx(mixture_run.before_after_change(mixture, name, measure, best), abs=6e-4)
        assert f"after (step {best})" in text and f"final/ holds step {best} of the 6" in text
        assert "learning_rate (0.02 -> 0.01)" in text and not re.search("gold|accura|correct", text)
    assert repr(runs.rows(mixture / f"evals/step-{best:06d}-shop.jsonl")[0]["completion"]) in summary


def test_an_earlier_releases_scores_get_intervals_from_their_samples(mixture, tmp_path):
    old = shutil.copytree(mixture, tmp_path / "old", ignore=shutil.ignore_patterns("final", "*.safetensors"))
    rows = runs.rows(old / "evals.jsonl")
    added = ("intervals", "differences", "rewards/")
    runs.write_rows(old / "evals.jsonl", [{k: v for k, v in row.items() if not k.startswith(added)} for row in rows])
    assert Run.read(old).evals == rows
    shutil.rmtree(old / "evals")
    assert {name: len(cells) for name, cells in table(describe_status(str(old)), "shop").items()} == {"reward": 2}
    assert re.search(r"accuracy .* \+0\.0 \(-\d", describe_status(str(STORED / "v1/run")))


def test_a_run_is_running_then_stopped_and_its_command_resumes_it(train, command, tmp_path):
    folder, seen, reports = tmp_path / "my run", [], []

    class LooksAndInterrupts:
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 2:
                seen.extend(describe_status(str(folder)) for _ in range(2))
                reports.append((folder / "report.html").read_text())
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(folder.name, max_steps=4, callbacks=[LooksAndInterrupts()])
    assert all(f"{folder}: running, step 2 of 4" in text for text in seen) and len(seen) == 2
    assert '"state": "running"' in reports[0] and '"state": "stopped"' in (folder / "report.html").read_text()

    moved = folder.rename(tmp_path / "it's $(moved)")
    metrics = [row | {"step_seconds": 150} for row in runs.rows(moved / "metrics.jsonl")]
    runs.write_rows(moved / "metrics.jsonl", metrics)
    files = {path: path.stat().st_mtime_ns for path in moved.rglob("*")}
    status = describe_status(str(moved))
    assert files == {path: path.stat().st_mtime_ns for path in moved.rglob("*")}
    assert "stopped, step 2 of 4" in status and "About 5 minutes" in status and "newest checkpoint is step 2" in status
    samples = runs.rollouts(moved, 1) + runs.rollouts(moved, 2)
    assert f"reward {sum(row['reward'] for row in samples) / 24:.3f}" in status
    assert f"{sum(row['advantage'] != 0 for row in samples) / 24:.0%} of samples with a gradient" in status

    _, *arguments = shlex.split(re.search("To resume it: (.*)", status)[1])
    assert command(*arguments)[0] == 0
    assert "finished, step 4 of 4" in command("status", moved)[1] and not folder.exists()


@pytest.mark.parametrize("steps", [0, 1])
def test_a_failed_run_gives_its_cause_as_plain_text(steps, train, tmp_path):
    def breaks(completions, trainer_state, **_):
        if trainer_state.global_step == steps:
            raise ValueError("no \x1b[2J luck")
        return [len(text) for text in completions]

    with pytest.raises(aapo.AapoError):
        train(reward_funcs=[breaks], max_steps=3)
    status = describe_status(str(tmp_path / "run"))
    assert f"failed, step {steps} of 3\nCause: The reward function 'breaks' raised ValueError: no \\x1b[2J" in status
    assert status.count("luck") == 1 and "run its Python script again" in status


def test_a_wrong_path_names_the_runs_that_may_be_meant(tmp_path):
    (tmp_path / "starting").mkdir()
    (tmp_path / "starting/run.json").write_text(json.dumps({"format_version": 4}))
    for path, message in [
        (tmp_path / "nothing", "There is no folder"),
        (tmp_path / "starting", "has not begun"),
        (STORED / "v1-misread/compare", r"Name one of these: \S+aapo/seed-0\.$"),
        (STORED / "v1/run/metrics.jsonl", r"Name one of these: \S+v1/run\.$"),
        (STORED / "v1/eval", "not a training run's folder. Name the output_dir"),
    ]:
        with pytest.raises(aapo.AapoError, match=message):
            describe_status(str(path))


def test_the_status_does_not_wait_for_torch(mixture):
    code = "import sys, aapo.cli; aapo.cli.main(['status', sys.argv[1]]); print({'torch', 'scipy'} & set(sys.modules))"
    assert runs.run_command([sys.executable, "-c", code, mixture]).stdout.endswith("report.html\nset()\n")
