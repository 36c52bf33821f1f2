"""Solves the stages of one track."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._condensation.assembler import Table
from .._condensation.local import LocalOperator, Responses
from .._condensation.space import Space
from .._condensation.structure import Structure
from .._problem.approximation import Approximation
from .._problem.discretization import Discretization
from .._problem.guesses import with_traces
from .._problem.nonlinear import NewtonError, Nonlinear
from .transient import Transient

_WORTH_RESPONSES = 2  # The solves with one operator after which more can be expected
_PREDICTING = 3  # The stages that the next one is extrapolated from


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
        reference: A state at which to compare the data of different times.
    """

    def __init__(self, transient: Transient, discretization: Discretization, own: Space) -> None:
        self._transient, self._discretization, self._own = transient, discretization, own
        space, indices = discretization.space, transient.field.indices
        self.rows = np.flatnonzero(space.mask(indices))
        others = set(range(space.layout.num_cell_components)) - set(indices)
        integrals = discretization.formulation.linear
        self._loads_others = any(others & set(i.terms["test"].tolist()) for i in integrals)
        self.reference = np.empty(0)
        self._local: LocalOperator | None = None
        self._guess: Array | None = None

    def begin(self, u: Array, stage: Approximation | None, time: float, atol: float | None) -> None:
        """Stages from this state will follow, and each may have this error. None fixes the step."""

    def forget_operator(self) -> None:
        """It has changed by more than the time does."""

    def inertia(self, u: Array) -> Array:
        """The load of shift · capacity · u, from the operator's own table."""
        local = self._discretization.operator.local
        if local is not self._local:
            self._local, self._solves = local, 0
            self._responses: Responses | None = None
            table = replace(local.tables[-1], integral=self._transient.mass)
            self._inertia = _Inertia(self._own, table)
        return self._inertia(u)

    def whole(self, known: Array, time: float) -> Approximation:
        """With σ and the trace."""
        stage = self._discretization.solve(self._guess, self._load(known))
        self._guess = stage.state if stage.iterations > 1 else None
        return stage

    def u(self, known: Array, time: float) -> Array:
        """That alone, which is faster."""
        discretization, load = self._discretization, self._load(known)
        self._solves += 1
        if self._solves == _WORTH_RESPONSES and discretization.is_ordinary:
            local, indices = discretization.operator.local, self._transient.field.indices
            self._responses = None if self._loads_others else local.responses(indices)
        if self._responses is None or self._guess is not None:
            return self.whole(known, time).state[self.rows]
        state = discretization.boundary_values.copy()
        discretization.operator.solve_with(self._responses, load, state, discretization.clock)
        return state[self.rows]

    def _load(self, known: Array) -> Array:
        load = self._discretization.load.copy()
        load[self.rows] += self.inertia(known)
        return load


class NonlinearStages(Stages):
    """Newton's method starts from the last stages, and keeps its Jacobian while that does well."""

    _discretization: Nonlinear
    _is_lagged = False

    def begin(self, u: Array, stage: Approximation | None, time: float, atol: float | None) -> None:
        """See `Stages`."""
        discretization, self._atol = self._discretization, atol
        state = self._embedded(u) if stage is None else stage.state
        discretization.sampler.past = state
        if stage is None:
            state = discretization.with_sigma(
                with_traces(discretization.formulation, discretization.space, state)
            )
        self._latest = {time: state}
        self.reference = self.reference if len(self.reference) else state

    def forget_operator(self) -> None:
        """See `Stages`."""
        self._is_lagged = False

    def whole(self, known: Array, time: float) -> Approximation:
        """See `Stages`."""
        state, iterations = self._solve(known, time)
        return self._discretization.approximation(state, iterations)

    def u(self, known: Array, time: float) -> Array:
        """See `Stages`."""
        return self._solve(known, time)[0][self.rows]

    def _solve(self, known: Array, time: float) -> tuple[Array, int]:
        discretization, latest = self._discretization, self._latest
        discretization.sampler.past = self._embedded(known)
        guess: Any = sum(
            state * math.prod((time - s) / (t - s) for s in latest if s != t)
            for t, state in latest.items()
        )
        try:
            state, iterations = discretization.follow(guess, self._is_lagged, self._atol or 0)
        except NewtonError:
            if self._atol is not None and len(latest) == 1:
                raise
            last = latest[max(latest)]
            if self._atol is None:
                stage = discretization.solve(last)
                state, iterations = stage.state, stage.newton_iterations
            else:
                state, iterations = discretization.follow(last, False, self._atol)
        self._latest, self._is_lagged = dict([*latest.items(), (time, state)][-_PREDICTING:]), True
        return state, iterations

    def _embedded(self, u: Array) -> Array:
        state = np.zeros(self._discretization.space.size)
        state[self.rows] = u
        return state
