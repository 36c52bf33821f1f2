"""Solves Maxwell's equations where the conductivity is zero, so that gradients are undetermined.

The operator that is factored has a small conductivity there: it is A + W. Let S be its inverse.
S W leaves a gradient as it is, and shrinks every other mode by a small factor ρ. With the changes

    e₁ = S W x − x,   e₂ = S W e₁,   e₃ = S W e₂, …,   for x = S b,

the sum −(e₁ + 2 e₂ + 3 e₃ + …) has no gradient part, and in every other mode it is x / (1 − ρ),
which solves A x = b. So the field has no divergence where W acts, which is the Coulomb gauge.

W may have a floor F, where it would be too small beside the rest of it. The sum u then has
div(W u) = 0, and div((W − F) u) = 0 is wanted. So the gradient part of S F u is added to it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Array
from .._condensation.assembler import Table
from .._condensation.local import LocalOperator
from .._condensation.structure import Structure
from .._spaces.space import Space

# Solves with A + W and zero Dirichlet values. The number says by what factor it may miss its aim.
Solve = Callable[[Array, float], Array]

_TERMS = 40  # Enough for the slowest changes that are followed
_SLOW = 0.5  # A change that shrinks less than this is all but a gradient, as on a curved cell.
_FLOOR_STEPS = 2  # Each gains three digits.


class Gauged(NamedTuple):
    """A solution, with two fractions that are zero for a well-posed problem.

    Attributes:
        left_out: How much of the source is a gradient, which no field can balance.
        unsettled: How much of the field could not be told from a gradient.
    """

    vector: Array
    left_out: float
    unsettled: float


class Gauge:
    """The added term W, which is the sum of the tables of `weighted` and of its `floor`.

    `stiffness` is a number k such that a field x stands for a source of at least k W x.
    """

    def __init__(
        self, space: Space, weighted: list[Table], floor: list[Table], stiffness: float
    ) -> None:
        self._stiffness = stiffness
        self._space, self._weighted, self._floor = space, weighted, floor
        self.tables = weighted + floor
        self._term = LocalOperator(space, self.tables, Structure.none(space.layout))

    @cached_property
    def transposed(self) -> "Gauge":
        """The gauge of the adjoint problem."""
        weighted = [table.transposed() for table in self._weighted]
        return Gauge(self._space, weighted, self._floor, self._stiffness)

    def times(self, x: Array) -> Array:
        """W x"""
        return -self._term.residual(np.zeros(len(x)), x)

    def solution(self, solve: Solve, rhs: Array, x: Array, aim: float) -> Gauged:
        """The solution of A x = rhs to a relative error of about `aim`, from x = S rhs."""
        gradient = solve(self.times(x), 1)
        change = gradient - x
        total, pushed = -change, self.times(change)
        size = first = self._size(change, pushed)
        unsettled = 0.0
        if first <= TINY:
            return Gauged(total, 0, 0)
        for count in range(2, _TERMS):
            change = solve(pushed, first / size)
            pushed, previous = self.times(change), size
            size = self._size(change, pushed)
            if size > _SLOW * previous:
                unsettled = size / first if first > aim * self._size(x, self.times(x)) else 0
                break
            total -= count * change
            gradient += change
            if (count + 1) * size**2 <= aim * first * previous:  # The next one would not count.
                break
        least = self._stiffness * self._source(self.times(total))
        source = max(self._source(rhs), least, self._on_facets(rhs, total))
        left_out = self._source(self.times(gradient)) / source
        return Gauged(self._without_floor(solve, total, aim), left_out, unsettled)

    def _without_floor(self, solve: Solve, x: Array, aim: float) -> Array:
        """x, plus the gradient that the floor has kept from it."""
        if not self._floor:
            return x
        floor = LocalOperator(self._space, self._floor, Structure.none(self._space.layout))
        change = x
        for _ in range(_FLOOR_STEPS):
            response = solve(-floor.residual(np.zeros(len(x)), change), 1)
            change = self._gradient_part(solve, response, aim * self._size(x, self.times(x)))
            x = x + change
        return x

    def without_gradient(self, solve: Solve, x: Array, aim: float) -> Array:
        """x less the gradient that it has where W acts, to a relative error of about `aim`."""
        x = x - self._gradient_part(solve, x, aim * self._size(x, self.times(x)))
        return self._without_floor(solve, x, aim)

    def _gradient_part(self, solve: Solve, x: Array, error: float) -> Array:
        """The limit of (S W)ᵏ x, to about this error in the norm of W."""
        size = np.inf
        for _ in range(_TERMS):
            earlier, x, previous = x, solve(self.times(x), 1), size
            size = self._size(x - earlier, self.times(x - earlier))
            if size <= error or size > _SLOW * previous:
                break
        return x

    def _size(self, x: Array, pushed: Array) -> float:
        """The norm of x in W, from W x."""
        return abs(self._space.total(x * pushed)) ** 0.5 + TINY

    def _source(self, rhs: Array) -> float:
        """The L2 norm of the source in the cells that gives a right-hand side."""
        space = self._space
        return space.total(rhs[space.cells] ** 2 / space.l2_weights) ** 0.5 + TINY

    def _on_facets(self, rhs: Array, x: Array) -> float:
        """The L2 norm of a source that would do as much work on x as the sources on facets do."""
        space = self._space
        in_field = space.field_mask(space.layout.second_order_fields)[space.cells]
        norm = space.total(space.l2_weights * in_field * x[space.cells] ** 2) ** 0.5
        return abs(space.total(rhs[space.traces] * x[space.traces])) / (norm + TINY)
