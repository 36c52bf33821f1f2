"""Strategies: which cells to split, and which degrees to give them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._base.arrays import Array
from .._base.parallel import collective, largest, reduce
from .._mesh.validation import check_degrees
from .indicators import interior_jumps
from .step import SMOOTH, Step

Decision = tuple[Array, Array]

_ROUGH = 0.8  # The decay above which a split cell also loses a degree


class Strategy(Protocol):
    """Any callable that decides the next mesh."""

    def __call__(self, step: Step, indicators: Array) -> Decision | None:
        """The cells to split and the new degree of each owned cell; None on all ranks to stop.

        The cells are a mask or a list of indices, and their children take the new degree. A cell
        whose degree would pass ``max_degree`` is split instead.
        """


def _check_fraction(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")


@dataclass(frozen=True)
class _Bulk:
    fraction: float = 0.8

    def __post_init__(self) -> None:
        _check_fraction("fraction", self.fraction)


class HOnly(_Bulk):
    """Split the fewest cells that hold `fraction` of the indicators' sum."""

    def __call__(self, step: Step, indicators: Array) -> Decision:
        """See `Strategy`."""
        return step.mark(indicators, self.fraction), step.solution.hp_mesh.degrees


class POnly(_Bulk):
    """Raise the degree of the fewest cells that hold `fraction` of the indicators' sum.

    It never splits a cell, not even at ``max_degree``.
    """

    def __call__(self, step: Step, indicators: Array) -> Decision:
        """See `Strategy`."""
        degrees = step.solution.hp_mesh.degrees
        raised = step.mark(indicators, self.fraction) & (degrees < step.max_degree)
        return np.zeros(len(degrees), dtype=bool), degrees + raised


class Smoothness(_Bulk):
    """The default: raise the degree of the smooth marked cells, and split the others."""

    def __call__(self, step: Step, indicators: Array) -> Decision:
        """See `Strategy`."""
        marked, decay = step.mark(indicators, self.fraction), step.decay()
        degrees = step.solution.hp_mesh.degrees
        split = marked & ((decay >= SMOOTH) | step._hidden())
        lowered = split & (decay > _ROUGH) & (degrees > max(2, _lowest_degree(step)))
        return split, degrees + (marked & ~split) - lowered


@dataclass(frozen=True)
class Dolejsi:
    """The paper's Algorithm 1, after Dolejší.

    It marks K if η_K ≥ ω max η. With the regularity G_K = ∫_∂K [u]² / (|K| h^(2p − 3)) it raises p
    if G_K ≤ h⁻², and else splits K; if G_K > h⁻⁴ it also lowers p. It stops when
    max η < ω (Σ η²)^½. The thresholds depend on the units of length and of u.
    """

    omega: float = 0.01

    def __post_init__(self) -> None:
        _check_fraction("omega", self.omega)

    def __call__(self, step: Step, indicators: Array) -> Decision | None:
        """See `Strategy`."""
        hp = step.solution.hp_mesh
        most = largest(hp._comm, indicators)
        if most < self.omega * np.sqrt(reduce(hp._comm, np.sum(indicators**2))):
            return None
        marked, h = indicators >= self.omega * most, hp._geometry.diameters
        jumps = hp._skeleton.sum_by_cell(interior_jumps(step.solution)) / hp._volumes
        split = marked & (jumps > h ** (2 * hp.degrees - 5))
        lowered = split & (jumps > h ** (2 * hp.degrees - 7)) & (hp.degrees > _lowest_degree(step))
        return split, hp.degrees + (marked & ~split) - lowered


def _lowest_degree(step: Step) -> int:
    return max(1, -int(step.solution._space.layout.offsets.min()))


def run_strategy(strategy: Strategy, step: Step, indicators: Array) -> Decision | None:
    """Call a strategy, check its answer, and keep it within the highest degree."""
    hp = step.solution.hp_mesh
    with collective(hp._comm):
        decision = strategy(step, indicators.copy())
        if decision is not None:
            if not isinstance(decision, tuple | list) or len(decision) != 2:
                raise TypeError("A strategy must return (cells to split, degrees), or None.")
            limit = np.maximum(hp.degrees, step.max_degree)
            degrees = np.asarray(decision[1])
            capped = np.minimum(degrees, limit) if degrees.shape in ((), limit.shape) else degrees
            capped = check_degrees(hp._cell, capped, len(limit))
            decision = hp._mask(decision[0]) | (degrees > limit), capped
    return None if largest(hp._comm, decision is None) else decision
