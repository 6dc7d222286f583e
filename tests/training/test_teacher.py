"""On-policy distillation, against a plain calculation with transformers."""

import pytest
import torch
from support import paper, processes, runs, tiny

import aapo
from aapo.config.training import TrainSettings

pytestmark = pytest.mark.end_to_end


def plain_gradient_and_kl(model, teacher, groups, temperature, weight):
    kl = tokens = 0
    for rows in groups:
        logprobs, mask = paper.logprobs(model, rows, temperature)
        ratios = (paper.logprobs(teacher, rows, temperature)[0] - logprobs).detach()
        rewards = [row["reward"] for row in rows]
        of_rewards = paper.advantages(
            rewards, [row["reward"] if row["ref_reward"] is None else row["ref_reward"] for row in rows]
        )
        advantages = torch.tensor(of_rewards)[:, None] + weight * ratios
        (-(logprobs * advantages)[mask].sum() / mask.sum() / len(groups)).backward()
        kl, tokens = kl - ratios[mask].sum().item(), tokens + mask.sum().item()
    return {name: one.grad for name, one in model.named_parameters()}, kl / tokens


@pytest.mark.parametrize("case", ["with rewards", "alone", "another family", "tools", "two ranks"])
def test_the_gradient_and_the_kl_are_those_of_the_method(
    case, train, small, with_tools, model_folder, caller, tmp_path
):
    job = {
        "teacher_model": str(model_folder(seed=1)),
        "temperature": 0.8,
        "teacher_weight": 0.5,
        "micro_batch_tokens": 60,
    }
    job |= {
        "alone": {"reward_funcs": []},
        "another family": {"teacher_model": str(model_folder("gpt2"))},
        "tools": with_tools | {"teacher_model": caller(hidden_size=128)},
    }.get(case, {})
    if case == "two ranks":
        run = tmp_path / "run"
        assert processes.finish(processes.start(small | job | {"output_dir": run}, ranks=2)) == [0, 0]
    else:
        run = train(**job)
    model, teacher = (tiny.load_plainly((small | job)[name]) for name in ("model", "teacher_model"))
    gradient, kl = plain_gradient_and_kl(model, teacher, runs.groups(run), 0.8, 0.5)
    runs.assert_same_gradient(runs.first_gradient(run), gradient, 2e-3)
    (logged,) = runs.metrics(run)
    assert logged["teacher_kl"] == pytest.approx(kl, abs=1e-4) and logged["zero_advantage"] == 0
    assert (logged["reference_tokens"] == 0) == (case == "alone")


def test_a_teacher_alone_draws_the_policy_towards_it_without_answers_and_the_run_resumes(train, model_folder):
    job = {"teacher_model": model_folder(seed=1, initializer_range=0.3), "reward_funcs": [], "learning_rate": 3e-3}
    job |= {"dataset": [{"prompt": f"say {n}"} for n in range(9)], "max_staleness": 1}
    train(max_steps=4, **job)
    run = train(max_steps=30, **job)
    kls = [row["teacher_kl"] for row in runs.metrics(run)]
    assert sum(kls[-5:]) < 0.9 * sum(kls[:5])
    runs.assert_same_run(run, train("unbroken", max_steps=30, **job))


def test_a_teacher_that_cannot_score_the_run_is_refused(train, caller, small):
    with pytest.raises(aapo.AapoError, match="does not have the vocabulary"):
        train(teacher_model=caller(), dry_run=True)
    with pytest.raises(aapo.AapoError, match="temperature of 1"):
        train(teacher_model=small["model"], teacher_url="http://127.0.0.1:1", temperature=0.7)


def test_a_teacher_alone_scores_no_held_out_set_and_shows_its_kl(train, model_folder, problems, command, capsys):
    run = train(teacher_model=model_folder(seed=1), reward_funcs=[], eval_dataset=problems, warm_start_steps=1)
    assert "eval_dataset is not scored" in capsys.readouterr().err and not list(run.rglob("evals.jsonl"))
    assert f"teacher KL {runs.metrics(run)[0]['teacher_kl']:.3f}" in command("status", run)[1]


def test_a_teacher_beside_an_environment_keeps_the_margin():
    values = {"model": "m", "teacher_model": "t", "environment_factory": "env.py:Game", "max_steps": 1}
    assert TrainSettings.from_dict(values).margin == "paired"
