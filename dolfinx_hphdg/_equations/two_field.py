"""Two-field Friedrichs systems."""

from numbers import Integral
from typing import Any

import ufl
from dolfinx.mesh import Mesh

from .._compiler.symbols import DomainLength, Expr, LargestDiameter, Pointwise, Shape
from . import stabilization as pointwise
from .assumptions import Assumption, negative, not_positive, not_zero
from .conditions import Neumann, Robin, TotalFlux
from .data import as_data, block
from .friedrichs import Friedrichs, frobenius


class TwoField(Friedrichs):
    """Σ_k ∂_k(A_k z) + G z = f for z = (σ, u) and A_k = [[0, B_k], [B_kᵀ, C_k]].

    Only u has a trace. The numerical flux of u's equation is Bᵀσ + C u + T (u − û).

    Args:
        mesh: The starting mesh.
        A: One symmetric m×m matrix for each direction.
        G: An m×m matrix whose σσ block is positive definite.
        f: The source, of size m.
        num_sigma: The number of components of σ.
        stabilization: "upwind" for the Godunov T, "auto" for the same scaled so that it does not
            depend on units, or T as data.

    Attributes:
        u, sigma, u_hat, flux: The unknowns and that outward flux, as UFL symbols for writing goals.
    """

    _B: list[Expr]
    _C: list[Expr]
    _normal_B: Expr
    _normal_C: Expr
    _compliance: Expr  # The σσ block of G
    _T: Expr

    def __init__(
        self, mesh: Mesh, A: Any, G: Any, f: Any = 0, *, num_sigma: int, stabilization: Any = "auto"
    ) -> None:
        size = self._read_coefficients(mesh, A, G, f)
        if not isinstance(num_sigma, Integral) or not 0 < num_sigma < size:
            raise ValueError(f"num_sigma must be an integer from 1 to {size - 1}, not {num_sigma}.")
        s, u = range(num_sigma), range(num_sigma, size)
        self._B = [block(A, s, u) for A in self._A]
        self._C = [block(A, u, u) for A in self._A]
        B, C = block(self._normal_A, s, u), block(self._normal_A, u, u)
        self._normal_B, self._normal_C, self._compliance = B, C, block(self._G, s, s)
        shape = (len(u),) if len(u) > 1 else ()
        self._create_spaces(["sigma", "u", "u_hat"], [self._sigma_shape(num_sigma), shape, shape])
        self.sigma = self._trials[0]
        self._assumptions = self._all_assumptions()
        self._default_condition = Neumann(0)

        given = self._given_stabilization(stabilization, len(u))
        T = given
        if given is None:
            # Constant on a uniform mesh, which keeps superconvergence, and like 1 / h if graded.
            length = DomainLength(mesh) * ufl.CellDiameter(mesh) / LargestDiameter(mesh)
            if not self._cell.is_simplex:
                length /= 3  # With a smaller T, u and σ reach their rates only on fine meshes.
            T = self._godunov(length if stabilization == "auto" else None)
        self._T = T
        sigma, value = self._stacked([self.sigma]), self._stacked([self.u])
        balanced = B.T * sigma + C * value + T * (value - self._trace)
        flux = self._stacked([B * self._trace, balanced])
        # Pinning to zero rather than to the mean keeps a symmetric problem symmetric.
        self._create_forms(flux, balanced, -self._pin(given) * self._trace)

    def _sigma_shape(self, count: int) -> Shape:
        return () if count == 1 and self._cell.dim > 1 else (count,)

    def _all_assumptions(self) -> list[Assumption]:
        s = range(self._compliance.ufl_shape[0])
        corners = ufl.as_tensor([block(A, s, s) for A in self._A])
        return [
            Assumption(
                "In a two-field system the sigma-sigma block of each A_k must be zero",
                not_zero,
                [corners, ufl.as_tensor(self._A)],
            ),
            Assumption(
                "In a two-field system the sigma-sigma block of G must be positive definite",
                not_positive,
                [self._compliance],
            ),
            *super()._all_assumptions(),
        ]

    def _godunov(self, length: Expr | None) -> Expr:
        """T, scaled for this length, or unscaled."""
        B, C = self._normal_B, self._normal_C
        if length is None:
            return Pointwise(self.mesh, pointwise.godunov, [B, C], C.ufl_shape)
        operands = [B, C, ufl.as_tensor(self._B), self._compliance, length]
        return Pointwise(self.mesh, pointwise.scaled_godunov, operands, C.ufl_shape)

    def _pin(self, given: Expr | None) -> Expr:
        return self._null_pin(frobenius(self._T), [self._B, self._C], given)

    def _boundary_terms(self, condition: Any) -> tuple[Expr, Expr, list[Assumption]]:
        if not isinstance(condition, Neumann | Robin | TotalFlux):
            raise ValueError(
                "A two-field system takes Dirichlet, Neumann, Robin and TotalFlux conditions, not "
                f"{type(condition).__name__}."
            )
        load = ufl.inner(self._boundary_data(condition), self._mu)
        if isinstance(condition, TotalFlux):
            return ufl.zero(), -load, []
        matrix, assumptions = self._normal_C, []
        if isinstance(condition, Robin):
            robin = as_data(
                self.mesh, condition.coefficient, "the Robin coefficient", matrix.ufl_shape
            )
            statement = "The Robin coefficient should not be negative"
            matrix, assumptions = matrix + robin, [Assumption(statement, negative, [robin], False)]
        return ufl.inner(matrix * self._trace, self._mu), load, assumptions

    def _anisotropy(self) -> Expr | None:
        if self.u.ufl_shape or self._compliance.ufl_shape[0] != self._cell.dim:
            return None
        return ufl.tr(self._compliance) * ufl.tr(ufl.inv(self._compliance)) / self._cell.dim

    def _layer_error(self, u: Expr, u_hat: Expr) -> Expr:
        jump = self._stacked([u - u_hat])
        felt = self._normal_B * jump  # Leaves out the pinned directions.
        squares = ufl.inner(felt, felt) * len(self._B) * jump.ufl_shape[0]
        scale = ufl.inner(ufl.as_tensor(self._B), ufl.as_tensor(self._B))
        return self._layer_width() / 2 * squares / scale

    def _layer_width(self) -> Expr:
        return self._thinnest_resolved()

    def _recovery_terms(self, sigma: Expr, u: Expr, trial: Expr, test: Expr) -> tuple[Expr, Expr]:
        """The integrands of the cell problem for u* − u: the least squares of σ's equation.

        A tiny mass term holds at zero what the equation leaves free: the mean, or a rigid motion.
        """
        count = self._compliance.ufl_shape[0]
        stiffness = Pointwise(self.mesh, pointwise.inverse, [self._compliance], (count, count))

        def derivative(value: Expr) -> Expr:
            parts = [B * self._stacked([value]).dx(k) for k, B in enumerate(self._B)]
            return sum(parts[1:], parts[0])

        slopes = [self._slope(B, k) * self._stacked([u]) for k, B in enumerate(self._B)]
        rest = self._G * self._stacked([sigma, u]) - self._f
        residual = sum(slopes, ufl.as_vector([rest[i] for i in range(count)]) + derivative(u))
        size = sum(ufl.tr(B.T * stiffness * B) for B in self._B)
        mass = 1e-10 * size / ufl.CellVolume(self.mesh) ** (2 / self._cell.dim)
        a = ufl.inner(stiffness * derivative(trial), derivative(test)) + mass * ufl.inner(
            trial, test
        )
        return a, -ufl.inner(stiffness * residual, derivative(test))
