"""Bends the cells of a starting mesh onto its true boundary or interfaces.

Vertices move first, then edges, then faces. Each move fades into the cells as a polynomial that is
as smooth as the curve, which high degrees need.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.parallel import Groups, collective
from .._reference.entities import entities
from .._reference.lattices import blending, dolfinx_lattice, face_blending
from .export import node_keys
from .forest import Forest
from .geometry import moved
from .grading import bordering, shared

_IN_TURN = 50  # Rounds of projections that find the line in which two surfaces meet


def curved_nodes(forest: Forest, element: Any, surfaces: Sequence[tuple[Array, Callable]]) -> Array:
    """[cell][node][coordinate], for pairs of some facets and the projection onto their surface."""
    cell, known, degree = forest.cell, entities(forest.cell), element.degree
    X = dolfinx_lattice(cell, degree) / degree
    weights, straight = cell.vertex_weights(X), forest.geometry.at(np.arange(forest.num_cells), X)
    entity = np.all((weights > 1e-9)[:, None] == known.vertices, axis=2).argmax(axis=1)
    masks = []
    for facets, _ in surfaces:
        mask = np.zeros((forest.num_cells, len(known)), dtype=bool)
        mask[:, known.codimensions == 1] = facets
        masks.append((shared(forest, mask) | bordering(forest, mask))[:, entity])
    moves = np.zeros_like(straight)
    with collective(forest.comm):
        for dim in range(cell.dim):
            is_now = cell.dim - known.codimensions[entity] == dim
            step = _projected(
                straight + moves, [m & is_now for m in masks], [p for _, p in surfaces]
            )
            step -= straight + moves
            if dim == 0:
                moves += weights @ step[:, : len(cell.vertices)]
            else:
                moves += (
                    blending(cell, degree) @ step
                    if dim == 1
                    else step + face_blending(cell, degree) @ step
                )
    # Each cell has its own round-off, and which copy of a node DOLFINx gets follows the partition.
    nodes = Groups(forest.comm, node_keys(cell, element, forest.names).ravel())
    return nodes.merge((straight + moves).reshape(-1, cell.dim), np.maximum).reshape(moves.shape)


def _projected(x: Array, masks: list[Array], projections: list[Callable]) -> Array:
    x, is_on_several = x.copy(), np.sum(masks, axis=0) > 1
    for turn in range(_IN_TURN):
        for mask, project in zip(masks, projections, strict=True):
            own = mask & is_on_several if turn else mask
            x[own] = moved(project, x[own], "project")
    return x
