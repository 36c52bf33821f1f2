"""Incompressible flow, in Rhebergen and Wells's method.

The pressure has a trace, which makes the velocity's normal part continuous. On straight simplices
the velocity is then divergence-free, and its error does not depend on the pressure.
"""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx.mesh import Mesh

from .._compiler.symbols import (
    CellDegree,
    DomainLength,
    Expr,
    FacetHeight,
    Largest,
    Overhang,
    Unknown,
    modulus,
)
from .._mesh.validation import check_mesh
from .assumptions import Assumption, not_positive
from .conditions import Neumann
from .data import as_coefficient, as_data
from .friedrichs import create_unknowns
from .nonlinear import unknowns_in, upwinding
from .system import Balanced, BoundaryTerms, System

_PENALTY = 3  # Over (p + 1)² / height. The least that is stable is near 1.
# Where a cell meets several of a lower degree, each asks the same of its normal velocity. A tie to
# the cell's pressure holds what that leaves free of the trace. On plain cells it is this part of
# 1 / T, and is corrected for. On others it is all of that, since nearly equal demands would lock.
_YIELDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowSystem(Balanced):
    """`carrier` is the normal velocity that carries momentum along."""

    carrier: Expr

    def boundary_terms(self, condition: Any) -> BoundaryTerms:
        """See `System`."""
        return self.natural_terms(condition, self.carrier * ufl.Identity(self.mesh.topology.dim))

    def check_interior(self, condition: Any) -> None:
        """See `System`."""
        raise ValueError(
            f"The {type(condition).__name__} condition lies on interior facets, where the pressure "
            "of a flow cannot jump. For a thin wall, give the mesh a slit."
        )


def flow(kind: str, mesh: Mesh, viscosity: Any, source: Any) -> FlowSystem:
    """−div(ν∇u) + ∇p = f and div u = 0, with div(u ⊗ u) unless the kind is "stokes"."""
    dim = check_mesh(mesh).dim
    if dim == 1:
        raise ValueError("An incompressible flow needs a 2D or 3D mesh.")
    nu = as_coefficient(mesh, viscosity, "the viscosity", ())
    if isinstance(nu, ufl.classes.Zero):
        raise ValueError("The viscosity must be positive, but it is zero.")
    f, shapes = as_data(mesh, source, "the source", (dim,)), {"u": (dim,), "p": ()}
    unknowns = create_unknowns(mesh, shapes | {"p_hat": (), "u_hat": (dim,)}, lower="p")
    (u, p, p_hat, u_hat), (v, q, q_hat, v_hat) = unknowns.trials, unknowns.tests
    # In units of a velocity, the pressure's trace gives a trace matrix that is free of units.
    scale = 1 if unknowns_in(nu) else Largest(mesh, modulus(nu)) / DomainLength(mesh)
    n, p_hat, q_hat = ufl.FacetNormal(mesh), scale * p_hat, scale * q_hat
    dx, ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh)(System.cell_boundaries)

    penalty = nu * _PENALTY * (CellDegree(mesh) + 1) ** 2 / FacetHeight(mesh)
    T, carrier = penalty, ufl.zero()
    inside = nu * ufl.inner(ufl.grad(u), ufl.grad(v))
    inside -= ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)
    if kind != "stokes":
        velocity = Unknown(mesh, (dim,))
        carrier = ufl.dot(velocity, n)
        T = upwinding(carrier, T)
        inside -= ufl.inner(u, ufl.grad(v) * ufl.conj(velocity))
    flux = p_hat * n - nu * ufl.grad(u) * n + carrier * u + T * (u - u_hat)
    around = ufl.inner(flux, v - v_hat) + ufl.inner(ufl.dot(u - u_hat, n), q_hat)
    around -= nu * ufl.inner(u - u_hat, ufl.grad(v) * n)
    (straight, curved), tie = Overhang(mesh), ufl.inner(p_hat - p, q_hat - q) / penalty
    return FlowSystem(
        kind=kind,
        mesh=mesh,
        unknowns=unknowns,
        a=inside * dx + (around - (_YIELDING * straight + curved) * tie) * ds,
        deferred=_YIELDING * straight * tie * ds,
        L=ufl.inner(f, v) * dx,
        assumptions=[Assumption("The viscosity must be positive", not_positive, [nu])],
        default_condition=Neumann(0),
        is_constrained=True,
        balanced=flux,
        carrier=carrier,
    )
