"""One loop for every algorithm: problems, samples, rewards, advantages, update, run folder."""
