"""Loading a model's tokenizer exactly as its files define it, and finding the tokens that end its turn."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path

from transformers import (
    AutoTokenizer,
    BatchEncoding,
    GenerationConfig,
    PreTrainedConfig,
    PreTrainedTokenizerBase,
    TokenizersBackend,
)

from aapo import upstream
from aapo.errors import AapoError

# These tokens close the assistant's turn wherever a template writes them.
_TURN_ENDS = ["<|im_end|>", "<|eot_id|>", "<|eom_id|>", "<end_of_turn>", "<turn|>", "<|return|>", "<|call|>"]
_GENERIC_CLASSES = ["PreTrainedTokenizerFast", "TokenizersBackend"]  # transformers 4 knows only the first.
_TEST_TEXT = " It's 12345.67, isn't it?\n\n  \\frac{x_1}{2}\tcafe\u0301 \uff21 数学 नमस्ते  done "


def load_tokenizer(folder: Path, trust_remote_code: bool, config: PreTrainedConfig) -> PreTrainedTokenizerBase:
    """Load the folder's tokenizer so that it splits text as its tokenizer.json says, unless it has code of its own.

    transformers' classes for each family take only the vocabulary from that file, and split by their own rules. A
    tokenizer without a chat template gets that of the model's processor, if there is one.
    """
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=trust_remote_code, config=config)
    is_from_transformers = type(tokenizer).__module__.startswith("transformers.")
    if is_from_transformers and type(tokenizer) is not TokenizersBackend and (folder / "tokenizer.json").is_file():
        family_tokenizer = tokenizer
        tokenizer = TokenizersBackend.from_pretrained(folder)
        added_tokens = tokenizer.get_added_vocab()
        for role in tokenizer.SPECIAL_TOKENS_ATTRIBUTES:  # Older folders leave these to the class's defaults.
            if getattr(tokenizer, role) is None and getattr(family_tokenizer, role, None) in added_tokens:
                setattr(tokenizer, role, getattr(family_tokenizer, role))
    tokenizer.chat_template = tokenizer.chat_template or _read_processor_template(folder)
    return tokenizer


def _read_processor_template(folder: Path) -> str | None:
    """Return the chat template in the files of a multimodal model's processor, if there is one."""
    for name in ("chat_template.json", "processor_config.json"):
        if (folder / name).is_file() and (template := json.loads((folder / name).read_bytes()).get("chat_template")):
            return template
    return None


def fix_tokenizer_class(folder: Path, tokenizer: PreTrainedTokenizerBase) -> None:
    """Make `AutoTokenizer` load from `folder` a tokenizer that splits text as `tokenizer` does.

    If the two differ on a test text, rewrite the folder's tokenizer_config.json to name `PreTrainedTokenizerFast`.
    Nothing is done unless `tokenizer` is itself of that generic class.
    """

    def round_trip(one: PreTrainedTokenizerBase) -> tuple[list[int], str]:
        ids = one.backend_tokenizer.encode(_TEST_TEXT, add_special_tokens=False).ids
        return ids, one.decode(ids, clean_up_tokenization_spaces=False)

    if type(tokenizer) is not TokenizersBackend:
        return
    with suppress(Exception):  # The wrong class may fail in any way.
        if round_trip(AutoTokenizer.from_pretrained(folder, trust_remote_code=False)) == round_trip(tokenizer):
            return
    path = folder / "tokenizer_config.json"
    config = json.loads(path.read_bytes()) if path.is_file() else {}
    if config.get("tokenizer_class") not in _GENERIC_CLASSES:
        config = {**tokenizer.special_tokens_map, **config, "tokenizer_class": _GENERIC_CLASSES[0]}
        path.write_text(json.dumps(config, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def reject_unembedded_tokens(tokenizer: PreTrainedTokenizerBase, embedding_count: int, name: str) -> None:
    """Make the tokenizer raise an error whenever it encodes a token that the model called `name` has no embedding for.

    A tokenizer may know more tokens than the model does, which is harmless until a text holds one.
    """
    upstream.check_each_encoding(tokenizer, partial(_check_ids, tokenizer, embedding_count, name))


def _check_ids(tokenizer: PreTrainedTokenizerBase, embedding_count: int, name: str, encoded: BatchEncoding) -> None:
    """Raise `AapoError` if the encoded text holds a token for which the model called `name` has no embedding."""
    input_ids = encoded["input_ids"]
    is_batch = len(input_ids) > 0 and not isinstance(input_ids[0], int)
    sequences = input_ids if is_batch else [input_ids]
    for ids in sequences:
        if len(ids) and (largest := int(max(ids))) >= embedding_count:
            raise AapoError(
                f"The text {tokenizer.decode(ids)[:200]!r} holds the token {tokenizer.decode([largest])!r}, whose id "
                f"{largest} is beyond the {embedding_count} embeddings of {name}. Take it out of the prompts or the "
                "template, or resize the model's embeddings to its tokenizer's vocabulary."
            )


def find_end_ids(
    tokenizer: PreTrainedTokenizerBase,
    config: PreTrainedConfig,
    generation_config: GenerationConfig | None,
    given_template: str | None,
) -> tuple[int, ...]:
    """Return the sorted ids of all tokens that end a completion.

    These are the EOS of the tokenizer and of each config, and the chat template's end of turn. `given_template` is the
    text of a chat template that the user gave in place of the tokenizer's.
    """
    end_ids: set[int] = set()
    for holder in (tokenizer, config.get_text_config(), config, generation_config):
        ids = getattr(holder, "eos_token_id", None)
        end_ids.update([ids] if isinstance(ids, int) else ids or [])
    # A base model may name only its end of text, though its template ends a turn with another token.
    added_tokens = tokenizer.get_added_vocab()
    templates = f"{tokenizer.chat_template}{given_template}"
    end_ids.update(added_tokens[token] for token in _TURN_ENDS if token in added_tokens and token in templates)
    return tuple(sorted(end_ids | _end_of_turn_ids(tokenizer, given_template)))


def _end_of_turn_ids(tokenizer: PreTrainedTokenizerBase, template: str | None) -> set[int]:
    """Return a set with the id of the special token that the chat template writes after the assistant's last message.

    The set is empty if there is no such token, or the template fails. If `template` is None, the tokenizer's is used.
    """
    messages = [{"role": "user", "content": "question"}, {"role": "assistant", "content": "last words"}]
    try:
        text = tokenizer.apply_chat_template(messages, chat_template=template, tokenize=False)
    except Exception:  # A template is a program, and may raise anything.
        return set()
    _, answer, after_answer = text.rpartition("last words")
    ids = tokenizer(after_answer.strip(), add_special_tokens=False)["input_ids"][:1] if answer else []
    return {token for token in ids if getattr(tokenizer.added_tokens_decoder.get(token), "special", False)}
