"""What a problem needs to know of its equations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._compiler.kernel import compile_values, unpack
from .._compiler.layout import Field, Layout
from .._compiler.symbols import CellDegree, Expr, Number
from .assumptions import Assumption
from .conditions import Condition


class System:
    """Bilinear and linear HDG forms, and the way to add boundary conditions to them.

    Attributes:
        mesh: The starting mesh.
        u: The main unknown, as a UFL symbol for writing goals.
        u_hat: Its trace.
    """

    mesh: Mesh
    u: Expr
    u_hat: Expr

    _layout: Layout
    _trials: Sequence[Expr]  # One for each field of the layout.
    _tests: Sequence[Expr]
    _a: ufl.Form
    _L: ufl.Form | None
    _cell_boundaries: int = 1  # The tag of ds that means every cell's boundary.
    _names: dict[str, int]  # The position of the fields "u", "u_hat" and, if there is one, "sigma".
    _assumptions: Sequence[Assumption] = ()
    _side_assumptions: Sequence[Assumption] = ()  # Those that hold on cell boundaries
    _default_condition: Condition | None = None
    _default_degree = 2
    _takes_dirichlet = True

    def _field(self, name: str) -> Field:
        return self._layout.fields[self._names[name]]

    def _trace_of(self, condition: Condition) -> int:
        """The position of the trace field that a condition applies to."""
        if condition.field is not None:
            raise ValueError("A condition's `field` is only for Problem.from_forms.")
        return self._names["u_hat"]

    def _boundary_terms(self, condition: Any) -> tuple[Expr, Expr, list[Assumption]]:
        """The integrands that a condition other than Dirichlet adds to the two forms."""
        raise NotImplementedError

    def _anisotropy(self) -> Expr | None:
        """About the ratio of the stiffest to the softest response, for choosing the solver.

        None unless the system is elliptic, with linear functions as a good coarse space.
        """
        return None

    def _layer_error(self, u: Expr, u_hat: Expr) -> Expr | None:
        """The squared L2 error, per unit of facet, if u − û hides a layer thinner than the cell."""
        return None

    def _thinnest_resolved(self) -> Expr:
        """About the width of the thinnest layer that a cell's polynomials can follow."""
        return ufl.CellDiameter(self.mesh) / (CellDegree(self.mesh) + 1) ** 2

    def _check_numbers(self) -> None:
        """Refuse at once plain numbers that violate an assumption; other data wait for a solve."""
        for assumption in self._assumptions:
            if not assumption.fatal:
                continue
            kernel = compile_values(self.mesh.topology.dim, assumption.operands, "the coefficients")
            if not all(isinstance(i.source, Number) for i in kernel.inputs):
                continue
            values = kernel(1, [np.real(i.source.value) for i in kernel.inputs])
            if assumption.fails(*unpack(values, assumption.operands))[0]:
                point = self.mesh.comm.allgather(self.mesh.geometry.x[:1, : self.mesh.topology.dim])
                raise ValueError(assumption.message(np.concatenate(point)[0]))
