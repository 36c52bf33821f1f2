"""Indicators for a user's strategy: the dual-weighted residual, and the paper's jumps of u."""

import numpy as np
import ufl

from .._base.arrays import Array
from .._compiler.integrals import Domain
from .._compiler.kernel import Kernel
from .._compiler.symbols import MortarTangents, stored_values
from .._equations.data import entries
from .._equations.one_field import OneFieldSystem
from .._formulation.formulation import Formulation, compiled_once
from .._reference.tables import point_counts
from .._solution.approximation import Approximation
from .enrichment import Enrichment


def weighted_residuals(enrichment: Enrichment) -> Array:
    """Each cell's part of the dual-weighted residual, with its mortars and hidden layers."""
    return np.abs(enrichment.contributions) + enrichment.cell_layers


def jumps(approximation: Approximation) -> Array:
    """The root of Σ_F |F|⁻¹ ∫_F [u]² over each cell's facets."""
    squares, assembler = interior_jumps(approximation), approximation.assembler()
    for domain, kernel in _boundary_jumps(approximation.formulation):
        squares += assembler.integrals(domain, kernel)
    forest = approximation.forest
    return np.sqrt(forest.skeleton.sum_by_cell(squares / forest.facet_areas))


def interior_jumps(approximation: Approximation) -> Array:
    """∫ [u]² on each side; zero on the boundary, and where a condition lets u jump."""
    space, forest = approximation.space, approximation.forest
    skeleton = space.skeleton
    degrees = space.mortar_degrees + space.layout.highest_offset
    orders = 2 * (degrees + forest.geometry.degree - 1) + 1
    may_jump = skeleton.on_boundary.copy()
    for trace in approximation.formulation.changes.traces:
        may_jump[forest.items_in(trace.region)] = True
    sides = np.flatnonzero(~skeleton.across(may_jump, np.logical_or)[skeleton.side_mortar])
    mortars = skeleton.side_mortar[sides]
    points = forest.points(True, sides, orders[mortars])
    components = approximation.formulation.system.field.indices
    values = np.stack([space.evaluate(approximation.vector, points, c) for c in components], axis=1)
    sums = skeleton.sum_at_points(values, sides, point_counts(forest.cell.facet, orders))
    squares = np.sum((2 * values - sums) ** 2, axis=1)
    result = np.zeros(skeleton.num_sides)
    result[sides] = points.sum(squares * points.map("measure")["measure"][0])
    return result


@compiled_once
def _boundary_jumps(formulation: Formulation) -> list[tuple[Domain, Kernel]]:
    """The facets on which u has a boundary value, each with the squared difference from it."""
    system, u, squares = formulation.system, formulation.computed[formulation.system.name], []
    trace = system.field.trace
    on_trace = system.layout[trace].components.ravel().tolist() if trace else []
    for condition in formulation.prescribed:
        if condition.components[0] in on_trace:
            field = system.layout[trace]
            stored = entries(stored_values(system.mesh, field, u))
            inside = [stored[on_trace.index(k)] for k in condition.components]
            difference = ufl.as_vector(inside) - ufl.as_vector(condition.values)
            if field.is_covariant:
                tangents = MortarTangents(system.mesh)
                difference = tangents.T * (ufl.inv(tangents * tangents.T) * difference)
            squares.append((condition.domain, ufl.inner(difference, difference)))
    if isinstance(system, OneFieldSystem):
        squares += [(d, system.inflow_jump(c, u)) for c, d in formulation.natural if not d.once]
    return [(domain, formulation.kernel(e, "the boundary value")) for domain, e in squares]
