"""Cells as the ends of paths from the cells of the starting mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array, scramble
from .._base.parallel import largest
from .._reference.cell import Cell
from .._reference.frames import compose
from .._reference.splitting import decode, undo


@dataclass(frozen=True, eq=False)
class Leaves:
    """One row for each cell.

    Attributes:
        roots: The global number of the starting cell that it lies in.
        paths: The steps from there, as [cell][depth], filled up with zeros. All ranks have the
            same number of columns.
        frames: Where the paths lead, in the roots' reference coordinates. They are exact.
    """

    roots: Array
    paths: Array
    frames: Array

    def __len__(self) -> int:
        return len(self.roots)

    def map(self, change: Callable[[Array], Array]) -> "Leaves":
        """Apply a function to every array."""
        return Leaves(change(self.roots), change(self.paths), change(self.frames))

    def take(self, rows: Array) -> "Leaves":
        """Some of the cells."""
        return self.map(lambda array: array[rows])

    @cached_property
    def depths(self) -> Array:
        """The number of steps in each path."""
        return np.count_nonzero(self.paths, axis=1)

    @cached_property
    def last_steps(self) -> Array:
        """The step from each cell's parent; 0 for a starting cell."""
        return self.paths[np.arange(len(self)), np.maximum(self.depths - 1, 0)]

    @cached_property
    def keys(self) -> Array:
        """A hash of each cell's root and path."""
        keys = root_keys(self.roots)
        for steps in self.paths.T:
            keys = np.where(steps != 0, child_keys(keys, steps), keys)
        return keys

    def children(self, comm: MPI.Intracomm, cell: Cell, parents: Array, steps: Array) -> "Leaves":
        """The cells that one more step leads to from each of `parents`; 0 keeps the parent."""
        depths, moving = self.depths[parents], np.flatnonzero(steps)
        width = max(int(largest(comm, depths + (steps != 0))), 1)
        paths = np.zeros((len(parents), width), dtype=np.int32)
        paths[:, : self.paths.shape[1]] = self.paths[parents, :width]
        paths[moving, depths[moving]] = steps[moving]
        frames = self.frames[parents]
        frames[moving] = compose(frames[moving], decode(cell, steps[moving]))
        return Leaves(self.roots[parents], paths, frames)

    def parents(self, cell: Cell, chosen: Array) -> "Leaves":
        """The same rows, with their parents in place of the cells that a mask chooses."""
        paths, frames, rows = self.paths.copy(), self.frames.copy(), np.flatnonzero(chosen)
        frames[rows] = compose(frames[rows], undo(cell, self.last_steps[rows]))
        paths[rows, self.depths[rows] - 1] = 0
        return Leaves(self.roots, paths, frames)


def root_keys(roots: Array) -> Array:
    """The keys of starting cells."""
    return scramble(roots.astype(np.uint64))


def child_keys(keys: Array, steps: Array) -> Array:
    """The keys of the cells that these steps lead to."""
    return scramble(scramble(keys) + np.abs(steps).astype(np.uint64))
