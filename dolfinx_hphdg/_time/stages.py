"""Solves the Runge–Kutta stages on one space.

A stage finds the state s for which (s − known) · shift is its rate of change. With inertia that
gives ∂u/∂t = shift · (u − known u), so the stage is still one solve for u.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array, ranges
from .._base.errors import NoSolutionError
from .._base.parallel import all_reduce, anywhere
from .._compiler.integrals import Integral
from .._condensation.assembler import Table
from .._condensation.local import LocalOperator, Responses
from .._condensation.structure import Structure
from .._discretization.discretization import Discretization
from .._discretization.guesses import with_traces
from .._discretization.nonlinear import NonlinearDiscretization
from .._solution.approximation import Approximation
from .._spaces.space import Space
from .past import Combination, PastStage
from .transient import Transient

_WORTH_RESPONSES = 2  # The solves with one operator after which `Responses` are likely to pay
_FAR = 0.3  # A stage's relative move that is far
_POOR = 0.2  # The part of such a move that a good guess misses at most
_PREDICTING = 3  # The number of stages that the next one is extrapolated from


class _Mass:
    """Applies a table of the capacity or the inertia to vectors of u alone."""

    def __init__(self, space: Space, table: Table, first_component: int) -> None:
        self.table, terms = table, table.integral.terms.copy()
        for name in ("test", "trial"):
            terms[name] -= first_component
        renumbered = replace(table, integral=table.integral.with_terms(terms))
        self._local = LocalOperator(space, [renumbered], Structure.none(space.layout))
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
    """Solves the problem with its present data, for the stage that has a `known` state.

    Attributes:
        u, velocity: The entries of u in a state, and those of ∂u/∂t if there is inertia.
        shift: The value of `Transient.shift` that the operator has.
        reference: A coefficient vector at which to compare the data of different times.
        vector: In a nonlinear problem, the stage that has just been solved or begun with.
    """

    def __init__(self, transient: Transient, discrete: Discretization, states: Space) -> None:
        self._transient, self._discretization, self._size = transient, discrete, states.size
        space, field, parts = discrete.space, transient.field, transient.parts
        # The entries of each field in a vector of the whole space, and in a state
        self._rows = [np.flatnonzero(space.mask(f.indices)) for f in transient.fields]
        fields = [*transient.fields, field]
        self._places = [
            _places(space, f.indices, states, p) for f, p in zip(fields, parts, strict=False)
        ]
        self.u: Any = self._places[0] if len(parts) > 1 else slice(None)
        self.velocity = self._places[-1] if transient.by_inertia else None
        self._u_space = states
        if len(parts) > 1:
            alone = replace(field, components=np.array(parts[0]), is_complex=False)
            self._u_space = Space.of(
                space.forest, space.degrees, states.layout.with_fields([alone])
            )
        others = set(range(space.layout.num_cell_components)) - set(field.indices)
        integrals = discrete.formulation.linear
        self._others_have_rhs = any(others & set(i.terms["test"].tolist()) for i in integrals)
        self.reference = self.vector = np.empty(0)
        self._masses: dict[Integral, _Mass] = {}
        self._local: LocalOperator | None = None
        self._guess: Array | None = None
        self.shift = float(transient.shift.value.real)

    def begin(
        self, state: Array, stage: Approximation | None, time: float, atol: float | None
    ) -> None:
        """Prepare for stages from a state, each with the error `atol`; None if no step may fail."""

    def forget_operator(self) -> None:
        """Note that the operator has changed by more than the passing time changes it."""

    def linearize(self, vector: Array) -> None:
        """Make the operator the Jacobian at a vector."""

    def latest(self) -> Combination:
        """The stage that has just been solved or begun with, for `Dt` to refer to."""
        return Combination({})

    def solve(self, known: Array, past: Combination, time: float) -> Approximation:
        """Solve a stage for all fields, with σ and the trace. `past` is the known part of `Dt`."""
        stage = self._discretization.solve(
            self._guess, self._discretization.rhs + self._known_rhs(known)
        )
        self._guess = stage.vector if stage.iterations > 1 else None
        return stage

    def solve_state(self, known: Array, past: Combination, time: float) -> Array:
        """Solve a stage for the state alone, which is faster."""
        discretization, local = self._discretization, self._discretization.operator.local
        if local is not self._local:
            self._local, self._solves = local, 0
            self._responses: Responses | None = None
        self._solves += 1
        if self._solves == _WORTH_RESPONSES and discretization.is_ordinary:
            indices = self._transient.field.indices
            self._responses = None if self._others_have_rhs else local.responses(indices)
        if self._responses is None or self._guess is not None:
            return self.state_of(self.solve(known, past, time).vector, known)
        rhs, vector = discretization.rhs.copy(), discretization.boundary_values.copy()
        rhs[self._rows[0]] += self._known_part(known)
        discretization.operator.solve_with(self._responses, rhs, vector, discretization.clock)
        return self.state_of(vector, known)

    def state_of(self, vector: Array, known: Array | None = None) -> Array:
        """The state in a stage's vector. Without the `known` state, it has no ∂u/∂t."""
        if len(self._places) == 1:
            return vector[self._rows[0]]
        state = np.zeros(self._size)
        for rows, places in zip(self._rows, self._places, strict=False):
            state[places] = vector[rows]
        if self.velocity is not None and known is not None:
            state[self.velocity] = self.shift * (state[self.u] - known[self.u])
        return state

    def with_state(self, state: Array, vector: Array | None = None) -> Array:
        """A copy of a vector, or a zero vector, with the fields of a state."""
        vector = np.zeros(self._discretization.space.size) if vector is None else vector.copy()
        for rows, places in zip(self._rows, self._places, strict=False):
            vector[rows] = state[places]
        return vector

    def resistance(self, state: Array) -> Array:
        """The right-hand side that the linearised time derivatives give for a state at rest."""
        if self.velocity is not None:
            state = state.copy()
            state[self.velocity] = 0
        return self._known_rhs(state)

    def _known_rhs(self, known: Array) -> Array:
        rhs = np.zeros(self._discretization.space.size)
        rhs[self._rows[0]] = self._known_part(known)
        return rhs

    def _known_part(self, known: Array) -> Any:
        """What the capacity and the inertia add to u's rows of the right-hand side."""
        transient, u = self._transient, known[self.u]
        rhs = self._mass(transient.by_capacity)(u) if transient.by_capacity else 0
        if transient.by_inertia:
            rhs = rhs + self._mass(transient.by_inertia)(u + known[self.velocity] / self.shift)
        return rhs

    def _mass(self, integral: Integral) -> _Mass:
        table = self._discretization.table_of(integral)
        if integral not in self._masses or self._masses[integral].table is not table:
            self._masses[integral] = _Mass(self._u_space, table, self._transient.field.indices[0])
        return self._masses[integral]


def _places(space: Space, components: list[int], states: Space, part: range) -> Array:
    """Where a state holds the entries that some components have in a vector, in their order."""
    starts = np.column_stack([states.extents(component)[0] for component in part])
    return ranges(starts.ravel(), np.repeat(space.extents(components[0])[1], len(part)))


class NonlinearStages(Stages):
    """Newton's method starts from the last stages, and keeps its Jacobian while that does well."""

    _discretization: NonlinearDiscretization
    _is_lagged = False

    def begin(
        self, state: Array, stage: Approximation | None, time: float, atol: float | None
    ) -> None:
        discretization, self._atol = self._discretization, atol
        if stage is None:
            discretization.sampler.known = None
            vector = with_traces(
                discretization.formulation, discretization.space, self.with_state(state)
            )
            vector = discretization.with_fluxes(vector)
        else:
            vector = stage.vector
        self._latest, self._is_started = {time: vector}, stage is not None
        self._time, self.vector = time, vector
        self.reference = self.reference if len(self.reference) else vector

    def forget_operator(self) -> None:
        self._is_lagged = False

    def linearize(self, vector: Array) -> None:
        self._discretization.sampler.known = None
        self._discretization.linearize(vector, 0)

    def latest(self) -> Combination:
        transient, discretization = self._transient, self._discretization
        if not transient.rates:
            return Combination({})
        sampler = discretization.sampler.frozen(
            transient.rates, (discretization.space, self.vector)
        )
        return Combination({PastStage(transient, self._time, sampler): 1})

    def resistance(self, state: Array) -> Array:
        rhs = super().resistance(state)
        if self._transient.rates:
            rhs += self._discretization.times_rate_mass(self.with_state(state))
        return rhs

    def solve(self, known: Array, past: Combination, time: float) -> Approximation:
        vector, iterations = self._newton(known, past, time)
        return self._discretization.approximation(vector, iterations)

    def solve_state(self, known: Array, past: Combination, time: float) -> Array:
        return self.state_of(self._newton(known, past, time)[0], known)

    def _newton(self, known: Array, past: Combination, time: float) -> tuple[Array, int]:
        discretization, latest = self._discretization, self._latest
        discretization.known_rhs, discretization.sampler.known = self._known_rhs(known), past
        guess: Any = sum(
            vector * math.prod((time - s) / (t - s) for s in latest if s != t)
            for t, vector in latest.items()
        )
        last = latest[max(latest)]
        try:
            if self._transient.has_steep_rate:
                solved = discretization.balance(guess, last, self._is_lagged, self._atol or 0)
            else:
                solved = discretization.follow(guess, self._is_lagged, self._atol or 0)
            vector, iterations = solved
            if len(latest) > 1 and self._has_strayed(vector, guess, last):
                vector, iterations = discretization.follow(last, True, self._atol or 0)
        except NoSolutionError:
            if self._atol is None:
                stage = discretization.solve(last)
                vector, iterations = stage.vector, stage.newton_iterations
            elif self._transient.has_steep_rate or (self._transient.rates and len(latest) == 1):
                vector, iterations = discretization.balance_frozen(last, self._atol)
            elif len(latest) == 1:
                raise
            else:
                vector, iterations = discretization.follow(last, False, self._atol)
        if not self._is_started:  # The traces of a bare u do not lie on the solution's path.
            latest, self._is_started = {}, True
        self._latest, self._is_lagged = dict([*latest.items(), (time, vector)][-_PREDICTING:]), True
        self._time, self.vector = time, vector
        return vector, iterations

    def _has_strayed(self, vector: Array, guess: Array, last: Array) -> bool:
        """Whether a poor prediction may have led far from the last stage, to another root."""
        space = self._discretization.space
        sizes = [
            np.abs(v[space.traces]).max(initial=0) for v in (vector - guess, vector - last, last)
        ]
        missed, moved, size = all_reduce(space.comm, sizes, MPI.MAX)
        return bool(moved > _FAR * size and missed > _POOR * moved)
