"""Measure how much of the quickstart's gain comes from the reply's form, by prefilling each reply with "43 + 32 =".

The starting model is always tested. Name trained models' folders as arguments to test them too.
"""

import re
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from aapo.config.recipes import read_recipe
from aapo.data.synthetic import arithmetic
from aapo.models.loading.locate import locate_model

recipe = read_recipe("quickstart")
problems = arithmetic.problems("arithmetic-test")
for name in [recipe["model"], *sys.argv[1:]]:
    folder = locate_model(name)
    tokenizer = AutoTokenizer.from_pretrained(folder, padding_side="left")
    prompts = []
    for problem in problems:
        chat = [
            {"role": "system", "content": recipe["system_prompt"]},
            {"role": "user", "content": problem["question"]},
        ]
        prefill = problem["question"].removeprefix("What is ").replace("?", " =")
        prompts.append(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True) + prefill)
    batch = tokenizer(prompts, return_tensors="pt", padding=True, add_special_tokens=False)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    output = model.generate(**batch, do_sample=False, max_new_tokens=4)
    texts = tokenizer.batch_decode(output[:, batch["input_ids"].shape[1] :])
    right = 0
    for text, problem in zip(texts, problems, strict=True):
        first_number = re.search(r"\d+", text)
        if first_number and first_number[0] == problem["answer"]:
            right += 1
    print(f"{name}: {right} of {len(problems)} right when the form is given")
