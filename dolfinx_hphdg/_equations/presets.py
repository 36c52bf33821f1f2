"""The ready-made systems. Each fills in A_k, G and f, and gives |A| or T in closed form."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._compiler.layout import number_entries
from .._compiler.symbols import DomainLength, Expr, Shape, modulus
from .._mesh.validation import check_mesh
from .assumptions import Assumption, not_positive
from .data import as_data, entries, fit
from .one_field import OneField
from .two_field import TwoField


def _positive(name: str, value: Expr) -> Assumption:
    kind = "positive definite" if value.ufl_shape else "positive"
    return Assumption(f"The {name} must be {kind}", not_positive, [value])


def _inverse(value: Expr, name: str) -> Expr:
    if isinstance(value, ufl.classes.Zero):
        raise ValueError(f"The {name} must be positive, but it is zero.")
    return ufl.inv(value) if value.ufl_shape else 1 / value


def _blocks(rows: list[list[Any]], sizes: list[int]) -> Expr:
    """A block matrix. A block is a matrix, or a scalar for a multiple of the identity."""
    matrix = []
    for row, height in zip(rows, sizes, strict=True):
        parts = [_matrix(b, (height, n)) for b, n in zip(row, sizes, strict=True)]
        matrix += [[p[i, j] for p in parts for j in range(p.ufl_shape[1])] for i in range(height)]
    return ufl.as_matrix(matrix)


def _matrix(value: Any, shape: Shape) -> Expr:
    expression = ufl.as_matrix(value.tolist()) if isinstance(value, np.ndarray) else value
    return fit(ufl.as_ufl(expression), shape)


class _SecondOrder(TwoField):
    """compliance σ + Σ B_k ∂_k u = 0 and Σ ∂_k(B_kᵀ σ + C_k u) + reaction u = source."""

    def _build(
        self,
        mesh: Mesh,
        B: np.ndarray,
        compliance: Expr,
        source: Any,
        reaction: Any = 0,
        C: list[Any] | None = None,
        stabilization: Any = "auto",
    ) -> None:
        dim, *sizes = B.shape
        A = [_blocks([[0, B[k]], [B[k].T, C[k] if C else 0]], sizes) for k in range(dim)]
        self._strong = [_blocks([[0, 0], [B[k].T, 0]], sizes) for k in range(dim)]
        G = _blocks([[compliance, 0], [0, reaction]], sizes)
        f = [0] * sizes[0] + entries(as_data(mesh, source, "the source", (sizes[1],)))
        super().__init__(mesh, A, G, f, num_sigma=sizes[0], stabilization=stabilization)

    def _strong_part(self) -> list[Expr]:
        return self._strong

    def _pin(self, given: Expr | None) -> Expr:
        return ufl.as_ufl(0)


class ConvectionDiffusion(_SecondOrder):
    """div(βu − κ∇u) + c u = f, with σ = −κ∇u."""

    def __init__(
        self,
        mesh: Mesh,
        velocity: Any,
        diffusivity: Any,
        source: Any,
        reaction: Any,
        stabilization: Any,
    ) -> None:
        dim = check_mesh(mesh).dim
        self._beta = as_data(mesh, velocity, "the velocity", (dim,))
        self._kappa = as_data(mesh, diffusivity, "the diffusivity", (), (dim, dim))
        self._reaction = as_data(mesh, reaction, "the reaction", ())
        B, compliance = np.eye(dim, dtype=int)[:, :, None], _inverse(self._kappa, "diffusivity")
        self._build(mesh, B, compliance, source, self._reaction, entries(self._beta), stabilization)

    def _all_assumptions(self) -> list[Assumption]:
        positivity = self._positivity(range(self._cell.dim, self._cell.dim + 1))
        return [_positive("diffusivity", self._kappa), positivity]

    def _normal_diffusivity(self) -> Expr:
        return ufl.dot(self._n, self._kappa * self._n) if self._kappa.ufl_shape else self._kappa

    def _godunov(self, length: Expr | None) -> Expr:
        s = 1 if length is None else self._normal_diffusivity() / length
        b = ufl.dot(self._beta, self._n)
        if isinstance(b, ufl.classes.Zero):
            return ufl.as_matrix([[s]])
        # ½(√(b² + 4s²) − b), written so that nothing cancels.
        T = 2 * s**2 / (ufl.sqrt(b**2 + 4 * s**2) + modulus(b)) + (modulus(b) - b) / 2
        return ufl.as_matrix([[T]])

    def _layer_width(self) -> Expr:
        kappa, beta = self._normal_diffusivity(), self._beta
        rate = modulus(self._reaction) + ufl.sqrt(ufl.dot(beta, beta)) / DomainLength(self.mesh)
        decay = modulus(ufl.dot(beta, self._n)) / kappa + ufl.sqrt(rate / kappa)
        return 1 / (1 / self._thinnest_resolved() + decay)


class Elasticity(_SecondOrder):
    """−div σ = f, with σ the stress of the displacement u."""

    def __init__(
        self, mesh: Mesh, youngs_modulus: Any, poisson_ratio: Any, source: Any, plane: str
    ) -> None:
        dim = check_mesh(mesh).dim
        if plane not in ("strain", "stress"):
            raise ValueError(f'plane must be "strain" or "stress", not {plane!r}.')
        if dim == 1 or (dim == 3 and plane == "stress"):
            raise ValueError(f"There is no plane {plane} on a {dim}D mesh.")
        E = self._E = as_data(mesh, youngs_modulus, "Young's modulus", ())
        nu = self._nu = as_data(mesh, poisson_ratio, "the Poisson ratio", ())
        self._shear = E / (2 * (1 + nu))
        self._trace_part = nu if dim == 2 and plane == "strain" else nu / (1 + nu)
        # The strain is (σ − trace_part tr σ I) / 2μ, tested with symmetric tensors.
        numbers = number_entries((dim, dim), symmetric=True)
        basis = (numbers == np.arange(numbers.max() + 1)[:, None, None]).astype(int)
        traces = np.einsum("aii->a", basis)
        products = _matrix(np.einsum("aij,bij->ab", basis, basis), (len(basis),) * 2)
        volumetric = _matrix(np.outer(traces, traces), products.ufl_shape)
        compliance = (
            (products - self._trace_part * volumetric) * (1 + nu) * _inverse(E, "Young's modulus")
        )
        self._build(mesh, -basis.transpose(2, 0, 1), compliance, source)

    def _sigma_shape(self, count: int) -> Shape:
        return (self._cell.dim,) * 2

    def _all_assumptions(self) -> list[Assumption]:
        margins = ufl.min_value(1 + self._nu, 1 - 2 * self._nu)
        statement = "The Poisson ratio must lie strictly between -1 and 0.5"
        return [
            _positive("Young's modulus", self._E),
            Assumption(statement, not_positive, [margins]),
        ]

    def _anisotropy(self) -> Expr:
        return 2 / (1 - self._cell.dim * self._trace_part)

    def _godunov(self, length: Expr | None) -> Expr:
        return self._shear / length * ufl.Identity(self._cell.dim)


class Maxwell(_SecondOrder):
    """curl(curl u / μ) + c u = f, with σ = curl u / μ."""

    def __init__(self, mesh: Mesh, permeability: Any, conductivity: Any, source: Any) -> None:
        dim = check_mesh(mesh).dim
        if dim == 1:
            raise ValueError("Maxwell's equations need a 2D or 3D mesh.")
        self._permeability = as_data(mesh, permeability, "the permeability", ())
        self._conductivity = as_data(mesh, conductivity, "the conductivity", (), (dim, dim))
        self._reluctivity = _inverse(self._permeability, "permeability")
        axes = np.eye(3, dtype=int)
        curl = np.cross(axes[:, None], axes[None]).transpose(0, 2, 1)  # [k][row of curl][entry]
        B = -curl if dim == 3 else -curl[:2, 2:, :2]
        self._build(mesh, B, self._permeability, source, self._conductivity)

    def _all_assumptions(self) -> list[Assumption]:
        statement = "The conductivity must not be zero, or gradients are undetermined"
        size = ufl.inner(self._conductivity, self._conductivity)
        count = self._compliance.ufl_shape[0]
        return [
            _positive("permeability", self._permeability),
            Assumption(statement, not_positive, [size]),
            self._positivity(range(count, count + self._cell.dim)),
        ]

    def _godunov(self, length: Expr | None) -> Expr:
        self._size = self._reluctivity / length
        return self._size * (ufl.Identity(self._cell.dim) - ufl.outer(self._n, self._n))

    def _pin(self, given: Expr | None) -> Expr:
        return self._size * ufl.outer(self._n, self._n)


class Acoustics(OneField):
    """s p / (ρc²) + div v = f_p and s ρ v + ∇p = f_v, for z = (p, v)."""

    def __init__(
        self, mesh: Mesh, damping: Any, sound_speed: Any, density: Any, source: Any
    ) -> None:
        dim = check_mesh(mesh).dim
        names = ("damping", "sound speed", "density")
        values = (damping, sound_speed, density)
        self._data = {
            n: as_data(mesh, v, f"the {n}", ()) for n, v in zip(names, values, strict=True)
        }
        s, c, rho = self._data.values()
        self._impedance = rho * c
        softness = _inverse(rho, "density") * _inverse(c, "sound speed") ** 2
        axes = np.eye(dim, dtype=int)[:, :, None]
        A = [_blocks([[0, axis.T], [axis, 0]], [1, dim]) for axis in axes]
        G = _blocks([[s * softness, 0], [0, s * rho]], [1, dim])
        super().__init__(mesh, A, G, as_data(mesh, source, "the source", (dim + 1,)))

    def _all_assumptions(self) -> list[Assumption]:
        return [_positive(name, value) for name, value in self._data.items()]

    def _absolute(self) -> Expr:
        """|A| in the variables in which p and ρcv have the same units."""
        Z = self._impedance
        return _blocks([[1 / Z, 0], [0, Z * ufl.outer(self._n, self._n)]], [1, self._cell.dim])

    def _pin(self, T: Expr, given: Expr | None) -> Expr:
        tangential = ufl.Identity(self._cell.dim) - ufl.outer(self._n, self._n)
        return _blocks([[0, 0], [0, self._impedance * tangential]], [1, self._cell.dim])
