"""Check that a refactor changes no result: run small jobs on an earlier commit and on this tree, and compare every bit.

Results depend on the processor and the libraries, so both sides run on this machine. Those of a commit are kept in
runs/same-results/, and later calls reuse them.
"""

import argparse
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
REWARDS, TOOLS = (ROOT / "tests/support" / name for name in ("rewards.py", "tools.py"))

COMMON = {
    "model": "qwen3",
    "dataset": [{"question": f"what is {number} + {7**number}?", "answer": str(number % 10)} for number in range(10)],
    "reward_funcs": [f"{REWARDS}:digits"],
    "prompts_per_step": 3,
    "num_generations": 4,
    "max_prompt_length": 64,
    "max_completion_length": 20,
    "max_steps": 3,
    "learning_rate": 1e-3,
    "dtype": "float32",
    "device": "cpu",
}
TIMINGS = ("_seconds", "_idle_share")
SPARSE = {"reward_funcs": [f"{REWARDS}:sparse"], "max_completion_length": 6}
WITH_WORK = [row | {"work": "Add them up.\nKeep the end."} for row in COMMON["dataset"]]
CALLER = {"model": "caller", "max_prompt_length": 1400, "max_completion_length": 400, "max_steps": 2}
JOBS: dict[str, dict[str, Any]] = {
    "aapo": {},
    "aapo in bfloat16": {"dtype": "bfloat16", "margin": "expected", "num_reference_generations": 2},
    "grpo with minibatches": {"algorithm": "grpo", "num_iterations": 2, "steps_per_generation": 2, "top_p": 0.9},
    "dapo": {"algorithm": "dapo", "mask_truncated_completions": False, **SPARSE},
    "gspo": {"algorithm": "gspo", "num_iterations": 2, "micro_batch_tokens": 64, "importance_weight_cap": 2},
    "pooled margin": {"margin": "pooled", "skip_equal_prompts": True, "reuse_successes": True, "max_steps": 8} | SPARSE,
    "moving reference": {"reference_update_steps": 2, "beta": 0.1, "model": "gemma2"},
    "lora": {"lora_r": 4, "dtype": "bfloat16", "beta": 0.1, "gradient_checkpointing": True},
    "lora in 4 bits": {"lora_r": 4, "load_in_4bit": True, "max_steps": 2},
    "recurrent model": {"model": "mamba", "algorithm": "cispo", "max_steps": 2},
    "graded, with a held-out set": {
        "reward_funcs": ["accuracy", "cosine", "format"],
        "grade_truncated": "any",
        "eval_dataset": COMMON["dataset"][:4],
        "num_generations_eval": 2,
    },
    "tools": {"tools": [f"{TOOLS}:add", f"{TOOLS}:shout"], "reward_funcs": [f"{TOOLS}:replies"], **CALLER},
    "environment": {"environment_factory": f"{TOOLS}:Tally", "reward_funcs": [], **CALLER},
    "resumed": {"stop_after": 2, "max_steps": 4, "reuse_successes": True, "lr_scheduler_type": "inverse", **SPARSE},
    "a lag": {"max_staleness": 1},
    "a warm start and a teacher": {"warm_start_steps": 2, "teacher_model": "gemma2"},
    "hints": {"dataset": WITH_WORK, "hint_column": "work", "max_steps": 5} | SPARSE,
    "two sharded ranks": {"num_processes": 2, "fsdp": True, "dataset": "problems.jsonl"},
}


def digest_run(folder: Path) -> dict[str, str]:
    """Return a digest of each log and of each file of tensors. Timings are left out."""
    from safetensors.torch import load_file, save

    contents = {path: save(load_file(path)) for path in folder.rglob("*.safetensors")}
    for path in [*folder.glob("metrics.jsonl"), *folder.glob("evals.jsonl"), *folder.glob("*/*.jsonl")]:
        rows = map(json.loads, path.read_text().splitlines())
        untimed = [{name: value for name, value in row.items() if not name.endswith(TIMINGS)} for row in rows]
        contents[path] = json.dumps(untimed, sort_keys=True).encode()
    return {str(path.relative_to(folder)): hashlib.sha256(data).hexdigest() for path, data in sorted(contents.items())}


def run_jobs() -> dict[str, dict[str, str]]:
    """Run every job in the working folder, with the aapo that Python finds."""
    from support import callers, runs, tiny

    import aapo

    runs.write_rows(Path("problems.jsonl"), COMMON["dataset"])
    for kind in ("qwen3", "gemma2", "mamba"):
        tiny.make_model(Path(kind), kind)
    callers.make_caller(Path("caller"))
    digests = {}
    for number, (name, changes) in enumerate(JOBS.items()):
        settings = {**COMMON, **changes, "output_dir": f"run-{number}", "reference_cache": f"cache-{number}"}
        if stop_after := settings.pop("stop_after", None):
            aapo.train(**{**settings, "max_steps": stop_after})
        digests[name] = digest_run(aapo.train(**settings))
    aapo.evaluate("run-0/final", "problems.jsonl", max_completion_length=20, num_generations=2, output_dir="evaluation")
    return digests | {"evaluation": digest_run(Path("evaluation"))}


def results_of(tree: Path) -> dict[str, dict[str, str]]:
    """Run the jobs in a new process that imports aapo and the tests' support code from `tree`."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = {"PYTHONPATH": f"{tree / 'src'}{os.pathsep}{tree / 'tests'}", "AAPO_CACHE": scratch}
        environment |= {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
        command = [sys.executable, str(Path(__file__).absolute()), "--write", "digests.json"]
        process = subprocess.run(command, cwd=scratch, env=os.environ | environment, capture_output=True, text=True)
        if process.returncode:
            sys.exit(f"{process.stderr[-3000:]}\nThe jobs failed with the code in {tree}.")
        return json.loads(Path(scratch, "digests.json").read_text())


def results_of_commit(revision: str) -> dict[str, dict[str, str]]:
    commit = subprocess.check_output(["git", "rev-parse", "--short", revision], cwd=ROOT, text=True).strip()
    inputs = [COMMON, JOBS, os.environ.get("AAPO_WITHOUT")]
    jobs = hashlib.sha256(json.dumps(inputs).replace(str(ROOT), "").encode()).hexdigest()[:8]
    kept = ROOT / "runs/same-results" / f"{commit}-{jobs}.json"
    if not kept.exists():
        archive = subprocess.check_output(["git", "archive", commit, "src", "tests/support"], cwd=ROOT)
        with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
            results = results_of(Path(folder))
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(results, indent=1))
    return json.loads(kept.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("before", nargs="?", default="HEAD", help="the commit to compare with")
    parser.add_argument("after", nargs="?", help="a later commit; the default is the working tree")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        arguments.write.write_text(json.dumps(run_jobs()))
        return
    before = results_of_commit(arguments.before)
    after = results_of_commit(arguments.after) if arguments.after else results_of(ROOT)
    differing = [
        f"{job}: {file}"
        for job in before
        for file in sorted(before[job].keys() | after[job].keys())
        if before[job].get(file) != after[job].get(file)
    ]
    if differing:
        sys.exit("\n".join(["These files differ:", *differing]))
    print(f"All {sum(map(len, before.values()))} files of {len(before)} jobs are the same.")


if __name__ == "__main__":
    main()
