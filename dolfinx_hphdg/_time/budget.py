"""Spreads a part of the tolerance over a run. Errors are in units of the tolerance."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import TINY

# The parts for the steps, for the mesh, and for what coarsening loses. Their squares sum to one.
TIME, SPACE, COARSENING = 0.6, 0.75, 0.25
_AT_ONCE = 0.4  # What may be spent at the start. The rest comes evenly, for errors that add up.
_WHEN_MISSED = 0.05  # The least for a slab once the tolerance is passed, as on the way to a blow-up


@dataclass
class Budget:
    """One kind of error. *Progress* is the part of the run that is over.

    Attributes:
        carried, progress: The error after the last slab that was kept, and when that was.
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
        return max(even, _WHEN_MISSED * (self.carried > 1))

    def wanted(self, error: float, progress: float) -> float:
        """The factor on what a slab added to the error that would just have met the limit."""
        return (self.limit(progress) - self.carried) / max(error - self.carried, TINY)

    def keep(self, error: float, progress: float) -> float:
        """Go on with this error. Returns the factor on the slab's addition that can be kept up."""
        added, part = error - self.carried, progress - self.progress
        self.carried, self.progress = error, progress
        room = max(
            (self.limit(1) - error) * part / max(1 - progress, part), self.least_part(progress)
        )
        return room / added if added > 0 else np.inf

    def is_inherited(self, error: float, before: float) -> bool:
        """Whether a finer try gave the same error, so that it is the carried one, grown."""
        return error < 5 * self.carried and error - self.carried > 0.8 * (before - self.carried)
