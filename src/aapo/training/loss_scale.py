"""Loss scaling, which keeps small gradients from rounding to zero in float16."""

import torch

_FIRST, _LARGEST = 2.0**16, 2.0**24
_UPDATES_BETWEEN_RISES = 100


class LossScale:
    """The factor by which the loss is multiplied.

    Unlike torch's GradScaler, it skips no update: one that overflows is computed again at a lower scale.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self.is_needed = dtype == torch.float16
        self.value = _FIRST if self.is_needed else 1.0

    def lower(self) -> bool:
        """Lower the scale after an overflow and return True, or return False if it is already 1."""
        if self.value <= 1:
            return False
        self.value = max(1.0, self.value / 4)
        return True

    def after_update(self, updates: int) -> None:
        """Double the scale, up to a limit, if the model is in float16 and `updates` is a multiple of 100."""
        if self.is_needed and updates % _UPDATES_BETWEEN_RISES == 0:
            self.value = min(2 * self.value, _LARGEST)
