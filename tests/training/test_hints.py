"""`hint_column`: who gets a hint, what it holds, and that it is trained on only with `hint_weight`."""

import pytest
import torch
from support import callers, paper, runs, tiny

import aapo
from aapo.algorithms.hints import HintedPrompt, HintShares
from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.prompts.solutions import longest_hint

ROWS = [{"question": f"what is {n}?", "answer": "77", "work": f"take {n} and go to 77."} for n in range(10, 16)]


def needs_a_hint(completions, completion_ids, **_):
    """Reward some of the completions that begin as the solutions do, which a random model's never do."""
    return [
        float(text.startswith("take 1") and sum(ids) % 3 == 0)
        for text, ids in zip(completions, completion_ids, strict=True)
    ]


@pytest.fixture
def hinted(train):
    job = {"dataset": ROWS, "hint_column": "work", "reward_funcs": [needs_a_hint], "max_completion_length": 24}
    return lambda name="run", **changes: train(name, **job | changes)


@pytest.mark.parametrize(
    ("solution", "gold", "hint"),
    [
        ("48/2 = 24 in May.\n48+24 = <<48+24=72>>72 in all.\n#### 72", "72", "48/2 = 24 in May.\n48+24 = <<48+24="),
        ("We have 172 and 720, so $1,000.", "1000", "We have 172 and 720, so $"),
        ("Halve it: \\boxed{\\frac{1}{2}}", "0.5", "Halve it: "),
        ("It costs $100 000.\n#### 100000", "100000", "It costs $"),
        ("We get 12.50 each, and .5 more.\n#### 12.5", "12.5", "We get "),
        ("#### Step 1\nEvelyn wins: \\boxed{\\text{Evelyn}}", "\\text{Evelyn}", "#### Step 1\n"),
        ("This is a case of A.", "A", "This is a case of "),
        ("Not Parisian. It is paris, in France.", "Paris", "Not Parisian. It is "),
        ("答案是18。", "18", "答案是"),
        ("First this.\nThen that.\nSeventy-two.", "72", "First this.\nThen that.\n"),
        ("One step. So it is seventy-two.", "", "One step."),
        ("72", "72", ""),
    ],
)
def test_a_hint_ends_before_the_final_answer(solution, gold, hint):
    codec = PromptCodec(callers.byte_tokenizer(), [tiny.IM_END], PromptOptions())
    assert codec.decode(longest_hint(codec, Problem("q", (gold,), {}, 1, solution=solution))) == hint


def test_a_share_rises_after_failure_falls_after_success_and_is_passed_on_to_unseen_prompts_of_its_kind():
    wrong, mixed, right, unseen = (HintedPrompt(row, "long") for row in range(4))
    shares = HintShares(of_kinds={"long": 0.5}).after([(wrong, 0), (mixed, 0.5), (right, 0.75)])
    assert shares.share(wrong) > shares.share(mixed) == 0.5 > shares.share(right)
    assert (
        shares.after([(wrong, 0)]).share(unseen) > shares.share(unseen) and shares.share(HintedPrompt(9, "short")) == 0
    )
    for _ in range(30):
        shares = shares.after([(wrong, 0), (right, 1)])
    assert (shares.share(wrong), shares.share(right)) == (1, 0)


def test_hints_grow_until_there_is_a_gradient_which_is_the_papers_on_the_sampled_tokens_alone(hinted, small, problems):
    run = hinted(max_steps=6, learning_rate=0, eval_dataset=ROWS)
    logged, model = runs.metrics(run), tiny.load_plainly(small["model"])
    assert (logged[0]["hint_tokens"], logged[0]["grad_norm"]) == (0, 0) and logged[1]["hint_tokens"] > 0
    loss, gradient = paper.loss_and_gradient(model, runs.groups(run, 6))
    assert (logged[-1]["loss"], logged[-1]["grad_norm"]) == pytest.approx((loss, paper.norm(gradient)), rel=1e-4)
    assert logged[-1]["grad_norm"] > 0 and logged[-1]["logprob_gap"] < 1e-4
    for row in runs.rollouts(run, 6):
        count, length = row["hint_tokens"], len(row["completion_ids"])
        hint = ROWS[row["row"] - 1]["work"][:count]
        assert row["completion"].startswith(hint) and row["ref_completion"].startswith(hint) and "77" not in hint
        assert row["completion_mask"] == [0] * count + [1] * (length - count) and length <= 24
    assert [row["reward"] for row in runs.rows(run / "evals.jsonl")] == [0, 0]  # A held-out prompt gets no hint.


def test_hint_weight_adds_the_mean_cross_entropy_of_the_hints(hinted, small):
    run = hinted(max_steps=6, learning_rate=0, hint_weight=0.5)
    last, model, groups = runs.metrics(run)[-1], tiny.load_plainly(small["model"]), runs.groups(run, 6)
    loss, _ = paper.loss_and_gradient(model, groups)
    of_hints = [paper.logprobs(model, group, 1.0)[0][0, : group[0]["hint_tokens"]] for group in groups]
    supervised = -0.5 * torch.cat(of_hints).mean()
    supervised.backward()
    norm = paper.norm({name: weight.grad for name, weight in model.named_parameters()})
    assert (last["loss"], last["grad_norm"]) == pytest.approx((loss + supervised.item(), norm), rel=1e-4)
    rows = runs.rollouts(run, 6)
    assert last["zero_advantage"] == sum(not (row["advantage"] or row["hint_tokens"]) for row in rows) / len(rows)


@pytest.mark.parametrize("job", [{"algorithm": "grpo"}, {"algorithm": "gspo", "num_iterations": 2}], ids=str)
def test_a_hint_has_the_cross_entropy_under_a_clipped_loss_too(job, hinted, small):
    run = hinted(max_steps=3, hint_weight=1, reward_funcs=[lambda completions, **_: [0] * len(completions)], **job)
    model, second = tiny.load_plainly(small["model"]), runs.metrics(run)[1]  # The first step has no hint to learn from.
    of_hints = [paper.logprobs(model, group, 1.0)[0][0, : group[0]["hint_tokens"]] for group in runs.groups(run, 2)]
    assert second["loss"] == pytest.approx(-torch.cat(of_hints).mean().item(), rel=1e-3) and second["clip_ratio"] == 0


@pytest.mark.parametrize("job", [{}, {"max_staleness": 1}, {"algorithm": "dapo", "max_sampling_rounds": 2}], ids=str)
def test_a_resumed_run_with_a_warm_cache_equals_an_unbroken_one(job, hinted):
    whole = hinted("whole", max_steps=5, **job)
    hinted("resumed", max_steps=3, **job)
    runs.assert_same_run(hinted("resumed", max_steps=5, **job), whole)
    assert runs.metrics(whole)[-1]["hint_tokens"] > 0


def test_a_missing_column_and_tools_are_refused(hinted, with_tools):
    with pytest.raises(aapo.AapoError, match=r"No row has a solution in hint_column 'wrok'.*answer, work"):
        hinted(hint_column="wrok")
    with pytest.raises(aapo.AapoError, match="single turn"):
        hinted(tools=with_tools["tools"])


def test_a_hint_that_leaves_no_room_for_the_answer_gets_a_warning(hinted, capsys):
    hinted(dry_run=True, max_completion_length=4)
    assert "in 6 of the first 6 rows, the longest hint leaves no room" in capsys.readouterr().err
