"""Agents: users' functions that talk to the model through an OpenAI client.

An `Agent` is the loaded function. For each rollout it runs as an `AgentCall` with a client of its own, whose requests
reach a `ChatServer` on loopback. `AgentRunner` hands them to the sampler, and each rollout's `AgentEpisode` decides
which sequence of tokens a request continues.
"""
