"""`aapo chat`: finding a model's run, reading lines, and printing the replies.

`transformers chat` does not serve here. It is a client of a server, and runs no tools.
"""

import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from importlib import import_module
from typing import Any

from aapo.chatting.conversation import Conversation
from aapo.config.builders import find_model_source, load_toolbox, sampler_config
from aapo.config.chatting import FROM_THE_RUN, ChatSettings
from aapo.data.mixtures import first_prompt_template
from aapo.data.schema.prompt_template import FilledTemplate, fill_template
from aapo.devices.selection import without_cudnn_attention
from aapo.errors import AapoError
from aapo.runs.folder import RunFolder, list_checkpoints
from aapo.runs.text_prompts import had_text_prompts
from aapo.sampling.factory import open_sampler
from aapo.tools.mcp_servers import closing_mcp_servers
from aapo.tools.toolbox import Toolbox
from aapo.user_code.functions import UserFiles
from aapo.utils.console import escape_control_characters, notice
from aapo.utils.failures import explain_machine_failures
from aapo.utils.paths import user_path

_CLEAR = "/clear"


@closing_mcp_servers()
def run_chat(flags: Mapping[str, Any]) -> None:
    """Answer each line of stdin until it ends. The flags override the settings of the run that the model is from."""
    model, run = _find_model_and_run(flags["model"])
    recipe = run.recipe() if run else {}
    of_run = {name: value for name, value in recipe.items() if name in FROM_THE_RUN}
    of_run["prompt_template"] = first_prompt_template(recipe)
    settings = ChatSettings.from_dict({**of_run, **flags, "model": model})
    if run:
        notice(f"The model is {model}, with the settings of its run.")
    with explain_machine_failures(), without_cudnn_attention():
        toolbox, source = _load_tools(settings), find_model_source(settings)
        has_text_prompts = False
        if run and settings.trl_prompts and "chat_template" not in flags:
            has_text_prompts = had_text_prompts(run, source.tokenizer)
        conversation = Conversation(settings, source, toolbox, has_text_prompts)
        make_prompt = _prompt_maker(settings)
        longest = source.context_length or sys.maxsize
        with closing(open_sampler(source, sampler_config(settings), longest)) as sampler:
            if conversation.continues_text:
                notice("No chat template applies, so the model continues each line by itself.")
            for line in _read_lines():
                if line.strip() == _CLEAR:
                    conversation.clear()
                    continue
                try:
                    messages = conversation.reply(make_prompt(line), sampler)
                except AapoError as error:
                    if not sys.stdin.isatty():
                        raise
                    notice(str(error))  # A person can try another line, without loading the model again.
                    continue
                print(escape_control_characters("\n".join(map(_format_message, messages))), flush=True)


def _find_model_and_run(name: str) -> tuple[str, RunFolder | None]:
    """Return the model to load, and the run that it belongs to, or None if it is not part of a run.

    A run's folder gives its exported model, or else its newest checkpoint. Raise if it has neither.
    """
    path = user_path(name)
    if (run := RunFolder(path)).exists():
        checkpoints = reversed(list_checkpoints(run.checkpoints).values())
        model = next((folder for folder in (run.final, run.adapter, *checkpoints) if folder.exists()), None)
        if model is None:
            raise AapoError(f"{name} has no checkpoint yet. It saves one every save_steps steps.")
        return str(model), run
    path = path.resolve()
    if path.name in ("final", "adapter") and RunFolder(path.parent).exists():
        return name, RunFolder(path.parent)
    if path.parent.name == "checkpoints" and RunFolder(path.parent.parent).exists():
        return name, RunFolder(path.parent.parent)
    return name, None


def _load_tools(settings: ChatSettings) -> Toolbox | None:
    """Return the tools and environments, or None if there are none. An error also says how to chat without them."""
    try:
        return load_toolbox(settings, UserFiles())
    except AapoError as error:
        flags = [f"--{name.replace('_', '-')}" for name in ("tools", "environment_factory") if getattr(settings, name)]
        raise AapoError(f"{error} To chat without tools, set {' and '.join(flags)} to ''.") from error


def _prompt_maker(settings: ChatSettings) -> Callable[[str], str]:
    """Return a function that turns a typed line into a prompt. If there is a `prompt_template`, print how it is used.

    The line fills the template's one placeholder that `columns` does not give. If there is no template, or no single
    placeholder completes it, the function returns the line unchanged.
    """
    template = settings.prompt_template
    if not template:
        return str

    def fill(name: str, line: str) -> FilledTemplate:
        return fill_template(template, {**settings.columns, name: line}, {})

    for name in re.findall(r"\{([^\W\d][\w .-]*)\}", template):
        with suppress(AapoError):
            if name not in settings.columns and (name,) in fill(name, "text").columns:
                notice(f"Each line goes into {{{name}}} of the prompt_template {template!r}.")
                return partial(lambda name, line: fill(name, line).text, name)
    notice(
        f"Your lines are sent as they are, since no one column completes the prompt_template {template!r}. "
        "To use it, give all its other columns with --columns."
    )
    return str


def _read_lines() -> Iterator[str]:
    """Yield each line of stdin that is not blank. At a terminal, show a prompt and allow editing."""
    if isinstance(sys.stdin, io.TextIOWrapper):
        with suppress(io.UnsupportedOperation):
            sys.stdin.reconfigure(errors="replace")
    is_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    if is_terminal:
        notice(f"Type a line and press Enter. {_CLEAR} starts again, and Ctrl-D ends the chat.")
        with suppress(ImportError):
            import_module("readline")  # Importing it gives `input` a history and the arrow keys.
    with suppress(EOFError):
        while True:
            line = input("> " if is_terminal else "").removesuffix("\r")
            if line.strip():
                yield line
    if is_terminal:
        print()


def _format_message(message: dict[str, Any]) -> str:
    """Return a message as it is printed, with a tag before any reasoning, each tool call and each tool's reply."""
    if message["role"] == "tool":
        return f"[{message['name']} returned] {message['content']}"
    reasoning = message.get("reasoning_content")
    calls = [call["function"] for call in message.get("tool_calls", [])]
    lines = [f"[reasoning] {reasoning}" if reasoning else "", message["content"]]
    lines += [f"[call {call['name']}] {json.dumps(call['arguments'], ensure_ascii=False)}" for call in calls]
    return "\n".join(filter(None, lines))
