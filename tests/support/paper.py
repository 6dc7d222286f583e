"""The paper's equations, written plainly with padded batches and full logits. They use nothing from aapo."""

import statistics

import torch


def advantages(rewards, ref_rewards):
    """Return AAPO's advantages for one group: each reward's z-score plus its clipped margin over the reference's."""
    mean, std = statistics.mean(rewards), statistics.stdev(rewards)
    pairs = zip(rewards, ref_rewards, strict=True)
    return [(r - mean) / (std + 1e-4) + min(max(r - ref, -0.2), 0.28) for r, ref in pairs]


def logprobs(model, group, temperature):
    """Return the log-probabilities of a group's completions and their mask, both of shape [G, T]."""
    prompt_length = len(group[0]["prompt_ids"])
    sequences = [torch.tensor(row["prompt_ids"] + row["completion_ids"]) for row in group]
    ids = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True)
    mask = torch.arange(ids.shape[1]) < torch.tensor([len(sequence) for sequence in sequences])[:, None]
    logits = model(ids, attention_mask=mask.long()).logits[:, prompt_length - 1 : -1] / temperature
    for row_mask, row in zip(mask[:, prompt_length:], group, strict=True):
        if "completion_mask" in row:  # It leaves out the tools' replies.
            row_mask[: len(row["completion_mask"])] = torch.tensor(row["completion_mask"])
    return logits.log_softmax(-1).gather(-1, ids[:, prompt_length:, None])[..., 0], mask[:, prompt_length:]


def loss_and_gradient(model, groups, temperature=1.0, advantage=None, kept=lambda row: True):
    """Return the loss of equation 4 on groups of logged rollouts, and its gradient for each trainable weight.

    `advantage` replaces `advantages`, and `kept` says which rollouts count.
    """
    total = 0.0
    model.zero_grad()
    for group in groups:
        values, mask = logprobs(model, group, temperature)
        mask = mask & torch.tensor([kept(row) for row in group])[:, None]
        rewards, ref_rewards = ([row[name] for row in group] for name in ("reward", "ref_reward"))
        weights = torch.tensor((advantage or advantages)(rewards, ref_rewards))
        loss = (-values * weights[:, None] * mask).sum() / mask.sum().clamp(min=1) / len(groups)
        loss.backward()
        total += loss.item()
    return total, {name: weight.grad.clone() for name, weight in model.named_parameters() if weight.requires_grad}


def norm(gradient):
    """Return the L2 norm of all the tensors in a dictionary together."""
    return sum(part.double().square().sum() for part in gradient.values()).sqrt().item()
