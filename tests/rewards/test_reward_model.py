"""Reward models, against transformers' own forward pass on one text at a time."""

import pytest
import torch
from support import runs, tiny
from transformers import AutoConfig, AutoModelForSequenceClassification, AutoTokenizer

import aapo

TEXTS = ["a", "abc 12", "b" * 30]
CHAT = "<|im_start|>user\nq<|im_end|>\n<|im_start|>assistant\n{}<|im_end|>\n"


@pytest.fixture
def classifier(tmp_path):
    def make(kind="llama", labels=("score",), template=tiny.CHATML, name="rater", seed=0, **changes):
        tokenizer = tiny.make_tokenizer(template, adds_start=True)
        shape = {**tiny.SHAPE, "vocab_size": len(tokenizer), "pad_token_id": tiny.END_OF_TEXT, **changes}
        torch.manual_seed(seed)
        config = AutoConfig.for_model(kind, id2label=dict(enumerate(labels)), **shape)
        AutoModelForSequenceClassification.from_config(config).save_pretrained(tmp_path / name)
        tokenizer.save_pretrained(tmp_path / name)
        return tmp_path / name

    return make


@torch.no_grad()
def logits(folder, texts, **options):
    model, tokenizer = AutoModelForSequenceClassification.from_pretrained(folder), tiny.make_tokenizer(adds_start=True)
    return torch.cat([model(torch.tensor([tokenizer(text, **options)["input_ids"]])).logits for text in texts])


@pytest.mark.parametrize("shape", [{}, {"pad_token_id": None}, {"kind": "bert"}], ids=str)
@pytest.mark.parametrize("form", ["folder", "loaded"])
def test_a_model_scores_the_chat_that_the_policy_saw(form, shape, classifier, score):
    folder = classifier(**shape)
    model = folder if form == "folder" else AutoModelForSequenceClassification.from_pretrained(folder).train()
    expected = logits(folder, map(CHAT.format, TEXTS), add_special_tokens=False)[:, 0]
    assert score(TEXTS, reward_funcs=model) == pytest.approx(expected.tolist(), abs=1e-5)
    assert form == "folder" or model.training


@pytest.mark.parametrize("trl_prompts", [False, True])
def test_plain_text_is_joined_and_gets_special_tokens_except_as_in_trl(trl_prompts, classifier, score):
    folder = classifier("bert")
    expected = logits(folder, [f"q{text}" for text in TEXTS], add_special_tokens=not trl_prompts)[:, 0]
    actual = score(TEXTS, template=None, reward_funcs=[folder], trl_prompts=trl_prompts)
    assert actual == pytest.approx(expected.tolist(), abs=1e-5)


def test_a_label_gives_its_probability_and_otherwise_the_first_logit_counts(classifier, score, capsys):
    folder = classifier("bert", ("SAD", "GLAD"), template=None)
    expected = logits(folder, [f"q\n\n{text}" for text in TEXTS])
    assert score(TEXTS, reward_funcs=[folder]) == pytest.approx(expected[:, 0].tolist(), abs=1e-5)
    assert "logit of the first, SAD" in capsys.readouterr().err
    glad = score(TEXTS, reward_funcs=[folder], reward_label="GLAD")
    assert glad == pytest.approx(expected.softmax(-1)[:, 1].tolist(), abs=1e-5)
    with pytest.raises(aapo.AapoError, match="Did you mean 'GLAD'"):
        score(TEXTS, reward_funcs=[folder], reward_label="glad")


def test_a_text_that_is_too_long_keeps_its_end(classifier, score, capsys):
    folder = classifier("bert", max_position_embeddings=8)
    expected = logits(folder, ["6789abc"])[:, 0].tolist()
    assert score(["0123456789abc"], template=None, reward_funcs=[folder]) == pytest.approx(expected, abs=1e-5)
    assert "at most 8 tokens" in capsys.readouterr().err


def test_a_run_uses_the_given_tokenizer_and_notices_other_weights(classifier, train):
    folder = classifier()
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.chat_template = "{{ messages[-1].content }}."
    job = {"reward_funcs": ["format", folder], "reward_processing_classes": [None, tokenizer]}
    run = train(**job)
    rows = runs.rollouts(run)
    expected = logits(folder, [f"{row['completion']}." for row in rows], add_special_tokens=False)[:, 0]
    assert [row["rewards"]["rater"] for row in rows] == pytest.approx(expected.tolist(), abs=1e-5)
    assert len(runs.metrics(aapo.train(run / "config.yaml", max_steps=2))) == 2
    classifier(seed=1)
    with pytest.raises(aapo.AapoError, match=r"'rater' \(in its weights\)"):
        train(**job, max_steps=3)


def test_what_is_no_reward_model_is_refused(model_folder, classifier, score):
    encoder = classifier("bert", name="encoder")
    AutoModelForSequenceClassification.from_pretrained(encoder).bert.save_pretrained(encoder)
    without_tokenizer = classifier("bert", name="bare")
    for file in without_tokenizer.glob("tokenizer*"):
        file.unlink()
    refusals = {
        without_tokenizer: "has no tokenizer",
        model_folder(): "writes text",
        tiny.load_plainly(model_folder()): "a score for each token",
        encoder: "scores would be random",
        "acuracy": "Did you mean 'accuracy'",
        "mine.py": r"mine\.py:function",
        "./nowhere/rater": "no model at",
    }
    for reward, message in refusals.items():
        with pytest.raises(aapo.AapoError, match=message):
            score("a", reward_funcs=[reward])
    with pytest.raises(aapo.AapoError, match="Give a tokenizer or none for each reward"):
        score("a", reward_funcs=["format", encoder], reward_processing_classes=[encoder])


def test_a_dry_run_leaves_room_for_a_reward_model_that_it_does_not_load(classifier, train, capsys):
    folder = classifier()
    config = AutoConfig.from_pretrained(folder)
    config.vocab_size = 2**24  # With 32 features in float32, the embeddings take 2.1 GB.
    config.save_pretrained(folder)
    train(reward_funcs=[folder], device_memory_gb=10, dry_run=True)
    output = capsys.readouterr().out
    assert "at worst, of 8:" in output and "reward models take another 2.1" in output
