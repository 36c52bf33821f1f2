"""One computed field, as a polynomial on each cell."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._base.arrays import Array, chunks
from .._base.parallel import largest
from .._compiler.layout import Field
from .._compiler.symbols import broken_element
from .._mesh.hp_mesh import HpMesh
from .space import Space


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Modal coefficients as [owned cell][flat entry of the value][mode], filled up with zeros."""

    hp: HpMesh
    shape: tuple[int, ...]
    degrees: Array
    coefficients: Array

    @staticmethod
    def of(space: Space, vector: Array, field: Field) -> "Piecewise":
        """A cell field of a state."""
        coefficients = space.padded(vector, field.components.ravel().tolist())
        return Piecewise(
            space.hp, field.components.shape, space.hp.degrees + field.offset, coefficients
        )

    @staticmethod
    def constant(hp: HpMesh, values: Array) -> "Piecewise":
        """One number on each cell."""
        coefficients = np.sqrt(hp._cell.volume) * values[:, None, None]
        return Piecewise(hp, (), np.zeros(len(values), dtype=int), coefficients)

    def at(self, cells: Array, X: Array) -> Array:
        """The values at one reference point in each of `cells`, as [point][entry]."""
        out = np.empty((len(cells), self.coefficients.shape[1]))
        for degree in np.unique(self.degrees[cells]).tolist():
            chosen = np.flatnonzero(self.degrees[cells] == degree)
            count = self.hp._cell.num_modes(degree)
            for part in chunks(np.full(len(chosen), count * out.shape[1]), 1 << 20):
                rows = chosen[part]
                modes = self.hp._cell.tabulate(degree, X[rows])[0]
                out[rows] = np.einsum(
                    "pem,pm->pe", self.coefficients[cells[rows], :, :count], modes
                )
        return out

    def on_lattice(self, cells: Array | slice, X: Array) -> Array:
        """The values at the same reference points in each of `cells`, as [cell][point][entry]."""
        modes = self.hp._cell.tabulate(int(self.degrees[cells].max(initial=0)), X)[0]
        return np.einsum(
            "cem,pm->cpe", self.coefficients[cells, :, : modes.shape[1]], modes, optimize=True
        )

    def function(self, name: str) -> fem.Function:
        """The field, exactly, in the discontinuous Lagrange space of the highest degree."""
        hp = self.hp
        degree = int(largest(hp._comm, self.degrees))
        space = fem.functionspace(hp.mesh, broken_element(hp._cell.name, degree, self.shape))
        function = fem.Function(space, name=name)
        if len(self.degrees):
            values = function.x.array.reshape(-1, self.coefficients.shape[1])
            dofs = space.dofmap.list[: len(self.degrees)]
            values[dofs] = self.on_lattice(slice(None), space.element.interpolation_points)
        function.x.scatter_forward()
        return function
