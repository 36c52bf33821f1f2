"""Solves the Runge–Kutta stages on one space. The *inertia* of u is shift · capacity · u."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import NoSolutionError
from .._base.parallel import anywhere
from .._condensation.assembler import Table
from .._condensation.local import LocalOperator, Responses
from .._condensation.structure import Structure
from .._discretization.discretization import Discretization
from .._discretization.guesses import with_traces
from .._discretization.nonlinear import NonlinearDiscretization
from .._solution.approximation import Approximation
from .._spaces.space import Space
from .transient import Transient

_WORTH_RESPONSES = 2  # The solves with one operator after which `Responses` are likely to pay
_PREDICTING = 3  # The number of stages that the next one is extrapolated from


class _Inertia:
    """Applies the table of shift · capacity · u to vectors of u alone."""

    def __init__(self, space: Space, table: Table) -> None:
        self._local = LocalOperator(space, [table], Structure.none(space.layout))
        self._local.keep_matrices()

    @cached_property
    def _diagonal(self) -> Array | None:
        terms, space = self._local.tables[0].integral.terms, self._local.space
        is_coupled = not self._local.is_cellwise_constant or any(terms["test"] != terms["trial"])
        if anywhere(space.comm, is_coupled):
            return None
        return -self._local.residual(np.zeros(space.size), np.ones(space.size))

    def __call__(self, u: Array) -> Array:
        if self._diagonal is not None:
            return self._diagonal * u
        return -self._local.residual(np.zeros(len(u)), u)


class Stages:
    """Solves the problem with its present data, plus the inertia of u less that of a `known` u.

    Attributes:
        rows: The entries of u in a vector of the whole space.
        reference: A coefficient vector at which to compare the data of different times.
    """

    def __init__(self, transient: Transient, discrete: Discretization, u_space: Space) -> None:
        self._transient, self._discretization, self._u_space = transient, discrete, u_space
        space, indices = discrete.space, transient.field.indices
        self.rows = np.flatnonzero(space.mask(indices))
        others = set(range(space.layout.num_cell_components)) - set(indices)
        integrals = discrete.formulation.linear
        self._others_have_rhs = any(others & set(i.terms["test"].tolist()) for i in integrals)
        self.reference = np.empty(0)
        self._local: LocalOperator | None = None
        self._guess: Array | None = None

    def begin(self, u: Array, stage: Approximation | None, time: float, atol: float | None) -> None:
        """Prepare for stages from this u, each with the error `atol`; None if no step may fail."""

    def forget_operator(self) -> None:
        """Note that the operator has changed by more than the passing time changes it."""

    def inertia(self, u: Array) -> Array:
        """The right-hand side of shift · capacity · u, from the operator's table."""
        operator = self._discretization.operator
        if operator.local is not self._local:
            self._local, self._solves = operator.local, 0
            self._responses: Responses | None = None
            table = replace(operator.tables[-1], integral=self._transient.mass)
            self._inertia = _Inertia(self._u_space, table)
        return self._inertia(u)

    def solve(self, known: Array, time: float) -> Approximation:
        """Solve a stage for all fields, with σ and the trace."""
        stage = self._discretization.solve(self._guess, self._rhs(known))
        self._guess = stage.vector if stage.iterations > 1 else None
        return stage

    def solve_u(self, known: Array, time: float) -> Array:
        """Solve a stage for u alone, which is faster."""
        discretization, rhs = self._discretization, self._rhs(known)
        self._solves += 1
        if self._solves == _WORTH_RESPONSES and discretization.is_ordinary:
            local, indices = discretization.operator.local, self._transient.field.indices
            self._responses = None if self._others_have_rhs else local.responses(indices)
        if self._responses is None or self._guess is not None:
            return self.solve(known, time).vector[self.rows]
        vector = discretization.boundary_values.copy()
        discretization.operator.solve_with(self._responses, rhs, vector, discretization.clock)
        return vector[self.rows]

    def _rhs(self, known: Array) -> Array:
        rhs = self._discretization.rhs.copy()
        rhs[self.rows] += self.inertia(known)
        return rhs


class NonlinearStages(Stages):
    """Newton's method starts from the last stages, and keeps its Jacobian while that does well."""

    _discretization: NonlinearDiscretization
    _is_lagged = False

    def begin(self, u: Array, stage: Approximation | None, time: float, atol: float | None) -> None:
        discretization, self._atol = self._discretization, atol
        vector = self._embedded(u) if stage is None else stage.vector
        discretization.use_past(vector)
        if stage is None:
            vector = with_traces(discretization.formulation, discretization.space, vector)
            vector = discretization.with_fluxes(vector)
        self._latest = {time: vector}
        self.reference = self.reference if len(self.reference) else vector

    def forget_operator(self) -> None:
        self._is_lagged = False

    def solve(self, known: Array, time: float) -> Approximation:
        vector, iterations = self._newton(known, time)
        return self._discretization.approximation(vector, iterations)

    def solve_u(self, known: Array, time: float) -> Array:
        return self._newton(known, time)[0][self.rows]

    def _newton(self, known: Array, time: float) -> tuple[Array, int]:
        discretization, latest = self._discretization, self._latest
        discretization.use_past(self._embedded(known))
        guess: Any = sum(
            vector * math.prod((time - s) / (t - s) for s in latest if s != t)
            for t, vector in latest.items()
        )
        try:
            vector, iterations = discretization.follow(guess, self._is_lagged, self._atol or 0)
        except NoSolutionError:
            if self._atol is not None and len(latest) == 1:
                raise
            last = latest[max(latest)]
            if self._atol is None:
                stage = discretization.solve(last)
                vector, iterations = stage.vector, stage.newton_iterations
            else:
                vector, iterations = discretization.follow(last, False, self._atol)
        self._latest, self._is_lagged = dict([*latest.items(), (time, vector)][-_PREDICTING:]), True
        return vector, iterations

    def _embedded(self, u: Array) -> Array:
        vector = np.zeros(self._discretization.space.size)
        vector[self.rows] = u
        return vector
