"""Parsing calls and encoding replies under real chat templates, compared with TRL."""

from functools import cache
from types import SimpleNamespace

import pytest
from support import callers, runs
from support.tools import add, replies, shout
from transformers import AutoTokenizer, TrainerCallback
from transformers.utils import get_json_schema

from aapo.tools.calls import ToolCall

trl = pytest.importorskip("trl")

# Each family has the token that ends a turn with a call, and whether its calls are parsed without a response template.
FAMILIES = {
    "qwen2_5": ("<|im_end|>", True),
    "qwen3": ("<|im_end|>", True),
    "qwen3_instruct_2507": ("<|im_end|>", True),
    "qwen3_thinking_2507": ("<|im_end|>", True),
    "qwen3_5_think": ("<|im_end|>", True),
    "qwen3_6": ("<|im_end|>", True),
    "qwen3_coder": ("<|im_end|>", True),
    "nemotron_3_nano": ("<|im_end|>", True),
    "llama3_1": ("<|eot_id|>", True),
    "llama3_2": ("<|eot_id|>", True),
    "glm4moe": ("<|observation|>", True),
    "glm4_7": ("<|observation|>", True),
    "gptoss": ("<|call|>", True),
    "gemma4": ("<|tool_response>", False),
    "lfm2_2_5": ("<|im_end|>", False),
}
SCHEMAS = [get_json_schema(add), get_json_schema(shout)]
QUESTION = {"role": "user", "content": "Well?"}


@cache
def call_format_of(family, *, with_response_template):
    return callers.call_format(family, FAMILIES[family][0], [add, shout], with_response_template)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_reply_is_encoded_as_trl_encodes_it(family):
    call_format = call_format_of(family, with_response_template=True)
    tokenizer, messages = call_format.tokenizer, [{"role": "tool", "name": "add", "content": "It is 3,\nor é."}]
    # As TRL's trainer does, for a template that rewrites earlier turns.
    utilities = trl.chat_template_utils
    stable = (
        None
        if utilities.is_chat_template_prefix_preserving(tokenizer)
        else utilities.get_training_chat_template(tokenizer)
    )
    peer = SimpleNamespace(
        _is_vlm=False,
        processing_class=tokenizer,
        _tokenizer=tokenizer,
        chat_template=stable,
        chat_template_kwargs={},
        eos_token_ids=[tokenizer.eos_token_id],
    )
    assert call_format.encode_replies(messages, tokenizer.eos_token_id) == trl.GRPOTrainer._get_tool_suffix_ids(
        peer, messages
    )


@pytest.mark.parametrize(
    ("family", "with_response_template"),
    [(family, True) for family in FAMILIES] + [(family, False) for family, (_, alone) in FAMILIES.items() if alone],
)
@pytest.mark.parametrize(
    "call",
    [
        ToolCall("add", {"a": 12, "b": -3}),
        ToolCall("shout", {"text": "two\nlines"}),
        ToolCall("shout", {"text": "<reasoning>a</reasoning> b"}),
    ],
    ids=["numbers", "text", "tags"],
)
def test_a_call_that_the_template_wrote_is_read_back(call, family, with_response_template):
    call_format = call_format_of(family, with_response_template=with_response_template)
    tokenizer, function = call_format.tokenizer, {"name": call.name, "arguments": call.arguments}
    turn = {"role": "assistant", "content": "", "tool_calls": [{"type": "function", "function": function}]}
    reply = {"role": "tool", "name": call.name, "content": "3"}
    prompt, whole = (
        tokenizer.apply_chat_template(messages, tools=SCHEMAS, add_generation_prompt=True)["input_ids"]
        for messages in ([QUESTION], [QUESTION, turn, reply])
    )
    start = next((at for at, (a, b) in enumerate(zip(prompt, whole, strict=False)) if a != b), len(prompt))
    turn_ids = whole[start : whole.index(tokenizer.eos_token_id, start) + 1]
    assert call_format.parse_turn(turn_ids, prompt[:start]).calls == [call]


@pytest.mark.parametrize(
    ("turn", "count"),
    [
        ("CALL<think>hm</think>text", 1),
        ("<think>x</think>CALL<think>y</think>CALL", 2),
        ("<think>perhaps CALL</think>no", 0),
        ("<think>I write <tool_call> first</think>CALL", 1),
    ],
)
def test_calls_count_anywhere_but_in_reasoning(turn, count):
    call_format = call_format_of("qwen3", with_response_template=False)
    ids = call_format.tokenizer(turn.replace("CALL", callers.call("shout", text="a <think> b")))["input_ids"]
    assert call_format.parse_turn(ids, []).calls == [ToolCall("shout", {"text": "a <think> b"})] * count


@pytest.mark.parametrize("value", ["NaN", "[" * 600 + "]" * 600], ids=["nan", "deep"])
def test_an_argument_that_cannot_be_logged_is_malformed(value):
    call_format = call_format_of("qwen3", with_response_template=False)
    ids = call_format.tokenizer(callers.call("add", a="VALUE").replace('"VALUE"', value))["input_ids"]
    assert "malformed" in call_format.parse_turn(ids, []).calls[0].error


@pytest.mark.parametrize("family", FAMILIES)
def test_control_tokens_in_a_reply_stay_text(family):
    call_format = call_format_of(family, with_response_template=True)
    tokenizer, end = call_format.tokenizer, call_format.tokenizer.eos_token_id
    controls = tokenizer.get_added_vocab()
    text = " ".join(word for word in controls if '"' not in word)
    plain, forged = (
        call_format.encode_replies([{"role": "tool", "name": "add", "content": one}], end) for one in ("3", text)
    )
    assert [one for one in forged if one in controls.values()] == [one for one in plain if one in controls.values()]
    assert text in tokenizer.decode(forged)


@pytest.mark.parametrize("with_response_template", [True, False])
@pytest.mark.parametrize(
    ("text", "are_malformed"),
    [
        ('<tool_call>\n{"name": "add", "arguments": {"a": 1,}}\n</tool_call>', [True]),
        ("<tool_call>\n[1]\n</tool_call>", [True]),
        ('<tool_call>\n{"name": "add", "arguments": 5}\n</tool_call>', [True]),
        ("<tool_call>\n" + "[" * 5000 + "\n</tool_call>", [True]),
        (f"<think>\nI might {callers.READABLE[0]}\n</think>\n\nNo.", []),
        (f"Both.\n{callers.READABLE[0]}\n{callers.READABLE[2]}", [False, False]),
    ],
    ids=["comma", "list", "arguments", "deep", "thought", "two"],
)
def test_what_counts_as_a_call(text, are_malformed, with_response_template):
    call_format = call_format_of("qwen3", with_response_template=with_response_template)
    turn = call_format.tokenizer.encode(f"{text}<|im_end|>")
    prefix = call_format.tokenizer.encode("<|im_start|>assistant\n")
    assert [bool(call.error) for call in call_format.parse_turn(turn, prefix).calls] == are_malformed


def test_trls_own_loop_gives_the_same_tokens_masks_and_gradient(train, caller, tmp_path):
    """Qwen3's template rewrites earlier turns. TRL is fed our model's turns, and does all else itself."""
    from datasets import Dataset

    # TRL moves async replies to the end, and validates no argument.
    calls = tuple(one for one in callers.READABLE if "shout" not in one and '"x"' not in one)
    model = caller(template=callers.trl_template("qwen3"), calls=calls)
    problems = [{"prompt": [QUESTION]}]
    shared = {"tools": [add], "reward_funcs": [replies]}
    sizes = {"num_generations": 12, "max_completion_length": 900, "max_tool_calling_iterations": 2}
    run = train(
        model=model, dataset=problems, algorithm="grpo", prompts_per_step=1, max_prompt_length=1000, **shared, **sizes
    )
    rows, seen = runs.rollouts(run), {}
    assert {row["turns"] for row in rows} == {1, 2, 3}

    class Peer(trl.GRPOTrainer):
        round = 0

        def _generate_single_turn(self, prompt_ids, *_, **__):
            turn_ids = [callers.turns(row)[2 * self.round][1] for row in rows if row["turns"] > self.round]
            assert len(turn_ids) == len(prompt_ids)
            self.round += 1
            return turn_ids, None, None

        def _generate_and_score_completions(self, inputs):
            seen.update(super()._generate_and_score_completions(inputs))
            return dict(seen)

    class Record(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            seen["gradient"] = {name: weight.grad.clone() for name, weight in model.named_parameters()}

    plain = {"bf16": False, "use_cpu": True, "save_strategy": "no", "report_to": "none", "max_grad_norm": 0}
    config = trl.GRPOConfig(
        str(tmp_path / "trl"), per_device_train_batch_size=12, loss_type="grpo", max_steps=1, **sizes, **plain
    )
    tokenizer = AutoTokenizer.from_pretrained(model)
    dataset = Dataset.from_list(problems)
    Peer(model, args=config, processing_class=tokenizer, train_dataset=dataset, callbacks=[Record()], **shared).train()
    for place, row in enumerate(rows):
        kept = seen["completion_mask"][place].bool()
        assert seen["prompt_ids"][place].tolist() == row["prompt_ids"]
        assert seen["completion_ids"][place][kept].tolist() == row["completion_ids"]
        assert seen["tool_mask"][place][kept].tolist() == row["completion_mask"]
    runs.assert_same_gradient(runs.first_gradient(run), seen["gradient"], 1e-3)
