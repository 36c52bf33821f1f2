"""Reads DOLFINx functions, and their meshes' maps, in the descendants of their cells."""

from typing import Any

import numpy as np
from dolfinx import fem

from .._base.arrays import Array, chunks
from .._compiler.kernel import polynomial_degree
from .._compiler.symbols import real_array
from .._mesh.geometry import Geometry
from .._mesh.lineage import Lineage
from .._reference.cell import Cell
from .._reference.tables import derivatives


class Inherited:
    """Polynomials on the reference cells of the ancestors, fetched from their owners."""

    def __init__(
        self, cell: Cell, degree: int, lineage: Lineage, dofs: Array, basis: Array
    ) -> None:
        """`dofs` is [owned ancestor][dof], and `basis` is [dof][component][mode]."""
        self._cell, self._degree, self._frames = cell, degree, lineage.frames
        fetched, self._rows = lineage.fetch_distinct(dofs.__getitem__)
        self._coefficients = np.einsum("ad,dcm->cam", fetched, basis, optimize=True)

    @staticmethod
    def of_function(
        cell: Cell, lineage: Lineage, function: fem.Function, values: Array
    ) -> "Inherited":
        """The reference value of a function whose degrees of freedom are `values`."""
        space, degree = function.function_space, polynomial_degree(function)
        count = space.mesh.topology.index_map(cell.dim).size_local
        size = space.dofmap.bs
        nodes = space.dofmap.list[:count]
        dofs = values[nodes[:, :, None] * size + np.arange(size)].reshape(
            count, nodes.shape[1] * size
        )
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
            permutations = space.mesh.topology.get_cell_permutation_info()[:count]
            if count:
                _to_reference(space.mesh, space.ufl_element(), dofs, permutations)
        return Inherited(cell, degree, lineage, dofs, _modal(cell, degree, space.ufl_element()))

    @staticmethod
    def of_geometry(lineage: Lineage, geometry: Geometry, element: Any) -> "Inherited":
        """The cell maps, less their first vertex; `element` is the blocked coordinate element."""
        nodes = geometry.nodes - geometry.nodes[:, :1]
        dofs = nodes.reshape(len(nodes), element.dim)
        basis = _modal(geometry.cell, geometry.degree, element)
        return Inherited(geometry.cell, geometry.degree, lineage, dofs, basis)

    def at(self, cells: Array, X: Array, wanted: list[tuple[int, tuple[int, ...]]]) -> Array:
        """Each wanted (component, directions of derivatives) at [coordinate][point] in `cells`."""
        frames = self._frames[cells]
        points = frames[:, 0] + np.einsum("kp,pki->pi", X, frames[:, 1:])
        out = np.empty((len(wanted), len(cells)))
        for part in chunks(np.full(len(cells), self._coefficients.shape[2]), 1 << 20):
            modes = self._cell.tabulate(self._degree, points[part])[0]
            rows = self._rows[cells[part]]
            for result, (component, directions) in zip(out, wanted, strict=True):
                coefficients = self._coefficients[component][rows]
                for k in directions:
                    coefficients = coefficients @ derivatives(self._cell, self._degree)[k]
                result[part] = np.einsum("pm,pm->p", coefficients, modes)
        return out


def read_values(function: fem.Function) -> Array:
    """A function's degrees of freedom, if they are real and finite."""
    values = real_array(function.x.array, f"the function {function.name!r}")
    if not np.isfinite(values).all():
        raise ValueError(f"The function {function.name!r} has values that are NaN or infinite.")
    return values


def _to_reference(mesh: Any, element: Any, dofs: Array, permutations: Array) -> None:
    """Undo DOLFINx's transformations in place, part by part: it cannot do a mixed element's."""
    if element.is_mixed:
        ends = np.cumsum([sub.dim for sub in element.sub_elements])
        for sub, part in zip(element.sub_elements, np.split(dofs, ends[:-1], axis=1), strict=True):
            _to_reference(mesh, sub, part, permutations)
        return
    scalar = element.sub_elements[0] if element.sub_elements else element
    compiled = fem.finiteelement(mesh.topology.cell_type, scalar, np.float64)
    if compiled.needs_dof_transformations:
        flat = dofs.flatten()
        compiled.Tt_apply(flat, permutations, element.block_size)
        dofs[:] = flat.reshape(dofs.shape)


def _modal(cell: Cell, degree: int, element: Any) -> Array:
    """An element's basis in the orthonormal one, as [dof][reference component][mode]."""
    if element.is_mixed:
        parts = [_modal(cell, degree, sub) for sub in element.sub_elements]
        basis = np.zeros((*np.sum([part.shape[:2] for part in parts], axis=0), parts[0].shape[2]))
        row = column = 0
        for part in parts:
            basis[row : row + len(part), column : column + part.shape[1]] = part
            row, column = row + len(part), column + part.shape[1]
        return basis
    if element.sub_elements:
        scalar, count = _modal(cell, degree, element.sub_elements[0]), element.block_size
        return np.einsum("dm,bc->dbcm", scalar[:, 0], np.eye(count)).reshape(
            -1, count, scalar.shape[2]
        )
    points, weights = cell.quadrature(2 * degree)
    values = element.basix_element.tabulate(0, points.astype(element.basix_element.dtype))[0]
    return np.einsum(
        "p,pdc,pm->dcm", weights, values, cell.tabulate(degree, points)[0], optimize=True
    )
