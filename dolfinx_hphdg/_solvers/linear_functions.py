"""Functions that are linear on each mortar, as trace vectors."""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, offsets_of, ranges
from .._base.parallel import Router, rank_offsets, reduce
from .._condensation.space import Space
from .._mesh.names import scramble
from .._reference.splitting import embeddings


def _vertex_modes(space: Space) -> Array:
    """The mortar's vertex shape functions as [mode][vertex]."""
    facet = space.hp._cell.facet
    points, weights = facet.quadrature(2)
    modes = facet.tabulate(1, points)[0].T @ (weights[:, None] * facet.vertex_weights(points))
    return np.where(np.abs(modes) > 1e-14, modes, 0)


def _mortar_coordinates(space: Space) -> Array:
    """The vertices of the owned mortars as [mortar][vertex][coordinate]."""
    cell, skeleton = space.hp._cell, space.skeleton
    frames = embeddings(cell)[:, :-1]
    shape = space.hp._geometry.shape_functions(frames[:, :1] + cell.facet.vertices @ frames[:, 1:])
    sides = skeleton.mortar_sides[: skeleton.num_owned, 0]
    return (
        shape[skeleton.side_embedding[sides]] @ space.hp._geometry.nodes[skeleton.side_cell[sides]]
    )


def _trace_components(space: Space) -> range:
    return range(space.layout.num_cell_components, space.layout.num_components)


def linear_traces(space: Space) -> Array:
    """1 and each coordinate in each trace component, as [owned trace unknown][function]."""
    modes, x = _vertex_modes(space), _mortar_coordinates(space)
    sums = reduce(space.comm, [*x.sum(axis=(0, 1)), x.shape[0] * x.shape[1]])
    x = x - sums[:-1] / sums[-1]
    x /= np.sqrt(reduce(space.comm, np.sum(x**2)) / sums[-1])
    coefficients = modes @ np.concatenate([np.ones((*x.shape[:2], 1)), x], axis=2)
    components = _trace_components(space)
    result = np.zeros((space.owned.stop - space.owned.start, len(components), x.shape[2] + 1))
    for k, component in enumerate(components):
        starts, counts = space.extents(component, slice(len(x)))
        rows = ranges(starts - space.owned.start, np.minimum(counts, len(modes)))
        result[rows, k] = coefficients[np.arange(len(modes)) < counts[:, None]]
    return result.reshape(len(result), result.shape[1] * result.shape[2])


def prolongation(space: Space, fixed: Array) -> tuple[PETSc.Mat, Array]:
    """From values at the vertices to traces, and the coordinates of the owned vertices.

    A hanging vertex is an unknown of its own. A vertex of a mortar with a fixed component has a
    zero column for that component. No mortar may have degree 0.
    """
    comm, skeleton, components = space.comm, space.skeleton, _trace_components(space)
    owned, size = skeleton.num_owned, len(components)
    names, position = np.unique(skeleton.mortar_vertices[:owned].ravel(), return_inverse=True)
    position = position.reshape(owned, skeleton.mortar_vertices.shape[1])
    starts = [space.extents(c, slice(owned))[0] - space.owned.start for c in components]
    held = np.zeros((len(names), size), dtype=bool)
    for k in range(size):
        held[position[fixed[starts[k]]], k] = True
    # Vertices are numbered in the order of the mortars, so that neighbours stay close in memory.
    first = np.empty(len(names), dtype=np.int64)
    first[position.ravel()[::-1]] = np.arange(position.size)[::-1]
    numbers, held, mine = _number_vertices(space, names, first, held)

    modes = _vertex_modes(space)
    lengths = np.zeros(space.owned.stop - space.owned.start, dtype=np.int64)
    lengths[(np.stack(starts, axis=1)[:, :, None] + np.arange(len(modes))).ravel()] = modes.shape[1]
    order = np.argsort(numbers[position], axis=1)
    position = np.take_along_axis(position, order, axis=1)
    columns = size * numbers[position][:, None, None, :] + np.arange(size)[:, None, None]
    values = (
        modes.T[order].transpose(0, 2, 1)[:, None] * ~held[position].transpose(0, 2, 1)[:, :, None]
    )
    csr = (
        offsets_of(lengths).astype(PETSc.IntType),
        np.broadcast_to(columns, values.shape).astype(PETSc.IntType).ravel(),
        values.astype(PETSc.ScalarType).ravel(),
    )
    sizes = ((len(lengths), None), (size * len(mine), None))
    matrix = PETSc.Mat().createAIJ(sizes, bsize=(1, size), csr=csr, comm=comm)
    x = (
        _mortar_coordinates(space).reshape(-1, space.hp._cell.dim)[first[mine]]
        if size > 1
        else np.empty(0)
    )
    return matrix, x


def _number_vertices(
    space: Space, names: Array, key: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Global numbers, `held` merged over the ranks, and the vertices that this rank numbers."""
    comm = space.comm
    router = Router(comm, scramble(names) % np.uint64(comm.size))
    _, first, same = np.unique(router.send(names), return_index=True, return_inverse=True)
    merged = np.zeros((len(first), held.shape[1]), dtype=bool)
    rows, columns = np.nonzero(router.send(held))
    merged[same[rows], columns] = True
    mine = np.flatnonzero(router.reply(first[same] == np.arange(len(same))))
    mine = mine[np.argsort(key[mine])]
    numbers = np.zeros(len(names), dtype=np.int64)
    numbers[mine] = rank_offsets(comm, len(mine))[comm.rank] + np.arange(len(mine))
    return router.reply(router.send(numbers)[first][same]), router.reply(merged[same]), mine
