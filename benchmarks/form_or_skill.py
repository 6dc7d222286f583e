"""How much of the quickstart's gain is form? Start each model's reply with "43 + 32 =" for it, and see."""

import re
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from aapo.config.recipes import read_recipe
from aapo.data.synthetic import arithmetic
from aapo.models.loading.locate import locate_model

recipe, problems = read_recipe("quickstart"), arithmetic.problems("arithmetic-test")
for name in [recipe["model"], *sys.argv[1:]]:
    folder = locate_model(name)
    tokenizer = AutoTokenizer.from_pretrained(folder, padding_side="left")
    prompts = []
    for problem in problems:
        chat = [
            {"role": "system", "content": recipe["system_prompt"]},
            {"role": "user", "content": problem["question"]},
        ]
        opening = problem["question"].removeprefix("What is ").replace("?", " =")
        prompts.append(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True) + opening)
    batch = tokenizer(prompts, return_tensors="pt", padding=True, add_special_tokens=False)
    output = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).generate(
        **batch, do_sample=False, max_new_tokens=4
    )
    texts = tokenizer.batch_decode(output[:, batch["input_ids"].shape[1] :])
    right = sum(
        re.findall(r"\d+", text)[:1] == [problem["answer"]] for text, problem in zip(texts, problems, strict=True)
    )
    print(f"{name}: {right} of {len(problems)} right when the form is given")
