# The paper's Llama 3B run, on 4 GPUs of 80 GB.
model: meta-llama/Llama-3.2-3B-Instruct
dataset: hf://datasets/hkust-nlp/SimpleRL-Zoo-Data/simplelr_abel_level3to5/train.parquet
# The chat template shows a date. It is fixed here, so that a resumed run gets the same prompts.
chat_template_kwargs: {date_string: 26 Jul 2024}
reward_funcs: [accuracy]
prompts_per_step: 8
num_generations: 8
temperature: 1.0
max_prompt_length: 1024
max_completion_length: 3072
num_train_epochs: 1
learning_rate: 1.0e-6
warmup_ratio: 0.03
lr_scheduler_type: constant
dtype: bfloat16
use_vllm: auto
micro_batch_tokens: 16384
gradient_checkpointing: true
save_steps: 20
fsdp: true
