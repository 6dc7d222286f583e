"""The built-in sampler: continuous batching over transformers' own model. Start at sampler.py."""
