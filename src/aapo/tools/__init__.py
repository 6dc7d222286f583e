"""Tools and environments: parsing the model's calls, running them, and encoding their replies as tokens.

A `Toolbox` loads the user's tools and environments. An `EpisodeManager` pairs it with a model's `ToolCallFormat`, and
starts an `Episode` for each rollout. The sampler hands each finished turn to that episode, and appends its reply.

The model reads the error of a failed call as the tool's reply, so rewording such an error changes a run's results.
"""
