"""Use AAPO's advantage and loss in your own loop. The "model" is a table of logits that learns to pick token 0."""

import torch

import aapo

PROMPTS, GROUP, TOKENS, VOCABULARY = 4, 8, 3, 5
torch.manual_seed(0)
logits = torch.zeros(TOKENS, VOCABULARY, requires_grad=True)
reference = torch.distributions.Categorical(logits=logits.detach().clone())
optimiser = torch.optim.AdamW([logits], lr=0.1)


def reward(completions: torch.Tensor) -> torch.Tensor:
    """Return the share of each completion's tokens that are token 0."""
    return (completions == 0).float().mean(-1)


for step in range(1, 41):
    policy = torch.distributions.Categorical(logits=logits)
    completions = policy.sample((PROMPTS, GROUP))
    advantages = aapo.aapo_advantages(reward(completions), reward(reference.sample((PROMPTS, GROUP))))
    loss = aapo.policy_loss(policy.log_prob(completions), advantages, mask=torch.ones_like(completions))
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step == 1 or step % 10 == 0:
        print(f"step {step}: reward {reward(completions).mean():.2f}")
