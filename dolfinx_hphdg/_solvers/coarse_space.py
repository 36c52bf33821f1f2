"""The coarse space of the two-level method: functions that are linear on each mortar."""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, number_keys, offsets_of, scramble
from .._base.parallel import Groups, anywhere
from .._compiler.layout import Invariance, Kind
from .._mesh.names import set_names
from .._spaces.coordinates import mortar_points
from .._spaces.space import Space
from .galerkin import MortarFunctions, galerkin
from .matrix import TraceMatrix

_SOFT = 20  # The contrast from which one coarse unknown for both materials costs iterations


def _vertex_modes(space: Space) -> Array:
    """The mortar's vertex shape functions as [mode][vertex]."""
    facet = space.forest.cell.facet
    points, weights = facet.quadrature(2)
    modes = facet.tabulate(1, points)[0].T @ (weights[:, None] * facet.vertex_weights(points))
    return np.where(np.abs(modes) > 1e-14, modes, 0)


def linear_level(trace: TraceMatrix) -> tuple[PETSc.Mat, PETSc.Mat, Array | None]:
    """The matrix P from vertex values to traces, Pᵀ A P, and for a displacement the vertices.

    A hanging vertex is an unknown of its own. A vertex of a mortar with a fixed component has a
    zero column for that component. No mortar may have degree 0.
    """
    space, modes = trace.space, _vertex_modes(trace.space)
    components = range(space.layout.num_cell_components, space.layout.num_components)
    owned, size, corners = space.skeleton.num_owned, len(components), modes.shape[1]
    vertices = Groups(space.comm, _coarse_names(trace)[:owned].ravel())
    numbers, owned_vertices = vertices.numbers()
    starts = [space.extents(c, slice(owned))[0] - space.owned.start for c in components]
    columns = np.empty((owned, size, len(modes), corners), dtype=PETSc.IntType)
    values = np.empty(columns.shape, dtype=PETSc.ScalarType)
    lengths = np.zeros(len(trace.fixed), dtype=np.int32)
    is_free = np.empty((len(owned_vertices), size))
    for k, first in enumerate(starts):
        is_fixed = vertices.merge(np.repeat(trace.fixed[first], corners), np.logical_or)
        free, is_free[:, k] = ~is_fixed.reshape(owned, corners), ~is_fixed[owned_vertices]
        for mode, weights in enumerate(modes):
            columns[:, k, mode] = size * numbers.reshape(owned, corners) + k
            values[:, k, mode], lengths[first + mode] = free * weights, corners
    csr = (offsets_of(lengths).astype(PETSc.IntType), columns.ravel(), values.ravel())
    sizes = (trace.sizes[0], (size * len(owned_vertices), None))
    matrix = PETSc.Mat().createAIJ(sizes, bsize=(1, size), csr=csr, comm=space.comm)
    coarse, scale = (
        galerkin(trace, matrix, _functions(space, numbers, size)),
        matrix.createVecRight(),
    )
    scale.array[:] = is_free.ravel()
    coarse.diagonalScale(scale, scale)
    free_modes = [field.free_modes for field in space.layout.trace_fields]
    if free_modes != [Invariance.RIGID_MOTIONS] or space.layout.is_complex:
        return matrix, coarse, None
    points = mortar_points(space, np.arange(owned), space.forest.cell.facet.vertices)
    return matrix, coarse, points.reshape(-1, size)[owned_vertices]


def _functions(space: Space, numbers: Array, size: int) -> MortarFunctions:
    """The linear functions of so many components, from the number of each [mortar][vertex]."""
    modes, owned = _vertex_modes(space), space.skeleton.num_owned
    blocks = []  # For each degree: [component][mode][vertex][component]
    for count in space.modes[:, -1].tolist():
        padded = np.pad(modes, ((0, max(count - len(modes), 0)), (0, 0)))
        blocks.append(np.einsum("mv,kl->kmvl", padded, np.eye(size)).ravel())
    value_start = offsets_of(np.array([len(block) for block in blocks]))[
        space.mortar_degrees[:owned]
    ]
    start, columns = (
        size * modes.shape[1] * np.arange(owned + 1),
        size * numbers[:, None] + np.arange(size),
    )
    is_kept = np.ones(columns.size, dtype=bool)  # GAMG wants whole blocks.
    return MortarFunctions(start, value_start, np.concatenate(blocks), columns.ravel(), is_kept)


def _coarse_names(trace: TraceMatrix) -> Array:
    """A name for the coarse unknown at each [mortar][vertex].

    Stiff regions that touch in a point, as on a checkerboard, hardly feel each other, so one
    unknown cannot serve both. Around a vertex, mortars share an unknown only if they are joined
    through cells that are not far softer than their neighbours.
    """
    skeleton, names = trace.space.skeleton, trace.space.skeleton.mortar_vertices
    field = next(f for f in trace.space.layout.trace_fields if f.kind is not Kind.PRESSURE)
    stiffness = trace.stiffness(field.name)
    stiffest = skeleton.across(stiffness, np.maximum)[skeleton.side_mortar]
    is_soft = stiffness < stiffest / _SOFT
    if trace.is_convective or not anywhere(skeleton.comm, is_soft):
        return names
    mortars, cells = skeleton.side_mortar[~is_soft], skeleton.side_cell[~is_soft]
    corners = scramble(names[mortars]) + cells.astype(np.uint64)[:, None]
    first, corner = number_keys(corners.ravel())
    places = (mortars[:, None] * names.shape[1] + np.arange(names.shape[1])).ravel()
    labels = scramble(scramble(names) ^ set_names(names)[:, None])
    while True:
        least, previous = np.full(len(first), np.iinfo(np.uint64).max, np.uint64), labels.copy()
        np.minimum.at(least, corner, labels.ravel()[places])
        np.minimum.at(labels.reshape(-1), places, least[corner])
        skeleton.combine(labels, np.minimum)
        if not anywhere(skeleton.comm, labels != previous):
            return labels
