import shutil
import sys
from pathlib import Path

import pytest
from support import runs

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("form", ["wheel", "git"])
def test_an_installed_copy_has_its_recipes_and_trains(form, small, tmp_path):
    def run(*command, **options):
        result = runs.run_command(command, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "src", project / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, project)
    if form == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", project)
        (package,) = project.glob("dist/*.whl")
    else:
        for step in ("init -q", "add .", "-c user.name=test -c user.email=test@example.invalid commit -qm test"):
            run("git", *step.split(), cwd=project)
        package = f"git+{project.as_uri()}"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        package,
    )

    assert str(site) in run(sys.executable, "-c", "import aapo; print(aapo.__file__)", PYTHONPATH=str(site))
    flags = ["--model", small["model"], "--max-steps", "1", "--max-prompt-length", "99"]
    assert "runs/quickstart/final" in run(site / "bin/aapo", "train", "quickstart", *flags, PYTHONPATH=str(site))
