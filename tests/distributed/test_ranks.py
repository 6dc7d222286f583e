"""Training on several ranks, as real processes that talk over gloo on loopback."""

import os
import subprocess
import sys

import pytest
import torch
from peft import PeftModel
from support import callers, paper, processes, runs, tiny

pytestmark = pytest.mark.slow
both_modes = pytest.mark.parametrize("fsdp", [False, True], ids=["replicated", "sharded"])
TROUBLED = {"reward_funcs": [f"{runs.REWARDS}:troubled"], "max_steps": 4, "save_steps": 1}


@pytest.fixture
def on_ranks(small, tmp_path):
    def run(name, ranks, codes=None, trouble="", **changes):
        settings = {**small, "adam_epsilon": 1e-4, "output_dir": tmp_path / name, "reference_cache": "none", **changes}
        exit_codes = processes.finish(processes.start(settings, ranks, TROUBLE=trouble))
        assert exit_codes == (codes or [0] * ranks), (tmp_path / f"{name}.log").read_text()
        return tmp_path / name

    return run


@pytest.fixture(scope="module")
def baselines():
    return {}


@pytest.fixture
def baseline(baselines, on_ranks):
    """Return a run to compare with. Tests that ask for the same one share it, and must not change it."""

    def get(ranks=1, **changes):
        key = repr((ranks, sorted(changes.items())))
        if key not in baselines:
            baselines[key] = on_ranks("baseline", ranks, **changes)
        return baselines[key]

    return get


def assert_same_training(one, other):
    for ours, theirs in zip(runs.metrics(one), runs.metrics(other), strict=True):
        assert [[row["completion_ids"], row["ref_completion"]] for row in runs.rollouts(one, ours["step"])] == [
            [row["completion_ids"], row["ref_completion"]] for row in runs.rollouts(other, ours["step"])
        ]
        numbers = [{name: value for name, value in row.items() if value is not None} for row in (ours, theirs)]
        assert numbers[0] == pytest.approx(numbers[1], rel=1e-4, abs=1e-5)
    torch.testing.assert_close(runs.weights(one / "final"), runs.weights(other / "final"), atol=1e-5, rtol=0)


@both_modes
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_gives_the_papers_gradient(ranks, fsdp, on_ranks, small):
    run = on_ranks("run", ranks, fsdp=fsdp, micro_batch_tokens=70)
    loss, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)
    (logged,) = runs.metrics(run)
    assert (logged["loss"], logged["grad_norm"]) == pytest.approx((loss, paper.norm(gradient)), rel=1e-4)


@both_modes
@pytest.mark.parametrize(
    "settings",
    [
        {"gradient_checkpointing": True, "max_grad_norm": 0.1, "reference_update_steps": 2},
        {"algorithm": "dapo", "reward_funcs": [f"{runs.REWARDS}:sparse"], "num_iterations": 2},
        {"lora_r": 3, "beta": 0.1},
        {"algorithm": "gspo", "steps_per_generation": 2, "margin": "pooled", "epsilon": 0.2, "epsilon_high": 0.2},
        {"reuse_successes": True, "reward_funcs": [f"{runs.REWARDS}:sparse"], "prompts_per_step": 10},
    ],
    ids=["aapo", "dapo", "lora", "gspo", "reuse"],
)
def test_two_ranks_train_as_one_does(settings, fsdp, on_ranks, baseline):
    assert_same_training(on_ranks("two", 2, fsdp=fsdp, max_steps=3, **settings), baseline(max_steps=3, **settings))


@both_modes
def test_ranks_with_no_work_do_not_deadlock(fsdp, on_ranks, baseline):
    settings = {"reward_funcs": [f"{runs.REWARDS}:first_row_only"], "prompts_per_step": 1, "shuffle_dataset": False}
    settings |= {"max_steps": 2, "num_generations": 2}
    run = on_ranks("three", 3, fsdp=fsdp, **settings)
    assert [row["trained_tokens"] > 0 for row in runs.metrics(run)] == [True, False]
    assert_same_training(run, baseline(**settings))


def assert_papers_gradient(run, source, tolerance):
    """Check the gradient on the run's own samples, since in bfloat16 another batch may sample another token."""
    model = tiny.load_plainly(source).float()
    if (run / "adapter").exists():
        model = PeftModel.from_pretrained(model, run / "adapter", is_trainable=True).get_base_model()
        for name, weight in model.named_parameters():
            if ".lora_B." in name:  # A first step moves only these.
                weight.data.zero_()
    runs.assert_same_gradient(runs.first_gradient(run), paper.loss_and_gradient(model, runs.groups(run))[1], tolerance)


@pytest.mark.parametrize("settings", [{}, {"lora_r": 2}], ids=["full", "lora"])
@pytest.mark.parametrize(("kind", "dtype", "tolerance"), [("llama", "bfloat16", 0.05), ("bloom", "float32", 1e-4)])
def test_sharding_in_bfloat16_and_on_the_plain_path(kind, dtype, tolerance, settings, on_ranks, model_folder):
    run = on_ranks("two", 2, fsdp=True, model=str(model_folder(kind)), dtype=dtype, **settings)
    assert_papers_gradient(run, model_folder(kind), tolerance)


def test_weights_stored_in_bfloat16_get_float32_masters_when_sharded(on_ranks, tmp_path):
    model = tiny.make_model(tmp_path / "model")
    tiny.load_plainly(model).bfloat16().save_pretrained(model)
    two = on_ranks("two", 2, model=str(model), dtype="bfloat16", fsdp=True, learning_rate=1e-6)
    assert_papers_gradient(two, model, 0.05)
    start = runs.weights(model)
    assert all(0 < (weight - start[name]).abs().max() < 2e-6 for name, weight in runs.weights(two / "final").items())


def test_ranks_that_must_convert_the_weights_load_in_turn_and_train_alike(on_ranks, baseline, tmp_path):
    model = tiny.make_model(tmp_path / "model")
    tiny.load_plainly(model).half().save_pretrained(model)
    assert_same_training(on_ranks("two", 2, model=str(model), fsdp=True), baseline(model=str(model)))


def test_a_checkpoint_resumes_on_another_number_of_ranks(on_ranks, baseline, problems):
    for steps, (ranks, fsdp) in enumerate([(2, True), (1, False), (3, True), (2, False)], 1):
        run = on_ranks("moved", ranks, fsdp=fsdp, max_steps=steps, eval_dataset=problems)
    assert_same_training(run, baseline(max_steps=4))


@both_modes
@pytest.mark.parametrize(
    ("trouble", "codes", "message"),
    [
        ("SIGKILL", [1, -9], "Another rank died"),
        ("raise", [1, 1], "no luck"),
        ("SIGTERM", [143, 143], "Step 2 is saved"),
    ],
)
def test_trouble_on_one_rank_ends_all_and_the_run_resumes(trouble, codes, message, fsdp, on_ranks, baseline, tmp_path):
    on_ranks("run", 2, codes, trouble, fsdp=fsdp, **TROUBLED)
    log = (tmp_path / "run.log").read_text()
    assert message in log and "Traceback" not in log
    runs.assert_same_run(on_ranks("run", 2, fsdp=fsdp, **TROUBLED), baseline(2, fsdp=fsdp, **TROUBLED))


def test_a_hung_rank_is_given_up_on(small, tmp_path):
    settings = {**small, **TROUBLED, "output_dir": tmp_path / "run", "ddp_timeout": 8}
    first, hung = processes.start(settings, 2, TROUBLE="hang")
    assert processes.finish([first]) == [1]
    hung.kill()
    assert "within ddp_timeout" in (tmp_path / "run.log").read_text()


def on_two_hosts(recipe, folders):
    """Run two launchers, each in its own working folder, and return each one's exit code and log."""
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes", "2", "--master-addr", "127.0.0.1"]
    torchrun += ["--master-port", str(processes.free_port())]
    logs = [folder / f"host-{host}.log" for host, folder in enumerate(folders)]
    hosts = []
    for host, log in enumerate(logs):
        with log.open("w") as file:
            command = [*torchrun, "--node-rank", str(host), "-m", "aapo", "train", recipe]
            hosts.append(subprocess.Popen(command, cwd=log.parent, stderr=file))
    try:
        return [(host.wait(300), log.read_text()) for host, log in zip(hosts, logs, strict=True)]
    finally:
        for host in hosts:
            host.terminate()


def test_two_hosts_with_a_shared_folder_resume_and_train_as_one_rank_does(on_ranks, baseline, small, tmp_path):
    run = on_ranks("run", 1)
    settings = {**small, "adam_epsilon": 1e-4, "output_dir": run, "fsdp": True, "max_steps": 2}
    for code, log in on_two_hosts(runs.write_recipe(tmp_path / "r.yaml", settings), [tmp_path] * 2):
        assert code == 0, log
    assert len(list(run.glob("checkpoints/step-000002/shard-*"))) == 2
    assert_same_training(run, baseline(max_steps=2))


def test_two_hosts_with_folders_of_their_own_are_both_told_before_any_work(small, tmp_path):
    folders = [tmp_path / "first", tmp_path / "second"]
    for folder in folders:
        (folder / "runs/r").mkdir(parents=True)  # A scheduler's script might do this.
    for code, log in on_two_hosts(runs.write_recipe(tmp_path / "r.yaml", small), folders):
        assert code != 0 and "Put output_dir on a file system that all hosts share" in log
    assert not list(tmp_path.glob("*/runs/r/metrics.jsonl")) and not list(tmp_path.glob("*/runs/r/*.partial"))


@pytest.mark.parametrize(
    ("last", "message"),
    [({"seed": 1}, "The hosts differ in seed"), ({"dataset": "./missing.jsonl"}, "missing.jsonl")],
    ids=["settings", "file"],
)
def test_a_host_that_has_another_job_or_lacks_a_file_ends_all_at_once(last, message, small, tmp_path):
    assert processes.finish(processes.start({**small, "output_dir": tmp_path / "run"}, 2, last)) == [1, 1]
    assert (tmp_path / "run.log").read_text().count(message) == 2 and not (tmp_path / "run").exists()


def test_ranks_that_cannot_connect_blame_the_network(small, tmp_path):
    settings = {**small, "output_dir": tmp_path / "run", "ddp_timeout": 2}
    assert processes.finish(processes.start(settings, 2, GLOO_SOCKET_IFNAME="none0")) == [1, 1]
    log = (tmp_path / "run.log").read_text()
    assert "could not meet over the network" in log and "none0" in log and "died" not in log


TEARDOWN_HANGS = """
import sys, time, torch.distributed as dist
from aapo.cli import main
from aapo.distributed import ranks
from aapo.training import update
def fail(*_):
    raise MemoryError
dist.destroy_process_group, ranks._TEARDOWN_TIMEOUT_SECONDS = lambda: time.sleep(1000), 1
if ranks.local_rank() == 1:
    update.Updater.update = fail
sys.exit(main())
"""


def test_a_failing_rank_says_why_and_exits_though_leaving_the_group_hangs(small, tmp_path):
    command = [sys.executable, "-c", TEARDOWN_HANGS, "train", runs.write_recipe(tmp_path / "r.yaml", small)]
    shared = {**os.environ, "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(processes.free_port())}
    ranks = [
        subprocess.Popen(command, env={**shared, "RANK": rank}, stderr=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        first, failed = (rank.communicate(timeout=300)[1] for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [1, 1]
    assert "aapo: Out of memory" in failed and "aapo: Another rank died" in first


@both_modes
def test_two_ranks_run_episodes_with_tools_as_one_does(fsdp, on_ranks, baseline, with_tools):
    settings = with_tools | {"tools": with_tools["tools"][1:], "environment_factory": f"{callers.TOOLS}:Tally"}
    assert_same_training(on_ranks("two", 2, fsdp=fsdp, max_steps=2, **settings), baseline(max_steps=2, **settings))
