"""Cells on their way from one mesh to the next: balanced over the ranks, then built."""

from dataclasses import dataclass, fields
from typing import Any

from mpi4py import MPI

import basix
import ufl
from dolfinx import cpp
from dolfinx.mesh import Mesh

from .._base.arrays import Array
from .._base.parallel import rank_offsets
from .._reference.cell import Cell
from .names import Numbering, point_names, scramble


@dataclass(frozen=True)
class Leaves:
    """One row for each cell.

    Attributes:
        names: The names of the vertices.
        nodes: The coordinates of the geometry nodes.
        degrees: The polynomial degree.
        parents: The global index of the parent in the mesh before.
        frames: Where the cell lies in its parent.
    """

    names: Array
    nodes: Array
    degrees: Array
    parents: Array
    frames: Array

    def map(self, change: Any) -> "Leaves":
        """Apply a function to every array."""
        return Leaves(*(change(getattr(self, field.name)) for field in fields(self)))


def build_mesh(comm: MPI.Intracomm, cell: Cell, like: Mesh, leaves: Leaves) -> tuple[Mesh, Leaves]:
    """A DOLFINx mesh that keeps each leaf on its rank, and the leaves in that mesh's order."""
    element = like.ufl_domain().ufl_coordinate_element()
    keys = point_names(leaves.names, cell.vertex_weights(_lattice(cell, element.basix_element)))
    # A node in the middle of a coarse edge is not the hanging vertex at the same place.
    keys[:, len(cell.vertices) :] = scramble(keys[:, len(cell.vertices) :])
    numbering = Numbering(comm, keys.ravel())
    cells, x = (
        numbering.numbers.reshape(keys.shape),
        leaves.nodes.reshape(-1, cell.dim)[numbering.mine],
    )
    built = cpp.mesh.create_mesh(comm, cells, like.geometry.cmaps[0]._cpp_object, x, None, 2)
    mesh = Mesh(built, ufl.Mesh(element))
    order = input_order(comm, mesh)
    return mesh, leaves.map(lambda rows: rows[order])


def input_order(comm: MPI.Intracomm, mesh: Mesh) -> Array:
    """For a mesh that was not repartitioned, the local row that each cell was made from."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.topology.original_cell_index[:count] - rank_offsets(comm, count)[comm.rank]


def _lattice(cell: Cell, element: Any) -> Array:
    """Evenly spaced stand-ins for an element's nodes, which name them exactly."""
    if element.family != basix.ElementFamily.P:
        return element.points
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(element.family, cell.type, element.degree, variant).points
