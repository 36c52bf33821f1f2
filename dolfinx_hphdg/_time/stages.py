"""Solves the stages of one track."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._condensation.assembler import Table
from .._condensation.local import LocalOperator, Responses
from .._condensation.space import Space
from .._condensation.structure import Structure
from .._problem.approximation import Approximation
from .._problem.discretization import Discretization
from .transient import Transient

_WORTH_RESPONSES = 2  # The solves with one operator after which more can be expected


class _Inertia:
    """Applies the table of shift · capacity · u to vectors of u alone."""

    def __init__(self, space: Space, table: Table) -> None:
        self._local = LocalOperator(space, [table], Structure.none(space.layout))
        self._local.keep_matrices()

    @cached_property
    def _diagonal(self) -> Array | None:
        terms, space = self._local.tables[0].integral.terms, self._local.space
        if anywhere(space.comm, not self._local.is_plain or any(terms["test"] != terms["trial"])):
            return None
        return -self._local.residual(np.zeros(space.size), np.ones(space.size))

    def __call__(self, u: Array) -> Array:
        if self._diagonal is not None:
            return self._diagonal * u
        return -self._local.residual(np.zeros(len(u)), u)


class Stages:
    """A stage is the problem as it was last read, with the inertia of u less a `known` one.

    Attributes:
        rows: The entries of u in a vector of the whole space.
    """

    def __init__(self, transient: Transient, discretization: Discretization, own: Space) -> None:
        self._transient, self._discretization, self._own = transient, discretization, own
        space, indices = discretization.space, transient.field.indices
        self.rows = np.flatnonzero(space.mask(indices))
        others = set(range(space.layout.num_cell_components)) - set(indices)
        integrals = discretization.formulation.linear
        self._loads_others = any(others & set(i.terms["test"].tolist()) for i in integrals)
        self._local: LocalOperator | None = None
        self._guess: Array | None = None

    def inertia(self, u: Array) -> Array:
        """The load of shift · capacity · u, from the operator's own table."""
        local = self._discretization.operator.local
        if local is not self._local:
            self._local, self._solves = local, 0
            self._responses: Responses | None = None
            table = replace(local.tables[-1], integral=self._transient.mass)
            self._inertia = _Inertia(self._own, table)
        return self._inertia(u)

    def whole(self, known: Array) -> Approximation:
        """With σ and the trace."""
        stage = self._discretization.solve(self._guess, self._load(known))
        self._guess = stage.state if stage.iterations > 1 else None
        return stage

    def u(self, known: Array) -> Array:
        """That alone, which is faster."""
        discretization, load = self._discretization, self._load(known)
        self._solves += 1
        if self._solves == _WORTH_RESPONSES and discretization.is_ordinary:
            local, indices = discretization.operator.local, self._transient.field.indices
            self._responses = None if self._loads_others else local.responses(indices)
        if self._responses is None or self._guess is not None:
            return self.whole(known).state[self.rows]
        state = discretization.boundary_values.copy()
        discretization.operator.solve_with(self._responses, load, state, discretization.clock)
        return state[self.rows]

    def _load(self, known: Array) -> Array:
        load = self._discretization.load.copy()
        load[self.rows] += self.inertia(known)
        return load
