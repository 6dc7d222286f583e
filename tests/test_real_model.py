"""SmolLM2-135M-Instruct, from the hub and as a GGUF file, on real data."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import paper, runs, tiny
from transformers import AutoTokenizer

import aapo
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source, sampler_config
from aapo.models.loading.locate import SMOLLM2, locate_model
from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.sampling.factory import open_sampler
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def real_model():
    """Fetched by a process of its own, since this one is kept offline."""
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    fetch = f"from aapo.models.loading.locate import locate_model; print(locate_model({SMOLLM2!r}, 'main'))"
    fetched = subprocess.run([sys.executable, "-c", fetch], env=online, capture_output=True, text=True)
    if "could not be had from the hub" in fetched.stderr:
        pytest.skip(f"the hub does not serve {SMOLLM2}")
    assert fetched.returncode == 0, fetched.stderr
    return Path(fetched.stdout.strip())


def varied(completion_ids, **_):
    """Sixteen tokens solve nothing, so accuracy alone would leave no gradient."""
    return [sum(ids) % 101 / 101 for ids in completion_ids]


@pytest.mark.parametrize("name", ["gsm8k/train.jsonl", "simplelr_qwen_level3to5/train.parquet"])
def test_it_trains_on_real_data_as_the_paper_says(name, real_model, data, tmp_path):
    batch = {"prompts_per_step": 2, "num_generations": 3, "max_completion_length": 16, "max_steps": 2}
    run = aapo.train(
        model=real_model,
        dataset=data / name,
        reward_funcs=["accuracy", varied],
        dtype="float32",
        output_dir=tmp_path / "run",
        **batch,
    )
    start, trained = tiny.load_plainly(real_model), tiny.load_plainly(run / "final")
    loss, gradient = paper.loss_and_gradient(start, runs.groups(run))
    logged = runs.metrics(run)[0]
    assert (logged["loss"], logged["grad_norm"]) == pytest.approx((loss, paper.norm(gradient)), rel=1e-4)
    assert 5e-7 < (trained.lm_head.weight - start.lm_head.weight).abs().max() < 3e-6
    prompt = AutoTokenizer.from_pretrained(run / "final").decode(runs.rollouts(run)[0]["prompt_ids"])
    assert prompt.count("<|im_start|>user") == prompt.count("<|im_start|>system") == 1


def test_greedy_output_equals_generate(real_model):
    settings = ModelSettings(model=real_model, dtype="float32")
    source = find_model_source(settings)
    codec = PromptCodec(source.tokenizer, source.end_ids, PromptOptions())
    prompts = list(codec.encode(["What is the capital of France?", "Count from one to thirty, in words."]))
    ours = sample(
        open_sampler(source, sampler_config(settings), 0),
        [SamplingRequest(ids, [0], 20) for ids in prompts],
        SamplingParams(0, 1.0, 0, source.end_ids),
    )
    for ids, (completion,) in zip(prompts, ours, strict=True):
        theirs = tiny.load_plainly(real_model).generate(torch.tensor([ids]), do_sample=False, max_new_tokens=20)
        assert completion.ids == theirs[0, len(ids) :].tolist()
    assert "Paris" in codec.decode(ours[0][0].ids)


def test_the_packaged_gguf_file_stands_in_and_is_near_the_hubs_model(real_model, monkeypatch, capsys):
    if not (sample_folder := Path(sys.prefix, "gguf-sample")).exists():
        pytest.skip("'make test-slow' fetches the GGUF file")
    monkeypatch.syspath_prepend(sample_folder)
    converted = locate_model(SMOLLM2)
    assert "is used in place of" in capsys.readouterr().err
    assert locate_model(SMOLLM2, "main") == real_model != converted
    chat = [{"role": "user", "content": "Is 1234 + 5 more than the year's 365 days?"}]
    ours, theirs = (AutoTokenizer.from_pretrained(one).apply_chat_template(chat) for one in (converted, real_model))
    assert ours["input_ids"] == theirs["input_ids"]
    rounded, exact = (tiny.load_plainly(one).state_dict() for one in (converted, real_model))
    assert all((rounded[name] - weight).norm() < 0.15 * weight.norm() for name, weight in exact.items())
