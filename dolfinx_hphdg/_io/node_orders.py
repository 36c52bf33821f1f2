"""Where the nodes of a file's cells lie in the reference cell, and DOLFINx's nodes from those.

A *lattice* is [node][axis]: reference coordinates times the degree, which makes them integers.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import cpp

from .._base.arrays import Array
from .._reference.cell import Cell, reference_cell

# Gmsh's vertices, edges and faces, after "Node ordering" in its manual
_GMSH = {
    "point": ("", "", ""),
    "interval": ("0 1", "", ""),
    "triangle": ("00 10 01", "01 12 20", ""),
    "quadrilateral": ("00 10 11 01", "01 12 23 30", ""),
    "tetrahedron": ("000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
}


class Kind(NamedTuple):
    """A type of element. One that is incomplete has only the first `size` nodes of its degree."""

    shape: str
    degree: int
    size: int

    @property
    def dim(self) -> int:
        """That of the shape, which may be one that nothing can be solved on."""
        if self.shape in _GMSH:
            return reference_cell(self.shape).dim
        return 2 if self.shape == "polygon" else 3


@cache
def dolfinx_lattice(cell: Cell, degree: int) -> Array:
    """That of DOLFINx's equispaced cell."""
    if cell.dim == 0:
        return np.zeros((1, 0), dtype=int)
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell.type, degree, variant).points
    return np.rint(points * degree).astype(int)


@cache
def vtk_lattice(cell: Cell, degree: int) -> Array:
    """That of VTK's Lagrange cell, which XDMF follows."""
    lattice = dolfinx_lattice(cell, degree)
    if cell.dim == 0:
        return lattice
    return lattice[np.argsort(cpp.io.perm_vtk(cpp.mesh.to_type(cell.name), len(lattice)))]


@cache
def gmsh_lattice(cell: Cell, degree: int) -> Array:
    """That of Gmsh's complete element."""
    if cell.dim == 0:
        return dolfinx_lattice(cell, degree)
    return np.array(_gmsh_nodes(cell, degree * _digits(_GMSH[cell.name][0]), degree))


def _digits(text: str) -> Array:
    return np.array([list(map(int, word)) for word in text.split()], dtype=int)


def _gmsh_nodes(cell: Cell, corners: Array, degree: int) -> list[Array]:
    """The vertices, then what is inside each edge, each face and the element."""
    if degree <= 0:
        return list(corners[: degree + 1]) if degree == 0 else []
    _, edges, faces = map(_digits, _GMSH[cell.name])
    nodes = list(corners)
    for edge in edges:
        nodes += _gmsh_inside(reference_cell("interval"), corners[edge], degree)
    for face in faces:
        nodes += _gmsh_inside(cell.facet, corners[face], degree)
    return nodes + _gmsh_inside(cell, corners, degree)


def _gmsh_inside(cell: Cell, corners: Array, degree: int) -> list[Array]:
    """Along an edge the nodes run in turn. Otherwise they form a smaller element."""
    if cell.dim == 1:
        return [corners[0] + k * (corners[1] - corners[0]) // degree for k in range(1, degree)]
    inner = corners.copy()
    for a, b in _digits(_GMSH[cell.name][1]):
        inner[[a, b]] += np.outer([1, -1], corners[b] - corners[a]) // degree
    return _gmsh_nodes(cell, inner, degree - (cell.dim + 1 if cell.is_simplex else 2))


def columns_of(cell: Cell, degree: int, lattice: Array) -> Array:
    """For each of DOLFINx's nodes, its place in a lattice, or -1."""
    same = np.all(dolfinx_lattice(cell, degree)[:, None] == lattice, axis=2)
    return np.where(same.any(axis=1), same.argmax(axis=1), -1)


def blending(cell: Cell, degree: int) -> Array:
    """[node][node]: the weights that give every node from those on the edges.

    Each edge's distance from its chord fades out toward the other edges.
    """
    weights = cell.vertex_weights(dolfinx_lattice(cell, degree) / degree)
    result, inner = np.pad(weights, ((0, 0), (0, len(weights) - len(cell.vertices)))), degree - 1
    for edge, (a, b) in enumerate(basix.topology(cell.type)[1]):
        fade = weights[:, a] + weights[:, b]
        t = (1 + weights[:, b] - weights[:, a]) / 2
        if not cell.is_simplex:
            t = weights[:, b] / np.where(fade > 0, fade, 1)
        steps = np.arange(1, degree) / degree
        for k, s in enumerate(steps):
            others = np.delete(steps, k)
            bump = np.prod((t[:, None] - others) / (s - others), axis=1) / (s * (1 - s))
            bump *= weights[:, a] * weights[:, b] if cell.is_simplex else fade * t * (1 - t)
            result[:, [a, b, len(cell.vertices) + edge * inner + k]] += np.outer(
                bump, [s - 1, -s, 1]
            )
    return result
