"""Decides which condition holds on which facets of the starting mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.errors import point_text
from .._base.parallel import anywhere, collective
from .._compiler.integrals import Domain
from .._compiler.kernel import Kernel, compile_values
from .._compiler.symbols import Expr
from .._equations.conditions import Condition, Dirichlet
from .._equations.data import as_data, entries
from .._equations.system import System
from .._mesh.regions import Regions


@dataclass(frozen=True, eq=False)
class Prescribed:
    """A Dirichlet condition: the trace components that it sets, and a value for each.

    The kernel gives the values times the measure.
    """

    domain: Domain
    components: list[int]
    values: list[Expr]
    kernel: Kernel


def assign_facets(
    system: System, conditions: Sequence[Condition], regions: Regions
) -> tuple[list[Prescribed], list[tuple[Condition, Array]]]:
    """The Dirichlet conditions, and each other one, the default included, with its facets.

    Two conditions may share a facet only if they act on different components, or if one fixes
    single components and the other is not a Dirichlet condition.
    """
    for condition in conditions:
        if not isinstance(condition, Condition):
            raise TypeError(
                "A condition must be hdg.Dirichlet, Neumann, Robin, TotalFlux or Inflow, not "
                f"{type(condition).__name__}."
            )
    acts_on = [_components(system, condition) for condition in conditions]
    named = [None if c.on is None else _facets(regions, c) for c in conditions]
    taken_by: list[Array] = []
    for condition, components, facets in zip(conditions, acts_on, named, strict=True):
        if facets is None:
            facets = regions.start.boundary.copy()
            for other, theirs in zip(conditions, named, strict=True):
                if theirs is not None and system.trace_of(other) == system.trace_of(condition):
                    facets &= ~theirs
        for other, its_components, taken in zip(conditions, acts_on, taken_by, strict=False):
            if set(components) & set(its_components) and not _can_share(condition, other):
                kinds = f"{type(other).__name__} and {type(condition).__name__}"
                _refuse(
                    regions,
                    facets & taken,
                    f"The conditions {kinds} overlap",
                    "Give each facet one.",
                )
        taken_by.append(facets)

    prescribed, natural, free = [], [], regions.start.boundary.copy()
    for condition, components, facets in zip(conditions, acts_on, taken_by, strict=True):
        if isinstance(condition, Dirichlet) and system.takes_dirichlet:
            prescribed.append(_prescribe(system, condition, components, facets))
        else:
            natural.append((condition, facets))
        if condition.component is None:
            free &= ~facets
    if system.default_condition is not None and anywhere(regions.start.comm, free):
        natural.append((system.default_condition, free))
    return prescribed, natural


def _can_share(first: Condition, second: Condition) -> bool:
    return any(
        a.component is not None and not isinstance(b, Dirichlet)
        for a, b in ((first, second), (second, first))
    )


def _components(system: System, condition: Condition) -> list[int]:
    indices = system.unknowns.layout.fields[system.trace_of(condition)].indices
    if condition.component is None:
        return indices
    chosen = np.atleast_1d(condition.component).tolist()
    valid = all(isinstance(k, int) and 0 <= k < len(indices) for k in chosen)
    if not chosen or not valid or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"component must be different integers from 0 to {len(indices) - 1}, not "
            f"{condition.component!r}."
        )
    return [indices[k] for k in chosen]


def _facets(regions: Regions, condition: Condition) -> Array:
    facets = regions.facets(condition.on, regions.start.boundary)
    fault = f"The {type(condition).__name__} condition on {condition.on!r} names an interior facet"
    _refuse(
        regions, facets & ~regions.start.boundary, fault, "Conditions apply only on the boundary."
    )
    return facets


def _refuse(regions: Regions, facets: Array, fault: str, remedy: str) -> None:
    start = regions.start
    with collective(start.comm):
        for cell, facet in np.argwhere(facets)[:1]:
            where = start.geometry.vertices[cell, start.cell.facets[facet]].mean(axis=0)
            raise ValueError(f"{fault} at {point_text(where)}. {remedy}")


def _prescribe(
    system: System, condition: Dirichlet, components: list[int], facets: Array
) -> Prescribed:
    field, name = system.unknowns.layout.fields[system.trace_of(condition)], "the Dirichlet value"
    if condition.component is None:
        values = entries(as_data(system.mesh, condition.value, name, field.components.shape))
        values = [values[k] for k in np.unique(field.components, return_index=True)[1]]
    else:
        values = entries(as_data(system.mesh, condition.value, name, (len(components),)))
    kernel = compile_values(system.mesh.topology.dim, values, name, times_measure=True)
    return Prescribed(Domain(True, facets), components, values, kernel)
