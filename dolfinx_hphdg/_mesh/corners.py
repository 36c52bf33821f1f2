"""Re-entrant corners of a domain in 2D, and such edges in 3D."""

import numpy as np

from .._base.arrays import Array
from .._reference.entities import entities
from .forest import Forest
from .grading import bordering, inherited, shared

_REENTRANT = 1.15 * np.pi  # Less than this is a curved wall made of flat facets.


def reentrant_angles(forest: Forest) -> Array:
    """The domain's angle at each [cell][entity] that is such a corner or edge, or else 0."""
    roots, cell = Forest.of_start(forest.start), forest.cell
    known = entities(cell)
    on_walls = np.zeros((roots.num_cells, len(known)), dtype=bool)
    on_walls[:, known.codimensions == 1] = forest.start.boundary
    cells, which = np.nonzero(bordering(roots, on_walls) & (known.codimensions == 2))
    middles = known.vertices @ cell.vertices / known.vertices.sum(axis=1, keepdims=True)
    inverses = np.linalg.inv(roots.geometry.push_forward(cells, middles[which])[1])
    facets = np.nonzero(known.within[which][:, known.codimensions == 1])[1].reshape(-1, 2)
    normals = cell.facet_normals[facets] @ inverses
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    angles = np.zeros(on_walls.shape)
    angles[cells, which] = np.arccos(
        -np.einsum("ci,ci->c", normals[:, 0], normals[:, 1]).clip(-1, 1)
    )
    angles = shared(roots, angles, np.add)
    return inherited(forest, forest.lineage, angles * (angles > _REENTRANT))
