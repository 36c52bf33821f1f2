"""Reads Gmsh and XDMF files into distributed DOLFINx meshes with tags."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import Mesh, MeshTags

from .._base.parallel import collective
from .._io.files import MissingFileError
from .._io.gmsh import read_gmsh
from .._io.xdmf import read_xdmf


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

    The result has `mesh`, `cell_tags`, `facet_tags` and `physical_groups`.

    Args:
        path: The file. Rank 0 alone reads a Gmsh file; XDMF is read in parallel.
        comm: The ranks to distribute the mesh over.
    """
    path = Path(path)
    is_gmsh, arrays = path.suffix.lower() == ".msh", None
    with collective(comm):
        if comm.rank == 0 and not path.is_file():
            raise MissingFileError(f"The mesh file {path} does not exist.")
        if comm.rank == 0 and path.stat().st_size == 0:
            raise ValueError(f"The mesh file {path} is empty.")
        if path.suffix.lower() not in (".msh", ".xdmf", ".xmf"):
            raise ValueError(f"Cannot read {path.name}: only .msh and .xdmf files are supported.")
    with collective(comm):
        if not is_gmsh:
            arrays = read_xdmf(path, comm)
        elif comm.rank == 0:
            arrays = read_gmsh(path)
    nothing = comm.bcast(arrays and arrays.emptied())
    mesh, cell_tags, facet_tags = (arrays or nothing).create(path, comm)
    return MeshData(mesh, cell_tags, facet_tags, nothing.groups)
