"""The warnings that a run's metrics and held-out scores call for."""

import pytest
from support import runs

from aapo.reporting.health import live_warnings, report_warnings
from aapo.reporting.runs import Run


@pytest.mark.parametrize(
    ("late", "words"),
    [
        ({}, None),
        ({"zero_advantage": 0.97}, "little or no gradient"),
        ({"truncated": 0.8}, "cut off"),
        ({"entropy": 0.05}, "collapsing"),
        ({"judge_no_verdict": 0.4}, "no verdict on 40%"),
        ({"judge_no_verdict": 0.1}, None),
        ({"step_seconds": 10, "reward_seconds": 8}, "8.0 of each step's 10.0 seconds. If a reward function waits"),
        ({"step_seconds": 10, "reward_seconds": 8, "judge_no_verdict": 0}, "judge_concurrency"),
        ({"step_seconds": 10, "reward_seconds": 3}, None),
        ({"step_seconds": 1, "reward_seconds": 0.9}, None),
        ({"grader_timeouts": 1}, "timed out on 10"),
    ],
)
def test_each_sign_of_trouble_gets_one_warning(late, words, tmp_path):
    healthy = {"zero_advantage": 0.3, "truncated": 0.1, "entropy": 1.0, "grader_timeouts": 0}
    warnings = report_warnings(Run(tmp_path, {}, [healthy] * 10 + [{**healthy, **late}] * 10, []))
    assert [words in text for text in warnings.values()] == ([True] if words else [])


@pytest.mark.parametrize(("last", "has_fallen"), [(0.1, True), (0.25, False), (0.5, False)])
def test_a_fall_in_accuracy_gets_a_warning_only_if_it_exceeds_the_intervals(last, has_fallen, tmp_path):
    evals = [{"name": "sums", "pass@1": {"value": x, "low": x - 0.05, "high": x + 0.05}} for x in (0.3, last)]
    warnings = report_warnings(Run(tmp_path, {}, [], evals))
    assert ["fell: on sums" in text for text in warnings.values()] == ([True] if has_fallen else [])


@pytest.mark.parametrize(("high", "has_fallen"), [(-0.01, True), (0.01, False)])
def test_a_fall_in_reward_is_judged_by_its_paired_difference(high, has_fallen, tmp_path):
    evals = [{"name": "a", "intervals": {"reward": {"value": x, "low": x - 3, "high": x + 3}}} for x in (5, 4.5)]
    evals[1]["differences"] = {"reward": {"value": -0.5, "low": -1, "high": high}}
    warnings = report_warnings(Run(tmp_path, {}, [], evals))
    assert ["reward fell: on a" in text for text in warnings.values()] == ([True] if has_fallen else [])


def test_a_reward_is_not_called_dead_while_its_dataset_has_no_prompts():
    row, settings = {"rewards/json": None, "datasets/chat/prompts": 8}, {"reward_datasets": {"json": ["forms"]}}
    assert not live_warnings([row] * 3, 3, settings)
    assert live_warnings([row | {"datasets/forms/prompts": 1}] * 3, 3, settings).keys() == {"unscored rewards/json"}


FLAT = {"zero_advantage": 1, "reward": 0, "ref_reward": 0, "truncated": 0, "entropy": 1, "completion_length": 20}
# Each of these words belongs to one cause, so a diagnosis must have the expected ones and no others.
CAUSES = ["too hard", "too easy", "does not tell", "prompt alone", "reward_weights", "max_completion_length"]
CAUSES += ["mask_truncated", "temperature", "judge_reply", "None or NaN", "ties", "no margin", "paired", "KL"]


@pytest.mark.parametrize(
    ("earlier_reward", "changes", "causes"),
    [
        (0.5, [{}], ["too hard", "ties"]),
        (-2, [{}], ["too easy", "ties"]),
        (1, [{"reward": 1}], ["too easy", "ties"]),
        (0.5, [{"reward": 1, "rewards/format": 1, "rewards/task": 0}], ["does not tell", "ties"]),
        (0.5, [{"reward": 1, "ref_reward": None}], ["too easy", "no margin", "paired"]),
        (0, [{"ref_reward": None, "kl": 0.1, "grad_norm": 0.2}], ["too hard", "no margin", "KL"]),
        (0.5, [{"reward": 0.2}, {"reward": 0.8}], ["prompt alone", "ties"]),
        (0, [{"rewards/a": 0.2}, {"rewards/a": 0.8}], ["reward_weights", "ties"]),
        (0, [{"truncated": 1}], ["too hard", "max_completion_length", "ties"]),
        (0, [{"entropy": 0.001}], ["too hard", "temperature", "ties"]),
        (0, [{"truncated": 1, "zero_advantage": 0, "trained_tokens": 0}], ["max_completion_length", "mask_truncated"]),
        (0, [{"judge_no_verdict": 0.9}], ["judge_reply"]),
        (0, [{}, {"reward": None}], ["None or NaN"]),
    ],
)
def test_ten_steps_without_a_gradient_are_explained_once(earlier_reward, changes, causes, tmp_path):
    steps = [FLAT | change for change in changes] * (10 // len(changes))
    earlier = steps[0] | {"reward": earlier_reward, "zero_advantage": 0.5, "trained_tokens": 9}
    assert "flat" not in live_warnings([earlier, *steps[1:]], 3)
    (text,) = report_warnings(Run(tmp_path, {}, [earlier, *steps], [])).values()
    assert text.startswith("no gradient for 10 steps") and [cause for cause in CAUSES if cause in text] == causes


def level_after_a_step(completions, trainer_state, **_):
    return [1.0 if trainer_state.global_step else index % 2 for index in range(len(completions))]


def test_a_run_says_why_it_has_no_gradient_although_the_kl_penalty_has_one(train, capsys):
    job = {"prompts_per_step": 1, "max_completion_length": 2, "max_steps": 12}
    run = train(algorithm="grpo", reward_funcs=[level_after_a_step], **job)
    assert all(row["grad_norm"] > 0 for row in runs.metrics(run))
    notice, warning = (line for line in capsys.readouterr().err.splitlines() if "no gradient" in line)
    assert "Step 2: " in notice and "Warning at step 11: no gradient for 10 steps" in warning
    assert "stays at 1." in warning and "too easy" in warning and "KL penalty" in warning
    assert "No gradient for 11 steps" in (run / "report.html").read_text()
