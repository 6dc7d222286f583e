"""The built-in sampler: continuous batching with a paged KV cache, over transformers' own model.

As in vLLM, a `Scheduler` decides which sequences run, a `BlockManager` lends them blocks of the `KVCache`, and a
`ModelRunner` prefills and decodes them. A model that cannot use our attention gets the `PlainScheduler` instead.
Start at sampler.py.
"""
