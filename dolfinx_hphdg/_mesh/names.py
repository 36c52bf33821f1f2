"""Names for vertices, facets and nodes on which all ranks agree without communication.

A vertex of the starting mesh is named by its input index. Anything else is named by a 64-bit hash
of the names that it is made from, so a name does not depend on the partition.
"""

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array, number_keys
from .._base.parallel import Router, rank_offsets
from .._reference.cell import Cell
from .._reference.splitting import symmetries


def scramble(names: Array) -> Array:
    """A bijection of 64-bit integers under which every bit affects all others (SplitMix64)."""
    h = names + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        h ^= h >> np.uint64(shift)
        h *= np.uint64(factor)
    return h ^ (h >> np.uint64(31))


def set_names(names: Array) -> Array:
    """One name for each unordered set [..., vertex] of names."""
    return np.einsum("...v->...", scramble(names))


def point_names(vertex_names: Array, weights: Array) -> Array:
    """Name the points with the shape function values [..., point, vertex] in cells [..., vertex].

    A vertex keeps its name.
    """
    shares = np.rint(weights * 2**20 * 3**6).astype(np.uint64)
    names = vertex_names[..., None, :]
    mixed = np.where(shares > 0, scramble(scramble(names) + shares), np.uint64(0))
    is_vertex = weights > 1 - 1e-9
    own = np.where(is_vertex, names, np.uint64(0)).sum(axis=-1)
    return np.where(is_vertex.any(axis=-1), own, mixed.sum(axis=-1))


def orientations(shape: Cell, names: Array) -> Array:
    """For facets [facet, vertex], the symmetry that puts the names first in dictionary order."""
    orders = symmetries(shape)
    if shape.dim < 2:
        return (names[:, 0] > names[:, -1]).astype(np.int64)
    chosen = np.zeros(len(names), dtype=np.int64)
    first = names.argmin(axis=1)
    for index, order in enumerate(orders):
        chosen[(first == order[0]) & (names[:, order[1]] < names[:, order[2]])] = index
    return chosen


class Numbering:
    """Consecutive global numbers for names. A name belongs to the lowest rank that has it.

    Attributes:
        numbers: The number of each of the given names.
        mine: Where the names that belong to this rank first occur, in the order of their numbers.
    """

    def __init__(self, comm: MPI.Intracomm, names: Array) -> None:
        first, self._which = number_keys(names)
        self._router = router = Router(comm, scramble(names[first]) % np.uint64(comm.size))
        owners, self._same = number_keys(router.send(names[first]))
        owners = owners[self._same]
        is_mine = router.reply(owners == np.arange(len(owners)))
        self.mine = first[is_mine]
        numbers = rank_offsets(comm, len(self.mine))[comm.rank] + np.cumsum(is_mine) - 1
        self.numbers = router.reply(router.send(numbers)[owners])[self._which]

    def anywhere(self, holds: Array) -> Array:
        """For each given name, whether `holds` is true at any occurrence of it on any rank."""
        here = np.bincount(self._which, holds) > 0
        merged = np.bincount(self._same, self._router.send(here)) > 0
        return self._router.reply(merged[self._same])[self._which]
