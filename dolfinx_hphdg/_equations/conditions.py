"""Boundary conditions.

In each, `on` is a facet tag, a group name, a list of those, or a marker ``f(x) -> bool`` as for
``locate_entities_boundary``. None means every boundary facet that no other condition names. For
`Problem.from_forms`, `field` is the trace field's function space or its position in the mixed
space; the default is the first trace field.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any


class Condition:
    """What all boundary conditions have."""

    value: Any
    on: Any
    field: Any = None
    component: Any = None


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """u = value.

    With `component`, an index or a list of them, only those components are fixed (a roller or a
    symmetry plane) and `value` has only their values. The others take the facet's other
    conditions.
    """

    value: Any
    on: Any = None
    _: KW_ONLY
    component: Any = None
    field: Any = None


@dataclass(frozen=True, eq=False)
class Neumann(Condition):
    """κ∇u·n = value; in elasticity, the traction."""

    value: Any
    on: Any = None
    _: KW_ONLY
    field: Any = None


@dataclass(frozen=True, eq=False)
class Robin(Condition):
    """κ∇u·n + coefficient u = value. The coefficient is a scalar or a matrix."""

    coefficient: Any
    value: Any
    on: Any = None
    _: KW_ONLY
    field: Any = None


@dataclass(frozen=True, eq=False)
class TotalFlux(Condition):
    """(βu − κ∇u)·n = value."""

    value: Any
    on: Any = None


@dataclass(frozen=True, eq=False)
class Inflow(Condition):
    """(A − M)(z − value) = 0, for one-field systems.

    The boundary operator `M` is |A| by default, which sets what flows in and nothing else.
    """

    value: Any
    on: Any = None
    M: Any = None
