# The arms of docs/findings.md. Differences are taken from the first.
aapo: {}
grpo: {algorithm: grpo}
gpg: {algorithm: gpg}
expected: {margin: expected, num_reference_generations: 2}
