"""A formulation on one forest with degrees, with the data as they are now."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array
from .._base.errors import AssumptionWarning, SolverError, warn
from .._base.parallel import anywhere, collective
from .._compiler.kernel import unpack
from .._compiler.symbols import CellDegree
from .._condensation.assembler import Assembler, Quadrature
from .._condensation.local import LocalOperator
from .._condensation.sampler import Sampler
from .._condensation.space import Space
from .._equations.two_field import TwoFieldSystem
from .._mesh.forest import Forest
from .._solvers.matrix import check_size
from .._solvers.operator import Clock, Operator
from .._solvers.trace_solver import TraceSolver
from .approximation import Approximation
from .formulation import Formulation
from .model import Model

# The relative imbalance of the data that is accepted without a closer look: that of round-off where
# the left null space is exact, and that of a coarse mesh where it is not
_BALANCED, _ROUGHLY_BALANCED = 1e-7, 1e-2


class Discretization:
    """The load, the boundary values and the operator.

    Args:
        earlier: An operator to reuse if its tables turn out to be the same.

    Attributes:
        boundary_values: A state with the Dirichlet values, and zero elsewhere.
        operator_data: The constants and functions in the operator, as they were read.
    """

    def __init__(
        self, model: Model, forest: Forest, degrees: Array, earlier: Operator | None = None
    ) -> None:
        formulation, self.clock = model.formulation, Clock()
        self.model, self.formulation = model, formulation
        with self.clock.phase("condense"):
            space = (
                Space.of(forest, degrees, formulation.layout) if earlier is None else earlier.space
            )
            check_size(space)
            self.space, self.sampler = space, Sampler(forest, degrees, formulation.regions)
            self.assembler = assembler = Assembler(space, self.sampler, model.quadrature)
            self._check_assumptions()
            tables = [assembler.table(integral) for integral in formulation.bilinear]
            self.operator_data = self.sampler.remember(i.kernel for i in formulation.bilinear)
            self.load, self.boundary_values, fixed = self._right_side(assembler)
            if earlier is not None:
                pairs = zip(tables, earlier.local.tables, strict=True)
                if not anywhere(
                    space.comm, [not np.array_equal(a.values, b.values) for a, b in pairs]
                ):
                    self.operator = earlier
                    earlier.local.keep_factors()
                    return
                earlier.release()
            anisotropy = partial(_anisotropy, formulation, space)
            create_solver = partial(
                TraceSolver,
                settings=model.settings,
                anisotropy=anisotropy,
                tolerance=model.tolerance,
            )
            mass = partial(_mass, formulation, space)
            local = LocalOperator(space, tables, formulation.structure)
            self.operator = Operator(local, fixed, create_solver, mass)

    def solve(self, guess: Array | None = None) -> Approximation:
        """The solution. An iterative solver reduces the error of `guess` by its tolerance."""
        state = self.boundary_values.copy() if guess is None else self.with_boundary_values(guess)
        self.operator.solve(self.load, state, self.clock)
        self._check_compatibility()
        if anywhere(self.space.comm, not np.isfinite(state).all()):
            raise SolverError("The solution overflowed. Rescale the data, or check them.")
        return Approximation(
            self.formulation,
            self.space,
            state,
            self.model.quadrature,
            self.operator_data,
            self.operator.iterations,
            self.clock.slowest(self.space.comm),
        )

    def with_boundary_values(self, state: Array) -> Array:
        """A copy of a state with this space's Dirichlet values."""
        result, traces = state.copy(), self.space.traces
        np.copyto(result[traces], self.boundary_values[traces], where=self.operator.fixed)
        return result

    def with_data_of(self, degrees: Array) -> LocalOperator:
        """The cell matrices, with these degrees for `CellDegree` in the form."""
        sampler = Sampler(self.space.forest, degrees, self.formulation.regions)
        assembler = Assembler(self.space, sampler, self.model.quadrature)
        tables = [
            assembler.table(table.integral)
            if any(isinstance(i.source, CellDegree) for i in table.integral.kernel.all_inputs)
            else table
            for table in self.operator.local.tables
        ]
        if all(a is b for a, b in zip(tables, self.operator.local.tables, strict=True)):
            return self.operator.local
        return LocalOperator(self.space, tables, self.formulation.structure)

    def _right_side(self, assembler: Assembler) -> tuple[Array, Array, Array]:
        values, fixed = np.zeros(self.space.size), np.zeros(self.space.size, dtype=bool)
        for c in self.formulation.prescribed:
            fixed[assembler.project(c.domain, c.kernel, c.components, values)] = True
        return assembler.load(self.formulation.linear), values, fixed[self.space.traces].copy()

    def _check_assumptions(self) -> None:
        formulation, comm = self.formulation, self.space.comm
        for check in (check for check in formulation.checks if check not in formulation.warned):
            domain, assumption, kernel = check
            points, message = self.assembler.points(domain, kernel, bilinear=True), None
            with collective(comm):
                for chunk, values in self.sampler.sample(kernel, points):
                    fails = assumption.fails(*unpack(values, assumption.operands))
                    if fails.any():
                        message = assumption.message(chunk.location(int(fails.argmax())))
                        break
            if anywhere(comm, message is not None):
                message = next(text for text in comm.allgather(message) if text)
                if assumption.fatal:
                    raise ValueError(message)
                warn(message, AssumptionWarning, comm)
                formulation.warned.add(check)

    def _has_absorption(self) -> bool:
        """Whether a scalar two-field system has a term that acts on constants."""
        system, found = self.formulation.system, False
        if not isinstance(system, TwoFieldSystem) or system.unknowns.trial("u").ufl_shape:
            return False
        for table in self.operator.local.tables:
            terms, domain = table.integral.terms, table.integral.domain
            own = system.unknowns.field("u_hat" if domain.on_sides else "u").indices[0]
            chosen = (
                (terms["test"] == own) & (terms["trial"] == own) & (terms["test_derivative"] == 0)
            )
            if not domain.on_sides or domain.region is not None:
                found |= bool(table.values[:, terms["column"][chosen]].any())
        return anywhere(self.space.comm, found)

    def _check_compatibility(self) -> None:
        """Refuse data that a null space cannot absorb, unless quadrature is to blame."""
        found = self.operator.imbalance(self.load, self.boundary_values)
        if found is None:
            return
        if self.operator.is_symmetric and self._has_absorption():
            raise SolverError(
                "The Robin or reaction term is too weak beside the diffusion to fix the level of u "
                "in double precision. Leave it out to get the solution with zero mean."
            )
        excess, scale = found
        tolerance = scale * (
            _BALANCED if self.operator.left_null_space_is_exact else _ROUGHLY_BALANCED
        )
        if np.abs(excess).max() <= tolerance:
            return
        finer = Assembler(
            self.space, self.sampler, replace(self.model.quadrature, dense=True, extra=6)
        )
        better, _ = self.operator.imbalance(*self._right_side(finer)[:2]) or found
        if np.abs(better).max() > max(tolerance, 10 * np.abs(better - excess).max()):
            raise ValueError(
                "The data are incompatible: the boundary conditions leave a constant or a rigid "
                "motion free, so the source must balance the boundary flux, but they differ by "
                f"{np.abs(better).max() / scale:.1e} of their size. Correct the data, or add a "
                "Dirichlet or Robin condition."
            )


def _mass(formulation: Formulation, space: Space, state: Array) -> Array:
    sampler = Sampler(space.forest, space.degrees, formulation.regions, (space, state))
    return Assembler(space, sampler, Quadrature()).load(formulation.mass)


def _anisotropy(formulation: Formulation, space: Space) -> float | None:
    kernel = formulation.anisotropy
    sampler = Sampler(space.forest, space.degrees, formulation.regions)
    return None if kernel is None else sampler.largest(kernel)
