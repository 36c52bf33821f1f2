"""The solves of one adaptive cycle, and what indicators and strategies can ask of them."""

from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import largest, reduce, weighted_cuts
from .._compiler.integrals import Domain
from .._condensation.piecewise import Piecewise
from .._mesh.hp_mesh import HpMesh
from .._problem.discretization import Discretization
from .._problem.goals import Goal
from .._problem.problem import Problem
from .._problem.solution import Solution

SMOOTH = 0.55  # The decay below which a higher degree pays more than a split


class Step:
    """One cycle of `adapt`, as an indicator or a strategy gets it. All methods are collective.

    Attributes:
        solution: The solution on the current mesh.
        enriched: The solution with every degree raised by one.
        max_degree: The highest degree that `adapt` may choose.
    """

    def __init__(
        self, problem: Problem, solution: Solution, goal: Goal | None, dense: bool, max_degree: int
    ) -> None:
        self.solution, self._goal, self.max_degree = solution, goal, max_degree
        self._comm: MPI.Intracomm = solution._space.comm
        self._fine = discretize(problem, solution.hp_mesh._enriched(), dense)
        self._fine.operator.local.keep_factors()
        self._space = self._fine.space
        self._injected = self._space.inject(solution._space, solution._state)
        self.enriched = Solution(self._fine, self._fine.solve(guess=self._injected))
        self._u = problem.system._field("u").indices

    def mark(self, indicators: Array, fraction: float) -> Array:
        """A mask of the fewest cells that hold this fraction of the summed indicators.

        Cells that tie with the last one are included, so the choice does not follow the partition.
        """
        most = largest(self._comm, indicators)
        if most == 0:
            return np.zeros(len(indicators), dtype=bool)
        groups = np.zeros(len(indicators), dtype=np.int64)
        below = 1 - indicators / most
        (cut,) = weighted_cuts(self._comm, below, indicators, groups, np.array([fraction]))
        return (indicators > 0) & (indicators >= (1 - cut) * most * (1 - 1e-4))

    def decay(self) -> Array:
        """The factor by which u's modes shrink with each degree, in each cell.

        It is fitted over the enriched solution's top four degrees. Small means smooth. The mean is
        left out, so that adding a constant to u changes nothing; a cell of degree 0 gets 0.
        """
        u = self.enriched._piecewise("u")
        degrees = np.arange(1, int(u.degrees.max(initial=1)) + 1)
        shells = self._space.hp._cell.mode_degrees(degrees[-1])[: u.coefficients.shape[2]]
        energy = np.einsum("cem,cem->cm", u.coefficients, u.coefficients)
        noise = 1e-28 * energy.sum(axis=1, keepdims=True) + np.finfo(float).tiny
        logarithms = np.log(energy @ (shells[:, None] == degrees) + noise) / 2
        used = (degrees <= u.degrees[:, None]) & (degrees > u.degrees[:, None] - 4)
        centred = used * (degrees - (used @ degrees / used.sum(axis=1))[:, None])
        spread = (centred**2).sum(axis=1)
        return np.exp((centred * logarithms).sum(axis=1) / np.maximum(spread, 0.5)) * (spread > 0)

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """u and the enriched u, as [cell][component][mode]."""
        return self._space.padded(self._injected, self._u), self._space.padded(
            self.enriched._state, self._u
        )

    @cached_property
    def _jacobians(self) -> Array:
        """The mean determinant of each cell, which turns a sum of squared modes into a norm."""
        return self._space.hp._volumes / self._space.hp._cell.volume

    def _norm(self, coefficients: Array) -> float:
        """The L2 norm; on a cell that is not affine, with its mean determinant."""
        squares = np.einsum("cem,cem,c->", coefficients, coefficients, self._jacobians)
        return float(np.sqrt(reduce(self._comm, squares)))

    @cached_property
    def _goal_load(self) -> Array:
        """That of the user's goal, or else of J(v) = (e, v), where enrichment adds e."""
        if self._goal is not None:
            return self._goal.load(self._fine.assembler)
        current, enriched = self._coefficients
        return self._space.unpadded((enriched - current) * self._jacobians[:, None, None], self._u)

    @cached_property
    def _adjoint(self) -> Array:
        adjoint = np.zeros(self._space.size)
        self._fine.operator.solve(self._goal_load, adjoint, self._fine.clock, transposed=True)
        return adjoint

    def _adjoint_u(self) -> Piecewise:
        return Piecewise.of(self._space, self._adjoint, self._fine.formulation.system._field("u"))

    @cached_property
    def _shares(self) -> Array:
        """Each cell's signed part of J(enriched) − J(current)."""
        # The change in the Dirichlet values acts through the residual, and on the goal directly.
        start = self._fine.with_boundary_values(self._injected)
        products = self._adjoint * self._fine.operator.local.residual(self._fine.load, start)
        products += self._goal_load * (start - self._injected)
        return self._share_out(products) + self._goal_quadrature

    @cached_property
    def _goal_quadrature(self) -> Array:
        """What the enriched space's quadrature alone adds to the goal, by cell."""
        if self._goal is None:
            return np.zeros(len(self._jacobians))
        own = self._space.inject(self.solution._space, self._goal.load(self.solution._assembler()))
        return self._share_out((self._goal_load - own) * self._injected)

    def _share_out(self, products: Array) -> Array:
        """Sum the entries of a load by cell. A mortar's go in equal parts to its cells."""
        skeleton = self._space.skeleton
        mortars = np.add.reduceat(products, self._space.mortar_offset[:-1])
        skeleton.combine(mortars)
        sides = mortars[skeleton.side_mortar] * np.where(skeleton.on_boundary, 1, 0.5)
        return self._sum_cells(products) + skeleton.sum_by_cell(sides)

    def _hidden(self) -> Array:
        """The cells whose error lies in a layer or in the goal's weight, not in u's modes."""
        return self._layers + 2 * np.abs(self._goal_quadrature) > np.abs(self._shares)

    def _cell_residuals(self) -> Array:
        """Each cell's own residual, weighted by the adjoint."""
        residual = self._fine.operator.local.residual(self._fine.load, self._injected)
        return self._sum_cells(self._adjoint * residual)

    def _sum_cells(self, vector: Array) -> Array:
        return np.add.reduceat(vector[self._space.cells], self._space.cell_offset[:-1])

    @cached_property
    def _layers(self) -> Array:
        """Each cell's squared L2 error from layers too thin for even the enriched solution."""
        kernel = self._fine.formulation.layer_error
        if kernel is None or self._goal is not None:
            return np.zeros(len(self._jacobians))
        return self._space.skeleton.sum_by_cell(
            self.enriched._assembler().integrals(Domain(True), kernel)
        )


def discretize(problem: Problem, hp: HpMesh, dense: bool) -> Discretization:
    """The problem on one mesh of the loop."""
    quadrature = replace(problem._quadrature, dense=dense)
    return Discretization(problem._formulation, hp, quadrature, problem._settings)
