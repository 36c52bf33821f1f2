"""Finds the cell and the reference point under each pixel, by drawing the cells.

Curved cells are halved until they are flat to a fraction of a pixel, and then cut into simplices.
Coordinates are in pixels: along a row, across the rows, and off the picture's plane.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base.arrays import IN_CACHE, Array, chunks, ranges
from .._reference.cell import Cell
from .._reference.frames import apply_frames, compose, frames_of, identity_frames
from .._reference.splitting import regular_children

Place = Callable[[Array, Array], Array]  # From cells and [cell][point][axis] to coordinates

_FLAT = 0.3  # Pixels
_NEAR = 1e-6  # Pixels. A picture's plane may be a facet.
_DEEPEST = 40  # Levels


class Spans(NamedTuple):
    """Where rows cross simplices. At the coordinate t, the vertex weights are `base` + t `slope`.

    Attributes:
        ends: [span][first, last t], as far as the cell may reach.
        corners: [span][vertex][axis], in the reference cell.
    """

    cells: Array
    rows: Array
    ends: Array
    base: Array
    slope: Array
    corners: Array

    def at(self, spans: Array, t: Array) -> tuple[Array, Array]:
        """The nearest reference points, and whether each is truly inside its simplex."""
        weights = self.base[spans] + t[:, None] * self.slope[spans]
        clipped = np.maximum(weights, 0)
        X = np.einsum("pv,pvk->pk", clipped, self.corners[spans])
        return X / np.einsum("pv->p", clipped)[:, None], np.einsum("pv->p", weights < 0) == 0


def scan(cell: Cell, is_bent: Array, place: Place, size: tuple[int, int]) -> Spans:
    """The spans of all owned cells in a picture of so many columns and rows."""
    dim = cell.dim
    extent = np.array([size[0] - 1, size[1] - 1, 0])[:dim]
    found = [
        Spans(
            *[np.empty(0, int)] * 2,
            *(np.empty((0, *s)) for s in ((2,), (dim + 1,), (dim + 1,), (dim + 1, dim))),
        )
    ]
    for cells, X, x, bends in _flat_pieces(cell, is_bent, place, extent):
        simplices = _simplices(cell)
        X, x = (a[:, simplices].reshape(-1, dim + 1, dim) for a in (X, x))
        cells, bends = np.repeat(cells, len(simplices)), np.repeat(bends, len(simplices))
        found.append(_spans(cells, bends, X, x, size))
    return Spans(*map(np.concatenate, zip(*found, strict=True)))


def _flat_pieces(
    cell: Cell, is_bent: Array, place: Place, extent: Array
) -> Iterator[tuple[Array, ...]]:
    """Those in the picture: their cells, their vertices there and in pixels, and their bends."""
    children = frames_of(cell, regular_children(cell)[0])
    probes = np.concatenate([cell.vertices[cell.cuts].mean(axis=1), cell.quadrature(3)[0]])
    for chunk in chunks(np.full(len(is_bent), 256), IN_CACHE * 8):
        cells = np.arange(len(is_bent))[chunk]
        frames = identity_frames(cell, len(cells))
        for level in range(_DEEPEST):
            X, bent = apply_frames(frames, cell.vertices), np.flatnonzero(is_bent[cells])
            x, bends = place(cells, X), np.zeros(len(cells))
            # Simplices follow neither a curve nor the twist of a box.
            flat = _flat_weights(cell, probes) @ x[bent]
            bends[bent] = np.abs(place(cells[bent], apply_frames(frames[bent], probes)) - flat).max(
                axis=(1, 2), initial=0
            )
            margin = _NEAR + 1.5 * bends[:, None]
            shows = np.all((x.max(axis=1) >= -margin) & (x.min(axis=1) <= extent + margin), axis=1)
            done = shows & ((bends <= _FLAT) | (level == _DEEPEST - 1))
            yield cells[done], X[done], x[done], bends[done]
            cells, frames = (np.repeat(a[shows & ~done], len(children), 0) for a in (cells, frames))
            if len(cells) == 0:
                break
            frames = compose(frames, np.tile(children, (len(cells) // len(children), 1, 1)))


@cache
def _simplices(cell: Cell) -> Array:
    """[simplex][vertex]. Those of a box each go from its first vertex to its last along edges."""
    if cell.is_simplex:
        return np.arange(cell.dim + 1)[None]
    return np.array([np.cumsum([0, *axes]) for axes in itertools.permutations(cell.axes)])


def _flat_weights(cell: Cell, X: Array) -> Array:
    """The weights of the vertices in the map that is affine on each of `_simplices`."""
    if cell.is_simplex:
        return cell.vertex_weights(X)
    axes, weights = np.argsort(-X, axis=1), np.zeros((len(X), len(cell.vertices)))
    vertices = np.pad(np.cumsum(2**axes, axis=1), ((0, 0), (1, 0)))
    steps = -np.diff(np.take_along_axis(X, axes, 1), axis=1, prepend=1, append=0)
    np.put_along_axis(weights, vertices, steps, 1)
    return weights


def _spans(cells: Array, bends: Array, X: Array, x: Array, size: tuple[int, int]) -> Spans:
    dim, reach = x.shape[2], _NEAR + 1.5 * bends
    low, high = (np.pad(a, ((0, 0), (0, 3 - dim))) for a in (x.min(axis=1), x.max(axis=1)))
    low, high = low - reach[:, None], high + reach[:, None]
    first = np.ceil(np.clip(low[:, 1], 0, size[1])).astype(int)
    counts = np.floor(np.clip(high[:, 1], -1, size[1] - 1)).astype(int) + 1 - first
    kept = np.flatnonzero((counts > 0) & (low[:, 2] <= 0) & (high[:, 2] >= 0))
    kept = kept[np.linalg.det(x[kept, 1:] - x[kept, :1]) != 0]
    inverse = np.linalg.inv(x[kept, 1:] - x[kept, :1])
    gradients = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    origin = np.eye(dim + 1)[0] - np.einsum("sk,skv->sv", x[kept, 0], gradients)
    slack = reach[kept, None] * np.linalg.norm(gradients, axis=1)
    which, rows = np.repeat(np.arange(len(kept)), counts[kept]), ranges(first[kept], counts[kept])
    base, slope = (
        origin[which] + rows[:, None] * gradients[which, min(1, dim - 1)],
        gradients[which, 0],
    )
    with np.errstate(all="ignore"):
        limits = -(base + slack[which]) / (slope + 0.0)
    own = kept[which]
    start = np.maximum(
        np.where(slope >= 0, limits, -np.inf).max(axis=1), np.maximum(low[own, 0], 0)
    )
    end = np.minimum(
        np.where(slope < 0, limits, np.inf).min(axis=1), np.minimum(high[own, 0], size[0] - 1)
    )
    spans = Spans(cells[own], rows, np.stack([start, end], axis=1), base, slope, X[own])
    return Spans(*(array[start <= end] for array in spans))
