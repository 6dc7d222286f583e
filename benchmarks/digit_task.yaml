# The recipe for the rows of digit_task.py.
model: HuggingFaceTB/SmolLM2-135M-Instruct
dtype: bfloat16
prompts_per_step: 8
num_generations: 8
max_prompt_length: 160
max_completion_length: 64
temperature: 0.8
num_generations_eval: 8
eval_temperature: 0.8
save_steps: 0
