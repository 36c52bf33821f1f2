"""Indicators: how much each cell is to blame for the error."""

from typing import Protocol

import numpy as np

from .._base.arrays import Array, offsets_of, ranges
from .._base.parallel import collective
from .._problem.solution import Solution
from .._reference.tables import point_counts
from .step import Step


class Indicator(Protocol):
    """Any callable that gives a non-negative number for each owned cell."""

    def __call__(self, step: Step) -> Array:
        """The indicators of ``step.solution``."""


def error_shares(step: Step) -> Array:
    """The default: each cell's part of the adjoint-weighted residual, mortars included."""
    return np.abs(step._shares) + step._layers


class AdjointIndicator:
    """The paper's adjoint indicator: a cell's own residual, weighted by the enriched adjoint."""

    def __call__(self, step: Step) -> Array:
        """The indicators for the goal of `adapt`, or else for the L2 error."""
        return np.abs(step._cell_residuals())


class JumpIndicator:
    """The paper's jump indicator, η_K² = Σ_F |F|⁻¹ ∫_F [u]² over the facets of K.

    On Dirichlet and inflow facets the jump is to the boundary value.
    """

    def __call__(self, step: Step) -> Array:
        """η_K"""
        solution, hp = step.solution, step.solution.hp_mesh
        skeleton, count = hp._skeleton, len(hp._cell.facets)
        squares = interior_jumps(solution)
        assembler = solution._assembler()
        for domain, kernel in solution._formulation.boundary_jumps:
            squares += assembler.integrals(domain, kernel)
        facets = skeleton.side_cell * count + skeleton.side_facet
        sizes = np.bincount(facets, hp._measures(True, np.arange(len(facets))))
        return np.sqrt(skeleton.sum_by_cell(squares / sizes[facets]))


def interior_jumps(solution: Solution) -> Array:
    """∫ [u]² on each side; zero on the boundary."""
    space, hp = solution._space, solution.hp_mesh
    skeleton = space.skeleton
    orders = 2 * (space.mortar_degrees + space.lead + hp._geometry.degree - 1) + 1
    sides = np.flatnonzero(~skeleton.on_boundary)
    mortars = skeleton.side_mortar[sides]
    points = hp._points(True, sides, orders[mortars])
    offsets = offsets_of(point_counts(hp._cell.facet, orders))
    at = ranges(offsets[mortars], points.counts)
    jumps = np.zeros(points.size)
    for component in solution._formulation.system._field("u").indices:
        values = space.evaluate(solution._state, points, component)
        sums = np.bincount(at, values, offsets[-1]).astype(float)
        skeleton.combine(sums, np.add, offsets)
        jumps += (2 * values - sums[at]) ** 2
    result = np.zeros(len(skeleton.side_cell))
    result[sides] = points.sum(jumps * points.map("measure")["measure"][0])
    return result


def run_indicator(indicator: Indicator, step: Step) -> Array:
    """Call an indicator and check its answer."""
    count = len(step.solution.hp_mesh.degrees)
    with collective(step._comm):
        values = np.asarray(indicator(step), dtype=np.float64)
        if values.shape != (count,) or not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(
                f"An indicator must return a finite, non-negative number for each of the {count} "
                f"owned cells; it returned shape {values.shape}."
            )
    return values
