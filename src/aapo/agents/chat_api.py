"""OpenAI's chat completions API: reading a request's JSON, and writing the response's."""

import json
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from aapo.data.messages import Messages, ToolSchema, content_text
from aapo.data.rows import UnusableRowError
from aapo.data.schema.tool_history import map_call_arguments, normalise_messages

JsonObject = dict[str, Any]

MODEL_NAME = "policy"  # The server lists this name, and answers to any.
_MAX_CHOICES = 128
_BOOKKEEPING_FIELDS = {"user", "metadata", "store", "service_tier", "safety_identifier", "prompt_cache_key"}


class RequestError(Exception):
    """A request that cannot be served. The agent's client raises `openai.BadRequestError` with this message."""

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code


class _OpenModel(BaseModel):
    """A pydantic model that keeps unknown fields instead of dropping them."""

    model_config = ConfigDict(extra="allow")


class _Parameters(_OpenModel):
    properties: dict[str, JsonObject | bool] = {}


class _Function(_OpenModel):
    name: str = Field(min_length=1)
    description: str | None = None
    parameters: _Parameters | None = None


class _ToolOrCall(_OpenModel):
    function: _Function


class _Message(_OpenModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    tool_calls: list[_ToolOrCall] | None = None


class _Body(_OpenModel):
    """The fields of a request that are read."""

    messages: list[_Message] = Field(min_length=1)
    model: str = MODEL_NAME
    tools: list[_ToolOrCall] = []
    tool_choice: Any = "auto"
    response_format: JsonObject = {"type": "text"}
    stop: Annotated[list[str], BeforeValidator(lambda stop: [stop] if isinstance(stop, str) else stop)] = []
    max_tokens: int | None = Field(None, ge=1)
    max_completion_tokens: int | None = Field(None, ge=1)
    n: int = Field(1, ge=1, le=_MAX_CHOICES)
    stream: bool = False
    stream_options: JsonObject = {}


@dataclass(frozen=True)
class ChatRequest:
    """A request for a chat completion."""

    messages: Messages  # Each content is text, and each tool call's arguments are an object, as templates expect.
    tools: list[ToolSchema]
    reads_calls: bool  # With tool_choice="none", a call stays in the answer's text.
    stop: list[str]
    max_tokens: int | None
    num_choices: int
    model: str
    is_streamed: bool
    streams_usage: bool
    ignored_fields: list[str]


@dataclass(frozen=True)
class Choice:
    """One answer to a request."""

    message: JsonObject
    finish_reason: Literal["stop", "length", "tool_calls"]
    prompt_tokens: int
    completion_tokens: int


def read_request(data: bytes) -> ChatRequest:
    """Return the request in an HTTP body, or raise `RequestError`."""
    try:
        fields = {name: value for name, value in json.loads(data).items() if value is not None}
        body = _Body.model_validate(fields)
        messages = normalise_messages([_with_plain_content(message) for message in fields["messages"]], False)
    except ValidationError as error:
        fault = error.errors()[0]
        raise RequestError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}.") from None
    except UnusableRowError as error:
        raise RequestError(f"The model reads only text, and {error}.") from None
    except (ValueError, AttributeError):
        raise RequestError("The body must be a JSON object.") from None
    # Forcing the form of an answer would sample from another distribution than the one that is trained.
    if body.tool_choice not in ("auto", "none"):
        raise RequestError("A tool call cannot be forced in training. Set tool_choice to auto, and ask in the prompt.")
    if body.response_format.get("type") != "text":
        raise RequestError("A format cannot be forced in training. Remove response_format, and ask in the prompt.")
    return ChatRequest(
        messages=messages,
        tools=fields.get("tools", []),
        reads_calls=body.tool_choice == "auto",
        stop=[string for string in body.stop if string],
        max_tokens=body.max_completion_tokens or body.max_tokens,
        num_choices=body.n,
        model=body.model,
        is_streamed=body.stream,
        streams_usage=bool(body.stream_options.get("include_usage")),
        ignored_fields=sorted((body.model_extra or {}).keys() - _BOOKKEEPING_FIELDS),
    )


def _with_plain_content(message: JsonObject) -> JsonObject:
    """Return the message as chat templates expect it: with text as its content, and no empty list of calls.

    The role "developer" becomes "system".
    """
    role = "system" if message["role"] == "developer" else message["role"]
    calls = message.get("tool_calls") or None
    return {**message, "role": role, "content": content_text(message.get("content")), "tool_calls": calls}


def completion_json(request: ChatRequest, choices: Sequence[Choice]) -> JsonObject:
    """Return the response to a request that is not streamed."""
    listed = [
        {"index": index, "message": _message_json(choice), "finish_reason": choice.finish_reason, "logprobs": None}
        for index, choice in enumerate(choices)
    ]
    return {**_header(request, "chat.completion"), "choices": listed, "usage": _usage_json(choices)}


def chunks_json(request: ChatRequest, choices: Sequence[Choice]) -> Iterator[JsonObject]:
    """Yield the chunks of a streamed response: for each choice, its whole message and then its finish reason."""
    header = _header(request, "chat.completion.chunk")
    for index, choice in enumerate(choices):
        delta = _message_json(choice)
        if "tool_calls" in delta:
            delta["tool_calls"] = [{"index": place, **call} for place, call in enumerate(delta["tool_calls"])]
        yield {**header, "choices": [{"index": index, "delta": delta, "finish_reason": None}]}
        yield {**header, "choices": [{"index": index, "delta": {}, "finish_reason": choice.finish_reason}]}
    if request.streams_usage:
        yield {**header, "choices": [], "usage": _usage_json(choices)}


def models_json() -> JsonObject:
    """Return the response to GET /v1/models, which lists the policy as the only model."""
    return {"object": "list", "data": [{"id": MODEL_NAME, "object": "model", "created": 0, "owned_by": "aapo"}]}


def error_json(message: str, code: str | None = None) -> JsonObject:
    """Return the body of an error response, in OpenAI's format."""
    return {"error": {"message": message, "type": "invalid_request_error", "param": None, "code": code}}


def _header(request: ChatRequest, kind: str) -> JsonObject:
    """Return the fields that every response or chunk has: a new id, its `kind`, the time and the model's name."""
    return {"id": f"chatcmpl-{uuid.uuid4().hex}", "object": kind, "created": int(time.time()), "model": request.model}


def _message_json(choice: Choice) -> JsonObject:
    """Return the choice's message in OpenAI's format.

    There, a tool call's arguments are JSON text, and a message that has only tool calls has None as its content.
    """
    (message,) = map_call_arguments([choice.message], lambda arguments: json.dumps(arguments, ensure_ascii=False))
    has_only_calls = "tool_calls" in message and not message["content"]
    return {**message, "content": None if has_only_calls else message["content"]}


def _usage_json(choices: Sequence[Choice]) -> JsonObject:
    """Return a response's token counts, with the prompt counted once and the completions of all choices summed."""
    prompt, completion = choices[0].prompt_tokens, sum(choice.completion_tokens for choice in choices)
    return {"prompt_tokens": prompt, "completion_tokens": completion, "total_tokens": prompt + completion}
