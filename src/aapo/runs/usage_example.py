"""The code on a model card, which prompts the model with transformers alone, as its run did."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aapo.data.messages import NO_TEMPLATE
from aapo.data.mixtures import first_prompt_template
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.source import ModelSource
from aapo.prompts.chat_template import load_model_template
from aapo.runs.folder import RunFolder
from aapo.runs.text_prompts import had_text_prompts


def usage_example(folder: Path, source: ModelSource, run: RunFolder, recipe: Mapping[str, Any]) -> str:
    """Return the source of a script that loads the model in `folder` and prints one completion.

    Text from the recipe, such as the system prompt, is escaped as string literals.
    """
    stop = f", stop_strings={recipe['stop']!r}, tokenizer=tokenizer" if recipe.get("stop") else ""
    lines = [
        *_load(folder),
        "",
        *_make_inputs(source, run, recipe),
        f"output = model.generate(**inputs, max_new_tokens={recipe['max_completion_length']}{stop})",
        'print(tokenizer.decode(output[0, inputs["input_ids"].shape[1] :], skip_special_tokens=True))',
    ]
    return "\n".join(lines)


def _load(folder: Path) -> list[str]:
    """Return the lines that load the model and its tokenizer. An adapter usually has no tokenizer of its own."""
    name = 'name = "path/to/this/model"  # This may also be its id on the hub.'
    if not (folder / ADAPTER_CONFIG).exists():
        return [
            "from transformers import AutoModelForCausalLM, AutoTokenizer\n",
            name,
            "model = AutoModelForCausalLM.from_pretrained(name)",
            "tokenizer = AutoTokenizer.from_pretrained(name)",
        ]
    has_tokenizer = (folder / "tokenizer_config.json").exists()
    tokenizer_name = "name" if has_tokenizer else "model.active_peft_config.base_model_name_or_path"
    lines = [
        "from peft import AutoPeftModelForCausalLM",
        "from transformers import AutoTokenizer\n",
        name,
        "model = AutoPeftModelForCausalLM.from_pretrained(name)",
        f"tokenizer = AutoTokenizer.from_pretrained({tokenizer_name})",
    ]
    template = folder / "chat_template.jinja"
    if template.exists() and not has_tokenizer:
        lines.append(f"tokenizer.chat_template = {template.read_text(encoding='utf-8')!r}")
    return lines


def _make_inputs(source: ModelSource, run: RunFolder, recipe: Mapping[str, Any]) -> list[str]:
    """Return the lines that tokenise a prompt, with the chat template only if the run applied one."""
    question = first_prompt_template(recipe) or "Your prompt"
    is_verbatim = recipe.get("chat_template") == NO_TEMPLATE
    system_prompt = None if is_verbatim else recipe.get("system_prompt")
    has_template = not is_verbatim and (source.given_template or load_model_template(source.tokenizer))
    if not has_template or (recipe.get("trl_prompts") and had_text_prompts(run, source.tokenizer)):
        text = f"{system_prompt}\n\n{question}" if system_prompt else question
        return [f'inputs = tokenizer({text!r}, return_tensors="pt")']
    system = [f'    {{"role": "system", "content": {system_prompt!r}}},'] if system_prompt else []
    kwargs = f", **{recipe['chat_template_kwargs']!r}" if recipe.get("chat_template_kwargs") else ""
    return [
        "messages = [",
        *system,
        f'    {{"role": "user", "content": {question!r}}},',
        "]",
        f'inputs = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt"{kwargs})',
    ]
