"""A mesh as a file gives it, and the way from there to DOLFINx."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, graph
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh, MeshTags

from .._base.arrays import Array
from .._base.parallel import all_reduce, anywhere
from .._mesh.regions import GroupTags
from .._reference.cell import Cell, reference_cell

_FLAT = 1e-10  # Of the mesh's size: the thickness that a rotation's round-off can leave


@dataclass(frozen=True)
class Tagged:
    """Entities by their vertices with one value each, and the values in each overlapping group."""

    vertices: Array
    values: Array
    members: dict[int, list[int]]

    @staticmethod
    def empty(shape: Cell) -> "Tagged":
        """No tags."""
        return Tagged(np.empty((0, len(shape.vertices)), np.int64), np.empty(0, np.int32), {})


@dataclass(frozen=True)
class MeshArrays:
    """This rank's block of the nodes, of the cells in DOLFINx's node order, and of the tags.

    Attributes:
        tags: Those of the cells, then those of the facets.
    """

    cell_name: str
    x: Array
    cells: Array
    tags: list[Tagged]
    groups: dict[str, tuple[int, int]]

    def emptied(self) -> "MeshArrays":
        """The block of a rank that has read nothing."""
        tags = [Tagged(t.vertices[:0], t.values[:0], t.members) for t in self.tags]
        return MeshArrays(self.cell_name, self.x[:0], self.cells[:0], tags, self.groups)

    def create(
        self, path: Path, comm: MPI.Intracomm
    ) -> tuple[Mesh, MeshTags | None, MeshTags | None]:
        """The distributed mesh with its cell and facet tags."""
        cell, num_nodes = reference_cell(self.cell_name), int(all_reduce(comm, len(self.x)))
        for entities in (self.cells, *(tagged.vertices for tagged in self.tags)):
            if anywhere(comm, (entities < 0) | (entities >= num_nodes)):
                raise ValueError(f"{path} has cells with nodes that it does not define.")
        if anywhere(comm, ~np.isfinite(self.x)):
            raise ValueError(f"{path} has coordinates that are NaN or infinite.")
        if not anywhere(comm, len(self.cells)):
            raise ValueError(f"{path} has no cells.")
        width = self.cells.shape[1]
        degree = next(p for p in range(1, width + 1) if cell.num_modes(p) >= width)
        if cell.num_modes(degree) != width or self.x.shape[1] < cell.dim:
            raise ValueError(f"{path} has a kind of {cell.name} that is not supported.")
        variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset

        def build(dim: int) -> Mesh:
            element = basix.ufl.element("P", cell.name, degree, variant, shape=(dim,))
            return dolfinx_mesh.create_mesh(comm, self.cells, ufl.Mesh(element), self.x[:, :dim])

        # Unused nodes may lie anywhere, so only a mesh can tell that the others are not flat.
        if not _is_flat(comm, self.x, cell.dim) and not _is_flat(
            comm, build(self.x.shape[1]).geometry.x, cell.dim
        ):
            raise ValueError(
                f"{path} holds a manifold: its {cell.name}s need more than {cell.dim} "
                "coordinate(s). If it should be a volume mesh, give the volume a physical group."
            )
        mesh = build(cell.dim)
        tags = [
            _distribute(path, mesh, cell.dim - k, t, num_nodes) for k, t in enumerate(self.tags)
        ]
        return mesh, tags[0], tags[1]


def _is_flat(comm: MPI.Intracomm, x: Array, dim: int) -> bool:
    low = all_reduce(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    extent = all_reduce(comm, x.max(axis=0, initial=-np.inf), MPI.MAX) - low
    return bool(np.all(extent[dim:] <= _FLAT * extent.max()))


def _distribute(
    path: Path, mesh: Mesh, dim: int, tagged: Tagged, num_nodes: int
) -> MeshTags | None:
    """DOLFINx's own wrapper counts only the nodes that cells use, and aborts if there are more."""
    if not anywhere(mesh.comm, len(tagged.values)):
        return None
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    geometry = mesh.geometry
    entities, values = cpp.io.distribute_entity_data(
        mesh.topology._cpp_object,
        geometry.input_global_indices,
        num_nodes,
        geometry.cmaps[0].create_dof_layout(),
        geometry.dofmaps[0],
        dim,
        np.ascontiguousarray(tagged.vertices, dtype=np.int64),
        tagged.values,
    )
    tags = dolfinx_mesh.meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), values)
    owned = np.count_nonzero(tags.indices < mesh.topology.index_map(dim).size_local)
    if all_reduce(mesh.comm, len(tagged.values) - owned) > 0:
        raise ValueError(f"{path} tags an element twice, or one that is not a facet of its cells.")
    return GroupTags(tags, tagged.members) if tagged.members else tags
