"""The maps from the reference cell to the owned cells."""

import itertools
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from .._base.arrays import Array
from .._reference.cell import Cell, reference_cell

EPSILON = float(np.finfo(np.float64).eps)
MAX_GEOMETRY_DEGREE = 6

# Lengths are compared after this slight distortion. It breaks ties between equally long edges by
# their direction, and so in the same way for any numbering and any unit of length.
TIE_BREAKER = np.eye(3) + 1e-4 * np.sqrt([[2, 3, 5], [7, 29, 13], [17, 19, 97]])


class Geometry:
    """Cell maps, as polynomials in 2 X - 1.

    Attributes:
        element: The Basix coordinate element.
        nodes: Its coefficients, as [cell][node][coordinate]. The vertices come first.
        affine: Whether each cell is affine to within the round-off of its nodes.
        coefficients: [cell][monomial][coordinate], for the monomials `exponents`.
        diameters: The largest distance between two vertices of each cell.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.cell = cell = reference_cell(mesh.topology.cell_type.name)
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.degree = self.element.degree
        self.nodes = read_nodes(mesh)
        self.exponents = cell.exponents(self.degree)
        # Node by node, the arrays are long enough for NumPy to be fast.
        by_node = np.ascontiguousarray(self.nodes.transpose(1, 2, 0))
        relative = by_node - by_node[0]
        pairs = itertools.combinations(relative[: len(cell.vertices)], 2)
        self.diameters = np.sqrt(np.max([((a - b) ** 2).sum(axis=0) for a, b in pairs], axis=0))
        coefficients = np.einsum("mn,ndc->mdc", _to_monomials(cell, self.element), relative)
        coefficients[0] += by_node[0]
        bend = np.abs(coefficients[1 + cell.dim :]).max(axis=(0, 1), initial=0)
        self.affine = bend <= 4 * EPSILON * (np.abs(by_node[0]).max(axis=0) + self.diameters)
        self.coefficients = np.ascontiguousarray(coefficients.transpose(2, 0, 1))

    @property
    def vertices(self) -> Array:
        """[cell][vertex][coordinate]"""
        return self.nodes[:, : len(self.cell.vertices)]

    @cached_property
    def centres(self) -> Array:
        """The mean of each cell's vertices."""
        return self.vertices.mean(axis=1)

    def shape_functions(self, points: Array) -> Array:
        """The weights of the nodes at reference points [..., coordinate], as [..., node]."""
        flat = np.ascontiguousarray(points.reshape(-1, self.cell.dim))
        values = self.element.tabulate(0, flat)[0, :, :, 0] if len(flat) else np.empty(0)
        return values.reshape(*points.shape[:-1], self.element.dim)

    def push_forward(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """The image of one reference point in each of `cells`, and the Jacobian there."""
        t = 2 * points[:, None, :] - 1
        coefficients = self.coefficients[cells]
        x = np.einsum("pm,pmi->pi", _monomials(t, self.exponents), coefficients)
        jacobian = np.empty((*x.shape, self.cell.dim))
        for k, step in enumerate(np.eye(self.cell.dim, dtype=int)):
            slopes = 2 * self.exponents[:, k] * _monomials(t, np.maximum(self.exponents - step, 0))
            jacobian[:, :, k] = np.einsum("pm,pmi->pi", slopes, coefficients)
        return x, jacobian


def cell_nodes(mesh: Mesh) -> Array:
    """The geometry nodes of each owned cell."""
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]


def read_nodes(mesh: Mesh) -> Array:
    """The coordinates of the owned cells' nodes."""
    return np.ascontiguousarray(mesh.geometry.x[:, : mesh.topology.dim]).take(cell_nodes(mesh), 0)


def _monomials(t: Array, exponents: Array) -> Array:
    return np.prod(t**exponents, axis=-1)


@cache
def _to_monomials(cell: Cell, element: Any) -> Array:
    """The matrix from node values to monomial coefficients."""
    points = basix.create_lattice(cell.type, element.degree, basix.LatticeType.equispaced, True)
    vandermonde = _monomials(2 * points[:, None, :] - 1, cell.exponents(element.degree))
    matrix = np.linalg.solve(vandermonde, element.tabulate(0, points)[0, :, :, 0])
    # Most entries are short binary fractions, which are worth having exactly.
    rounded = np.round(matrix * 2**14) / 2**14
    return np.where(np.abs(matrix - rounded) < 1e-13, rounded, matrix)
