"""The mortars of a mesh, found from the names of its vertices."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array, equal_pairs, offsets_of, ranges
from .._base.parallel import Router, collective, exchange
from .._reference.cell import Cell
from .._reference.splitting import mortar_places, symmetries
from .names import orientations, point_names, scramble, set_names


class Skeleton:
    """The mortars that touch the owned cells; those that this rank owns come first.

    A *side* is one cell's view of one mortar. Sides are sorted by cell.

    Attributes:
        side_start: The sides of cell c are ``side_start[c] .. side_start[c + 1]``.
        side_cell, side_facet, side_mortar: What each side belongs to.
        side_part: 0 if the mortar is the cell's whole facet, and else which child of it.
        side_embedding: The side's row of `embeddings`.
        mortar_sides: The two sides of each mortar; the second is -1 if it is not on this rank.
        mortar_rank: The rank of the second side, or -1 on the boundary.
        mortar_vertices: The names of each mortar's vertices, in its own order.
        on_boundary: Whether each side lies on the boundary of the domain.
    """

    def __init__(self, comm: MPI.Intracomm, cell: Cell, names: Array) -> None:
        self.comm = comm
        facet, part, vertices, keys, partner, rank = _find_sides(comm, cell, names)
        self.side_cell, self.side_facet = np.divmod(facet.astype(np.int32), len(cell.facets))
        self.side_start = offsets_of(np.bincount(self.side_cell, minlength=len(names)))
        self.side_start = self.side_start.astype(np.int32)
        self.side_part = part
        self.on_boundary = rank < 0
        orders = symmetries(cell.facet)
        orientation = orientations(cell.facet, vertices)
        place = self.side_facet * mortar_places(cell).shape[1] + part
        self.side_embedding = (place * len(orders) + orientation).astype(np.int32)

        first = np.flatnonzero((partner < 0) | (partner > np.arange(len(partner))))
        other = rank[first]
        shared = (other >= 0) & (other != comm.rank)
        ghost = shared & ((other < comm.rank) == (keys[first] >> np.uint64(63) == 0))
        order = np.concatenate([np.flatnonzero(~ghost), np.flatnonzero(ghost)])
        first, shared = first[order], np.flatnonzero(shared[order])
        self.num_mortars = len(first)
        self.num_owned = len(first) - int(ghost.sum())
        self.mortar_sides = np.stack([first, partner[first]], axis=1).astype(np.int32)
        self.mortar_rank = rank[first]
        self.mortar_vertices = np.take_along_axis(vertices[first], orders[orientation[first]], 1)
        side_mortar = np.empty(len(partner) + 1, dtype=np.int32)  # The last takes the -1s.
        side_mortar[first] = side_mortar[self.mortar_sides[:, 1]] = np.arange(len(first))
        self.side_mortar = side_mortar[:-1]
        # Both ranks list the mortars that they share in the same order.
        self._shared = shared[np.lexsort((keys[first[shared]], self.mortar_rank[shared]))]

    def combine(self, values: Array, op: Callable = np.add, offsets: Array | None = None) -> None:
        """Merge in place the two ranks' values on each shared mortar.

        Mortar m has ``values[m]``, or the slice that `offsets` gives it.
        """
        if self.comm.size == 1:
            return
        rows, sizes = self._shared, None
        if offsets is not None:
            sizes = offsets[rows + 1] - offsets[rows]
            rows = ranges(offsets[rows], sizes)
        counts = np.bincount(self.mortar_rank[self._shared], sizes, self.comm.size).astype(np.int64)
        values[rows] = op(values[rows], exchange(self.comm, values[rows], counts, counts))

    def reduce(self, side_values: Array, op: Callable = np.add) -> Array:
        """`op` of the values on each mortar's two sides, or the value on its only side."""
        first, second = self.mortar_sides.T
        values = side_values[first]
        both = np.flatnonzero(second >= 0)
        values[both] = op(values[both], side_values[second[both]])
        self.combine(values, op)
        return values

    def sum_by_cell(self, side_values: Array) -> Array:
        """The sum over each cell's sides."""
        return np.bincount(self.side_cell, side_values, len(self.side_start) - 1).astype(float)


def _find_sides(comm: MPI.Intracomm, cell: Cell, names: Array) -> tuple[Array, ...]:
    """Each side's cell facet, part, vertex names, key, local partner and partner's rank."""
    vertices = names[:, cell.facets].reshape(-1, cell.facets.shape[1])
    keys = set_names(vertices)
    with collective(comm):
        partner = equal_pairs(keys)

    # A facet with no partner here offers itself and each of its children to all ranks.
    loose = np.flatnonzero(partner < 0)
    owners, local = np.divmod(loose, len(cell.facets))
    weights = cell.vertex_weights(mortar_places(cell))
    parts = weights.shape[1]
    offered = point_names(names[owners, None], weights[local])
    offered_keys = set_names(offered)
    found = _meet(comm, offered_keys.ravel()).reshape(-1, parts)
    is_split = (found[:, 0] < 0) & np.any(found >= 0, axis=1)
    with collective(comm):
        if np.any(found[is_split, 1:] < 0):
            raise ValueError("A facet is only partly covered by its finer neighbours.")

    rank = np.full(len(keys), comm.rank, dtype=np.int32)
    rank[loose] = found[:, 0]
    facet, part = np.arange(len(keys)), np.zeros(len(keys), dtype=np.int32)
    if is_split.any():
        counts = np.ones(len(keys), dtype=np.int64)
        counts[loose[is_split]] = parts - 1
        facet = np.repeat(facet, counts)
        vertices, keys, rank, part = vertices[facet], keys[facet], rank[facet], part[facet]
        new = offsets_of(counts)[loose[is_split], None] + np.arange(parts - 1)
        vertices[new], keys[new] = offered[is_split, 1:], offered_keys[is_split, 1:]
        rank[new], part[new] = found[is_split, 1:], np.arange(1, parts)
        partner = equal_pairs(keys)
    return facet, part, vertices, keys, partner, rank


def _meet(comm: MPI.Intracomm, keys: Array) -> Array:
    """The rank of the other holder of each key, or -1."""
    router = Router(comm, scramble(keys) % np.uint64(comm.size))
    received = router.send(keys)
    with collective(comm):
        partner = equal_pairs(received)
    return router.reply(np.where(partner < 0, -1, router.sources[partner]))
