"""The earlier stages that `Dt` refers to. Any expression can be evaluated at them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

from .._base.arrays import Array
from .._compiler.kernel import Kernel
from .._mesh.points import Points
from .._sampling.sampler import Sampler
from .transient import Transient

_CANCELLED = 1e-11  # A weight below this part of the largest is the round-off of a zero.


@dataclass(frozen=True, eq=False)
class PastStage:
    """The solution and the data at one time, which `sampler` holds."""

    transient: Transient
    time: float
    sampler: Sampler

    def values(self, kernel: Kernel, points: Points) -> Array:
        """A kernel's values at that time."""
        kept = points.kept((PastStage, kernel), WeakKeyDictionary)
        if self not in kept:
            constant = self.transient.time  # Callables read it when they are called.
            now = 0 if constant is None else float(constant.value.real)
            self.transient.set_time(self.time)
            try:
                kept[self] = self.sampler.values(kernel, points)
            finally:
                self.transient.set_time(now)
        return kept[self]


class Combination:
    """A weighted sum of past stages."""

    def __init__(self, weights: dict[PastStage, float]) -> None:
        self._weights = weights

    @staticmethod
    def of(terms: Iterable[tuple[float, "Combination"]]) -> "Combination":
        """The sum of some multiples of combinations."""
        weights: dict[PastStage, float] = {}
        for factor, combination in terms:
            for stage, weight in combination._weights.items():
                weights[stage] = weights.get(stage, 0) + factor * weight
        least = _CANCELLED * max(map(abs, weights.values()), default=0)
        return Combination({stage: w for stage, w in weights.items() if abs(w) > least})

    def __call__(self, kernel: Kernel, points: Points) -> Array:
        """The sum for a kernel's values. The weights must add up to one."""
        (first, _), *others = self._weights.items()
        base = first.values(kernel, points)  # Differences keep a constant exactly.
        return base + sum(
            weight * (stage.values(kernel, points) - base) for stage, weight in others
        )


class Past(NamedTuple):
    """Where a step has ended: its last stage, and the rate there if a next step may use that."""

    value: Combination
    rate: Combination
