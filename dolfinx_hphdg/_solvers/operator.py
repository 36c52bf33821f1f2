"""The whole discrete operator: condense, solve the trace system, recover."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.parallel import all_reduce, anywhere, largest
from .._condensation.local import LocalOperator
from .matrix import TraceMatrix
from .null_space import NullSpace, remove_null_space
from .trace_solver import TraceSolver

_HARMLESS = 1e-6  # Three steps of inverse iteration leave less than this of the regular modes.
_NULL_SPACE_NOISE = 1e-5  # A floor for the computed null vectors, where they should be zero


class Clock:
    """Adds up the seconds of each phase."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("condense", "solve", "recover"), 0.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a block."""
        start = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - start

    def slowest(self, comm: MPI.Intracomm) -> dict[str, float]:
        """The seconds of the slowest rank."""
        seconds = all_reduce(comm, list(self.seconds.values()), MPI.MAX).tolist()
        return dict(zip(self.seconds, seconds, strict=True))


class Operator:
    """Solves for any load. The trace matrix and its factors are made by the first solve, and kept.

    With a null space N on the right and L on the left, it solves the bordered system
    A z + W λ = load, Wᵀ z = 0, where the columns of W take the mean against the free functions.

    Args:
        local: The cell matrices.
        fixed: Which trace unknowns Dirichlet conditions set.
        create_solver: Makes the solver for the trace matrix.
        mass: Turns a state into the load that takes L2 products with it.
    """

    def __init__(
        self,
        local: LocalOperator,
        fixed: Array,
        create_solver: Callable[[TraceMatrix], TraceSolver],
        mass: Callable[[Array], Array],
    ) -> None:
        self.local, self.space, self.fixed = local, local.space, fixed
        self._new_solver, self._mass = create_solver, mass
        self._solver: TraceSolver | None = None
        self._null: NullSpace | None = None
        self.iterations = 0

    def solve(self, load: Array, state: Array, clock: Clock, transposed: bool = False) -> None:
        """Overwrite a state with the solution. Its traces are the guess, and stay if fixed."""
        with clock.phase("condense"):
            if self._solver is None:
                rhs = self._create_solver(load, state)
            else:
                rhs = self.local.condense(load, state, transposed)[0]
        if self._null is not None:
            with clock.phase("solve"):
                left = self._right if transposed else self._left
                excess = self._products(left, rhs[None])[:, 0]
                load = (
                    load - np.linalg.solve(self._products(left, self._means), excess) @ self._means
                )
                rhs = self.local.condense(load, state, transposed)[0]
        self._finish(load, rhs, state, clock, transposed)
        self._remove_means(state, transposed)

    def _remove_means(self, state: Array, transposed: bool) -> None:
        if self._null is not None:
            free = self._left if transposed else self._right
            means = self._products(self._means, state[None])[:, 0]
            state -= np.linalg.solve(self._products(self._means, free), means) @ free

    def _is_harmless(self, traces: Array) -> bool:
        """Whether traces of size one leave the cells alone, as redundant multipliers do."""
        state = self._spread(traces, np.zeros(self.space.size))
        self.local.recover(np.zeros(self.space.size), state)
        self._remove_means(state, False)
        return largest(self.space.comm, np.abs(state[self.space.cells])) < _HARMLESS

    def release(self) -> None:
        """Free the trace matrix and its factors."""
        self._solver = None

    def imbalance(self, load: Array, state: Array) -> tuple[Array, float] | None:
        """How far the data are from compatible with the null space, and how large they are."""
        if self._null is None:
            return None
        residual = self.local.residual(load, self._boundary_values(state))
        residual[self.space.traces][self.fixed] = 0
        sizes = np.abs(self._left)
        sizes += _NULL_SPACE_NOISE * largest(self.space.comm, sizes)
        scale = self._products(sizes, np.abs(residual[None])).max()
        return self._products(self._left, residual[None])[:, 0], float(scale)

    @property
    def left_null_space_is_exact(self) -> bool:
        """Whether compatible data are compatible on any mesh, but for quadrature."""
        return self._null is not None and (self._null.transposed or self.is_symmetric)

    def _boundary_values(self, state: Array) -> Array:
        values = np.zeros_like(state)
        values[self.space.traces][self.fixed] = state[self.space.traces][self.fixed]
        return values

    def _products(self, first: Array, second: Array) -> Array:
        """Those of states with loads, or of loads with states."""
        return all_reduce(self.space.comm, first @ second.T)

    def _finish(
        self, load: Array, rhs: Array, state: Array, clock: Clock, transposed: bool
    ) -> None:
        space = self.space
        assert self._solver is not None
        with clock.phase("solve"):
            space.sum_shared(rhs)
            rhs[space.traces][self.fixed] = 0
            step = self._solver.solve(rhs[space.owned], transposed, self._is_harmless)
            self.iterations = self._solver.iterations
            state[space.traces] += self._spread(step, rhs)[space.traces] * ~self.fixed
        with clock.phase("recover"):
            self.local.recover(load, state, transposed)

    def _spread(self, owned: Array, out: Array) -> Array:
        """Write the owned traces to `out`, and copy them to the ranks that share them."""
        out[self.space.traces] = 0
        out[self.space.owned] = owned
        self.space.sum_shared(out)
        return out

    def _create_solver(self, load: Array, state: Array) -> Array:
        """Build the trace matrix. Returns the condensed residual, from the same sweep."""
        space = self.space
        PETSc.garbage_cleanup(space.comm)
        matrix = TraceMatrix(space, self.fixed)
        rhs = matrix.fill(self.local, load, state)
        self.is_symmetric = matrix.symmetric
        counts = np.add.reduceat(~self.fixed, space.mortar_offset[:-1] - space.traces.start)
        # A mortar on which everything is fixed leaves no constant and no rigid motion free.
        null = None
        if not anywhere(space.comm, counts == 0):
            null = remove_null_space(matrix)
        self._solver = self._new_solver(matrix)
        if null is not None:
            self._describe_null_space(null)
        self._null = null
        return rhs

    def _describe_null_space(self, null: NullSpace) -> None:
        """The known side is polynomial. The other is the response of the pinned matrix to a pin."""
        size = self.space.size
        known, other = np.zeros((2, null.traces.shape[1], size))
        for k in range(len(known)):
            self.local.recover(
                np.zeros(size), self._spread(null.traces[:, k], known[k]), null.transposed
            )
            if self.is_symmetric:
                other[k] = known[k]
                continue
            pin = np.zeros(size)
            pin[self.space.owned] = null.pins[:, k]
            self._finish(pin, pin.copy(), other[k], Clock(), not null.transposed)
        self._left, self._right = (known, other) if null.transposed else (other, known)
        self._means = np.array([self._mass(state) for state in known])
