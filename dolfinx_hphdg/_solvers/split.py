"""A state that keeps the digits which a sum would lose in a stiff part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.arrays import EPSILON, Array

_CANCELLED = 32 * EPSILON  # Of the sum of the sizes: what round-off leaves of terms that cancel


@dataclass(frozen=True, eq=False)
class Split:
    """The sum of some motions and a rest.

    Attributes:
        levels: Pairs of a mask of cells and a motion of them. A null vector has None for the mask.
    """

    rest: Array
    levels: tuple[tuple[Array | None, Array], ...] = ()

    @property
    def state(self) -> Array:
        """The sum."""
        return sum((motion for _, motion in self.levels), self.rest)

    def map(self, change: Callable[[Array], Array]) -> "Split":
        """Apply a linear function to each vector."""
        return Split(change(self.rest), tuple((cells, change(m)) for cells, m in self.levels))

    def plus(self, state: Array) -> "Split":
        """With more in the rest."""
        return replace(self, rest=self.rest + state)

    def added(self, other: "Split") -> "Split":
        """The sum with another solution of the same operator."""
        pairs = zip(self.levels, other.levels, strict=True)
        return Split(self.rest + other.rest, tuple((c, a + b) for (c, a), (_, b) in pairs))

    def product(self, load: Array, total: Callable[[Array], Any]) -> Any:
        """That with a load, where `total` sums the entries, all together or in groups."""
        result = total(load * self.rest)
        for _, motion in self.levels:
            result = result + unless_cancelled(total(load * motion), total(np.abs(load * motion)))
        return result


def unless_cancelled(sums: Any, sizes: Any) -> Any:
    """Zero for a sum that is only the round-off of terms of this total size."""
    return sums * (np.abs(sums) > _CANCELLED * sizes)
