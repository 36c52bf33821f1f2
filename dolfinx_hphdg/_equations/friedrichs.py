"""What one-field and two-field Friedrichs systems share: Σ_k ∂_k(A_k z) + G z = f.

A *pin* is a penalty that fixes the directions of the trace which appear in no flux.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ufl
from dolfinx.mesh import Mesh

from .._compiler.symbols import DomainLength, Expr, Pointwise, frobenius, modulus
from .._mesh.validation import check_mesh
from . import stabilization as pointwise
from .assumptions import Assumption, negative, not_symmetric
from .data import as_coefficient, as_data, block, entries, from_entries
from .fields import Arguments
from .nonlinear import unknowns_in
from .system import FluxSystem, System


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The matrices A_k and G and the source f, in UFL."""

    mesh: Mesh
    A: list[Expr]
    G: Expr
    f: Expr

    @staticmethod
    def read(mesh: Mesh, A: Any, G: Any, f: Any) -> "Coefficients":
        """The coefficients from a user's data, with their shapes checked."""
        dim, stack = check_mesh(mesh).dim, as_coefficient(mesh, A, "A")
        size = math.isqrt(math.prod(stack.ufl_shape) // dim)
        fitting = ((dim, size, size), (dim, size**2), (dim * size**2,), ())
        if size == 0 or stack.ufl_shape not in fitting:
            raise ValueError(
                f"A must hold one square matrix for each of the {dim} directions, but its shape is "
                f"{stack.ufl_shape}."
            )
        values = entries(stack)
        A = [from_entries(values[k * size**2 :][: size**2], (size, size)) for k in range(dim)]
        G, f = as_coefficient(mesh, G, "G", (size, size)), as_data(mesh, f, "f", (size,))
        return Coefficients(mesh, A, G, f)

    @property
    def size(self) -> int:
        """The number of components of z."""
        return self.G.ufl_shape[0]

    @cached_property
    def normal_A(self) -> Expr:
        """Σ_k n_k A_k"""
        return along_normal(self.mesh, self.A)

    @property
    def speed(self) -> Expr:
        """The Frobenius norm of all the A_k together."""
        return frobenius(ufl.as_tensor(self.A))

    def assumptions(self) -> list[Assumption]:
        """The Friedrichs assumptions: symmetry and positivity."""
        positivity = self.positivity(range(self.size))
        if unknowns_in(self.normal_A):  # A nonlinear flux's stabilisation needs no symmetry.
            return [positivity]
        text, stack = "Each A_k must be symmetric, or if complex Hermitian", ufl.as_tensor(self.A)
        return [Assumption(text, not_symmetric, [stack], tests_complex=True), positivity]

    def positivity(self, rows: range) -> Assumption:
        """The assumption G + Gᵀ + Σ ∂_k A_k ≥ 0, for the diagonal block with these rows."""
        G, matrices = block(self.G, rows, rows), [block(A, rows, rows) for A in self.A]
        derivatives = [derivative(A, k) for k, A in enumerate(matrices)]
        scale = [
            sum(modulus(A[i, i]) for A in matrices) / DomainLength(self.mesh)
            + sum(modulus(dA[i, i]) for dA in derivatives)
            + modulus(G[i, i])
            for i in range(len(rows))
        ]
        text = (
            "Positivity: G + Gᵀ + Σ ∂_k A_k (for a scalar, 2 reaction + div velocity) should not "
            "be negative"
        )
        operands = [sum(derivatives, G + G.T), ufl.as_vector(scale)]
        return Assumption(text, negative, operands, fatal=False, is_steady=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Friedrichs(FluxSystem):
    """A system whose forms come from its coefficients and a numerical flux."""

    coefficients: Coefficients


def cell_arguments(arguments: Arguments, name: str) -> tuple[Expr, Expr]:
    """The trial and the test function of z, which is (σ, u) or u alone for the field u."""
    flux = arguments.layout[name].flux
    names = [flux, name] if flux else [name]
    trials, tests = [arguments.trials[n] for n in names], [arguments.tests[n] for n in names]
    return stacked(trials), stacked(tests)


def create_forms(
    coefficients: Coefficients,
    arguments: Arguments,
    name: str,
    flux: Expr,
    on_mortars: Expr,
    strong: Sequence[Expr] = (),
) -> tuple[ufl.Form, ufl.Form]:
    """The forms (a, L). Cells use `flux`, and `on_mortars` sums to zero over a mortar's sides.

    `strong` is a constant part of each A_k that is not integrated by parts, which saves side terms.
    """
    mesh, by_parts = coefficients.mesh, coefficients.A
    dx, ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh)(System.cell_boundaries)
    z, w = cell_arguments(arguments, name)
    in_cells = ufl.inner(coefficients.G * z, w)
    if strong:
        by_parts = [A - S for A, S in zip(by_parts, strong, strict=True)]
        in_cells += sum(ufl.inner(S * z.dx(k), w) for k, S in enumerate(strong))
        flux -= along_normal(mesh, strong) * z
    in_cells -= sum(ufl.inner(A * z, w.dx(k)) for k, A in enumerate(by_parts))
    w_hat = stacked([arguments.tests[arguments.layout[name].trace]])
    on_sides = ufl.inner(flux, w) - ufl.inner(on_mortars, w_hat)
    return in_cells * dx + on_sides * ds, ufl.inner(coefficients.f, w) * dx


def read_stabilization(mesh: Mesh, given: Any, size: int) -> tuple[Expr | None, list[Assumption]]:
    """T and the assumptions on it if T is given as data; (None, []) for "auto" or "upwind"."""
    if not isinstance(given, str):
        T = as_coefficient(mesh, given, "the stabilization", (size, size))
        return T, [Assumption("The stabilization must not be negative", negative, [T])]
    if given not in ("auto", "upwind"):
        raise ValueError(f'stabilization must be "auto", "upwind" or data, not {given!r}.')
    return None, []


def null_pin(mesh: Mesh, weight: Expr, blocks: list[list[Expr]], given_T: Expr | None) -> Expr:
    """The pin of the directions that neither the `blocks` of the A_k nor a given T act on."""
    pairs, count = [], blocks[0][0].ufl_shape[1]
    for matrices in blocks:
        pairs += [along_normal(mesh, matrices), ufl.as_tensor(matrices)]
    if given_T is not None:
        pairs += [given_T, ufl.as_tensor([frobenius(given_T) * ufl.Identity(count)])]
    return Pointwise(mesh, pointwise.pin, [weight, *pairs], (count, count))


def along_normal(mesh: Mesh, matrices: Sequence[Expr]) -> Expr:
    """Σ_k n_k matrices[k]"""
    terms = [ufl.FacetNormal(mesh)[k] * matrix for k, matrix in enumerate(matrices)]
    return sum(terms[1:], terms[0])


def derivative(matrix: Expr, k: int) -> Expr:
    """The derivative along x_k. UFL cannot take that of plain numbers, which have no mesh."""
    return matrix.dx(k) if ufl.domain.extract_domains(matrix) else 0 * matrix


def stacked(values: Sequence[Expr]) -> Expr:
    """One vector of all the values' entries; of a matrix, the upper triangle."""
    stack = []
    for value in values:
        if len(value.ufl_shape) == 2:
            size = value.ufl_shape[0]
            stack += [value[i, j] for i in range(size) for j in range(i, size)]
        else:
            stack += entries(value)
    return ufl.as_vector(stack)
