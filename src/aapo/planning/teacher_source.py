"""Finding a run's teacher, and checking that it reads the policy's tokens."""

from aapo.config.training import TrainSettings
from aapo.errors import AapoError
from aapo.models.loading.source import ModelSource
from aapo.runs.model_stack import resolve_model_stack


def find_teacher_source(settings: TrainSettings, policy: ModelSource, *, weights: bool) -> ModelSource | None:
    """Find or download the teacher's files, or return None if the run has no teacher.

    Raise if the teacher lacks any of the policy's tokens. Its weights are not downloaded if `weights` is off or if it
    is on a server.
    """
    if not settings.teacher_model:
        return None
    trust, needs_weights = settings.trust_remote_code, weights and not settings.teacher_url
    stack = resolve_model_stack(settings.teacher_model, None, weights=needs_weights, trust_remote_code=trust)
    teacher = ModelSource(stack, policy.device, policy.dtype, trust_remote_code=trust)
    has_every_token = policy.tokenizer.get_vocab().items() <= teacher.tokenizer.get_vocab().items()
    if not has_every_token or teacher.text_config.vocab_size < policy.text_config.vocab_size:
        raise AapoError(
            f"The teacher {teacher.name} does not have the vocabulary of {policy.name}, so it cannot score that "
            "model's tokens. Choose a teacher of the same family."
        )
    return teacher
