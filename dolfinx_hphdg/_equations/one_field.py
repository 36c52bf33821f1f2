"""One-field Friedrichs systems Σ_k ∂_k(A_k z) + G z = f, in which all of the unknown z has a trace.

ẑ is that trace, A = Σ_k n_k A_k for the outward normal n, A± = (A ± |A|)/2, and T is the
stabilization. A mortar is the overlap of two facets, and a side is one cell's view of it. The pin
is a penalty on z − ẑ that fixes the directions of ẑ which appear in no flux.
"""

import math
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from .._compiler.symbols import (
    UNIFORM,
    DomainMaximum,
    Expr,
    Pointwise,
    TwoSided,
    frobenius,
    modulus,
)
from . import friedrichs
from . import stabilization as pointwise
from .assumptions import Assumption, negative, not_positive
from .conditions import Dirichlet, Inflow, Neumann, Robin
from .data import as_data, entries, fit, from_entries
from .fields import Arguments
from .friedrichs import Coefficients, Friedrichs, stacked
from .nonlinear import flux_jacobian, mean_with_trace, unknowns_in, upwinding
from .system import BoundaryTerms
from .waves import Waves

_NO_INFLOW = 1e-12  # The round-off in A·n on a wall along the flow, relative to the speed
# Flows collide where both cells flow out through one facet. It is reported if A jumps by more than
# this fraction of the highest speed. A computed velocity jumps by less at a stagnation line.
_COLLIDING = 0.1
_SONIC = 0.1  # The T of a nonlinear flux at a sonic point, relative to the highest speed
_CONSTANT_IN_SPACE = (*UNIFORM, ufl.classes.ConstantValue, ufl.classes.MultiIndex)


@dataclass(frozen=True, eq=False, kw_only=True)
class OneFieldSystem(Friedrichs):
    """A system with the numerical flux A z + T (z − ẑ), except where A jumps. `upwind` is |A|."""

    upwind: Expr

    def as_inflow(self, condition: Any) -> Any:
        """A condition as an `Inflow`, if it can be stated as one. In acoustics, walls can."""
        if self.label != "acoustics" or not isinstance(condition, Dirichlet | Neumann | Robin):
            return condition
        if condition.component is not None:
            raise ValueError(
                "In acoustics a Dirichlet condition sets the pressure, and has no component."
            )
        n, kind = list(ufl.FacetNormal(self.mesh)), type(condition).__name__
        g = as_data(self.mesh, condition.value, f"the {kind} value", ())
        sign, admittance, z = -1, 0, [0, *(-g * n_k for n_k in n)]
        if isinstance(condition, Dirichlet):
            sign, z = 1, [g] + [0] * len(n)
        elif isinstance(condition, Robin):
            admittance = as_data(self.mesh, condition.coefficient, "the Robin coefficient", ())
        M = [[2 * admittance, *(sign * n_k for n_k in n)]]
        M += [[-sign * n_k] + [0] * len(n) for n_k in n]
        return Inflow(ufl.as_vector(z), M=ufl.as_matrix(M))

    def boundary_terms(self, condition: Any) -> BoundaryTerms:
        condition = self.as_inflow(condition)
        if not isinstance(condition, Inflow):
            raise ValueError(
                f"A one-field system takes only Inflow conditions, not {type(condition).__name__}, "
                "on the boundary."
            )
        A, M, assumptions = self.coefficients.normal_A, self._boundary_operator(condition), []
        if condition.M is None and unknowns_in(A):
            return self._nonlinear_inflow(self.boundary_data(condition))
        if condition.M is not None:
            statement = "The boundary operator M should be positive semi-definite"
            operands = [M, frobenius(A)]
            assumptions = [Assumption(statement, fails=negative, operands=operands, fatal=False)]
        a = ufl.inner((A + M) * self.trace, self.trace_test) / 2
        L = ufl.inner((M - A) * self.boundary_data(condition), self.trace_test) / 2
        return a, L, assumptions

    def in_condition(self, expression: Expr) -> Expr:
        """A condition's expression with ẑ for `Unknown`, unless a nonlinear flux needs z there."""
        is_linear = not unknowns_in(self.coefficients.normal_A)
        return super().in_condition(expression) if is_linear else expression

    def _nonlinear_inflow(self, g: Expr) -> BoundaryTerms:
        """The terms of the flux from z to g: Engquist–Osher, or for a system Lax–Friedrichs."""
        A, z, size = self.coefficients.normal_A, self.trial, len(g)
        inside = flux_jacobian(self.mesh, A)
        symbols = [s for s in unknowns_in(inside) if math.prod(s.ufl_shape) == size]
        outside = ufl.replace(inside, {s: fit(g, s.ufl_shape) for s in symbols})
        if size == 1:
            speeds = [ufl.max_value(-ufl.real(J[0, 0]), 0) for J in (inside, outside)]
            entering = ufl.as_matrix([[sum(speeds) / 2]])
        else:
            speed = (frobenius(inside) + frobenius(outside)) / 2
            entering = (speed * ufl.Identity(size) - (inside + outside) / 2) / 2
        test = self.trace_test
        return ufl.inner((A + entering) * z, test), ufl.inner(entering * g, test), []

    def interior_terms(self, condition: Any) -> BoundaryTerms:
        if not isinstance(condition, Neumann):
            raise ValueError("On interior facets, a one-field system takes only Neumann sources.")
        return ufl.zero(), ufl.inner(self.boundary_data(condition), self.trace_test), []

    def trace_at_a_source(self) -> Expr:
        """What a cell takes for ẑ on an interior facet that carries a source.

        That is z in the outgoing directions, and ẑ in the others: z jumps, and outflow ignores ẑ.
        """
        operands = [self.coefficients.normal_A, self.upwind]
        outgoing = Pointwise(self.mesh, pointwise.outgoing, operands, self.upwind.ufl_shape)
        return self.trace + outgoing * (self.trial - self.trace)

    def inflow_jump(self, condition: Any, z: Expr) -> Expr:
        """For error indicators, the squared norm of the part of z − g that Inflow(g) sets to 0."""
        condition = self.as_inflow(condition)
        incoming = self._boundary_operator(condition) - self.coefficients.normal_A
        jump = incoming * (stacked([z]) - self.boundary_data(condition))
        size = frobenius(incoming)
        flows = ufl.gt(size, _NO_INFLOW * self.coefficients.speed)
        return ufl.conditional(flows, ufl.inner(jump, jump) / size**2, 0)

    def _boundary_operator(self, condition: Any) -> Expr:
        """M in the Inflow condition (A − M)(z − g) = 0. It is |A| by default."""
        if condition.M is None:
            return self.upwind
        return as_data(self.mesh, condition.M, "the boundary operator M", self.upwind.ufl_shape)


def one_field(
    label: str,
    arguments: Arguments,
    name: str,
    coefficients: Coefficients,
    stabilization: Any = "auto",
    *,
    assumptions: list[Assumption] | None = None,
    upwind: Expr | None = None,
    pin: Expr | None = None,
    waves: Waves | None = None,
) -> OneFieldSystem:
    """Build a one-field system. `waves` has the local wavenumber of a time-harmonic one.

    A built-in equation may give `upwind` = |A| and `pin` in closed form, or they are computed.
    """
    mesh, size, A = coefficients.mesh, coefficients.size, coefficients.normal_A

    if size == 1:
        upwind = ufl.as_matrix([[modulus(A[0, 0])]])
    elif unknowns_in(A):
        upwind = frobenius(A) * ufl.Identity(size)
    elif upwind is None:
        upwind = Pointwise(mesh, pointwise.absolute, [A], A.ufl_shape)
    # The user's T or None, and what must hold on the cells' boundaries
    given, side_assumptions = friedrichs.read_stabilization(mesh, stabilization, size)
    T = upwind if given is None else given
    z = stacked([arguments.trials[name]])
    jump = z - stacked([arguments.trials[arguments.layout[name].trace]])
    pin = _pin(coefficients, T, given) if pin is None else pin
    symbols = traverse_unique_terminals(ufl.as_tensor(coefficients.A))
    if unknowns_in(A):
        T = _nonlinear_stabilization(coefficients) if given is None else given
        pin = ufl.zero()
    elif not all(isinstance(symbol, _CONSTANT_IN_SPACE) for symbol in symbols):
        T, pin, assumption = _at_jumps(coefficients, upwind, T, pin)
        side_assumptions.append(assumption)
    flux = A * z + T * jump
    # The first flux enters the cells' equations. The second, with the pin, enters those of ẑ.
    a, L = friedrichs.create_forms(coefficients, arguments, name, flux, flux + pin * jump)
    return OneFieldSystem(
        label=label,
        arguments=arguments,
        name=name,
        a=a,
        L=L,
        assumptions=coefficients.assumptions() if assumptions is None else assumptions,
        side_assumptions=side_assumptions,
        default_condition=Inflow(0),
        coefficients=coefficients,
        numerical_flux=flux,
        upwind=upwind,
        waves=waves,
    )


def _nonlinear_stabilization(coefficients: Coefficients) -> Expr:
    """T from the Jacobian of a nonlinear flux. It is positive even where nothing moves."""
    mesh, size = coefficients.mesh, coefficients.size
    jacobians = [flux_jacobian(mesh, A) for A in coefficients.A]
    fastest = DomainMaximum(mesh, frobenius(ufl.as_tensor(jacobians)))
    least = ufl.conditional(ufl.gt(ufl.real(fastest), 0), _SONIC * fastest, 1)
    jacobian = mean_with_trace(mesh, flux_jacobian(mesh, coefficients.normal_A))
    # With J the Jacobian, a scalar's T is the upwind max(−J, 0), rounded off to `least` at J = 0.
    # A system's is αI − J with α ≥ ‖J‖. As A z − J (z − ẑ) is about the flux at ẑ, the numerical
    # flux is then Lax–Friedrichs: the flux at ẑ, plus α (z − ẑ).
    if size == 1:
        return ufl.as_matrix([[upwinding(jacobian[0, 0], least)]])
    return ufl.sqrt(ufl.inner(jacobian, jacobian) + least**2) * ufl.Identity(size) - jacobian


def _at_jumps(
    coefficients: Coefficients, upwind: Expr, T: Expr, pin: Expr
) -> tuple[Expr, Expr, Assumption]:
    """T and the pin, changed on the mortars where A jumps, and the assumption that they need.

    z jumps there too. Only the flux A⁺z + A⁻ẑ, which has T = −A⁻, keeps ẑ out of the outgoing
    directions, so that nothing which leaves a cell is reflected into it.
    """
    mesh, A, size = coefficients.mesh, coefficients.normal_A, coefficients.size
    speed = coefficients.speed
    operand = ufl.as_tensor([A, speed * ufl.Identity(size)])
    # `passage` compares the A of the two cells at a mortar. Where A does not jump, it gives zeros.
    # passes: 1 if all that leaves one cell can enter the other, and otherwise 0.
    # blocked: the least jump of A on the mortar, if something is blocked at all its points.
    # null: the entries of the projector on the directions in which neither cell has a flux.
    passes, blocked, *null = entries(TwoSided(mesh, pointwise.passage, operand, (2 + size**2,)))
    if size > 1:
        no_flux = from_entries(null, (size, size)) + pointwise.ROUND_OFF * ufl.Identity(size)
        pin = (1 - passes) * pin + passes * speed * no_flux
    collides = ufl.gt(ufl.real(blocked), ufl.real(_COLLIDING * DomainMaximum(mesh, speed)))
    text = "What flows out of a cell through a facet should be able to flow into the next"
    holds = ufl.conditional(collides, 0, 1)
    assumption = Assumption(text, fails=not_positive, operands=[holds], fatal=False)
    return (1 - passes) * T + passes * (upwind - A) / 2, pin, assumption


def _pin(coefficients: Coefficients, T: Expr, given: Expr | None) -> Expr:
    """The penalty that draws ẑ to the mean of its two sides in the directions of no flux."""
    mesh, speed = coefficients.mesh, coefficients.speed
    if T.ufl_shape != (1, 1):
        return friedrichs.null_pin(mesh, speed, [coefficients.A], given)
    # A scalar's equation may be scaled freely, so a weight at round-off level is enough.
    fastest = DomainMaximum(mesh, speed)
    least = ufl.conditional(ufl.gt(ufl.real(fastest), 0), pointwise.ROUND_OFF * fastest, 1)
    return ufl.max_value(ufl.real(least - modulus(T[0, 0])), 0)
