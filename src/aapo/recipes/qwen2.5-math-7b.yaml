# The paper's 7B run, on 8 GPUs of 80 GB.
model: Qwen/Qwen2.5-Math-7B
dataset: hf://datasets/hkust-nlp/SimpleRL-Zoo-Data/simplelr_qwen_level3to5/train.parquet
# The prompt column already has a chat template applied, so no system prompt could be added to it.
question_column: extra_info.question
system_prompt: >-
  You are an assistant who answers with care and in detail. Before you reply, reason to yourself
  between <think> and </think>. Then give your answer, with the final result inside \boxed{}.
reward_funcs: [accuracy]
prompts_per_step: 32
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
fsdp: true
# A checkpoint is 91 GB. Ctrl-C, SIGTERM and most failures write one too.
save_steps: 50
save_total_limit: 1
