"""Where Maxwell's equations have no conductivity c, so that they leave gradients undetermined."""

from dataclasses import dataclass, replace

import ufl
from dolfinx.mesh import Mesh

from .._compiler.symbols import DomainLength, DomainMaximum, Expr, frobenius, modulus

_INSULATING = 1e-8  # Below this |c| μ L², round-off would swamp the gradients that c determines.
_LEAST_SHARE = 1e-3  # The least ratio of two insulators' c that shapes the field
_TINY = 1e-290


@dataclass(frozen=True, eq=False)
class Insulators:
    """The part of the domain in which c is zero, or too small to tell from zero."""

    mesh: Mesh
    permeability: Expr
    size: Expr  # |c|

    @staticmethod
    def of(mesh: Mesh, permeability: Expr, conductivity: Expr) -> "Insulators":
        """The insulators for a scalar μ and a scalar or matrix c."""
        return Insulators(mesh, modulus(permeability), frobenius(conductivity))

    def with_added(self, conductivity: Expr) -> "Insulators":
        """The insulators that remain if a term such as a time derivative adds to c."""
        return replace(self, size=self.size + frobenius(conductivity))

    def where(self, inside: Expr, outside: Expr = 0) -> Expr:
        """One value in the insulators, and another in the conductors."""
        relative = self.size * self.permeability * DomainLength(self.mesh) ** 2
        return ufl.conditional(ufl.lt(ufl.real(relative), _INSULATING), inside, outside)

    @property
    def resistivity(self) -> Expr:
        """1 / |c| in the conductors, and 0 in the insulators."""
        return self.where(0, 1 / ufl.max_value(ufl.real(self.size), _TINY))

    @property
    def weight(self) -> Expr:
        """The w in the gauge div(w u) = 0: |c| over its largest in any insulator, or 1 if c = 0."""
        size = ufl.max_value(ufl.real(self.size), _TINY)
        largest = ufl.max_value(ufl.real(DomainMaximum(self.mesh, self.where(size))), _TINY)
        share = ufl.max_value(size / largest, _LEAST_SHARE)
        return self.where(ufl.conditional(ufl.gt(size, _TINY), share, 1))
