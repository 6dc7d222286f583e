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
    """Return the text of a call in the Hermes notation."""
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
    """Return a tokenizer with one token for each byte, and one for each of `special` and `words`."""
    special = list(dict.fromkeys([*tiny.SPECIAL, *special, end]))
    symbols = [*special, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    backend.add_special_tokens(special)
    backend.add_tokens([AddedToken(word, normalized=False) for word in words])
    named = {"bos_token": "<s>", "eos_token": end, "pad_token": "<|endoftext|>"}
    return PreTrainedTokenizerFast(tokenizer_object=backend, chat_template=template, **named)


def trl_template(name):
    """Return the text of a chat template that ships with TRL."""
    import trl

    return (Path(trl.__file__).parent / f"chat_templates/{name}.jinja").read_text()


def control_tokens(template):
    """Return the tags in a chat template that its real tokenizer would have as single tokens."""
    return sorted(set(re.findall(r"<\|[\w/]+\|?>|<\w+\|>|<｜[\w▁]+｜>|</?tool_(?:call|response)>", template)))


def call_format(template, end, functions, with_response_template=False):
    """Return the `ToolCallFormat` of one of TRL's chat templates, with these functions as its tools."""
    import trl.chat_template_utils

    template = trl_template(template)
    tokenizer = byte_tokenizer(template, control_tokens(template), end=end)
    if with_response_template:
        trl.chat_template_utils.add_response_schema(tokenizer)
    end_ids = [tokenizer.eos_token_id]
    schemas = [get_json_schema(function) for function in functions]
    return ToolCallFormat(PromptCodec(tokenizer, end_ids, PromptOptions()), end_ids, schemas, model_type="unknown")


def make_caller(folder, kind="llama", template=tiny.CHATML, calls=(*READABLE, MALFORMED), end="<|im_end|>", **shape):
    """Save a random model that mostly samples these calls, a few digits and the end token, and return its folder.

    Every embedding gets one large component, through which the output layer favours those tokens.
    """
    tokenizer = byte_tokenizer(template, words=calls, end=end)
    tiny.make_model(folder, kind, tokenizer=tokenizer, **{"tie_word_embeddings": False, **shape})
    model = tiny.load_plainly(folder)
    favour = torch.full([len(tokenizer)], -2.0)
    favour[tokenizer.convert_tokens_to_ids([*calls, *"137"])] = 0
    favour[tokenizer.eos_token_id] = 0.25
    with torch.no_grad():
        model.get_input_embeddings().weight[:, 0] = 3 * model.config.hidden_size**0.5
        head = model.get_output_embeddings().weight
        head[:, 0] = favour * (32 / model.config.hidden_size) ** 0.5
    model.save_pretrained(folder)
    return folder


def turns(row):
    """Split a logged rollout into (mask, token ids) pairs: 1 for each of the model's turns, and 0 for each reply."""
    pairs = zip(row["completion_ids"], row["completion_mask"], strict=True)
    return [(kept, [token for token, _ in run]) for kept, run in groupby(pairs, key=lambda pair: pair[1])]
