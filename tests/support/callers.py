"""Random models that call tools often, since each whole call is one of their tokens."""

import json
import re
from itertools import groupby
from pathlib import Path

import torch
from tokenizers import AddedToken, Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast
from transformers.utils import get_json_schema

from aapo.prompts.codec import PromptCodec, PromptOptions
from aapo.tools.call_format import ToolCallFormat
from support import tiny

TOOLS = str(Path(__file__).with_name("tools.py"))


def call(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


READABLE = [
    call("add", a=1, b=2),
    call("add", a=30, b=4),
    call("shout", text="hi"),
    call("add", a=1, b="x"),
    call("fly"),
]
MALFORMED = '<tool_call>{"name": add}</tool_call>'


def byte_tokenizer(template=tiny.CHATML, special=(), words=(), end="<|im_end|>"):
    special = list(dict.fromkeys([*tiny.SPECIAL, *special, end]))
    symbols = [*special, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    backend.add_special_tokens(special)
    backend.add_tokens([AddedToken(word, normalized=False) for word in words])
    named = {"bos_token": "<s>", "eos_token": end, "pad_token": "<|endoftext|>"}
    return PreTrainedTokenizerFast(tokenizer_object=backend, chat_template=template, **named)


def trl_template(name):
    import trl

    return (Path(trl.__file__).parent / f"chat_templates/{name}.jinja").read_text()


def control_tokens(template):
    return sorted(set(re.findall(r"<\|[\w/]+\|?>|<\w+\|>|<｜[\w▁]+｜>|</?tool_(?:call|response)>", template)))


def dialect(template, end, functions, with_response_template=False):
    """For one of TRL's templates."""
    import trl.chat_template_utils

    template = trl_template(template)
    tokenizer = byte_tokenizer(template, control_tokens(template), end=end)
    if with_response_template:
        trl.chat_template_utils.add_response_schema(tokenizer)
    ends = [tokenizer.eos_token_id]
    return ToolCallFormat(
        PromptCodec(tokenizer, ends, PromptOptions()), ends, list(map(get_json_schema, functions)), "unknown"
    )


def make_caller(folder, kind="llama", template=tiny.CHATML, calls=(*READABLE, MALFORMED), end="<|im_end|>", **shape):
    """Every embedding has one large part, through which the head favours calls, digits and the end of a turn."""
    tokenizer = byte_tokenizer(template, words=calls, end=end)
    tiny.make_model(folder, kind, tokenizer=tokenizer, **{"tie_word_embeddings": False, **shape})
    model = tiny.load_plainly(folder)
    favour = torch.full([len(tokenizer)], -2.0)
    favour[tokenizer.convert_tokens_to_ids([*calls, *"137"])], favour[tokenizer.eos_token_id] = 0, 0.25
    with torch.no_grad():
        model.get_input_embeddings().weight[:, 0] = 3 * model.config.hidden_size**0.5
        head = model.get_output_embeddings().weight
        head[:, 0] = favour * (32 / model.config.hidden_size) ** 0.5
    model.save_pretrained(folder)
    return folder


def turns(row):
    """The runs of a rollout's tokens, each with its mask's value."""
    pairs = zip(row["completion_ids"], row["completion_mask"], strict=True)
    return [(kept, [token for token, _ in run]) for kept, run in groupby(pairs, key=lambda pair: pair[1])]
