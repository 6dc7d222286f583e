"""TRL's own trainer, given our rollouts and rewards, must take the same steps."""

from dataclasses import replace

import pytest
from support import runs, tiny
from transformers import AutoTokenizer, TrainerCallback

from aapo.devices import profiles

trl = pytest.importorskip("trl")
pytest.importorskip("trl.trainer.grpo_trainer")


def trl_gradients(run, model, scratch, steps, updates, parts=1, **settings):
    """The gradient of each of TRL's updates, and its model at the end."""
    from datasets import Dataset

    batches, gradients = [], []

    def replay(prompts, trainer):
        batches.append(runs.rollouts(run, len(batches) + 1))
        return {name: [row[name] for row in batches[-1]] for name in ("prompt_ids", "completion_ids")} | {
            "logprobs": None
        }

    class Record(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            gradients.append({name: weight.grad.clone() for name, weight in model.named_parameters()})

    config = trl.GRPOConfig(
        output_dir=str(scratch),
        per_device_train_batch_size=12 // parts,
        steps_per_generation=parts,
        num_generations=4,
        max_completion_length=12,
        max_steps=steps * updates * parts,
        num_iterations=updates,
        learning_rate=3e-3,
        adam_epsilon=1e-5,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        temperature=0.8,
        use_bias_correction_kl=False,
        bf16=False,
        use_cpu=True,
        save_strategy="no",
        report_to="none",
        **settings,
    )
    trainer = trl.GRPOTrainer(
        model=model,
        args=config,
        processing_class=AutoTokenizer.from_pretrained(model),
        train_dataset=Dataset.from_dict({"prompt": ["a"] * 12}),
        reward_funcs=lambda **_: [row["reward"] for row in batches[-1]],
        rollout_func=replay,
        callbacks=[Record()],
    )
    trainer.train()
    return gradients, trainer.model


PEER_SETTINGS = {
    "grpo": {"loss_type": "grpo", "beta": 0.04},
    "dapo": {"loss_type": "dapo", "epsilon_high": 0.28},
    "dr_grpo": {"loss_type": "dr_grpo", "scale_rewards": "none"},
    "gspo": {"loss_type": "grpo", "importance_sampling_level": "sequence", "epsilon": 3e-4, "epsilon_high": 4e-4},
    "cispo": {"loss_type": "cispo"},
}


@pytest.mark.parametrize("algorithm", PEER_SETTINGS)
def test_the_first_gradient_matches(algorithm, train, small, tmp_path):
    run = train(algorithm=algorithm, temperature=0.8)
    gradients, _ = trl_gradients(run, small["model"], tmp_path / "trl", 1, 1, **PEER_SETTINGS[algorithm])
    runs.assert_same_gradient(runs.first_gradient(run), gradients[0])


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("algorithm", PEER_SETTINGS)
def test_weights_match_once_the_clip_and_the_kl_term_act(algorithm, parts, train, small, tmp_path, monkeypatch):
    monkeypatch.setattr(trl.trainer.grpo_trainer, "shuffle_sequence_dict", lambda batch: batch)  # we keep groups whole
    monkeypatch.setitem(
        profiles.PROFILES, "cpu", replace(profiles.PROFILES["cpu"], chunk_elements=7 * 50)
    )  # cuts completions
    clips = {"cispo": {"epsilon_high": 1.1}, "gspo": {"epsilon": 0.1, "epsilon_high": 0.1}}.get(algorithm, {})
    run = train(
        algorithm=algorithm,
        temperature=0.8,
        max_steps=2,
        num_iterations=2,
        learning_rate=3e-3,
        adam_epsilon=1e-5,
        steps_per_generation=parts,
        **clips,
    )
    _, theirs = trl_gradients(run, small["model"], tmp_path / "trl", 2, 2, parts, **PEER_SETTINGS[algorithm] | clips)
    start = dict(tiny.load_plainly(small["model"]).named_parameters())
    moves = [
        {name: weight - start[name] for name, weight in model.named_parameters()}
        for model in (tiny.load_plainly(run / "final"), theirs)
    ]
    last = runs.metrics(run)[-1]
    assert last["clip_ratio"] > 0 and (algorithm != "grpo" or last["kl"] > 1e-3)
    runs.assert_same_gradient(*moves, tolerance=1e-3)
