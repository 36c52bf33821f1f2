"""Reads a Gmsh file into arrays, through meshio."""

import codecs
import itertools
import re
import tempfile
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import cpp

from .._base.arrays import Array
from .._reference.cell import Cell, reference_cell
from .files import optional_import
from .mesh_arrays import MeshArrays, Tagged

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
_SERENDIPITY = {"quad8": 9, "hexahedron20": 27}
_IN_VTK_ORDER = ("tetra10", "hexahedron20", "hexahedron27")  # meshio reorders these.


def read_gmsh(path: Path) -> MeshArrays:
    """The cells of the highest dimension in a file."""
    mesh, groups, entity_groups = _parse(path)
    dim = max((block.dim for block in mesh.cells if len(block.data)), default=0)
    kinds = sorted({block.type for block in mesh.cells if block.dim == dim and len(block.data)})
    if dim == 0:
        raise ValueError(
            f"{path} has no cells. In Gmsh, mesh the model and put it in a physical group."
        )
    if len(kinds) > 1:
        raise ValueError(
            f"{path} has mixed cell types ({', '.join(kinds)}); mesh it with only one."
        )
    cell = reference_cell(_shape(kinds[0]))
    cells = np.concatenate([_ordered(b) for b in mesh.cells if b.type == kinds[0]])
    # Format 2.2 repeats a cell for each group that it is in.
    corners = np.sort(cells[:, : len(cell.vertices)], axis=1)
    cells = cells[np.sort(np.unique(corners, axis=0, return_index=True)[1])]
    x = mesh.points
    if kinds[0] in _SERENDIPITY and cells.min() >= 0:
        x, cells = _complete_serendipity(cell, x, cells)
    tags = [_tagged(mesh, entity_groups, shape, groups) for shape in (cell, cell.facet)]
    return MeshArrays(cell.name, x, cells.astype(np.int64), tags, groups)


def _parse(path: Path) -> tuple[Any, dict[str, tuple[int, int]], Any]:
    """meshio's mesh, the named groups, and in format 4.1 the groups of each geometric entity.

    meshio keeps only one group for an entity, fails if some have none, and takes names for UTF-8.
    So those two sections are cut out and read here.
    """
    gmsh = optional_import("meshio.gmsh", "Reading a Gmsh file")
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d)", data)
    if header is None:
        raise ValueError(f"{path} is not a Gmsh file: it has no $MeshFormat section.")
    if not header[1].startswith((b"2", b"4.1")):
        raise ValueError(f"{path} has Gmsh format {header[1].decode()}; save it as 4.1 or 2.2.")
    if header[2] == b"0":
        data = re.sub(rb"[ \t]*[\r\n]\s*", b"\n", data)
    data = data.lstrip()
    for section in ("Nodes", "Elements"):
        if f"$End{section}".encode() not in data:
            raise ValueError(f"{path} is cut off or incomplete: it has no $End{section}.")
    data, names = _cut(data, b"PhysicalNames")
    data, entities = _cut(data, b"Entities")
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "mesh.msh").write_bytes(data)
            mesh = gmsh.read(Path(folder, "mesh.msh"))
        entity_groups = (
            _entity_groups(entities, header[2] == b"1", int(header[3])) if entities else None
        )
    except Exception as error:  # meshio lets all kinds through.
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error
    return mesh, _named_groups(names), entity_groups


def _cut(data: bytes, section: bytes) -> tuple[bytes, bytes]:
    found = re.search(rb"(?s)\$%b\r?\n(.*?)\$End%b" % (section, section), data)
    return (data[: found.start()] + data[found.end() :], found[1]) if found else (data, b"")


def _named_groups(text: bytes) -> dict[str, tuple[int, int]]:
    found = re.findall(rb'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', text)
    groups: dict[str, tuple[int, int]] = {}
    for dim, tag, name in found:
        try:
            decoded = name.decode()
        except UnicodeDecodeError:
            decoded = name.decode("cp1252", errors="replace")
        # A name that is used in several dimensions means the highest, and "name:dim" the others.
        group = (int(dim), int(tag))
        if decoded in groups:
            lower, group = sorted([groups[decoded], group])
            groups[f"{decoded}:{lower[0]}"] = lower
        groups[decoded] = group
    return groups


def _entity_groups(data: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    words, position = data.split(), 0

    def take(kind: str, count: int) -> list[Any]:
        nonlocal position
        start, position = position, position + count * (np.dtype(kind).itemsize if binary else 1)
        if binary:
            return np.frombuffer(data, kind, count, start).tolist()
        return [word if kind == "f8" else int(word) for word in words[start:position]]

    groups, counter = {}, f"u{size}"
    for dim, count in enumerate(take(counter, 4)):
        for _ in range(count):
            (entity,), _ = take("i4", 1), take("f8", 6 if dim else 3)
            groups[dim, entity] = [abs(tag) for tag in take("i4", *take(counter, 1))]
            if dim:
                take("i4", *take(counter, 1))
    return groups


def _shape(kind: str) -> str:
    return _SHAPES.get(kind.rstrip("0123456789"), kind)


def _ordered(block: Any) -> Array:
    if block.dim == 0:
        return block.data
    permutation = cpp.io.perm_vtk if block.type in _IN_VTK_ORDER else cpp.io.perm_gmsh
    count = block.data.shape[1]  # A serendipity cell has the first nodes of the full one.
    full = _SERENDIPITY.get(block.type, count)
    return block.data[:, permutation(cpp.mesh.to_type(_shape(block.type)), full)[:count]]


def _tagged(
    mesh: Any, entity_groups: Any, shape: Cell, groups: dict[str, tuple[int, int]]
) -> Tagged:
    count = len(shape.vertices)
    rows = [np.empty((0, count + 1), dtype=np.int64)]
    for k, block in enumerate(mesh.cells):
        if _shape(block.type) != shape.name or len(block.data) == 0:
            continue
        vertices = _ordered(block)[:, :count]
        if entity_groups is not None:
            entity = int(mesh.cell_data["gmsh:geometrical"][k][0])
            tags = [np.full(len(vertices), t) for t in entity_groups.get((shape.dim, entity), [])]
        else:
            tags = mesh.cell_data.get("gmsh:physical", [])[k : k + 1]
        rows += [np.column_stack([vertices, t])[t > 0] for t in tags if len(t)]
    table = np.concatenate(rows)
    keys = np.sort(table[:, :count], axis=1)
    _, first, row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    numbers, column = np.unique(table[:, count], return_inverse=True)
    belongs = np.zeros((len(first), len(numbers)), dtype=bool)
    belongs[row.ravel(), column] = True
    combinations, which = np.unique(belongs, axis=0, return_inverse=True)
    used = [*numbers.tolist(), *(tag for _, tag in groups.values())]
    fresh = itertools.count(max(used, default=0) + 1)
    values = np.array(
        [numbers[c][0] if c.sum() == 1 else next(fresh) for c in combinations], dtype=np.int32
    )
    members = {
        int(number): values[combinations[:, k]].tolist()
        for k, number in enumerate(numbers)
        if np.any(values[combinations[:, k]] != number)
    }
    return Tagged(table[first, :count], values[which.ravel()], members)


def _complete_serendipity(cell: Cell, x: Array, cells: Array) -> tuple[Array, Array]:
    """Add the face and cell centres that make the same map a full quadratic one."""
    topology, closures = basix.topology(cell.type), basix.cell.sub_entity_connectivity(cell.type)
    columns, count = [cells], len(cell.vertices)
    for dim in range(2, cell.dim + 1):
        corners = cells[:, np.array(topology[dim])]
        edges = cells[:, count + np.array([closure[1] for closure in closures[dim]])]
        centres = x[edges].sum(axis=2) / 2 ** (dim - 1) - x[corners].sum(axis=2) / 4
        keys = np.sort(corners, axis=2).reshape(-1, corners.shape[2])
        _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        columns.append(len(x) + number.reshape(len(cells), -1))
        x = np.concatenate([x, centres.reshape(-1, x.shape[1])[first]])
    return x, np.hstack(columns)
