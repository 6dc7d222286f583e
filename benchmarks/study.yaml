# The arms of docs/findings.md. Differences are taken from the first.
aapo: {}
grpo: {algorithm: grpo}
gpg: {algorithm: gpg}
expected: {margin: expected, num_reference_generations: 2}
no clip: {margin_clip: false}
moving reference: {reference_update_steps: 5}
groups of 2: {num_generations: 2}
