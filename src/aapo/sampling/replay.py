"""Playing stored completions back to their dialogues, without a model, to see whether the replies have changed."""

from collections.abc import Sequence

from aapo.sampling.paused import PausedSequences
from aapo.sampling.sequence import make_sequences
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest


def replay(
    requests: Sequence[SamplingRequest], stored: Sequence[list[int]], params: SamplingParams
) -> list[Completion | None]:
    """Play stored completions back to their dialogues, and return each, or None for one whose replies now differ.

    `stored` has the token ids for each seed of each request, in order. Tool calls are really made again. No model runs,
    so every log-probability is 0.
    """
    stored_ids = dict(zip(make_sequences(requests, params), stored, strict=True))
    paused = PausedSequences()
    running = list(stored_ids)
    while running or paused:
        for seq in running:
            played = len(seq.completion_ids)
            rest = stored_ids[seq][played:]
            if rest and seq.completion_ids == stored_ids[seq][:played]:
                seq.append_tokens(rest, [0.0] * len(rest))  # This takes only the tokens of one turn.
                if not seq.tokens_left:
                    paused.pause_for_reply(seq)
        running = [seq for seq in paused.resume(block=True) if seq.tokens_left]
    return [
        seq.output.completion if seq.completion_ids == ids and not seq.tokens_left else None
        for seq, ids in stored_ids.items()
    ]
