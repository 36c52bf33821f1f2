"""The vertices, edges and faces of a reference cell, as the facets that meet in each."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from .._base.arrays import Array
from .cell import Cell
from .frames import apply_frames


@dataclass(frozen=True, eq=False)
class Entities:
    """Entity 0 is the cell itself. A *set of facets* is an integer with a bit for each.

    Attributes:
        vertices: [entity][vertex]: whether it has that vertex.
        codimensions: 0 for the cell, 1 for a facet, and so on.
        of_facets: The entity in which each set of facets meets, or 0 if they do not.
        within: [e][f]: whether e is part of f, and f is neither e nor the cell.
        cuts: [entity][cut]: those that make the cell thinner toward it.
    """

    cell: Cell
    vertices: Array
    codimensions: Array
    of_facets: Array
    within: Array
    cuts: Array

    def __len__(self) -> int:
        return len(self.vertices)

    def meeting(self, facets: Array) -> Array:
        """The entities in which the facets of masks [..., facet] meet."""
        return self.of_facets[facets @ (1 << np.arange(facets.shape[-1]))]

    def cuts_toward(self, chosen: Array) -> Array:
        """The [cell][cut] toward those of a mask [cell][entity] that are not part of another."""
        return (chosen & ~(chosen @ self.within.T)) @ self.cuts

    def containing(self, frames: Array) -> Array:
        """For each [child][entity], the smallest entity of the parent that contains it."""
        is_off = self.cell.facet_distances(apply_frames(frames, self.cell.vertices)) != 0
        return self.meeting(self.vertices.astype(np.float32) @ is_off.astype(np.float32) == 0)


@cache
def entities(cell: Cell) -> Entities:
    """Those of a cell."""
    corners, topology = np.arange(len(cell.vertices)), basix.topology(cell.type)[::-1]
    vertices = np.array([np.isin(corners, entity) for row in topology for entity in row])
    codimensions = np.repeat(np.arange(cell.dim + 1), [len(row) for row in topology])
    sets = np.arange(1 << len(cell.facets))[:, None] >> np.arange(len(cell.facets)) & 1
    common = sets @ ~vertices[codimensions == 1] == 0
    of_facets = np.all(common[:, None] == vertices, axis=2).argmax(axis=1)
    within = ~(vertices @ ~vertices.T) & ~np.eye(len(vertices), dtype=bool) & (codimensions > 0)
    if cell.is_simplex:
        cuts = vertices[:, cell.cuts].sum(axis=2) == 1
    else:
        cuts = np.array([np.ptp(cell.vertices[own], axis=0) == 0 for own in vertices])
    return Entities(cell, vertices, codimensions, of_facets, within, cuts)
