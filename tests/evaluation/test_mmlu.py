"""MMLU, against the model's own forward pass."""

import statistics

import pytest
from support import runs, tiny


def test_mmlu_scores_each_letter_by_its_likelihood(evaluate, model_folder, tmp_path):
    for split, lines in {"test": ["one?,a,b,c,d,B", "two?,e,f,g,h,A"], "dev": ["zero?,w,x,y,z,D"]}.items():
        (tmp_path / "mmlu" / split).mkdir(parents=True)
        (tmp_path / f"mmlu/{split}/odd_facts_{split}.csv").write_text("\n".join(lines))
    tokenizer = tiny.make_tokenizer()
    tokenizer.add_tokens(list("ABCD"))
    folder = tiny.make_model(tmp_path / "model", tokenizer=tokenizer)
    scores = evaluate(model=folder, benchmarks="mmlu", data_dir=tmp_path, num_fewshot=1)["benchmarks"]["mmlu"]
    samples, model = runs.rows(tmp_path / "eval/samples/mmlu.jsonl"), tiny.load_plainly(folder)
    assert samples[0]["prompt"].endswith(
        "odd facts.\n\nzero?\nA. w\nB. x\nC. y\nD. z\nAnswer: D\n\none?\nA. a\nB. b\nC. c\nD. d\nAnswer:"
    )
    for row in samples:
        for letter, logprob in zip("ABCD", row["logprobs"], strict=True):
            ids = tokenizer(f"{row['prompt']} {letter}", return_tensors="pt")["input_ids"]
            expected = model(ids).logits[0, -3:-1].log_softmax(-1).gather(-1, ids[0, -2:, None]).sum()
            assert logprob == pytest.approx(expected.item(), abs=1e-4)
    assert scores["subjects"]["odd_facts"]["pass@1"]["value"] == statistics.mean(row["correct"] for row in samples)
