"""Reads Gmsh and XDMF files into distributed DOLFINx meshes with tags."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, io
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh, MeshTags

from .._base.arrays import Array
from .._base.parallel import collective, largest, reduce
from .._mesh.regions import GroupTags
from .._reference.cell import Cell, reference_cell
from .gmsh import Tagged, read_gmsh

_XDMF_DIMENSIONS = {
    "polyvertex": 0,
    "polyline": 1,
    "edge": 1,
    "tri": 2,
    "quad": 2,
    "tet": 3,
    "hex": 3,
}


@dataclass(frozen=True)
class MeshData:
    """What `read_mesh` returns. Tags are None if the file has none.

    Attributes:
        physical_groups: Maps each group's name to its ``(dimension, tag)``.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    physical_groups: dict[str, tuple[int, int]]


def read_mesh(path: str | PathLike, comm: MPI.Intracomm = MPI.COMM_WORLD) -> MeshData:
    """Read a Gmsh (``.msh``, format 2.2 or 4.1) or an XDMF file.

    A flat mesh loses its constant last coordinates. Where Gmsh groups overlap, each combination
    gets a tag value of its own, and a group's name or number stands for all of its entities.

    Args:
        path: The file. Rank 0 alone reads a Gmsh file; XDMF is read in parallel.
        comm: The ranks to distribute the mesh over.
    """
    path = Path(path)
    with collective(comm):
        if comm.rank == 0 and not path.is_file():
            raise MissingFileError(f"The mesh file {path} does not exist.")
        if comm.rank == 0 and path.stat().st_size == 0:
            raise ValueError(f"The mesh file {path} is empty.")
    if path.suffix.lower() == ".msh":
        return _from_gmsh(path, comm)
    if path.suffix.lower() in (".xdmf", ".xmf"):
        return _from_xdmf(path, comm)
    raise ValueError(f"Cannot read {path.name}: only .msh and .xdmf files are supported.")


class MissingFileError(FileNotFoundError, ValueError):
    """A path that names no file is bad input, like any other."""


def _create(
    path: Path, comm: MPI.Intracomm, cell: Cell, cells: Array, x: Array, used: Array
) -> Mesh:
    """`used` are this rank's share of the nodes that decide whether the mesh is flat."""
    low = reduce(comm, used.min(axis=0, initial=np.inf), MPI.MIN)
    extent = reduce(comm, used.max(axis=0, initial=-np.inf), MPI.MAX) - low
    if largest(comm, not np.isfinite(used).all()):
        raise ValueError(f"{path} has coordinates that are NaN or infinite.")
    if len(extent) < cell.dim or np.any(extent[cell.dim :] > 1e-10 * extent.max()):
        raise ValueError(
            f"{path} holds a manifold: its {cell.name}s do not lie in the space of the first "
            f"{cell.dim} coordinate(s). If it should be a volume mesh, give the volume a physical group."
        )
    degree = next(p for p in range(1, 20) if cell.num_modes(p) >= cells.shape[1])
    if cell.num_modes(degree) != cells.shape[1]:
        raise ValueError(
            f"{path} has {cell.name}s with {cells.shape[1]} nodes, which are not supported."
        )
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("P", cell.name, degree, variant, shape=(cell.dim,))
    return dolfinx_mesh.create_mesh(comm, cells, ufl.Mesh(element), x[:, : cell.dim])


def _from_gmsh(path: Path, comm: MPI.Intracomm) -> MeshData:
    read, summary = None, None
    with collective(comm):
        if comm.rank == 0:
            read = read_gmsh(path)
            tags = [(len(t.values), t.members) for t in read.tags]
            summary = read.cell.name, read.cells.shape[1], read.groups, tags
    name, width, groups, tags = comm.bcast(summary)
    cell = reference_cell(name)
    cells = read.cells if read else np.empty((0, width), dtype=np.int64)
    x = read.x if read else np.empty((0, 3))
    mesh = _create(path, comm, cell, cells, x, x[np.unique(cells)])
    made: list[MeshTags | None] = []
    for k, (shape, (count, members)) in enumerate(zip((cell, cell.facet), tags, strict=True)):
        empty = Tagged(np.empty((0, len(shape.vertices)), np.int64), np.empty(0, np.int32), members)
        made.append(
            _distribute(mesh, shape.dim, read.tags[k] if read else empty) if count else None
        )
    return MeshData(mesh, made[0], made[1], groups)


def _distribute(mesh: Mesh, dim: int, tagged: Tagged) -> MeshTags:
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    vertices = np.ascontiguousarray(tagged.vertices, dtype=np.int64)
    entities, values = io.distribute_entity_data(mesh, dim, vertices, tagged.values)
    tags = dolfinx_mesh.meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), values)
    return GroupTags(tags, tagged.members) if tagged.members else tags


def _from_xdmf(path: Path, comm: MPI.Intracomm) -> MeshData:
    grids = None
    with collective(comm):
        if comm.rank == 0:
            grids = _list_grids(path)
    grids = comm.bcast(grids)
    name, dim, _ = max(grids, key=lambda grid: grid[1])
    tags: dict[int, MeshTags] = {}
    try:
        # With this encoding DOLFINx opens only the HDF5 files that the XML names.
        with io.XDMFFile(comm, path, "r", io.XDMFFile.Encoding.ASCII) as file:
            with collective(comm):
                cell = reference_cell(file.read_cell_type(name)[0].name)
                cells, x = file.read_topology_data(name), file.read_geometry_data(name)
            count = reduce(comm, len(x))
            if largest(comm, np.any((cells < 0) | (cells >= count))):
                raise ValueError(f"{path} has cells with nodes that it does not define.")
            mesh = _create(path, comm, cell, cells, x, x)
            for grid, tagged, attribute in grids:
                if attribute is not None and tagged >= dim - 1 and tagged not in tags:
                    mesh.topology.create_connectivity(tagged, dim)
                    with collective(comm):
                        tags[tagged] = file.read_meshtags(mesh, grid, attribute)
    except RuntimeError as error:
        raise ValueError(f"DOLFINx cannot read {path}: {error}") from error
    return MeshData(mesh, tags.get(dim), tags.get(dim - 1), {})


def _list_grids(path: Path) -> list[tuple[str, int, str | None]]:
    """The name, the dimension and the attribute with the tags of each grid."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is cut off or is not XDMF: {error}") from error
    for item in root.iter("DataItem"):
        _check_data(path, item)
    grids = []
    for grid in root.findall("Domain/Grid[Topology]"):
        topology = grid.findall("Topology")[0]
        kind = topology.get("TopologyType", "").lower()
        dims = [dim for prefix, dim in _XDMF_DIMENSIONS.items() if kind.startswith(prefix)]
        if not dims:
            raise ValueError(
                f"{path} has {kind or 'unknown'} cell types; save one type in each grid."
            )
        attributes = [a for a in grid.findall("Attribute[@Center='Cell']") if _holds_tags(grid, a)]
        attributes.sort(key=lambda a: "physical" not in a.get("Name", ""))
        grids.append(
            (grid.get("Name", ""), dims[0], attributes[0].get("Name") if attributes else None)
        )
    if not grids:
        raise ValueError(f"{path} has no grid with cells.")
    return grids


def _holds_tags(grid: Any, attribute: Any) -> bool:
    """DOLFINx writes tags without a number type, in a grid of their own."""
    items = attribute.findall("DataItem")
    types = [item.get("DataType", item.get("NumberType")) for item in items]
    return types in (["Int"], ["UInt"]) or (types == [None] and grid.find("Geometry") is None)


def _check_data(path: Path, item: Any) -> None:
    text = (item.text or "").strip()
    if item.get("Format", "XML") == "HDF":
        if not (heavy := path.parent / text.rpartition(":")[0]).is_file():
            raise MissingFileError(f"{path} keeps its data in {heavy}, which does not exist.")
    elif (sizes := item.get("Dimensions")) and len(text.split()) != np.prod(
        [int(n) for n in sizes.split()]
    ):
        raise ValueError(f"{path} is damaged: a DataItem does not have its {sizes} numbers.")
