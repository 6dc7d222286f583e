"""Loss scaling, which keeps small gradients from rounding to zero in float16."""

import torch

_FIRST, _LARGEST = 2.0**16, 2.0**24
_UPDATES_BETWEEN_RISES = 100


class LossScale:
    """Unlike with torch's GradScaler, no update is skipped: one that overflows is computed again at a lower scale."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.is_needed = dtype == torch.float16
        self.value = _FIRST if self.is_needed else 1.0

    def lower(self) -> bool:
        """Returns False if the scale cannot be the cause of an overflow."""
        if self.value <= 1:
            return False
        self.value = max(1.0, self.value / 4)
        return True

    def after_update(self, updates: int) -> None:
        if self.is_needed and updates % _UPDATES_BETWEEN_RISES == 0:
            self.value = min(2 * self.value, _LARGEST)
