"""The two ways to split cells. Each gives every new cell's parent and its vertices there."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dolfinx_mesh

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._reference.splitting import children
from .geometry import EPSILON, TIE_BREAKER, Geometry, read_nodes
from .leaves import input_order
from .lineage import Lineage
from .skeleton import Skeleton


def splittable(geometry: Geometry, lineage: Lineage) -> Array:
    """Whether floating point would still tell the quadrature points of a cell's children apart."""
    smallest = 2**13 * EPSILON
    distance = np.abs(geometry.vertices).max(axis=(1, 2))
    linear = geometry.coefficients[:, 1 : 1 + geometry.cell.dim]
    thickness = (
        2 * np.abs(np.linalg.det(linear)) / (geometry.diameters / 2) ** (linear.shape[1] - 1)
    )
    return (thickness > smallest * distance) & (0.5**lineage.levels > smallest)


def close(skeleton: Skeleton, is_coarse: Array, marked: Array, allowed: Array) -> Array:
    """The cells to split so that neighbours across a facet stay within one level.

    Args:
        skeleton: The current mortars.
        is_coarse: Whether each side's cell is a level coarser than the cell across the mortar.
        marked: The cells that should be split.
        allowed: The cells that can be. One whose coarse neighbour cannot be, cannot be either.
    """
    is_fine = skeleton.reduce(is_coarse, np.logical_or)[skeleton.side_mortar] & ~is_coarse

    def spread(cells: Array, source: Array, target: Array) -> Array:
        while True:
            crossing = skeleton.reduce(source & cells[skeleton.side_cell], np.logical_or)
            reached = skeleton.side_cell[target & crossing[skeleton.side_mortar]]
            if not anywhere(skeleton.comm, ~cells[reached]):
                return cells
            cells[reached] = True

    return spread(marked & ~spread(~allowed, is_coarse, is_fine), is_fine, is_coarse)


def split_hanging(geometry: Geometry, split: Array) -> tuple[Array, Array]:
    """Split the chosen cells by their edge midpoints."""
    cell = geometry.cell
    patterns = children(cell)
    chosen, kept = np.flatnonzero(split), np.flatnonzero(~split)
    # Taking the shortest diagonal keeps tetrahedra from degenerating.
    ends = cell.vertex_weights(patterns[:, -1, :2])
    diagonals = (ends[:, 0] - ends[:, 1]) @ geometry.vertices[chosen]
    lengths = np.linalg.norm(diagonals @ TIE_BREAKER[: cell.dim, : cell.dim], axis=2)
    corners = patterns[lengths.argmin(axis=1)].reshape(-1, *cell.vertices.shape)
    parents = np.concatenate([kept, np.repeat(chosen, patterns.shape[1])])
    whole = np.broadcast_to(cell.vertices, (len(kept), *cell.vertices.shape))
    return parents, np.concatenate([whole, corners])


def split_conforming(
    comm: MPI.Intracomm, mesh: dolfinx_mesh.Mesh, geometry: Geometry, split: Array
) -> tuple[Array, Array]:
    """Split every edge of the chosen simplices, and what else `dolfinx.mesh.refine` needs."""
    dim = geometry.cell.dim
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim, 1)
    chosen = np.flatnonzero(split).astype(np.int32)
    edges = dolfinx_mesh.compute_incident_entities(mesh.topology, chosen, dim, 1)
    # DOLFINx bisects longest edges and breaks ties by vertex number, which follows the partition.
    x = mesh.geometry.x
    original = x.copy()
    try:
        x[:, :dim] = np.einsum("ni,ik->nk", original[:, :dim], TIE_BREAKER[:dim, :dim])
        coarse = read_nodes(mesh)
        fine, parents, _ = dolfinx_mesh.refine(
            mesh, edges, partitioner=None, option=dolfinx_mesh.RefinementOption.parent_cell
        )
    finally:
        x[:] = original
    parents = parents[input_order(comm, fine)]
    inverse = np.linalg.inv(coarse[:, 1:] - coarse[:, :1])
    halves = np.rint(2 * (read_nodes(fine) - coarse[parents, :1]) @ inverse[parents]) + 0.0
    # The vertex order follows the partition too. This one leaves an unsplit cell as it was.
    order = np.argsort(halves @ 3.0 ** np.arange(dim), axis=1)
    return parents, np.take_along_axis(halves, order[:, :, None], axis=1) / 2
