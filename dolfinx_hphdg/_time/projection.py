"""L2 projections of states, weighted so that they keep ∫ capacity · u in each cell.

With inertia they keep ∫ inertia · ∂u/∂t. A capacity that depends on u counts as one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._base.arrays import Array
from .._compiler.integrals import Domain, Integral, compile_integral
from .._compiler.kernel import compile_values
from .._compiler.layout import Field, Kind, Layout
from .._compiler.symbols import (
    ComputedData,
    DomainMaximum,
    Expr,
    SolutionField,
    broken_element,
    modulus,
)
from .._condensation.assembler import Assembler, Quadrature
from .._condensation.local import LocalOperator
from .._condensation.structure import Structure
from .._equations.data import as_data, entries
from .._equations.nonlinear import unknowns_in
from .._mesh.forest import Forest
from .._sampling.sampler import Sampler
from .._spaces.piecewise import Piecewise
from .._spaces.space import Space
from .transient import Transient

_LEAST = 1e-10  # The weight where there is no capacity, over the largest capacity
_ERROR_ORDER = 4  # What is added to the quadrature order for an error, which is rougher than u
_CELLS = Domain(on_sides=False)


def _real_form(matrix: Expr) -> Expr:
    """The real form of a complex matrix, for real parts followed by imaginary ones."""
    real, imaginary, axis = ufl.real(matrix), ufl.imag(matrix), range(matrix.ufl_shape[0])
    blocks = [[real, -imaginary], [imaginary, real]]
    return ufl.as_matrix([[b[i, j] for b in row for j in axis] for row in blocks for i in axis])


def _real_entries(mesh: Mesh, field: Field, data: Any, name: str) -> list[Expr]:
    """Data for a field, as a real scalar for each of its components."""
    values = entries(as_data(mesh, data, name, field.shape))
    if any(map(unknowns_in, values)):
        raise ValueError(f"An Unknown cannot stand in {name}.")
    values = [values[k] for k in np.unique(field.components, return_index=True)[1]]
    if field.is_complex:
        return [part(value) for part in (ufl.real, ufl.imag) for value in values]
    return values


def _weight(mesh: Mesh, field: Field, capacity: Expr) -> Expr:
    """The capacity as a real matrix over a field's components that is positive everywhere."""
    count = len(field.real_indices)
    capacity = as_data(
        mesh, 1 if unknowns_in(capacity) else capacity, "the capacity", (count, count)
    )
    sizes = [DomainMaximum(mesh, modulus(capacity[k, k])) for k in range(count)]
    floors = [ufl.conditional(ufl.gt(ufl.real(s), 0), _LEAST * s, 1) for s in sizes]
    rows = [[floor if i == j else 0 for i in range(count)] for j, floor in enumerate(floors)]
    weight = capacity + ufl.as_matrix(rows)
    return _real_form(weight) if field.is_complex else weight


class Projection:
    """Projects the initial data, or the states of all runs, onto a forest. All is collective.

    Fields are [cell][component][mode], one run after another. Each run has the given degrees plus
    its entry of `raised`, and all are padded to the same number of modes.
    """

    def __init__(self, transient: Transient, initial: Sequence[Any], raised: Sequence[int]) -> None:
        """`initial` has data for each of the transient's `parts`."""
        self._transient, self._raised, name = transient, raised, "the initial value"
        self._mesh = mesh = transient.steady.system.mesh
        count, dim = transient.layout.num_components, mesh.topology.dim
        state, weight = SolutionField(mesh, np.arange(count)), np.eye(count, dtype=int).tolist()
        values, self._errors = [], []
        fields = [*transient.fields, transient.field]
        for field, part, data in zip(fields, transient.parts, initial, strict=False):
            own = _real_entries(mesh, field, data, name)
            error = ufl.as_vector([state[k] - value for k, value in zip(part, own, strict=True)])
            self._errors.append(
                compile_values(dim, [ufl.inner(error, error)], name, transient.layout)
            )
            values += own
            if field is transient.field:
                block = _weight(mesh, field, transient.weight)
                for i, j in np.ndindex(block.ufl_shape):
                    weight[part[i]][part[j]] = block[i, j]
        self._weight = ufl.as_matrix(weight)
        self._masses = self._compile(ufl.TrialFunction(self._arguments(count)), 2, "the capacity")
        self._initial = self._compile(ufl.as_vector(values), 1, name)
        self._symbol: ComputedData | None = None

    @property
    def sources(self) -> set[Any]:
        """The `Constant`s, `Function`s and callables that the initial data read."""
        return set().union(*(kernel.sources for kernel in self._errors))

    def of_initial(self, forest: Forest, degrees: Array, dense: bool) -> Array:
        """The projection of the initial data for each run, perhaps by `dense` quadrature."""
        count = self._transient.layout.num_components
        moments = self._moments(self._initial, count, forest, degrees, dense)
        return self._solve(np.tile(moments, (1, len(self._raised), 1)), forest, degrees)

    def initial_errors(self, space: Space, u: Array, dense: bool) -> Array:
        """The squared errors of the initial state, as [part][cell]."""
        regions = self._transient.steady.regions
        sampler = Sampler(space.forest, space.degrees, regions, (space, u))
        quadrature = Quadrature(dense=dense, extra=_ERROR_ORDER, off_edges=True)
        assembler = Assembler(space, sampler, quadrature)
        return np.array([assembler.integrals(_CELLS, kernel) for kernel in self._errors])

    def of_fields(self, fields: Piecewise, forest: Forest, degrees: Array) -> Array:
        """The projection of fields from any forest over the same starting mesh."""
        if self._symbol is None:
            self._symbol = ComputedData(self._mesh, fields, "the solution")
            self._transferred = self._compile(self._symbol, 1, "the solution")
        self._symbol.field = fields
        moments = self._moments(self._transferred, fields.shape[0], forest, degrees, dense=False)
        self._symbol.field = None
        return self._solve(moments, forest, degrees)

    def _arguments(self, count: int) -> Any:
        element = broken_element(self._mesh.topology.cell_type.name, 1, (count,))
        return ufl.FunctionSpace(self._mesh.ufl_domain(), element)

    def _layout(self, count: int) -> Layout:
        field = Field("u", Kind.OTHER, np.arange(count), self._transient.layout.fields[0].offset)
        return self._transient.layout.with_fields([field])

    def _compile(self, value: Expr, arity: int, name: str) -> list[Integral]:
        (count,), (size, _) = value.ufl_shape, self._weight.ufl_shape
        test = ufl.TestFunction(self._arguments(count))
        terms = [
            self._weight[i, j] * value[first + j] * ufl.conj(test[first + i])
            for first in range(0, count, size)
            for i, j in np.ndindex(size, size)
        ]
        dim = self._mesh.topology.dim
        return compile_integral(dim, self._layout(count), terms, _CELLS, arity, name)

    def _assembler(self, count: int, forest: Forest, degrees: Array, dense: bool) -> Assembler:
        sampler = Sampler(forest, degrees, self._transient.steady.regions)
        quadrature = replace(self._transient.model.quadrature, dense=dense)
        return Assembler(Space.of(forest, degrees, self._layout(count)), sampler, quadrature)

    def _moments(
        self, integrals: list[Integral], count: int, forest: Forest, degrees: Array, dense: bool
    ) -> Array:
        assembler = self._assembler(count, forest, degrees + max(self._raised), dense)
        return assembler.space.padded(assembler.assemble_vector(integrals), range(count))

    def _solve(self, moments: Array, forest: Forest, degrees: Array) -> Array:
        """The fields with these moments, from the weighted mass matrix of each run."""
        count, result = self._transient.layout.num_components, np.zeros(moments.shape)
        for raised in sorted(set(self._raised)):
            assembler = self._assembler(count, forest, degrees + raised, dense=False)
            space, tables = assembler.space, [assembler.table(i) for i in self._masses]
            local = LocalOperator(space, tables, Structure.none(space.layout), smallest_pivot=0)
            for run in np.flatnonzero(np.equal(self._raised, raised)):
                rows, u = slice(run * count, (run + 1) * count), np.zeros(space.size)
                local.recover(space.unpadded(moments[:, rows], range(count)), u)
                padded = space.padded(u, range(count))
                result[:, rows, : padded.shape[2]] = padded
        return result
