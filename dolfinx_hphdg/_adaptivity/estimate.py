"""Estimates the true error, by correcting what enrichment shows with what refinement has shown.

Raising every degree by one shows the fraction 1/θ of the error, and θ is far above one at jumps and
strong singularities. θ changes slowly from cycle to cycle. So once the difference d has halved since
an earlier cycle k, the distance D from that cycle's solution to the present enriched one gives it:
θ d_k ≤ D + (θ − 1) d, or θ ≤ (D − d) / (d_k − d).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.parallel import reduce
from .._mesh.geometry import EPSILON
from .._mesh.lineage import Lineage
from .._reference.cell import Cell
from .step import Step
from .transfer import to_children, widened

_UNOBSERVED = 10.0  # The θ to allow for until a contraction has been seen


@dataclass(frozen=True)
class Estimate:
    """The error of one cycle.

    Attributes:
        value: The best estimate.
        bound: What must be within the tolerance. It is `value` once θ has been observed.
        difference: What enrichment shows by itself.
        size: The norm of u or the size of the goal, for a relative tolerance.
        round_off: The error that no mesh can avoid.
        goal_value, signed: The goal, and what enrichment adds to it.
    """

    value: float
    bound: float
    difference: float
    size: float
    round_off: float
    goal_value: float | None = None
    signed: float | None = None


class Estimator:
    """Remembers a few earlier cycles, as pairs of the difference and u or the goal's value."""

    def __init__(self) -> None:
        self._earlier: list[tuple[float, Any]] = []

    def estimate(self, step: Step) -> Estimate:
        """The estimate for a cycle."""
        return self._of_norm(step) if step._goal is None else self._of_goal(step)

    def _of_norm(self, step: Step) -> Estimate:
        current, enriched = step._coefficients
        d, size = step._norm(enriched - current), step._norm(enriched)
        factors = []
        for d_k, u_k in self._contracted(d):
            distance = step._norm(widened(enriched, u_k.shape[2]) - widened(u_k, enriched.shape[2]))
            factors.append((distance - d) / (d_k - d))
        layers, round_off = np.sqrt(reduce(step._comm, step._layers.sum())), 16 * EPSILON * size
        value = max(np.hypot(max([1, *factors]) * d, layers), round_off)
        bound = value if factors else max(np.hypot(_UNOBSERVED * d, layers), round_off)
        return Estimate(float(value), float(bound), d, size, round_off)

    def _of_goal(self, step: Step) -> Estimate:
        """Shares can cancel by chance, so d is the sum of their sizes, and θ may be below one."""
        shares, load = step._shares, step._goal_load
        sums = [shares.sum(), np.abs(shares).sum(), np.sum(shares**2), load @ step._injected]
        signed, d, squares, goal_value, gross = reduce(
            step._comm, [*sums, np.abs(load) @ np.abs(step._injected)]
        ).tolist()
        best, round_off = goal_value + signed, 64 * EPSILON * gross
        factors = [abs(best - J_k) / (d_k - d) for d_k, J_k in self._contracted(d)]
        value = max(abs(signed), np.sqrt(squares), max(factors, default=0) * d, round_off)
        bound = value if factors else max(_UNOBSERVED * d, round_off)
        return Estimate(float(value), float(bound), d, abs(best), round_off, goal_value, signed)

    def _contracted(self, d: float) -> list[tuple[float, Any]]:
        return [(d_k, kept) for d_k, kept in self._earlier if d_k >= 2 * d and d_k > 0][-2:]

    def remember(self, step: Step, estimate: Estimate) -> None:
        """Keep a finished cycle, and drop those that are too old or that saw too little."""
        d = estimate.difference
        earlier = self._contracted(d) + [pair for pair in self._earlier if d <= pair[0] < 2 * d]
        if not earlier or earlier[-1][0] > 1.3 * d:
            earlier.append(
                (d, step._coefficients[0] if step._goal is None else estimate.goal_value)
            )
        self._earlier = earlier

    def follow(self, cell: Cell, link: Lineage) -> None:
        """Carry what is remembered to the next mesh."""
        self._earlier = [
            (d, to_children(cell, link, kept) if np.ndim(kept) else kept)
            for d, kept in self._earlier
        ]
