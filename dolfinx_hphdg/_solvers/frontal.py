"""A direct solver for a trace matrix on one rank, which goes on condensing: clusters of cells are
merged two at a time. It works on whole mortars, and so is several times as fast as MUMPS."""

from functools import cached_property

import numpy as np

from .._base.arrays import Array, aligned
from .._kernels import Struct, call, ffi, lib
from .matrix import TraceMatrix

_HEALTHY = 1e-8  # A smaller scaled pivot needs MUMPS's pivoting, and the checks for lost digits.
_ROUND_OFF = 1e-13  # The backward error at which refinement stops
_REFINEMENTS = 3


class Frontal:
    """The plan, and from the first solve on the factors.

    Attributes:
        flops, doubles: What factoring will cost.
    """

    def __init__(self, trace: TraceMatrix) -> None:
        skeleton, self._trace, self._matrix = trace.space.skeleton, trace, trace.struct()
        cells = np.append(skeleton.side_cell, np.int32(-1))[skeleton.mortar_sides]
        cells[np.logical_and.reduceat(trace.fixed, trace.members["row_offset"][:-1])] = -1
        cost, count = Struct("hdg_cost"), trace.space.forest.num_cells
        plan = call("hdg_plan_fronts", self._matrix, trace.symmetric, count, cells, cost)
        if not plan:
            raise MemoryError("No memory is left to plan the direct solver. Coarsen the mesh.")
        self._plan, self._cost = ffi.gc(plan, lib.hdg_free_fronts), cost
        self.flops, self.doubles = cost.c.flops, cost.c.factors + cost.c.work

    def solve(self, rhs: Array, transposed: bool) -> Array | None:
        """The solution for data that are zero where fixed; None if it could not be trusted."""
        if self._factors is None:
            return None
        x, residual, magnitude = np.zeros(len(rhs)), rhs.copy(), self._trace.magnitude
        for _ in range(_REFINEMENTS):
            call("hdg_solve_fronts", self._factors, transposed, residual)
            x += residual
            residual = rhs - self._trace.multiply(x, transposed)
            if np.max(np.abs(residual) / magnitude) <= _ROUND_OFF * np.max(np.abs(x)):
                return x
        return None

    @cached_property
    def _factors(self) -> Struct | None:
        members = {"matrix": self._matrix, "plan": self._plan, "magnitude": self._trace.magnitude}
        frontal = Struct("hdg_frontal", factors=aligned(self._cost.c.factors), **members)
        smallest = np.zeros(1)
        call("hdg_factor_fronts", frontal, aligned(self._cost.c.work), smallest)
        return frontal if smallest[0] >= _HEALTHY else None
