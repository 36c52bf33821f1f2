"""Carries modal coefficients from cells to their children, exactly."""

from functools import lru_cache

import numpy as np

from .._base.arrays import Array, distinct
from .._base.parallel import largest
from .._mesh.lineage import Lineage
from .._reference.cell import Cell
from .._reference.frames import apply_frames, frames_of
from .piecewise import widened

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def to_children(cell: Cell, link: Lineage, coefficients: Array) -> Array:
    """Polynomials [parent][component][mode] on the descendants that a refinement made."""
    modes = int(largest(link.comm, coefficients.shape[2]))
    return restricted(cell, link.frames, link.fetch(widened(coefficients, modes)))


def restricted(cell: Cell, frames: Array, modes: Array, transposed: bool = False) -> Array:
    """Restrict, in place, each polynomial [row][component][mode] to the child at `frames`[row].

    A frame is the child's affine map into its parent. The transpose gives a child's moments in its
    parent, divided by the child's fraction of the volume.
    """
    degree = next(p for p in range(modes.shape[2]) if cell.num_modes(p) == modes.shape[2])
    moved = np.flatnonzero(np.any(frames != frames_of(cell, cell.vertices), axis=(1, 2)))
    entries = frames[moved].reshape(len(moved), (cell.dim + 1) * cell.dim)
    # A few frames serve all cells. No two get one code, as the roots of primes are independent.
    codes = np.einsum("ce,e->c", entries, np.sqrt(_PRIMES[: entries.shape[1]]))
    _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
    for k in distinct(pattern):
        cells = moved[pattern == k]
        matrix = _restriction(cell, degree, tuple(entries[first[k]]))
        modes[cells] = np.tensordot(modes[cells], matrix.T if transposed else matrix, 1)
    return modes


@lru_cache(maxsize=256)
def _restriction(cell: Cell, degree: int, frame: tuple[float, ...]) -> Array:
    points, weights = cell.quadrature(2 * degree)
    inside = apply_frames(np.reshape(frame, (-1, cell.dim)), points)
    weighted = weights[:, None] * cell.tabulate(degree, points)[0]
    return cell.tabulate(degree, inside)[0].T @ weighted
