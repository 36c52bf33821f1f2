"""What one-field and two-field Friedrichs systems share: Σ_k ∂_k(A_k z) + G z = f."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix.ufl
import ufl
from dolfinx.mesh import Mesh

from .._compiler.layout import Field, Layout, number_entries
from .._compiler.symbols import DomainLength, Expr, Pointwise, Shape, broken_element, modulus
from .._mesh.validation import check_mesh
from . import stabilization as pointwise
from .assumptions import Assumption, negative, not_symmetric
from .data import as_data, block, entries, fit, from_entries
from .system import System


class Friedrichs(System):
    """Builds the HDG forms from the coefficients and a numerical flux."""

    @cached_property
    def flux(self) -> Expr:
        """The outward numerical flux of u's equation, as a UFL symbol."""
        return ufl.replace(fit(self._balanced, self.u.ufl_shape), {self._trials[-1]: self.u_hat})

    def _read_coefficients(self, mesh: Mesh, A: Any, G: Any, f: Any) -> int:
        """Returns the size of the system."""
        self._cell = check_mesh(mesh)
        self.mesh, dim = mesh, self._cell.dim
        stack = as_data(mesh, A, "A")
        size = math.isqrt(math.prod(stack.ufl_shape) // dim)
        fitting = ((dim, size, size), (dim, size**2), (dim * size**2,), ())
        if size == 0 or stack.ufl_shape not in fitting:
            raise ValueError(
                f"A must hold one square matrix for each of the {dim} directions, but its shape is "
                f"{stack.ufl_shape}."
            )
        values = entries(stack)
        self._A = [from_entries(values[k * size**2 :][: size**2], (size, size)) for k in range(dim)]
        self._G = as_data(mesh, G, "G", (size, size))
        self._f = as_data(mesh, f, "f", (size,))
        self._n = ufl.FacetNormal(mesh)
        self._normal_A = self._normal(self._A)
        return size

    def _normal(self, matrices: list[Expr]) -> Expr:
        """Σ_k n_k matrices[k]"""
        terms = [self._n[k] * matrix for k, matrix in enumerate(matrices)]
        return sum(terms[1:], terms[0])

    @staticmethod
    def _slope(matrix: Expr, k: int) -> Expr:
        """The derivative along x_k. UFL cannot take that of plain numbers, which have no mesh."""
        return matrix.dx(k) if ufl.domain.extract_domains(matrix) else 0 * matrix

    def _all_assumptions(self) -> list[Assumption]:
        symmetry = Assumption("Each A_k must be symmetric", not_symmetric, [ufl.as_tensor(self._A)])
        return [symmetry, self._positivity(range(self._G.ufl_shape[0]))]

    def _positivity(self, rows: range) -> Assumption:
        """The positivity of one diagonal block."""
        G, matrices = block(self._G, rows, rows), [block(A, rows, rows) for A in self._A]
        slopes = [self._slope(A, k) for k, A in enumerate(matrices)]
        scale = [
            sum(modulus(A[i, i]) for A in matrices) / DomainLength(self.mesh)
            + sum(modulus(slope[i, i]) for slope in slopes)
            + modulus(G[i, i])
            for i in range(len(rows))
        ]
        return Assumption(
            "Positivity: G + Gᵀ + Σ ∂_k A_k (for a scalar, 2 reaction + div velocity) should not "
            "be negative",
            negative,
            [sum(slopes, G + G.T), ufl.as_vector(scale)],
            fatal=False,
        )

    def _create_spaces(self, names: Sequence[str], shapes: Sequence[Shape]) -> None:
        """Broken spaces on the cells, and last a trace space. A matrix is taken to be symmetric.

        The elements' degree is a placeholder, because the forms are compiled for all degrees.
        """
        cell, facet = self._cell, self._cell.facet
        facets = self.mesh.ufl_domain()
        if facet.dim:
            facets = ufl.Mesh(basix.ufl.element("P", facet.name, 1, shape=(cell.dim,)))
        spaces, fields = [], []
        for name, shape in zip(names, shapes, strict=True):
            on_trace, symmetric = name == "u_hat", len(shape) == 2
            domain, where = self.mesh.ufl_domain(), cell
            if on_trace and facet.dim:
                domain, where = facets, facet
            spaces.append(
                ufl.FunctionSpace(domain, broken_element(where.name, 1, shape, symmetric))
            )
            fields.append(Field(on_trace, number_entries(shape, symmetric), 0))
        mixed = ufl.MixedFunctionSpace(*spaces)
        self._trials, self._tests = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        self._layout = Layout(fields)
        self._names = {name: position for position, name in enumerate(names)}
        # The symbol for goals stays on the mesh itself, or UFL could not tell what ufl.ds means.
        on_mesh = ufl.FunctionSpace(
            self.mesh.ufl_domain(), broken_element(cell.name, 1, shapes[-1])
        )
        self.u, self.u_hat = self._trials[-2], ufl.Argument(on_mesh, 1, len(names) - 1)
        self._z = self._stacked(self._trials[:-1])
        self._w = self._stacked(self._tests[:-1])
        self._trace = self._stacked(self._trials[-1:])
        self._mu = self._stacked(self._tests[-1:])

    @staticmethod
    def _stacked(values: Sequence[Expr]) -> Expr:
        """One vector of all the values' entries; of a matrix, the upper triangle."""
        stack = []
        for value in values:
            if len(value.ufl_shape) == 2:
                size = value.ufl_shape[0]
                stack += [value[i, j] for i in range(size) for j in range(i, size)]
            else:
                stack += entries(value)
        return ufl.as_vector(stack)

    def _create_forms(self, flux: Expr, balanced: Expr, pinned: Expr) -> None:
        """Cells take `flux`. On a mortar, `balanced` + `pinned` sums to zero over the sides."""
        dx = ufl.Measure("dx", self.mesh)
        ds = ufl.Measure("ds", self.mesh)(self._cell_boundaries)
        z, w = self._z, self._w
        inside = ufl.inner(self._G * z, w)
        weak = self._A
        if strong := self._strong_part():
            weak = [A - S for A, S in zip(weak, strong, strict=True)]
            inside += sum(ufl.inner(S * z.dx(k), w) for k, S in enumerate(strong))
            flux -= self._normal(strong) * z
        inside -= sum(ufl.inner(A * z, w.dx(k)) for k, A in enumerate(weak))
        self._a = inside * dx + (ufl.inner(flux, w) - ufl.inner(balanced + pinned, self._mu)) * ds
        self._L = ufl.inner(self._f, w) * dx
        self._balanced = balanced
        self._check_numbers()

    def _strong_part(self) -> list[Expr]:
        """A constant part of each A_k to integrate back by parts, which saves side terms."""
        return []

    def _given_stabilization(self, stabilization: Any, size: int) -> Expr | None:
        """T if it is given as data."""
        if not isinstance(stabilization, str):
            T = as_data(self.mesh, stabilization, "the stabilization", (size, size))
            self._side_assumptions = [
                Assumption("The stabilization must not be negative", negative, [T])
            ]
            return T
        if stabilization not in ("auto", "upwind"):
            raise ValueError(
                f'stabilization must be "auto", "upwind" or data, not {stabilization!r}.'
            )
        return None

    def _null_pin(self, size: Expr, blocks: list[list[Expr]], given: Expr | None) -> Expr:
        """Fixes the directions that neither the `blocks` of the A_k nor a given T act on."""
        pairs = []
        for matrices in blocks:
            pairs += [self._normal(matrices), ufl.as_tensor(matrices)]
        count = self._trace.ufl_shape[0]
        if given is not None:
            pairs += [given, ufl.as_tensor([frobenius(given) * ufl.Identity(count)])]
        return Pointwise(self.mesh, pointwise.pin, [size, *pairs], (count, count))

    def _boundary_data(self, condition: Any) -> Expr:
        name = f"the {type(condition).__name__} value"
        return as_data(self.mesh, condition.value, name, self._trace.ufl_shape)


def frobenius(tensor: Expr) -> Expr:
    """The root of the sum of the squared entries."""
    return ufl.sqrt(ufl.inner(tensor, tensor))
