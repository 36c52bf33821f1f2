"""What solving again with every degree raised by one shows of a solution's error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._base.parallel import all_reduce
from .._compiler.integrals import Domain
from .._condensation.piecewise import Piecewise
from .._condensation.space import Space
from .._mesh.forest import Forest
from .._problem.approximation import Approximation
from .._problem.discretization import Discretization
from .._problem.goals import Goal
from .._problem.model import Model

SMOOTH = 0.55  # The decay below which a higher degree pays more than a split; from trials
_FITTED_DEGREES = 4  # Two of each parity, since a symmetric solution lacks every other one
_NOISE = 1e-28  # Round-off, squared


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
    injected: Array
    goal: Goal | None

    @staticmethod
    def of(model: Model, current: Approximation, goal: Goal | None) -> "Enrichment":
        """Solve the enriched problem."""
        fine = Discretization(model, current.forest, current.space.degrees + 1)
        fine.operator.local.keep_factors()
        injected = fine.space.inject(current.space, current.state)
        return Enrichment(current, fine.solve(guess=injected), fine, injected, goal)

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
        degrees = np.arange(1, int(u.degrees.max(initial=1)) + 1)
        shells = self.forest.cell.mode_degrees(degrees[-1])[: u.coefficients.shape[2]]
        energy = np.einsum("cem,cem->cm", u.coefficients, u.coefficients)
        noise = _NOISE * energy.sum(axis=1, keepdims=True) + np.finfo(float).tiny
        logarithms = np.log(energy @ (shells[:, None] == degrees) + noise) / 2
        used = (degrees <= u.degrees[:, None]) & (degrees > u.degrees[:, None] - _FITTED_DEGREES)
        centred = used * (degrees - (used @ degrees / used.sum(axis=1))[:, None])
        spread = (centred**2).sum(axis=1)
        return np.exp((centred * logarithms).sum(axis=1) / np.maximum(spread, 0.5)) * (spread > 0)

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        """u and the enriched u, as [cell][component][mode]."""
        components = self.space.layout.fields[self._u].indices
        current = self.space.padded(self.injected, components)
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
    def _adjoint(self) -> Array:
        adjoint = np.zeros(self.space.size)
        self.fine.operator.solve(self.goal_load, adjoint, self.fine.clock, transposed=True)
        return adjoint

    def adjoint_u(self) -> Piecewise:
        """The adjoint solution's field u."""
        return Piecewise.of(self.space, self._adjoint, self.space.layout.fields[self._u])

    @cached_property
    def contributions(self) -> Array:
        """What each cell adds to J(enriched) − J(current), with its sign."""
        # The change in the Dirichlet values acts through the residual, and on the goal directly.
        start = self.fine.with_boundary_values(self.injected)
        products = self._adjoint * self.fine.operator.local.residual(self.fine.load, start)
        products += self.goal_load * (start - self.injected)
        return self._sum_with_mortars(products) + self.goal_quadrature

    @cached_property
    def goal_quadrature(self) -> Array:
        """What the enriched space's quadrature alone adds to the goal, by cell."""
        if self.goal is None:
            return np.zeros(self.forest.num_cells)
        own = self.space.inject(self.current.space, self.goal.load(self.current.assembler()))
        return self._sum_with_mortars((self.goal_load - own) * self.injected)

    def _sum_with_mortars(self, products: Array) -> Array:
        """Sum the entries of a load by cell. A mortar's go equally to its cells."""
        skeleton = self.space.skeleton
        mortars = np.add.reduceat(products, self.space.mortar_offset[:-1])
        skeleton.combine(mortars)
        sides = mortars[skeleton.side_mortar] * np.where(skeleton.on_boundary, 1, 0.5)
        return self._sum_cells(products) + skeleton.sum_by_cell(sides)

    def hidden(self) -> Array:
        """The cells whose error lies in a layer or in the goal's weight, not in u's modes."""
        return self.layers + 2 * np.abs(self.goal_quadrature) > np.abs(self.contributions)

    def cell_residuals(self) -> Array:
        """Each cell's own residual, weighted by the adjoint."""
        residual = self.fine.operator.local.residual(self.fine.load, self.injected)
        return self._sum_cells(self._adjoint * residual)

    def _sum_cells(self, vector: Array) -> Array:
        return np.add.reduceat(vector[self.space.cells], self.space.cell_offset[:-1])

    @cached_property
    def layers(self) -> Array:
        """Each cell's squared L2 error from layers too thin for even the enriched solution."""
        kernel = self.fine.formulation.layer_error
        if kernel is None or self.goal is not None:
            return np.zeros(self.forest.num_cells)
        squares = self.enriched.assembler().integrals(Domain(True), kernel)
        return self.space.skeleton.sum_by_cell(squares)
