"""The sizes of cells and facets that forms can read, such as ``CellDiameter``.

An *overhang* is a side at which a cell meets a smaller neighbour of a lower degree.
"""

import itertools
import math
from typing import Any

import numpy as np
from ufl import classes as uc

from .._base.arrays import Array
from .._base.parallel import all_reduce, anywhere
from .._compiler.layout import Layout
from .._compiler.symbols import FacetHeight, FacetWidth, MeetsLowerDegree
from .._mesh.forest import Forest

_WIDTHS = 3  # With this factor, a cell of ordinary shape keeps its diameter on every facet.
# A simplex's length counts for at most so many of its least width. Otherwise the round-off of its
# long facets swamps the short ones.
_NEEDLE = 1e3
_MODERATE_DEGREE = 6  # Above it, half of a facet shows too little of a cell's top modes.
# The cells from which a flow in 3D gets no slight penalty at overhangs. GMRES copes with a singular
# matrix, and stalls on a nearly singular one.
_ITERATED_FROM = 2000


def _facet_widths(forest: Forest) -> Array:
    """For each side, min(h_K, 3 d |K| / |F|): the cell's width across that facet."""
    cells = forest.skeleton.side_cell
    widths = _WIDTHS * forest.cell.dim * forest.volumes[cells] / forest.facet_areas
    longest = forest.geometry.diameters
    if forest.cell.is_simplex:
        narrowest = np.minimum.reduceat(widths, forest.skeleton.side_start[:-1])
        longest = np.minimum(longest, _NEEDLE * narrowest)
    return np.minimum(longest[cells], widths)


def _overhangs(forest: Forest, degrees: Array) -> Array:
    """The values of `MeetsLowerDegree`, as [entry][side]."""
    skeleton, degrees = forest.skeleton, degrees[forest.skeleton.side_cell]
    is_higher = degrees > skeleton.across(degrees, np.minimum)[skeleton.side_mortar]
    is_overhang = is_higher & (skeleton.side_portion > 0)
    is_moderate = forest.geometry.affine[skeleton.side_cell] & (degrees <= _MODERATE_DEGREE)
    is_factored = forest.cell.dim < 3 or all_reduce(forest.comm, forest.num_cells) < _ITERATED_FROM
    return np.array([is_overhang & is_moderate & is_factored, is_overhang & ~is_moderate], float)


def without_overhangs(layout: Layout, forest: Forest, degrees: Array) -> Array:
    """Raise the degrees of a flow's smaller cells to their larger neighbours'. Collective."""
    skeleton = forest.skeleton
    while layout.has_pressure:
        larger = skeleton.opposite(degrees[skeleton.side_cell] * (skeleton.side_portion > 0))
        raised = np.maximum(degrees, np.maximum.reduceat(larger, skeleton.side_start[:-1]))
        if not anywhere(forest.comm, raised > degrees):
            break
        degrees = raised
    return degrees


def side_sizes(forest: Forest, degrees: Array, quantity: Any) -> Array:
    """The value of a quantity such as ``FacetArea`` on each side, as [component][side]."""
    if isinstance(quantity, MeetsLowerDegree):
        return _overhangs(forest, degrees)
    if isinstance(quantity, FacetWidth):
        return _facet_widths(forest)[None]
    if isinstance(quantity, FacetHeight):
        return forest.geometry.heights[forest.skeleton.side_cell, forest.skeleton.side_facet][None]
    assert isinstance(quantity, uc.FacetArea)
    return forest.areas[None]


def cell_sizes(forest: Forest, quantity: Any) -> Array:
    """The value of a UFL quantity such as ``CellDiameter`` in each cell."""
    if isinstance(quantity, uc.CellDiameter):
        return forest.geometry.diameters
    if isinstance(quantity, uc.CellVolume):
        return forest.volumes
    cell, vertices = forest.cell, forest.geometry.vertices
    if isinstance(quantity, uc.Circumradius):
        if not cell.is_simplex:
            raise ValueError("Circumradius is defined only for simplices; use CellDiameter.")
        edges = vertices[:, 1:] - vertices[:, :1]
        centres = np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2)
        return np.linalg.norm(centres[..., 0], axis=1)
    pairs = itertools.combinations(range(len(cell.vertices)), 2)
    ends = np.array([p for p in pairs if cell.is_simplex or math.log2(p[0] ^ p[1]).is_integer()])
    lengths = np.linalg.norm(vertices[:, ends[:, 0]] - vertices[:, ends[:, 1]], axis=2)
    return (np.min if isinstance(quantity, uc.MinCellEdgeLength) else np.max)(lengths, axis=1)
