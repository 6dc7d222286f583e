# The testbed, where answers take a dozen dependent steps and the starting model almost never gets one right.
model: testbed:chain-model
dataset: testbed:chain
eval_dataset: testbed:chain-test
chat_template: none
dtype: float32
prompts_per_step: 16
num_generations: 8
max_prompt_length: 8
max_completion_length: 104
max_steps: 150
learning_rate: 3.0e-4
num_generations_eval: 8
eval_temperature: 1.0
save_steps: 0
sampling_batch_size: 512
