"""Load balance by weighted recursive coordinate bisection."""

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import Router, largest, reduce, weighted_cuts
from .._reference.cell import Cell
from .geometry import TIE_BREAKER

TOLERATED_IMBALANCE = 1.1


def work(cell: Cell, degrees: Array) -> Array:
    """The relative cost of a cell: the size of its matrix, on top of a fixed overhead."""
    modes = np.array([cell.num_modes(p) for p in range(degrees.max(initial=0) + 1)])
    return 20.0 + modes[degrees] ** 2


def rebalance(comm: MPI.Intracomm, centres: Array, weights: Array) -> Router | None:
    """The way to move cells so that the work is even, or None if moving them does not pay."""
    if comm.size == 1:
        return None
    busiest = largest(comm, weights.sum())
    if busiest <= TOLERATED_IMBALANCE * reduce(comm, weights.sum()) / comm.size:
        return None
    ranks = _bisect(comm, centres, weights)
    if reduce(comm, np.bincount(ranks, weights, comm.size)).max() >= busiest:
        return None
    return Router(comm, ranks)


def _bisect(comm: MPI.Intracomm, centres: Array, weights: Array) -> Array:
    """Halve every group of ranks at once, until each has one. A group is its first rank."""
    dim = centres.shape[1]
    x = np.einsum("ci,ki->ck", centres, TIE_BREAKER[:dim, :dim])
    group = np.zeros(len(x), dtype=np.int64)
    size = np.zeros(comm.size, dtype=np.int64)
    size[0] = comm.size
    while size.max() > 1:
        bounds = np.full((comm.size, 2 * dim), -np.finfo(float).max / 4)
        np.maximum.at(bounds, group, np.hstack([-x, x]))
        bounds = reduce(comm, bounds, MPI.MAX)
        low, extent = -bounds[:, :dim], bounds[:, dim:] + bounds[:, :dim]
        axis = extent.argmax(axis=1)[group]
        along = x[np.arange(len(x)), axis] - low[group, axis]
        along /= np.maximum(extent[group, axis], np.finfo(float).tiny)
        left = (size + 1) // 2
        cuts = weighted_cuts(comm, along, weights, group, left / np.maximum(size, 1))
        group = group + np.where((along > cuts[group]) & (size[group] > 1), left[group], 0)
        halved = np.flatnonzero(size > 1)
        size[halved + left[halved]] = size[halved] - left[halved]
        size[halved] = left[halved]
    return group
