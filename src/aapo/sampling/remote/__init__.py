"""Samplers in other processes that get the trainer's weights: vLLM servers, and the built-in sampler behind HTTP."""
