# A tiny model that gets some sums right learns to get more right, in seconds. It is pretrained on first use.
model: testbed:model
dataset: testbed:medium
eval_dataset: testbed:medium-test
chat_template: none
dtype: float32
prompts_per_step: 16
num_generations: 8
max_prompt_length: 16
max_completion_length: 4
max_steps: 100
learning_rate: 1.0e-4
num_generations_eval: 8
eval_temperature: 1.0
save_steps: 0
sampling_batch_size: 512
