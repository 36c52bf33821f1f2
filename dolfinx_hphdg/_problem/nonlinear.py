"""A nonlinear formulation on one forest: its residual, its Jacobian, and the way to a solution."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import InvalidValueError, SolverError, SolverWarning
from .._base.parallel import all_reduce, anywhere
from .._compiler.layout import Layout
from .._compiler.symbols import STATE, Unknown
from .._condensation.assembler import Assembler, Table
from .._condensation.local import LocalOperator
from .._condensation.sampler import Sampler
from .._condensation.space import Space
from .._condensation.structure import Structure
from .._mesh.forest import Forest
from .._solvers.operator import Operator
from .._solvers.split import Split
from .approximation import Approximation
from .discretization import Discretization
from .guesses import plain_guesses
from .model import Model
from .newton import DivergenceError, Newton, Options

_CORRECTED = 1e-7  # How accurately an iteration must find a correction
_SOLVES = 4  # About how many share a Jacobian
_SHOWN = 6  # Iterations in a message


class NewtonError(SolverError):
    """No attempt has converged."""


class Nonlinear(Discretization):
    """Its `load` is only what does not depend on the state, and its operator the last Jacobian."""

    def __init__(self, model: Model, forest: Forest, degrees: Array) -> None:
        tolerance, solves = max(model.tolerance, _CORRECTED), max(model.solves, _SOLVES)
        super().__init__(replace(model, tolerance=tolerance, solves=solves), forest, degrees)

    def _begin(self, earlier: Operator | None) -> None:
        formulation = self.formulation
        self._deferred, self._has_jacobian = None, False
        self._again = Assembler(self.space, self.sampler, self.model.quadrature, repeats=True)
        self._kernels = [kernel for kernel in formulation.kernels if kernel.has_state]
        self._symbols = {s for k in self._kernels for s in k.sources if isinstance(s, STATE)}
        self._checks = [check for check in formulation.checks if check.kernel.has_state]
        self._tables: dict[Any, Table] = {}
        self.sampler.read_constants(formulation.kernels)
        self._options = Options(self.model.newton_tolerance).with_snes(self.model.settings.snes)
        reads = [
            i.directions for k in self._kernels for i in k.inputs if isinstance(i.source, Unknown)
        ]
        if any(reads) and anywhere(self.space.comm, self.space.degrees == 0):
            raise ValueError(
                "The data use the gradient of the Unknown, so the degree must not be 0."
            )

    def _refresh(self, stale: list[Any], assembler: Assembler) -> None:
        self._tables = {i: table for i, table in self._tables.items() if i.kernel not in stale}
        self.sampler.read_constants(stale)

    def _turn_to(self, state: Array) -> None:
        self.sampler.state = self.space, state
        for kernel in self._kernels:
            if kernel.operands:
                self.sampler.forget(kernel, self._symbols)

    def readings(self, moving: set[Any], state: Array) -> tuple[Array, ...]:
        """See `Discretization`."""
        self._turn_to(state)
        moves = [i for i in self.formulation.residual if moving & i.kernel.sources]
        return self.load + self._assembler.load(moves), self.boundary_values

    @property
    def _assembler(self) -> Assembler:
        assert self._again is not None
        return self._again

    def residual_at(self, state: Array, checks: bool) -> Array:
        """See `Equations`."""
        with self.clock.phase("condense"):
            self._turn_to(state)
            self._check_assumptions(self._checks if checks else [], self._assembler)
            return self.load + self._assembler.load(self.formulation.residual)

    def linearize(self, state: Array, shift: float) -> None:
        """See `Equations`."""
        formulation, assembler = self.formulation, self._assembler
        with self.clock.phase("condense"):
            self._turn_to(state)
            self._has_jacobian, self.operator = False, None  # type: ignore[assignment]
            for integral in formulation.bilinear:
                if integral.kernel.has_state or integral not in self._tables:
                    self._tables[integral] = assembler.table(integral)
            tables = [self._tables[integral] for integral in formulation.bilinear]
            if shift:
                mass = self._mass.tables[0]
                tables.insert(0, replace(mass, values=shift * mass.values))
            structure = (
                Structure.of(self.space.layout, [t.integral for t in tables]) if shift else None
            )
            self._take(tables, None, structure)
            self._has_jacobian = not shift

    def correction(self, residual: Array, state: Array | None) -> Array:
        """See `Equations`."""
        step = (
            np.zeros(self.space.size) if state is None else self.with_boundary_values(state) - state
        )
        step = self.operator.solve(residual, step, self.clock).state
        if anywhere(self.space.comm, not np.isfinite(step).all()):
            raise InvalidValueError("A correction overflowed.")
        if self.operator.border is None or state is None:
            return step
        return self.operator.border.centred(Split(state + step), False).state - state

    @cached_property
    def _weights(self) -> Array:
        """[watched field][entry]: what turns squares into a norm."""
        space, forest = self.space, self.space.forest
        jacobians = np.repeat(forest.volumes / forest.cell.volume, np.diff(space.cell_offset))
        return np.array(
            [space.mask(f.indices)[space.cells] * jacobians for f in self.formulation.watched]
        )

    def sizes(self, state: Array) -> Array:
        """See `Equations`."""
        squares = self._weights @ np.clip(state[self.space.cells], -1e120, 1e120) ** 2
        return np.sqrt(all_reduce(self.space.comm, squares))

    @cached_property
    def _mass(self) -> LocalOperator:
        tables = [self._assembler.table(integral) for integral in self.formulation.pseudo_mass]
        return LocalOperator(self.space, tables, Structure.none(self.space.layout))

    def inertia(self, state: Array) -> Array:
        """See `Equations`."""
        return -self._mass.residual(np.zeros(len(state)), state)

    def first_shift(self, state: Array) -> float:
        """See `Equations`. It is that of the cells' means, scaled to the whole domain."""
        space, forest = self.space, self.space.forest
        self.linearize(state, 0)
        means = np.zeros(space.size)
        means[space.extents(self.formulation.watched[0].indices[0])[0]] = 1
        resisted = -self.operator.local.residual(np.zeros(space.size), means)
        rate = space.total(means * resisted) / space.total(means * self.inertia(means))
        return rate * (forest.largest_diameter / forest.start.length) or 1.0

    def with_sigma(self, state: Array) -> Array:
        """With the σ that belongs to its u and trace."""
        unknowns, space = self.formulation.system.unknowns, self.space
        if "sigma" not in unknowns.positions:
            return state
        field, residual, tables = unknowns.field("sigma"), self.residual_at(state, True), []
        for integral in self.formulation.a:
            terms = integral.terms
            if (is_own := np.maximum(terms["test"], terms["trial"]) < len(field.indices)).any():
                tables.append(self._assembler.table(integral.with_terms(terms[is_own])))
        own, rows = (
            Space.of(space.forest, space.degrees, Layout.of([field])),
            space.mask(field.indices),
        )
        step, state = np.zeros(own.size), state.copy()
        LocalOperator(own, tables, Structure.of(own.layout, [t.integral for t in tables])).recover(
            residual[rows], step
        )
        state[rows] += step
        return state

    def _starts(self, guess: Array | None, faults: list[str]) -> Iterator[tuple[Array, bool]]:
        """A state, the user's guess and plain ones, each with whether it is worth all effort."""
        if guess is not None:
            yield guess, True
        given, is_first = self.model.guess, True
        plain = plain_guesses(self.formulation, self.space, self.boundary_values, self.fixed)
        for own in chain([given] if given else [], plain):
            state = own.state(self.space)
            try:
                state = state if own.is_whole else self.with_sigma(state)
                self.residual_at(state, True)
            except (InvalidValueError, SolverError) as error:
                faults += [f"At a guess: {error}"] * (own is given or not faults)
            else:
                yield state, is_first
                is_first = own is given

    def solve(self, guess: Array | None = None, load: Array | None = None) -> Approximation:
        """From a state if one is given, and else or then from the guesses."""
        assert load is None
        newton, faults = self._newton(self._options), list[str]()
        is_limited = self._options.is_limited or self._options.damping is not None
        with _quietly():
            for start, is_worth_it in self._starts(guess, faults):
                for creeps in (False, True)[: 1 + (is_worth_it and not is_limited)]:
                    try:
                        state = newton.creep(start) if creeps else newton.descend(start)
                        return self.approximation(self._verified(state, creeps), newton.iterations)
                    except DivergenceError as error:
                        kind = "Pseudo-time steps" if creeps else "Newton's method"
                        faults += [f"{kind}: {error}"] * is_worth_it
                if is_limited:
                    break
        raise _failure(newton, faults)

    @property
    def _is_incompressible(self) -> bool:
        return bool(self.formulation.deferred and self.formulation.idle)

    def follow(self, guess: Array, is_lagged: bool, atol: float) -> tuple[Array, int]:
        """A solution close to a state, and the Jacobians that it took. Its data are not checked."""
        newton = self._newton(replace(self._options, atol=max(atol, self._options.atol)))
        try:
            with _quietly():
                return newton.descend(guess, is_lagged and self._has_jacobian), newton.iterations
        except DivergenceError as error:
            self._has_jacobian = False
            raise _failure(newton, [f"Newton's method: {error}"]) from None

    def approximation(self, state: Array, iterations: int) -> Approximation:
        """That of a solution."""
        self._turn_to(state)
        self._check_assumptions(self._checks, self._assembler)
        kernels = [integral.kernel for integral in self.formulation.a]
        for kernel in kernels:
            self.sampler.prepare(kernel)
        self.operator_data = self.sampler.remember(kernels)
        if self._options.shows_reason:
            self._show(
                f"Nonlinear solve converged due to CONVERGED_SNORM_RELATIVE iterations {iterations}"
            )
        return replace(self._approximation(Split(state)), newton_iterations=iterations)

    def _verified(self, state: Array, is_last: bool) -> Array:
        """A Jacobian with a null space hides a residual that no correction can remove."""
        try:
            if self.operator.border is not None:
                rest = self.residual_at(state, False) - self.load
                self._check_compatibility(rest - self.operator.local.residual(0 * state, state))
            self._turn_to(state)
            self._check_assumptions(self._checks, self._assembler)
        except ValueError as error:
            if is_last and not isinstance(error, InvalidValueError):
                raise
            raise DivergenceError(str(error)) from error
        return state

    def _newton(self, options: Options) -> Newton:
        def norm(load: Array) -> float:
            load = load.copy()
            self.space.sum_shared(load)
            load[self.space.traces][self.fixed] = 0
            return (
                self.space.total(np.clip(load[: self.space.owned.stop], -1e120, 1e120) ** 2) ** 0.5
            )

        return Newton(self, options, norm, self._show)

    def _show(self, line: str) -> None:
        if self.space.comm.rank == 0:
            print(line, flush=True)

    def residual(self, split: Split, degrees: Array | None = None) -> Array:
        """See `Discretization`."""
        space, formulation = self.space, self.formulation
        degrees = space.degrees if degrees is None else degrees
        sampler = Sampler(space.forest, degrees, formulation.regions, (space, split.state))
        assembler, load = Assembler(space, sampler, self.model.quadrature), self.load
        if linear := [i for i in formulation.linear if i.has_degree]:
            load = load - self.assembler.load(linear) + assembler.load(linear)
        return load + assembler.load(formulation.residual)


@contextmanager
def _quietly() -> Iterator[None]:
    """An iterate may have a nearly singular Jacobian. The next residual checks its correction."""
    with warnings.catch_warnings(), np.errstate(over="ignore", invalid="ignore"):
        warnings.simplefilter("ignore", SolverWarning)
        yield


def _failure(newton: Newton, faults: list[str]) -> NewtonError:
    shown = newton.history[:_SHOWN], newton.history[_SHOWN:][-_SHOWN:]
    norms = ", ..., ".join(", ".join(f"{norm:.1e}" for norm, _ in part) for part in shown if part)
    lines = [
        f"Newton's method has found no solution in {newton.iterations} iteration(s).",
        *(f"- {fault}" for fault in dict.fromkeys(faults)),
        *[f"The norms of the residuals were {norms}."] * bool(norms),
        "There may be none for these data. Otherwise give a `guess`, such as the solution for a "
        "weaker load, or start from a finer mesh.",
    ]
    return NewtonError("\n".join(lines))
