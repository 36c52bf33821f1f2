"""The coarse space of the two-level method for Maxwell's equations, after Hiptmair and Xu.

Gauss–Seidel leaves two kinds of error in a curl–curl problem: smooth fields, and gradients, which
have no curl however fast they vary. So the space holds the tangential traces of continuous linear
vector fields, and the gradients of continuous functions of one degree more than the traces.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, distinct, offsets_of, ranges, scramble
from .._base.parallel import Groups, rank_offsets
from .._mesh.names import set_names
from .._reference.cell import Cell, reference_cell
from .._spaces.coordinates import mortar_points
from .._spaces.space import Space
from .galerkin import MortarFunctions, aij, galerkin
from .matrix import TraceMatrix

_NEGLIGIBLE = 1e-13  # An entry of this size, relative to its function's largest, is round-off.


class CurlLevel(NamedTuple):
    """The matrix P from the coarse functions to the traces, and Pᵀ A P.

    `linear` takes the functions of the vertices to their places among all.
    """

    interpolation: PETSc.Mat
    matrix: PETSc.Mat
    linear: PETSc.Mat


def curl_level(trace: TraceMatrix) -> CurlLevel:
    """The coarse level. If it is complex, a function's imaginary part follows its real part.

    A function that touches a mortar with a Dirichlet condition has a zero column. At hanging nodes
    the functions are not continuous, but they span all that are.
    """
    space, owned = trace.space, trace.space.skeleton.num_owned
    rows, degrees = np.diff(trace.members["row_offset"]), space.mortar_degrees[:owned]
    batches = [np.flatnonzero(degrees == degree) for degree in distinct(degrees)]
    functions = [_functions(space, mortars) for mortars in batches]
    counts = np.zeros(owned, dtype=np.int64)
    for mortars, (own_names, _) in zip(batches, functions, strict=True):
        counts[mortars] = own_names.shape[1]

    # An item is one function on one mortar. The values of a mortar are [row][item].
    start, value_start = offsets_of(counts), offsets_of(rows * counts)
    names, values = np.empty(start[-1], dtype=np.uint64), np.empty(value_start[-1])
    for mortars, (own_names, own_values) in zip(batches, functions, strict=True):
        names[ranges(start[mortars], counts[mortars])] = own_names.ravel()
        values[ranges(value_start[mortars], (rows * counts)[mortars])] = own_values.ravel()
    del functions
    item_mortars, groups = (
        np.repeat(np.arange(owned, dtype=np.int32), counts),
        Groups(space.comm, names),
    )
    numbers, owned_items = groups.numbers()
    is_fixed = (
        np.logical_or.reduceat(trace.fixed, trace.members["row_offset"][:-1]) if owned else rows > 0
    )
    is_free = ~groups.merge(is_fixed[item_mortars], np.logical_or)

    row_mortars = np.repeat(np.arange(owned), rows)
    items = ranges(start[row_mortars], counts[row_mortars])
    is_entry = (values != 0) & is_free[items]
    starts = offsets_of(is_entry)[offsets_of(counts[row_mortars])]
    sizes = trace.sizes[0], (len(owned_items), None)
    interpolation = aij(space.comm, sizes, (starts, numbers[items[is_entry]], values[is_entry]))
    del items, is_entry

    blocks = MortarFunctions(start, value_start, values, numbers, is_free)
    matrix = galerkin(trace, interpolation, blocks)
    parts = 2 if space.layout.is_complex else 1
    num_linear = (
        4 * parts * len(space.forest.cell.facet.vertices)
    )  # Three fields and a gradient each
    is_linear = owned_items - start[item_mortars[owned_items]] < num_linear
    return CurlLevel(interpolation, matrix, _injection(space.comm, is_linear))


def _injection(comm: MPI.Intracomm, is_chosen: Array) -> PETSc.Mat:
    """The matrix that puts the chosen ones of this rank's unknowns in their places."""
    count = int(is_chosen.sum())
    columns = rank_offsets(comm, count)[comm.rank] + np.arange(count)
    sizes = (len(is_chosen), None), (count, None)
    return aij(comm, sizes, (offsets_of(is_chosen), columns, np.ones(count)))


def _functions(space: Space, mortars: Array) -> tuple[Array, Array]:
    """The coarse functions on some mortars of one degree. Those of the vertices come first.

    Returns their names [mortar][function], and their coefficients [mortar][row][function].
    """
    facet, count, field = space.forest.cell.facet, len(mortars), space.layout.trace_fields[0]
    degree = int(space.mortar_degrees[mortars[0]]) + field.offset
    top = max(degree + 1, space.forest.geometry.degree)
    points, weights = facet.quadrature(2 * top)
    table = facet.tabulate(top, points, derivatives=True)
    project = weights[:, None] * table[0]  # [point][mode]
    derivative = table[1:] @ project.T  # [direction][point][point], for values at the points
    project = project[:, : facet.num_modes(degree)]

    vertices = space.skeleton.mortar_vertices[mortars]
    scalars, scalar_names, signs = _continuous_functions(facet, vertices, degree + 1, points)
    slopes = np.einsum("qk,dqf->qdkf", project, derivative @ scalars)
    hats = np.einsum("qk,qv->qkv", project, facet.vertex_weights(points))
    x = mortar_points(space, mortars, points)
    tangents = np.moveaxis(derivative @ (x - x[:, :1])[:, None], 1, 2)  # [mortar][point][2][axis]
    if field.is_covariant:
        gradients, from_axes = slopes.sum(axis=0), tangents
    else:  # With the tangents J, the gradient is J (JᵀJ)⁻¹ ∇, and J (JᵀJ)⁻¹ Jᵀ takes tangents.
        duals = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), tangents)
        gradients = np.tensordot(duals, slopes, ([1, 2], [0, 1]))
        from_axes = duals.swapaxes(2, 3) @ tangents
    low = facet.num_modes(1)  # On a curved mortar, more modes would only lengthen the rows.
    fields = np.moveaxis(np.tensordot(from_axes, hats[:, :low], (1, 0)), 2, 4)  # The axis is last.

    # A vertex's four functions follow each other, so that sweeps take them as one block.
    corners = vertices.shape[1]
    field_names = scramble(~vertices)[:, :, None] + np.arange(3, dtype=np.uint64)
    at_vertices = np.concatenate([field_names, vertices[:, :, None]], axis=2).reshape(count, -1)
    names = scramble(np.hstack([at_vertices, scalar_names[:, corners:]]))
    gradients = _without_round_off(gradients)  # [component][mode][function], perhaps by mortar
    values = np.zeros((count, *gradients.shape[-3:-1], names.shape[1]))
    linear = values[..., : 4 * corners].reshape(*values.shape[:3], corners, 4)
    linear[:, :, :low, :, :3], linear[..., 3] = fields, gradients[..., :corners]
    np.multiply(
        gradients[..., corners:], signs[:, None, None, corners:], out=values[..., 4 * corners :]
    )
    values = values.reshape(count, -1, names.shape[1])
    if not field.is_complex:
        return names, values
    both = np.zeros((count, 2, *values.shape[1:], 2))
    both[:, 0, :, :, 0] = both[:, 1, :, :, 1] = values
    names = np.stack([names, ~names], axis=2).reshape(count, -1)
    return names, both.reshape(count, -1, names.shape[1])


def _without_round_off(values: Array) -> Array:
    return values * (
        np.abs(values) > _NEGLIGIBLE * np.abs(values).max(axis=(-3, -2), keepdims=True)
    )


def _continuous_functions(
    facet: Cell, vertices: Array, degree: int, points: Array
) -> tuple[Array, Array, Array]:
    """A hierarchical basis with functions for the vertices, the edges and the inside of a mortar.

    Returns values [point][function], and for mortars with the names of `vertices` the functions'
    names and signs [mortar][function]. With those signs, equal names agree on a shared edge.
    """
    hats = facet.vertex_weights(points)
    values, names, signs = [hats], [vertices], [np.ones(vertices.shape)]
    orders = np.arange(degree - 1)
    for a, b in facet.facets:
        along = (1 + hats[:, [b]] - hats[:, [a]]) / 2
        legendre = reference_cell("interval").tabulate(degree - 2, along)[0]
        values.append(hats[:, [a]] * hats[:, [b]] * legendre)
        names.append(set_names(vertices[:, [a, b]])[:, None] + orders.astype(np.uint64))
        signs.append(np.where(vertices[:, [a]] < vertices[:, [b]], 1, -1) ** orders)
    bubble, inside = hats[:, 0] * hats[:, -1], degree - 2
    if facet.is_simplex:
        bubble, inside = hats.prod(axis=1), degree - 3
    if inside >= 0:
        values.append(bubble[:, None] * facet.tabulate(inside, points)[0])
        numbers = np.arange(facet.num_modes(inside), dtype=np.uint64)
        names.append(set_names(vertices)[:, None] + numbers)
        signs.append(np.ones(names[-1].shape))
    return np.hstack(values), np.hstack(names), np.hstack(signs)
