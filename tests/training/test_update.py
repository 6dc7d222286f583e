"""The fast update against the paper's equations, computed plainly from the logged rollouts."""

import statistics
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import paper, runs, tiny
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from aapo.config.builders import find_model_source, policy_config
from aapo.devices import profiles
from aapo.models.forward import packed
from aapo.models.forward.recompute import recompute_elementwise
from aapo.models.probe.fast_path import enable_fast_paths
from aapo.rollouts.types import Rollout, TrainingExample
from aapo.sampling.types import Completion
from aapo.training.micro_batches import pack_micro_batches, split_among_ranks
from aapo.training.optimiser import AdamConfig

SPARSE = [f"{runs.REWARDS}:sparse"]


def assert_follows_the_paper(run, model, **options):
    loss, gradient = paper.loss_and_gradient(tiny.load_plainly(model), runs.groups(run), **options)
    (logged,) = runs.metrics(run)
    assert logged["loss"] == pytest.approx(loss, rel=1e-4, abs=1e-7)
    assert logged["grad_norm"] == pytest.approx(paper.norm(gradient), rel=1e-4)
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


@pytest.mark.parametrize("kind", [*tiny.FAST, *tiny.PLAIN])
def test_every_architecture_follows_the_paper(kind, train, model_folder, capsys):
    run = train(model=model_folder(kind), temperature=0.7)
    assert ("plain path" in capsys.readouterr().err) == (kind in tiny.PLAIN)
    assert_follows_the_paper(run, model_folder(kind), temperature=0.7)
    assert runs.metrics(run)[0]["logprob_gap"] < 1e-4


@pytest.mark.parametrize("kind", [*tiny.FAST, *tiny.PLAIN])
def test_rounding_in_bfloat16_does_not_decide_the_path(kind, model_folder):
    touchy = model_folder(kind, num_hidden_layers=30, initializer_range=0.6)
    model = tiny.load_plainly(touchy).bfloat16()
    assert enable_fast_paths(model).uses_packing == (kind not in tiny.PLAIN)
    assert {weight.dtype for weight in model.parameters()} == {torch.bfloat16}


@pytest.mark.parametrize("kind", ["llama", "mistral"])
@pytest.mark.parametrize(
    "settings",
    [{"micro_batch_tokens": 1}, {"micro_batch_tokens": 60}, {"gradient_checkpointing": True}],
    ids=str,
)
def test_the_split_does_not_change_the_gradient(kind, settings, train, model_folder, monkeypatch):
    monkeypatch.setitem(profiles.PROFILES, "cpu", replace(profiles.PROFILES["cpu"], chunk_elements=7 * 50))
    assert_follows_the_paper(train(model=model_folder(kind), **settings), model_folder(kind))


def test_skipped_samples_stay_in_the_denominator(train, small):
    run = train(reward_funcs=SPARSE, prompts_per_step=10)
    samples = runs.rollouts(run)
    trained = sum(len(row["completion_ids"]) for row in samples if row["advantage"])
    assert 0 < runs.metrics(run)[0]["trained_tokens"] == trained < sum(len(row["completion_ids"]) for row in samples)
    assert_follows_the_paper(run, small["model"])


def test_masked_samples_count_nowhere(train, small):
    run = train(mask_truncated_completions=True, prompts_per_step=6)
    assert {row["finished"] for row in runs.rollouts(run)} == {True, False}
    assert_follows_the_paper(run, small["model"], kept=lambda row: row["finished"])


def test_gpg_and_its_rescaling(train, small):
    run = train(algorithm="gpg", reward_funcs=SPARSE, prompts_per_step=10, rescale_by_mixed_groups=True)
    mixed = statistics.mean(len({row["reward"] for row in group}) > 1 for group in runs.groups(run))
    assert 0 < mixed < 1
    assert_follows_the_paper(run, small["model"], advantage=lambda r, _: [(x - statistics.mean(r)) / mixed for x in r])


def test_ablation_switches_reach_the_update(train, small):
    def advantage(r, ref):
        return [x - statistics.mean(r) + x - y for x, y in zip(r, ref, strict=True)]

    assert_follows_the_paper(train(margin_clip=False, scale_rewards=False), small["model"], advantage=advantage)


def test_steps_with_no_gradient_move_adamw_as_a_plain_loop_would(train, small):
    def on_odd_steps(completions, trainer_state, **_):
        return [len(text) * (trainer_state.global_step % 2 == 0) for text in completions]

    run = train(reward_funcs=[on_odd_steps], max_steps=3, max_grad_norm=0.1, adam_epsilon=1e-5)
    model = tiny.load_plainly(small["model"])
    optimiser = torch.optim.AdamW(model.parameters(), lr=1e-3, eps=1e-5, weight_decay=0)
    for step in (1, 2, 3):
        paper.loss_and_gradient(model, runs.groups(run, step))
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimiser.step()
    assert runs.metrics(run)[1]["trained_tokens"] == 0
    # What is exported is what was trained.
    ids = torch.tensor([runs.rollouts(run)[0]["prompt_ids"]])
    exported, base = (tiny.load_plainly(folder)(ids).logits for folder in (run / "final", small["model"]))
    torch.testing.assert_close(exported, model(ids).logits, atol=1e-3, rtol=0)
    assert (exported - base).abs().max() > 0.05


def test_bfloat16_stays_close_to_the_paper(train, small):
    run = train(dtype="bf16")
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient, tolerance=0.1)


def test_small_updates_survive_bfloat16(small):
    from aapo.config.training import TrainSettings
    from aapo.distributed.ranks import Ranks
    from aapo.policy.policy import ReplicatedPolicy
    from aapo.training.optimiser import Optimiser

    settings = TrainSettings.from_dict({**small, "dtype": "bfloat16", "learning_rate": 1e-6})
    policy = ReplicatedPolicy(find_model_source(settings), policy_config(settings), Ranks())
    optimiser = Optimiser(policy, settings.select(AdamConfig))
    policy.masters["model.norm.weight"].data.fill_(0.02)
    for _ in range(1000):
        policy.backward(lambda model: model.model.norm.weight.sum())
        optimiser.step(policy.sum_gradients())
    weight = policy.weights()["model.norm.weight"]
    assert weight.dtype == torch.bfloat16
    assert weight.tolist() == pytest.approx([0.019] * 32, abs=1e-4)


@pytest.mark.parametrize("cut_off", [{"top_k": 3}, {"top_p": 0.5}], ids=str)
def test_the_first_ratio_is_one(cut_off, train):
    run = train(algorithm="grpo", beta=0, epsilon=1e-6, **cut_off)
    (logged,) = runs.metrics(run)
    assert logged["grad_norm"] > 0 and logged["clip_ratio"] == 0
    assert logged["loss"] == pytest.approx(0, abs=1e-6)  # the mean advantage, if every ratio is 1


def test_logits_are_held_only_in_chunks(train, model_folder, monkeypatch):
    vocabulary, max_num_seqs = 1009, [0]

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if torch.is_tensor(result) and result.ndim > 1 and result.shape[-1] == vocabulary:
                max_num_seqs[0] = max(max_num_seqs[0], result.numel() // vocabulary)
            return result

    monkeypatch.setitem(profiles.PROFILES, "cpu", replace(profiles.PROFILES["cpu"], chunk_elements=8 * vocabulary))
    model = model_folder(vocab_size=vocabulary)
    with Watch():
        run = train(model=model, algorithm="grpo", max_completion_length=40)
    assert runs.metrics(run)[0]["trained_tokens"] > 400
    assert 0 < max_num_seqs[0] <= 32  # the transposed weight has as many


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(1, 40)), max_size=30),
    st.integers(1, 200),
    st.integers(1, 4),
)
def test_micro_batches_hold_each_sample_once_within_the_budget(shapes, budget, ranks):
    examples = [
        TrainingExample(Rollout([0] * 10, Completion([0] * length, [], True)), [index], 1, group)
        for index, (group, length) in enumerate(shapes)
    ]
    batches = [batch for share in split_among_ranks(examples, budget, ranks) for batch in share]
    assert sorted(one.advantages[0] for batch in batches for one in batch.examples) == list(range(len(shapes)))
    for batch in batches:
        assert len(packed.PackedBatch(batch.groups, torch.device("cpu")).tokens) <= budget or len(batch.examples) == 1
    assert sum(len(batch.groups) for batch in pack_micro_batches(examples, 10_000)) == len(
        {group for group, _ in shapes}
    )


def test_the_gate_is_recomputed_in_float16_although_large_inputs_overflow_it(model_folder):
    mlp = tiny.load_plainly(model_folder()).model.layers[0].mlp.half()
    assert not mlp(torch.linspace(-300, 300, mlp.hidden_size).half()).isfinite().all()
    recompute_elementwise(mlp)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.shape) or x, lambda x: x):
        mlp(torch.ones(5, mlp.hidden_size).half())
    assert kept.count((5, mlp.intermediate_size)) == 2


def test_recomputing_elementwise_work_keeps_less_and_adds_no_product(model_folder):
    def measure(prepare):
        model, kept = tiny.load_plainly(model_folder()), []
        prepare(model)
        with FlopCounterMode(display=False) as counter:
            with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x):
                loss = model(torch.arange(40)[None]).logits.square().sum()
            loss.backward()
        return sum(kept), counter.get_total_flops(), [weight.grad for weight in model.parameters()]

    lean, plain = measure(recompute_elementwise), measure(lambda _: None)
    assert lean[0] < plain[0] and lean[1] == plain[1]
    torch.testing.assert_close(lean[2], plain[2])
