import pytest
from support import runs, tiny

import aapo
from aapo.data.prompts import PromptCodec

READY = "<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\n"


def encode(prompt, system_prompt=None, **tokenizer):
    codec = PromptCodec(tiny.make_tokenizer(**tokenizer), [tiny.IM_END], system_prompt)
    return next(codec.encode([prompt])), codec


@pytest.mark.parametrize("template", ["<s>" + tiny.CHATML, None])
@pytest.mark.parametrize("prompt", ["hi", READY, "<s>" + READY, [{"role": "user", "content": "hi"}]])
def test_pitfall_12_there_is_exactly_one_start_token(template, prompt):
    ids, _ = encode(prompt, template=template, adds_start=True)
    assert ids[0] == tiny.START and ids.count(tiny.START) == 1


@pytest.mark.parametrize("prompt", ["hi", READY, [{"role": "user", "content": READY}]])
def test_a_prompt_is_templated_once(prompt):
    ids, codec = encode(prompt)
    assert codec.tokenizer.decode(ids) == READY


def test_a_rows_own_system_message_wins():
    _, codec = encode("hi", "ours")
    assert codec.render("hi") == "<|im_start|>system\nours<|im_end|>\n" + READY
    own = [{"role": "system", "content": "own"}, {"role": "user", "content": "hi"}]
    assert codec.render(own) == "<|im_start|>system\nown<|im_end|>\n" + READY


def test_pitfall_22_text_keeps_think_tags_and_loses_end_tokens():
    codec = PromptCodec(tiny.make_tokenizer(), [tiny.END_OF_TEXT])
    ids = codec.tokenizer("<think>a .\n</think>\nb<|im_end|><|endoftext|>")["input_ids"]
    assert codec.decode(ids) == "<think>a .\n</think>\nb"


def test_pitfall_14_an_overlong_prompt_is_left_out_and_counted(train, capsys):
    rows = [{"question": "a" * size, "answer": "1"} for size in (5, 100, 6)]
    run = train(dataset=rows, prompts_per_step=4)
    assert "left out 1 row (row 2): the prompt has over 64 tokens" in capsys.readouterr().err
    tokenizer = tiny.make_tokenizer()
    assert {tokenizer.decode(row["prompt_ids"]) for row in runs.rollouts(run)} == {
        READY.replace("hi", "a" * size) for size in (5, 6)
    }
    with pytest.raises(aapo.AapoError, match=r"no usable problem.*max_prompt_length"):
        train("other", dataset=rows[1:2])


def test_a_question_that_mentions_a_marker_is_still_templated():
    _, codec = encode("hi")
    assert codec.render("what is [INST]?") == READY.replace("hi", "what is [INST]?")


def test_prompts_templated_for_another_model_are_pointed_out(train, capsys):
    train(dataset=[{"prompt": "[INST] hi [/INST]"}])
    assert "this model does not know their [INST]" in capsys.readouterr().err
