"""Builds a DOLFINx mesh from cells that stay on their ranks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from .._base.arrays import Array, scramble
from .._base.parallel import Groups, rank_offsets
from .._reference.cell import Cell, reference_cell

# A mesh built here carries its vertex names, so that its hanging facets are recognised when it
# becomes the starting mesh of another problem.
_NAMES = "_hphdg_vertex_names"
_LATTICE = 60**3  # Makes integers of the vertex weights at a node, for geometry degrees up to 6


@dataclass(frozen=True, eq=False)
class Export:
    """A forest as a DOLFINx mesh, which numbers the cells in its own way.

    Attributes:
        leaves: The forest's number for each owned cell of the mesh.
    """

    mesh: Mesh
    leaves: Array

    @cached_property
    def cells(self) -> Array:
        """The mesh's number for each leaf."""
        cells = np.empty_like(self.leaves)
        cells[self.leaves] = np.arange(len(cells))
        return cells


def export(comm: MPI.Intracomm, element: Any, names: Array, nodes: Array) -> Export:
    """The mesh of the cells with these vertex names and nodes, for a UFL coordinate element."""
    cell = reference_cell(element.cell_type.name)
    keys = _node_keys(cell, element.basix_element, names)
    numbers, mine = Groups(comm, keys.ravel()).numbers()
    cells, x = numbers.reshape(keys.shape), nodes.reshape(-1, cell.dim)[mine]
    coordinate_map = fem.coordinate_element(element.basix_element)
    built = cpp.mesh.create_mesh(comm, cells, coordinate_map._cpp_object, x, None, 2)
    mesh = Mesh(built, ufl.Mesh(element))
    leaves = input_rows(comm, mesh)
    setattr(mesh, _NAMES, names[leaves])
    return Export(mesh, leaves)


def exported_names(mesh: Mesh) -> Array | None:
    """The vertex names of the owned cells, if `export` built the mesh."""
    return getattr(mesh, _NAMES, None)


def input_rows(comm: MPI.Intracomm, mesh: Mesh) -> Array:
    """For a mesh that was not repartitioned, the local row that each cell was made from."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.topology.original_cell_index[:count] - rank_offsets(comm, count)[comm.rank]


def _node_keys(cell: Cell, element: Any, names: Array) -> Array:
    """A key for each [cell][node]. A coarse edge's middle is not the hanging vertex there."""
    points = element.points
    if element.family == basix.ElementFamily.P and element.degree > 2:
        variant = basix.LagrangeVariant.equispaced  # Stand-ins, whose weights are exact fractions
        points = basix.create_element(element.family, cell.type, element.degree, variant).points
    weights = cell.vertex_weights(points[len(cell.vertices) :])
    integers = np.rint(weights * _LATTICE).astype(np.uint64)
    mixed = scramble(scramble(names)[:, None, :] + integers) * (integers > 0)
    return np.hstack([names, mixed.sum(axis=2)])
