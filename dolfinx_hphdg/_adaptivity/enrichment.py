"""What solving again with every degree raised by one shows of a solution's error."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._base.arrays import Array
from .._base.parallel import all_reduce
from .._condensation.piecewise import Piecewise
from .._condensation.space import Space
from .._mesh.forest import Forest
from .._problem.approximation import Approximation
from .._problem.discretization import Discretization
from .._problem.goals import Goal
from .._problem.model import Model
from .._problem.nonlinear import discretize
from .._solvers.split import Split
from .layers import layer_errors
from .tails import fitted_decay

SMOOTH = 0.55  # The decay below which a higher degree pays more than a split; from trials


@dataclass(frozen=True, eq=False)
class Enrichment:
    """The solves of one adaptive cycle. The first use of a property is collective.

    Attributes:
        fine: The enriched discretization.
        injected: The current state in the enriched space.
    """

    current: Approximation
    enriched: Approximation
    fine: Discretization
    injected: Split
    goal: Goal | None

    @staticmethod
    def of(model: Model, current: Approximation, goal: Goal | None) -> "Enrichment":
        """Solve the enriched problem."""
        fine = discretize(model, current.forest, current.space.degrees + 1)
        if not model.formulation.residual:
            fine.operator.local.keep_factors()
        injected = current.split.map(partial(fine.space.inject, current.space))
        enriched = fine.solve(guess=injected.state)
        fine.sampler.state = fine.space, enriched.state  # For a goal that is not linear
        return Enrichment(current, enriched, fine, injected, goal)

    @property
    def forest(self) -> Forest:
        """The cells."""
        return self.current.forest

    @property
    def space(self) -> Space:
        """The enriched one."""
        return self.fine.space

    @property
    def _u(self) -> int:
        return self.fine.formulation.system.unknowns.positions["u"]

    @cached_property
    def decay(self) -> Array:
        """The factor by which the enriched u's top modes shrink with each degree, by cell."""
        u = self.enriched.piecewise(self._u)
        top = int(u.degrees.max(initial=0))
        shells = self.forest.cell.mode_degrees(top)[:, None] == np.arange(top + 1)
        energy = np.einsum("cem,cem->cm", u.coefficients, u.coefficients) @ shells
        return fitted_decay(energy[:, None], u.degrees)[:, 0]

    @cached_property
    def changes(self) -> Array:
        """The squared L2 norm of what enrichment adds to u, as [part][cell].

        The second part is in the top two degrees, and the first in the others.
        """
        added, degrees = (
            np.subtract(*self.coefficients),
            self.space.degrees + self.space.layout.fields[self._u].offset,
        )
        squares = np.einsum("cem,cem,c->cm", added, added, self._jacobians)
        is_high = self.forest.cell.mode_degrees(int(degrees.max(initial=0))) >= degrees[:, None] - 1
        return np.array([(squares * part).sum(axis=1) for part in (~is_high, is_high)])

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        """u and the enriched u, as [cell][component][mode]."""
        components = self.space.layout.fields[self._u].indices
        current = self.space.padded(self.injected.state, components)
        return current, self.space.padded(self.enriched.state, components)

    @cached_property
    def _jacobians(self) -> Array:
        """The mean determinant of each cell, which turns a sum of squared modes into a norm."""
        return self.forest.volumes / self.forest.cell.volume

    def norm(self, coefficients: Array) -> float:
        """The L2 norm; on a cell that is not affine, with its mean determinant."""
        squares = np.einsum("cem,cem,c->", coefficients, coefficients, self._jacobians)
        return float(np.sqrt(all_reduce(self.forest.comm, squares)))

    @cached_property
    def goal_load(self) -> Array:
        """That of the user's goal, or else of J(v) = (e, v), where enrichment adds e."""
        if self.goal is not None:
            return self.goal.load(self.fine.assembler)
        current, enriched = self.coefficients
        weighted = (enriched - current) * self._jacobians[:, None, None]
        return self.space.unpadded(weighted, self.space.layout.fields[self._u].indices)

    @cached_property
    def adjoint(self) -> Approximation:
        """The adjoint solution."""
        zero, fine = np.zeros(self.space.size), self.fine
        return replace(
            self.enriched, split=fine.operator.solve(self.goal_load, zero, fine.clock, True)
        )

    def adjoint_u(self) -> Piecewise:
        """Its field u."""
        return self.adjoint.piecewise(self._u)

    @cached_property
    def contributions(self) -> Array:
        """What each cell adds to J(enriched) − J(current), with its sign.

        A stabilisation that changes with the degree is left out. It adds little to the sum, but
        large terms that cancel between neighbours.
        """
        # The change in the Dirichlet values acts through the residual, and on the goal directly.
        change = self.fine.with_boundary_values(self.injected.state) - self.injected.state
        residual = self.fine.residual(self.injected.plus(change), self.current.space.degrees)
        products = self.adjoint.state * residual + self.goal_load * change
        return self.space.sum_by_cell(products) + self.goal_quadrature

    @cached_property
    def goal_quadrature(self) -> Array:
        """What the enriched space's quadrature alone adds to the goal, by cell.

        A flux's stabilisation stays that of the current degrees, as in `contributions`.
        """
        if self.goal is None:
            return np.zeros(self.forest.num_cells)
        load, constants = self.goal_load, self.goal_constants
        if any(integral.has_degree for integral in self.goal.integrals):
            assembler = self.fine.assembler_with(self.current.space.degrees)
            load, constants = self.goal.load(assembler), self.goal.constants(assembler)
        own, own_constants = self._current_goal
        # Two products, since each must see the terms that cancel on a level.
        finer, coarser = (self.injected.product(x, self.space.sum_by_cell) for x in (load, own))
        return finer - coarser + constants - own_constants

    @cached_property
    def _current_goal(self) -> tuple[Array, Array]:
        assert self.goal is not None
        assembler = self.current.assembler()
        load = self.space.inject(self.current.space, self.goal.load(assembler))
        return load, self.goal.constants(assembler)

    @cached_property
    def goal_constants(self) -> Array:
        """See `Goal`."""
        assert self.goal is not None
        return self.goal.constants(self.fine.assembler)

    def goal_values(self) -> tuple[float, float]:
        """Those of the current and of the enriched solution."""
        total, (load, constants) = self.space.total, self._current_goal
        current = self.injected.product(load, total) + total(constants)
        enriched = self.enriched.split.product(self.goal_load, total) + total(self.goal_constants)
        return float(current), float(enriched)

    def hidden(self) -> Array:
        """The cells whose error lies in a layer or in the goal's weight, not in u's modes."""
        return self.cell_layers + 2 * np.abs(self.goal_quadrature) > np.abs(self.contributions)

    def cell_residuals(self) -> Array:
        """Each cell's own residual, weighted by the adjoint."""
        residual = self.fine.residual(self.injected)
        return self._sum_cells(self.adjoint.state * residual)

    def _sum_cells(self, vector: Array) -> Array:
        return np.add.reduceat(vector[self.space.cells], self.space.cell_offset[:-1])

    @cached_property
    def layers(self) -> Array:
        """Each side's squared L2 error from layers too thin for even the enriched solution."""
        if self.goal is not None:
            return np.zeros(self.space.skeleton.num_sides)
        return layer_errors(self.enriched)

    @property
    def cell_layers(self) -> Array:
        """The same by cell."""
        return self.space.skeleton.sum_by_cell(self.layers)
