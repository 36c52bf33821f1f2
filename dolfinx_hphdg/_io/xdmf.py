"""Reads this rank's share of an XDMF file into arrays.

DOLFINx's reader needs the HDF5 file to be named like the XML file, and aborts on tags if a node is
unused, so the arrays are read here.
"""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx import cpp

from .._base.arrays import Array
from .._reference.cell import reference_cell
from .files import MissingFileError, optional_import
from .mesh_arrays import MeshArrays, Tagged

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}


def read_xdmf(path: Path, comm: MPI.Intracomm) -> MeshArrays:
    """The first grid of the highest dimension, and the first integer attributes as its tags."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is cut off or is not XDMF: {error}") from error
    grids = [(grid, _shape(path, grid)) for grid in root.findall("Domain/Grid[Topology]")]
    meshes = [pair for pair in grids if pair[0].find("Geometry/DataItem") is not None]
    if not meshes:
        raise ValueError(f"{path} has no grid with cells and coordinates.")
    main, cell = max(meshes, key=lambda pair: pair[1].dim)
    width = {"XYZ": 3, "XY": 2, "X": 1}.get(main.findall("Geometry")[0].get("GeometryType", "XYZ"))
    if width is None or cell.dim == 0:
        raise ValueError(f"{path} has a kind of geometry or grid that is not supported.")
    x = _own_rows(path, comm, main.find("Geometry/DataItem"), np.float64, width)
    tags = []
    for shape in (cell, cell.facet):
        tags.append(Tagged.empty(shape))
        for grid, attribute in [(g, a) for g, s in grids if s is shape for a in _tag_attributes(g)][
            :1
        ]:
            values = _own_rows(path, comm, attribute.find("DataItem"), np.int32, 1).ravel()
            vertices = _entities(path, comm, grid, shape)[:, : len(shape.vertices)]
            if len(values) != len(vertices):
                raise ValueError(f"{path} is damaged: a grid has not one tag for each entity.")
            tags[-1] = Tagged(vertices, values, {})
    return MeshArrays(cell.name, x, _entities(path, comm, main, cell), tags, {})


def _shape(path: Path, grid: Any) -> Any:
    topology = grid.find("Topology")
    kind = topology.get("TopologyType", topology.get("Type", "unknown")).lower()
    for prefix, name in _SHAPES.items():
        if kind.startswith(prefix):
            return reference_cell(name)
    raise ValueError(f"{path} has {kind} cell types; save one supported type in each grid.")


def _tag_attributes(grid: Any) -> list[Any]:
    """DOLFINx writes tags without a number type, in a grid that borrows its geometry."""
    found = []
    for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
        item = attribute.find("DataItem")
        kind = item.get("DataType", item.get("NumberType"))
        if kind in ("Int", "UInt") or (kind is None and grid.find("Geometry") is None):
            found.append(attribute)
    return sorted(found, key=lambda attribute: "physical" not in attribute.get("Name", ""))


def _entities(path: Path, comm: MPI.Intracomm, grid: Any, shape: Any) -> Array:
    topology = grid.find("Topology")
    count = topology.get("NodesPerElement") or topology.get("TopologyType", "").partition("_")[2]
    width = int(count) if count else len(shape.vertices)
    entities = _own_rows(path, comm, topology.find("DataItem"), np.int64, width)
    if shape.dim == 0:
        return entities
    return entities[:, cpp.io.perm_vtk(cpp.mesh.to_type(shape.name), width)]


def _own_rows(path: Path, comm: MPI.Intracomm, item: Any, dtype: type, width: int) -> Array:
    """This rank's block of the rows of a DataItem."""

    def block(data: Any) -> Array:
        if data.size != np.prod([int(size) for size in item.get("Dimensions").split()]):
            raise ValueError(f"a DataItem does not have its {item.get('Dimensions')} numbers")
        step = width if data.ndim == 1 else 1
        start, end = (len(data) // step * (comm.rank + k) // comm.size * step for k in (0, 1))
        return np.asarray(data[start:end]).astype(dtype).reshape(-1, width)

    try:
        if item.get("Format", "XML") == "XML":
            return block(np.array(item.text.split(), dtype=np.float64))
        name, _, dataset = item.text.strip().rpartition(":")
        if not (path.parent / name).is_file():
            raise MissingFileError(f"{path} keeps its data in {name!r}, which does not exist.")
        with optional_import("h5py", "Reading XDMF").File(path.parent / name, "r") as file:
            return block(file[dataset])
    except MissingFileError:
        raise
    except (AttributeError, KeyError, OSError, ValueError) as error:
        raise ValueError(f"{path} or its data file is damaged or cut off: {error}") from error
