"""Finds the cells that contain given points."""

from typing import Any

import numpy as np
from dolfinx import geometry as dolfinx_geometry

from .._base.arrays import Array
from .._base.errors import point_text
from .._base.parallel import collective, largest, reduce
from .geometry import EPSILON, Geometry
from .hp_mesh import HpMesh


def check_points(hp: HpMesh, points: Any) -> Array:
    """Points as [point][dimension], checked to be the same on every rank."""
    dim = hp._cell.dim
    with collective(hp._comm):
        x = np.array(points, dtype=np.float64, ndmin=2)
        x = x.T if dim == 1 and np.ndim(points) == 1 else x
        if x.ndim != 2 or not dim <= x.shape[1] <= 3:
            raise ValueError(f"Points need the shape (n, {dim}) or (n, 3), not {np.shape(x)}.")
        if not np.isfinite(x).all():
            raise ValueError("A point has a coordinate that is NaN or infinite.")
        off_plane = np.any(np.abs(x[:, dim:]) > 1e-12 * hp._domain_length, axis=1)
        if off_plane.any():
            raise ValueError(f"The point {point_text(x[off_plane][0])} is outside the domain.")
    first = hp._comm.bcast(x)
    with collective(hp._comm):
        if not np.array_equal(first, x):
            raise ValueError("Every rank must pass the same points.")
    return x[:, :dim]


def locate(hp: HpMesh, x: Array) -> tuple[Array, Array, Array]:
    """All pairs of a point and an owned cell that contains it, with the reference coordinates."""
    geometry, dim = hp._geometry, hp._cell.dim
    owned = np.arange(len(hp.degrees), dtype=np.int32)
    # A curved cell can bulge out of the box around its nodes.
    bulge = np.abs(geometry.coefficients[:, 1 + dim :]).sum(axis=(1, 2)) * (geometry.degree > 1)
    padding = largest(hp._comm, bulge) + 1e-9 * hp._largest_diameter
    if len(owned) == 0 or len(x) == 0:
        return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty((0, dim))
    tree = dolfinx_geometry.bb_tree(hp.mesh, dim, padding=padding, entities=owned)
    boxes = dolfinx_geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - dim))))
    index, cells = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), np.array(boxes.array)
    X, miss = _pull_back(geometry, cells, x[index])
    slack = 1e-10 + 8 * EPSILON * np.abs(x[index]).max(axis=1) / geometry.diameters[cells]
    inside = (hp._cell.facet_distances(X).min(axis=1) >= -slack) & (miss <= 10 * slack)
    return index[inside], cells[inside], X[inside]


def locate_all(hp: HpMesh, x: Array) -> tuple[Array, Array, Array, Array]:
    """As `locate`, with weights that average over the cells of a point. All must be inside."""
    index, cells, X = locate(hp, x)
    counts = reduce(hp._comm, np.bincount(index, minlength=len(x)))
    if np.any(counts == 0):
        raise ValueError(f"The point {point_text(x[counts == 0][0])} is outside the domain.")
    return index, cells, X, 1 / counts[index]


def _pull_back(geometry: Geometry, cells: Array, x: Array) -> tuple[Array, Array]:
    """Newton's method. Also returns the size of each point's last step."""
    X = np.tile(geometry.cell.vertices.mean(axis=0), (len(x), 1))
    miss = np.zeros(len(x))
    active = np.arange(len(x))
    for _ in range(20):
        image, jacobian = geometry.push_forward(cells[active], X[active])
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(x.shape[1])
        step = np.linalg.solve(jacobian, (x[active] - image)[..., None])[..., 0]
        X[active] = np.clip(X[active] + step, -0.25, 1.25)
        size = np.abs(step).max(axis=1) * ~geometry.affine[cells[active]]
        stuck = np.abs(size - miss[active]) < 1e-3 * size
        miss[active] = size
        active = active[(size > 1e-13) & ~stuck]
        if len(active) == 0:
            break
    return X, miss
