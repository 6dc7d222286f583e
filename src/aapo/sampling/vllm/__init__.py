"""vLLM as a sampler, inside the training process."""
