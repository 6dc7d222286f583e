"""One chat template's way with tools: reading a turn for its calls, and writing replies as tokens.

Only a reply is ever tokenised. It is cut from a made-up exchange, so it does not matter what the template would do
to earlier turns.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace

from aapo.data.messages import Messages, Schema
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.tools.calls import Call, Turn
from aapo.tools.harmony import HarmonyReader
from aapo.tools.notations import NOTATIONS
from aapo.tools.parsing import NotationReader, ResponseTemplateReader, TurnReader

_QUESTION, _ARGUMENT, _REPLY, _BREAK = "qzquestion", "qzargument", "qzreply", "qzbreak"
_HALF_A_TAG = re.compile(r"[<\[][^<>\[\]]*\Z")


class ToolCallFormat:
    def __init__(self, codec: PromptCodec, end_ids: Collection[int], tools: Sequence[Schema], model_type: str) -> None:
        self.codec, self.tokenizer, self.tools = codec.with_tools(tools), codec.tokenizer, list(tools)
        self.ends = {self.tokenizer.decode([token]): token for token in end_ids}
        controls = [text for text in self.tokenizer.get_added_vocab() if text.strip()]
        self._control = re.compile("|".join(map(re.escape, controls)) or "(?!)")
        self._readers = self._choose_readers(model_type) if tools else [TurnReader(self.codec, tools)]

    def read(self, turn: Sequence[int], before: Sequence[int], is_whole: bool = True) -> Turn:
        """`before` is the prompt or the reply that led to it, which may have opened its reasoning."""
        opening = self.tokenizer.decode(list(before), clean_up_tokenization_spaces=False)
        for reader in self._readers:
            said = reader.read(turn, opening, is_whole)
            if said.calls:
                break
        return said

    def write(self, replies: Messages, last_token: int) -> list[int]:
        """From the end of a turn to the start of the next. One that ended at a stop string gets its end token here."""
        end, text = self._after_the_turn([{**one, "content": self._defused(one["content"])} for one in replies])
        ids = [] if last_token in self.ends.values() else [self.ends[end]]
        for piece in text.split(_BREAK):
            # Behind the end token, as in a whole conversation: some tokenizers put a space before a text's start.
            encoded = self.tokenizer(end + piece, add_special_tokens=False, verbose=False)["input_ids"]
            ids += encoded[encoded.index(self.ends[end]) + 1 :]
        return ids

    def may_fit(self, replies: Messages, room: int) -> bool:
        """Tokenising megabytes would hold up all other rollouts."""
        characters = sum(len(one["content"]) for one in replies)
        return characters < room or characters < room * self._longest_token

    @cached_property
    def _longest_token(self) -> int:
        return max(map(len, self.tokenizer.get_vocab()))

    def _defused(self, text: str) -> str:
        """With a break inside each control token, so that it is tokenised as the text that it is."""
        text = re.sub("[\ud800-\udfff]", "\ufffd", text).replace(_BREAK, f"{_BREAK[0]}{_BREAK}{_BREAK[1:]}")
        pieces, start = [], 0
        while match := self._control.search(text, start):
            pieces += [text[start : match.start()], match[0][0] + _BREAK if match[0][1:] else "\ufffd"]
            start = match.start() + 1
        return "".join([*pieces, text[start:]])

    def _exchange(self, replies: Messages) -> str:
        """A question, a call for each reply, the replies, and the start of the next turn."""
        assert self.codec.template is not None
        names = [re.sub(r"[^\w.-]", "", one["name"])[:100] or "unknown" for one in replies]
        calls: Messages = [{"type": "function", "function": {"name": name, "arguments": {}}} for name in names]
        calls[-1]["function"]["arguments"] = {"value": _ARGUMENT}
        answers = [{**one, "name": name} for one, name in zip(replies, names, strict=True)]
        opening: Messages = [
            {"role": "user", "content": _QUESTION},
            {"role": "assistant", "content": "", "tool_calls": calls},
        ]
        with suppress(AapoError):
            return self.codec.template.render(opening + answers, quiet=True)
        for number, (call, answer) in enumerate(zip(calls, answers, strict=True)):  # Mistral's insist on such ids
            call["id"] = answer["tool_call_id"] = f"call{number:05d}"
        with suppress(AapoError):
            return self.codec.template.render(opening + answers, quiet=True)
        del calls[:-1]  # Llama's take one call a turn
        return self.codec.template.render(opening + answers, quiet=True)

    def _after_the_turn(self, replies: Messages) -> tuple[str, str]:
        """The token that ends a turn with calls, and all that follows it."""
        rest = self._exchange(replies).partition(_ARGUMENT)[2]
        end = min(self.ends, key=lambda one: (rest + one).index(one))
        return end, rest.partition(end)[2]

    def _choose_readers(self, model_type: str) -> list[TurnReader]:
        """Those that read back a call which the template itself has written.

        Ours comes before the tokenizer's response template, which drops what it cannot match without a word.
        """
        assert self.codec.template is not None
        name = self.tools[0]["function"]["name"]
        replies = [{"role": "tool", "name": name, "content": _REPLY}]
        end, rest = self._after_the_turn(replies)
        if _REPLY not in rest:
            raise AapoError(
                "The chat template lists tools, but does not write a call, an end token and then the tool's reply. "
                "Set chat_template to one that does, or add the token that ends a call to the model's eos_token_id."
            )
        prompt = self.codec.template.render([{"role": "user", "content": _QUESTION}], quiet=True)
        head, _, tail = self._exchange(replies).rpartition(_QUESTION)[2].partition(_ARGUMENT)
        header = prompt.rpartition(_QUESTION)[2]
        shared = next(size for size in range(len(header), -1, -1) if head.startswith(header[:size]))
        # A <think> that the prompt opens and the call's <tool_call> begin alike, but share no tag.
        shared = len(_HALF_A_TAG.sub("", header[:shared]))
        written = f"{head[shared:]}{_ARGUMENT}{tail.partition(end)[0]}{end}"
        ids = self.tokenizer(written, add_special_tokens=False)["input_ids"]
        before = prompt[: len(prompt) - len(header) + shared]

        def reads_it(reader: TurnReader) -> bool:
            return reader.read(ids, before, is_whole=True).calls == [Call(name, {"value": _ARGUMENT})]

        ours = [NotationReader(self.codec, self.tools, notation) for notation in NOTATIONS]
        readers = list(filter(reads_it, [*ours, HarmonyReader(self.codec, self.tools)]))[:1]
        if own := getattr(self.tokenizer, "response_template", None):
            readers += filter(reads_it, [ResponseTemplateReader(self.codec, self.tools, own)])
        if readers := readers or list(filter(reads_it, self._served_readers(model_type))):
            return readers
        raise AapoError(
            f"Calls in this model's notation cannot be read: {written!r:.200}. Give its tokenizer a response_template "
            "(trl.chat_template_utils.add_response_schema has many), and pass that as processing_class."
        )

    def _served_readers(self, model_type: str) -> Iterator[TurnReader]:
        """transformers' server knows the response templates of a few more models."""
        with suppress(ImportError, AttributeError, TypeError):
            from transformers.cli.serving.utils import get_response_template

            if known := get_response_template(None, SimpleNamespace(config=SimpleNamespace(model_type=model_type))):
                yield ResponseTemplateReader(self.codec, self.tools, known)
