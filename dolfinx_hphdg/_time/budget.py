"""Spreads a part of the tolerance over the time span. Errors are in units of the tolerance."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import TINY

# The parts for the steps, for the mesh, and for what coarsening loses. Their squares sum to one.
TIME, SPACE, COARSENING = 0.6, 0.75, 0.25
_AT_ONCE = 0.4  # The part to spend from the start. The rest comes evenly, for errors that add up.
_ALWAYS = 1e-5  # What any slab may add, however short it is beside the time span
_WHEN_MISSED = 0.05  # What any slab may add once the tolerance is missed, as before a blow-up


@dataclass
class Budget:
    """The `share` of the tolerance for one kind of error.

    *Progress* is the part of the time span that is over. `carried` is the error after the last
    accepted slab of steps, which ended at `progress`.
    """

    share: float
    carried: float = 0
    progress: float = 0

    def limit(self, progress: float) -> float:
        """The most that the error may be. A slab gets its part even if earlier ones took more."""
        even = self.share * (_AT_ONCE + (1 - _AT_ONCE) * progress)
        return max(even, self.carried + self.least_part(progress))

    def least_part(self, progress: float) -> float:
        """What a slab may add in any case."""
        even = self.share * (1 - _AT_ONCE) * (progress - self.progress)
        return max(even, _WHEN_MISSED if self.carried > 1 else _ALWAYS)

    def needed_factor(self, error: float, progress: float) -> float:
        """The factor on what a slab added to the error that would just have met the limit."""
        return (self.limit(progress) - self.carried) / max(error - self.carried, TINY)

    def spend(self, error: float, progress: float) -> float:
        """Accept a slab's error. Returns the factor on its addition that later slabs can afford."""
        added, part = error - self.carried, progress - self.progress
        self.carried, self.progress = error, progress
        even = (self.limit(1) - error) * part / max(1 - progress, part)
        return max(even, self.least_part(progress)) / added if added > 0 else np.inf

    def is_inherited(self, error: float, before: float) -> bool:
        """Whether a finer try left the error as `before`, so that it is the carried one, grown."""
        return error < 5 * self.carried and error - self.carried > 0.8 * (before - self.carried)
