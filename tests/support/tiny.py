"""Small random models, with a tokenizer that has one token for each character."""

import string

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

SPECIAL = ["<|endoftext|>", "<|im_start|>", "<|im_end|>", "<s>", "<think>", "</think>"]
END_OF_TEXT, IM_END, START = 0, 2, 3
CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
SHAPE = {
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 2048,
    "initializer_range": 0.2,
}
# These model types take the fast path, and those in PLAIN take the plain path. Each has its changes to SHAPE.
FAST = {
    "llama": {"tie_word_embeddings": True},
    "qwen2": {},
    "qwen3": {"head_dim": 16},
    "mistral": {"sliding_window": 5, "head_dim": 16},
    "gemma2": {
        "head_dim": 8,
        "sliding_window": 6,
        "attn_logit_softcapping": 1.0,
        "final_logit_softcapping": 2.0,
    },
    "granite": {"logits_scaling": 3.0, "attention_multiplier": 0.3},
    "hyperclovax": {"logits_scaling": 3.0, "head_dim": 8},  # It multiplies where Granite divides.
    "phi": {},  # Its output layer has a bias.
    "gpt2": {},  # It has learned positions, and dropout.
}
PLAIN = {"bloom": {}, "mamba": {}}


def make_tokenizer(template=CHATML, adds_start=False):
    """Return a tokenizer of digits, lower-case letters and a few signs. With `adds_start`, it puts <s> first."""
    symbols = [*SPECIAL, *string.digits, *string.ascii_lowercase, *"ĠĊ+?.\\{}"]
    backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    backend.add_special_tokens(SPECIAL)
    if adds_start:
        backend.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", START)])
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        bos_token="<s>",
        eos_token="<|im_end|>",
        pad_token="<|im_end|>",
        chat_template=template,
    )


def make_model(folder, kind="llama", seed=0, tokenizer=None, **shape):
    """Save a small random model of this model type with its tokenizer, and return the folder."""
    tokenizer = tokenizer or make_tokenizer()
    ids = {"vocab_size": len(tokenizer), "bos_token_id": START, "eos_token_id": IM_END, "pad_token_id": None}
    config = AutoConfig.for_model(kind, **(SHAPE | ids | (FAST | PLAIN).get(kind, {}) | shape))
    torch.manual_seed(seed)
    model = AutoModelForCausalLM.from_config(config)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            if name.endswith("bias"):
                weight.normal_(std=0.1)
    model.generation_config.eos_token_id = [IM_END, END_OF_TEXT]
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def load_plainly(folder):
    """Load a model with transformers alone, in float32 and with eager attention."""
    return AutoModelForCausalLM.from_pretrained(folder, attn_implementation="eager", dtype=torch.float32).eval()
