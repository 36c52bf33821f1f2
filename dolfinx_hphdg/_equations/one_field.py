"""One-field Friedrichs systems."""

from typing import Any

import ufl
from dolfinx.mesh import Mesh

from .._compiler.symbols import Expr, Largest, Pointwise, modulus
from . import stabilization as pointwise
from .assumptions import Assumption, negative
from .conditions import Inflow
from .data import as_data
from .friedrichs import Friedrichs, frobenius


class OneField(Friedrichs):
    """Σ_k ∂_k(A_k z) + G z = f, with the numerical flux A z + T (z − ẑ) and A = Σ_k n_k A_k.

    Args:
        mesh: The starting mesh.
        A: One symmetric m×m matrix for each direction.
        G: An m×m matrix, or a scalar for a multiple of the identity.
        f: The source, of size m.
        stabilization: T as data; "auto" and "upwind" both mean |A|.

    Attributes:
        u, u_hat, flux: z, ẑ and the outward numerical flux, as UFL symbols for writing goals.
            They are scalars if m is 1.
    """

    _takes_dirichlet = False

    def __init__(
        self, mesh: Mesh, A: Any, G: Any = 0, f: Any = 0, stabilization: Any = "auto"
    ) -> None:
        size = self._read_coefficients(mesh, A, G, f)
        shape = (size,) if size > 1 else ()
        self._create_spaces(["u", "u_hat"], [shape, shape])
        self._assumptions = self._all_assumptions()
        self._default_condition = Inflow(0)
        self._upwind = self._absolute()
        given = self._given_stabilization(stabilization, size)
        T = self._upwind if given is None else given
        jump = self._z - self._trace
        flux = self._normal_A * self._z + T * jump
        self._create_forms(flux, flux, self._pin(T, given) * jump)

    def _absolute(self) -> Expr:
        A = self._normal_A
        if A.ufl_shape == (1, 1):
            return ufl.as_matrix([[modulus(A[0, 0])]])
        return Pointwise(self.mesh, pointwise.absolute, [A], A.ufl_shape)

    def _pin(self, T: Expr, given: Expr | None) -> Expr:
        """Draws ẑ to the mean of its two sides in the directions that no flux determines."""
        speed = frobenius(ufl.as_tensor(self._A))
        if T.ufl_shape != (1, 1):
            return self._null_pin(speed, [self._A], given)
        # A scalar's equation may be scaled freely, so a weight at round-off level is enough.
        fastest = Largest(self.mesh, speed)
        least = ufl.conditional(ufl.gt(ufl.real(fastest), 0), 1e-13 * fastest, 1)
        return ufl.max_value(ufl.real(least - modulus(T[0, 0])), 0)

    def _boundary_terms(self, condition: Any) -> tuple[Expr, Expr, list[Assumption]]:
        if not isinstance(condition, Inflow):
            raise ValueError(
                f"A one-field system takes only Inflow conditions, not {type(condition).__name__}."
            )
        A, M, assumptions = self._normal_A, self._boundary_operator(condition), []
        if condition.M is not None:
            statement = "The boundary operator M should be positive semi-definite"
            assumptions = [Assumption(statement, negative, [M, frobenius(A)], fatal=False)]
        a = ufl.inner((A + M) * self._trace, self._mu) / 2
        return a, ufl.inner((M - A) * self._boundary_data(condition), self._mu) / 2, assumptions

    def _boundary_operator(self, condition: Any) -> Expr:
        if condition.M is None:
            return self._upwind
        return as_data(self.mesh, condition.M, "the boundary operator M", self._upwind.ufl_shape)

    def _inflow_jump(self, condition: Any, z: Expr) -> Expr:
        """The square of the part of z − g that the condition sets."""
        incoming = self._boundary_operator(condition) - self._normal_A
        jump = incoming * (self._stacked([z]) - self._boundary_data(condition))
        size = frobenius(incoming)
        flows = ufl.gt(size, 1e-12 * frobenius(ufl.as_tensor(self._A)))
        return ufl.conditional(flows, ufl.inner(jump, jump) / size**2, 0)
