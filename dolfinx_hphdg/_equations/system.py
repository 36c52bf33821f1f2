"""What a problem needs to know of its equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._compiler.kernel import compile_values, unpack
from .._compiler.layout import Field, Layout
from .._compiler.symbols import CellDegree, Expr, FacetWidth, Number
from .assumptions import Assumption
from .conditions import Condition

BoundaryTerms = tuple[Expr, Expr, list[Assumption]]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The fields of a system, and the UFL arguments that stand for them.

    Attributes:
        trials, tests: One for each field of the layout.
        positions: Those of the fields "u", "u_hat" and, if there is one, "sigma".
        goal_trace: The argument that stands for "u_hat" in goals.
    """

    layout: Layout
    trials: Sequence[Expr]
    tests: Sequence[Expr]
    positions: Mapping[str, int]
    goal_trace: Expr

    def field(self, name: str) -> Field:
        """The field "u", "u_hat" or "sigma"."""
        return self.layout.fields[self.positions[name]]

    def trial(self, name: str) -> Expr:
        """Its trial function."""
        return self.trials[self.positions[name]]


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """Bilinear and linear HDG forms, and the way to add boundary conditions to them.

    Attributes:
        kind: The name of the preset or the class that stated it.
        cell_boundaries: The tag of ds that means every cell's boundary.
        assumptions, side_assumptions: What must hold in the cells, and on their boundaries.
        convection: The terms of `a` that carry u along, if they are known.
        deferred: Terms that `a` lacks, because its cell matrices would be singular with them.
        anisotropy: About the ratio of the stiffest to the softest response, for choosing the
            solver. None unless it is elliptic, and linear functions are a good coarse space.
        layer_decay: One over the width of a layer on a facet, if that is known.
        capacity: What multiplies ∂u/∂t, unless the user says otherwise.
    """

    kind: str
    mesh: Mesh
    unknowns: Unknowns
    a: ufl.Form
    L: ufl.Form | None
    cell_boundaries: int = 1
    assumptions: Sequence[Assumption] = ()
    side_assumptions: Sequence[Assumption] = ()
    default_condition: Condition | None = None
    default_degree: int = 2
    takes_dirichlet: bool = True
    convection: ufl.Form | None = None
    deferred: ufl.Form | None = None
    anisotropy: Expr | None = None
    layer_decay: Expr | None = None
    capacity: Expr = 1

    def __post_init__(self) -> None:
        """Refuse at once plain numbers that violate an assumption; other data wait for a solve."""
        dim = self.mesh.topology.dim
        for assumption in (a for a in self.assumptions if a.fatal and not a.is_steady):
            kernel = compile_values(dim, assumption.operands, "the coefficients")
            if not all(isinstance(i.source, Number) for i in kernel.inputs):
                continue
            values = kernel(1, [np.real(i.source.value) for i in kernel.inputs])
            if assumption.fails(*unpack(values, assumption.operands))[0]:
                point = self.mesh.comm.allgather(self.mesh.geometry.x[:1, :dim])
                raise ValueError(assumption.message(np.concatenate(point)[0]))

    def trace_of(self, condition: Condition) -> int:
        """The position of the trace field that a condition applies to."""
        if condition.field is not None:
            raise ValueError("A condition's `field` is only for Problem.from_forms.")
        return self.unknowns.positions["u_hat"]

    def boundary_terms(self, condition: Any) -> BoundaryTerms:
        """The integrands that a condition other than Dirichlet adds to the two forms."""
        raise NotImplementedError

    def interior_terms(self, condition: Any) -> BoundaryTerms:
        """The same for a Neumann or Robin condition on interior facets, where it counts once."""
        return self.boundary_terms(condition)

    def trace_at_a_source(self) -> Expr | None:
        """What a cell sees of the trace on a facet with a source, unless it is the trace itself."""
        return None

    def layer_error(self, u: Expr, u_hat: Expr) -> Expr | None:
        """The squared L2 error, per unit of facet, if u − û hides a layer thinner than the cell."""
        return None


def thinnest_resolved(mesh: Mesh) -> Expr:
    """About the width of the thinnest layer on a facet that its cell's polynomials can follow."""
    return FacetWidth(mesh) / (CellDegree(mesh) + 1) ** 2
