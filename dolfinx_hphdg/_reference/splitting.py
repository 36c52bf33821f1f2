"""Sub-cells of a reference cell, and where mortars lie in it.

A *frame* is an affine map into a reference cell, stored as the rows origin, axis 1, axis 2, ...
"""

import itertools
from functools import cache

import numpy as np

from .._base.arrays import Array
from .cell import Cell


def frames_of(shape: Cell, vertices: Array) -> Array:
    """The frames that take the reference cell `shape` to these [..., vertex, coordinate]."""
    origin = vertices[..., :1, :]
    return np.concatenate([origin, vertices[..., shape.axes, :] - origin], axis=-2)


def apply_frames(frames: Array, points: Array) -> Array:
    """Map [..., point, coordinate] by the frames [..., row, coordinate]."""
    return frames[..., :1, :] + points @ frames[..., 1:, :]


def compose(outer: Array, inner: Array) -> Array:
    """The frames that apply `inner` and then `outer`."""
    frames = inner @ outer[:, 1:]
    frames[:, 0] += outer[:, 0]
    return frames


@cache
def children(cell: Cell) -> Array:
    """Splits by edge midpoints, as [pattern][child][vertex][coordinate].

    A tetrahedron has three patterns, one for each diagonal of its inner octahedron, which is the
    first edge of the last child. Other cells have one.
    """
    v = cell.vertices
    corners = [(v + corner) / 2 for corner in v]
    if cell.name == "triangle":
        return np.array([[*corners, (v.sum(axis=0) - v) / 2]])
    if cell.name != "tetrahedron":
        return np.array([corners])
    patterns = []
    for a, b, c, d in ((0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)):
        ring = [(a, c), (c, b), (b, d), (d, a), (a, c)]
        inner = [v[[(a, b), (c, d), *pair]].mean(axis=1) for pair in itertools.pairwise(ring)]
        patterns.append([*corners, *inner])
    return np.array(patterns)


@cache
def mortar_places(cell: Cell) -> Array:
    """Where a mortar can lie, as [facet][part][vertex][coordinate].

    Part 0 is the whole facet, and the others are its children.
    """
    parts = cell.facet.vertices[None]
    if cell.dim > 1:
        parts = np.concatenate([parts, children(cell.facet)[0]])
    frames = frames_of(cell.facet, cell.vertices[cell.facets])
    return apply_frames(frames[:, None], parts[None])


@cache
def symmetries(shape: Cell) -> Array:
    """The orders of a facet's vertices that describe the same facet."""
    orders = itertools.permutations(range(len(shape.vertices)))
    return np.array([o for o in orders if shape.is_simplex or o[0] + o[3] == 3])


@cache
def embeddings(cell: Cell) -> Array:
    """The frame of every mortar place in every vertex order, then its scaled outward normal.

    Row ``(facet * parts + part) * len(symmetries) + symmetry`` holds one embedding.
    """
    places = mortar_places(cell)
    frames = frames_of(cell.facet, places[:, :, symmetries(cell.facet)])
    share = np.where(np.arange(places.shape[1]) == 0, 1, 0.5 ** (cell.dim - 1))
    normals = cell.facet_normals[:, None, None, None] * share[:, None, None, None]
    normals = np.broadcast_to(normals, (*frames.shape[:3], 1, cell.dim))
    return np.concatenate([frames, normals], axis=3).reshape(-1, cell.dim + 1, cell.dim).copy()
