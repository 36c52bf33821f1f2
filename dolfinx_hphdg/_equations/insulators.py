"""Where Maxwell's equations have no conductivity c, so that they leave gradients undetermined."""

from dataclasses import dataclass, replace

import ufl
from dolfinx.mesh import Mesh

from .._compiler.symbols import (
    DomainLength,
    DomainMaximum,
    Expr,
    ImpedanceFactor,
    frobenius,
    modulus,
)

_INSULATING = 1e-8  # Below this |c| μ L², round-off would swamp the gradients that c determines.
NO_CONDUCTIVITY = 1e-150  # The size that stands for zero. Its square does not underflow.


@dataclass(frozen=True, eq=False)
class Insulators:
    """The data that say where c is zero, or too small to tell from zero.

    Attributes:
        permeability: |μ|.
        conductivity: c, as a matrix.
    """

    mesh: Mesh
    permeability: Expr
    conductivity: Expr

    @staticmethod
    def of(mesh: Mesh, permeability: Expr, conductivity: Expr) -> "Insulators":
        """The insulators for a scalar μ and a scalar or matrix c."""
        return Insulators(mesh, modulus(permeability), _as_matrix(mesh, conductivity))

    def with_added(self, conductivity: Expr) -> "Insulators":
        """The insulators that remain if a term such as a time derivative adds to c."""
        return replace(self, conductivity=self.conductivity + _as_matrix(self.mesh, conductivity))

    @property
    def size(self) -> Expr:
        """|c|, but never quite zero."""
        size = frobenius(self.conductivity) / self.mesh.topology.dim**0.5
        return ufl.max_value(ufl.real(size), NO_CONDUCTIVITY)

    @property
    def negligible_size(self) -> Expr:
        """`size` in the insulators, and 0 elsewhere."""
        relative = self.size * self.permeability * DomainLength(self.mesh) ** 2
        return ufl.conditional(ufl.lt(ufl.real(relative), _INSULATING), self.size, 0)

    def where(self, limit: Expr, inside: Expr, outside: Expr = 0) -> Expr:
        """One scalar where |c| is at most `limit`, and another elsewhere."""
        return ufl.conditional(ufl.le(self.size, ufl.real(limit)), inside, outside)

    def weight(self, limit: Expr) -> Expr:
        """Where |c| is at most `limit`: c, divided by one number that makes its largest about 1."""
        scaled = self.conductivity / ufl.max_value(self._largest(limit, self.size), self.size)
        real = self._extreme(limit, ufl.real(ufl.tr(scaled)))
        imaginary = self._extreme(limit, ufl.imag(ufl.tr(scaled)))
        conjugate = real + ImpedanceFactor(self.mesh) * imaginary  # The factor is −i.
        length = ufl.sqrt(real**2 + imaginary**2) + NO_CONDUCTIVITY
        return self.where(limit, conjugate / length) * scaled

    def _largest(self, limit: Expr, value: Expr) -> Expr:
        """The largest positive part of a real value, where |c| is at most `limit`."""
        return ufl.real(DomainMaximum(self.mesh, self.where(limit, ufl.max_value(value, 0))))

    def _extreme(self, limit: Expr, value: Expr) -> Expr:
        """The value that is furthest from zero, where |c| is at most `limit`."""
        above, below = self._largest(limit, value), self._largest(limit, -value)
        return ufl.conditional(ufl.ge(above, below), above, -below)


def _as_matrix(mesh: Mesh, conductivity: Expr) -> Expr:
    return conductivity * ufl.Identity(mesh.topology.dim)
