"""The checks that a model gets once it is loaded, before it samples or is trained."""

import transformers
from transformers import PreTrainedModel

from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.architecture import check_causal
from aapo.models.loading.source import ModelSource
from aapo.models.probe.baseline_cache import BaselineCache
from aapo.models.probe.fast_path import enable_fast_paths
from aapo.utils.storage import digest


def check_and_enable_fast_paths(model: PreTrainedModel, source: ModelSource) -> Capabilities:
    """Switch on the model's fast paths that pass their self-tests, and return what the model can now do.

    First raise `AapoError` unless it is a causal language model. That check is skipped if the cache on disk shows that
    the same model passed it in an earlier job.
    """
    cache = BaselineCache(digest(source.fingerprint, type(model).__name__, str(model.dtype), transformers.__version__))
    if cache.hidden is None:
        check_causal(model, source.name)
    return enable_fast_paths(model, source.device, source.dtype, cache)
