"""A model's tokenizer, exactly as its files define it, and the tokens that end its turn."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from transformers import AutoTokenizer, GenerationConfig, TokenizersBackend

from aapo.errors import AapoError

# Tokens that close the assistant's turn wherever a template writes them.
_TURN_ENDS = ["<|im_end|>", "<|eot_id|>", "<|eom_id|>", "<end_of_turn>", "<turn|>", "<|return|>", "<|call|>"]
_GENERAL_CLASSES = ["PreTrainedTokenizerFast", "TokenizersBackend"]  # transformers 4 knows only the first
_SAMPLE = " It's 12345.67, isn't it?\n\n  \\frac{x_1}{2}\tcafe\u0301 \uff21 数学 नमस्ते  done "


def load_tokenizer(folder: Path, trust_remote_code: bool, config: Any) -> Any:
    """transformers' named classes take only the vocabulary from tokenizer.json, and split text by their own rules."""
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=trust_remote_code, config=config)
    is_named_class = type(tokenizer) is not TokenizersBackend and type(tokenizer).__module__.startswith("transformers.")
    if is_named_class and (folder / "tokenizer.json").is_file():
        named, tokenizer = tokenizer, TokenizersBackend.from_pretrained(folder)
        added = tokenizer.get_added_vocab()
        for role in tokenizer.SPECIAL_TOKENS_ATTRIBUTES:  # older folders leave these to the class
            if getattr(tokenizer, role) is None and getattr(named, role, None) in added:
                setattr(tokenizer, role, getattr(named, role))
    tokenizer.chat_template = tokenizer.chat_template or _processor_template(folder)
    return tokenizer


def _processor_template(folder: Path) -> str | None:
    for name in ("chat_template.json", "processor_config.json"):
        if (folder / name).is_file() and (template := json.loads((folder / name).read_bytes()).get("chat_template")):
            return template
    return None


def correct_tokenizer_class(folder: Path, tokenizer: Any) -> None:
    """Where the class that `folder` names would not read text as `tokenizer` does, name the general one."""

    def reading(one: Any) -> tuple[list[int], str]:
        ids = one.backend_tokenizer.encode(_SAMPLE, add_special_tokens=False).ids
        return ids, one.decode(ids, clean_up_tokenization_spaces=False)

    if type(tokenizer) is not TokenizersBackend:
        return
    with suppress(Exception):  # the wrong class may fail in any way
        if reading(AutoTokenizer.from_pretrained(folder, trust_remote_code=False)) == reading(tokenizer):
            return
    path = folder / "tokenizer_config.json"
    config = json.loads(path.read_bytes()) if path.is_file() else {}
    if config.get("tokenizer_class") not in _GENERAL_CLASSES:
        config = {**tokenizer.special_tokens_map, **config, "tokenizer_class": _GENERAL_CLASSES[0]}
        path.write_text(json.dumps(config, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def refuse_ids_from(rows: int, tokenizer: Any, name: str) -> None:
    """A tokenizer may know more tokens than the model has rows for, which is harmless until a text holds one."""
    tokenizer._encode_plus = partial(_encode_within, tokenizer, rows, name)


def _encode_within(tokenizer: Any, rows: int, name: str, *arguments: Any, **options: Any) -> Any:
    encoded = type(tokenizer)._encode_plus(tokenizer, *arguments, **options)
    batch = encoded["input_ids"]
    for ids in batch if len(batch) and not isinstance(batch[0], int) else [batch]:
        if len(ids) and (largest := int(max(ids))) >= rows:
            raise AapoError(
                f"The text {tokenizer.decode(ids)[:200]!r} holds the token {tokenizer.decode([largest])!r}, whose id "
                f"{largest} is beyond the {rows} embeddings of {name}. Take it out of the prompts or the template, "
                "or resize the model's embeddings to its tokenizer's vocabulary."
            )
    return encoded


def find_end_ids(
    tokenizer: Any, config: Any, generation: GenerationConfig | None, template: str | None
) -> tuple[int, ...]:
    """`template` is one that replaces the tokenizer's own."""
    found: set[int] = set()
    for holder in (tokenizer, config.get_text_config(), config, generation):
        ids = getattr(holder, "eos_token_id", None)
        found.update([ids] if isinstance(ids, int) else ids or [])
    # A base model may name only its end of text, though its template ends a turn with another token.
    added, text = tokenizer.get_added_vocab(), f"{tokenizer.chat_template}{template}"
    found.update(added[token] for token in _TURN_ENDS if token in added and token in text)
    return tuple(sorted(found | _token_after_an_answer(tokenizer, template)))


def _token_after_an_answer(tokenizer: Any, template: str | None) -> set[int]:
    """The special token, if any, with which the template closes a conversation's last answer."""
    messages = [{"role": "user", "content": "question"}, {"role": "assistant", "content": "last words"}]
    try:
        text = tokenizer.apply_chat_template(messages, chat_template=template, tokenize=False)
    except Exception:  # a template is a program, and may raise anything
        return set()
    _, answer, after = text.rpartition("last words")
    ids = tokenizer(after.strip(), add_special_tokens=False)["input_ids"][:1] if answer else []
    return {one for one in ids if getattr(tokenizer.added_tokens_decoder.get(one), "special", False)}
