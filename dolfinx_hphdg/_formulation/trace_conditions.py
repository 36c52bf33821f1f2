"""Checks the conditions that change the trace which a cell sees, and makes their `SideTrace`."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import ufl

from .._base.arrays import Array
from .._compiler.layout import Kind
from .._compiler.symbols import Shape, numbers
from .._equations.assumptions import Assumption, negative
from .._equations.conditions import Dirichlet, Interface, Periodic
from .._equations.data import as_data, entries, from_entries
from .._equations.system import System
from .side_traces import Resistive, SideTrace, Substituted

_SINGULAR = 1e12  # The condition number above which a Periodic factor counts as singular


def periodic(system: System, condition: Periodic, facets: Array) -> Iterator[SideTrace]:
    """The side traces of a periodic pair. A matrix factor and a jump act only on u's trace."""
    arguments, main, shape = system.arguments, system.trace_field, system.trace_field.shape
    factor = numbers(condition.factor, "a Periodic factor")
    factor = factor.reshape(()) if factor.size == 1 else factor
    if factor.shape not in ((), shape * 2) or factor.ndim > 2:
        raise ValueError(
            f"A Periodic factor must be a number or of shape {shape * 2}, not {factor.shape}."
        )
    if not np.isfinite(factor).all() or np.linalg.cond(np.atleast_2d(factor)) > _SINGULAR:
        raise ValueError("A Periodic factor must be finite, and have an inverse.")
    jump = system.in_condition(as_data(system.mesh, condition.jump, "the Periodic jump", shape))
    for field in system.layout.trace_fields:
        trial, test = arguments.trials[field.name], arguments.tests[field.name]
        if factor.ndim and field is main:
            trial = ufl.as_matrix(factor.tolist()) * trial
            test = ufl.as_matrix(np.linalg.inv(factor).T.tolist()) * test
        elif not factor.ndim:
            trial, test = factor.item() * trial, (1 / factor).item() * test
        trial = trial + jump if field is main else trial
        if trial is not arguments.trials[field.name]:
            yield Substituted("the Periodic condition", facets, field, trial, test)


def slip(system: System, condition: Dirichlet, facets: Array) -> SideTrace:
    """The side trace that has the Dirichlet value in place of its normal or tangential part."""
    field, dim = system.trace_of(condition), system.mesh.topology.dim
    trial, test = system.arguments.trials[field.name], system.arguments.tests[field.name]
    if trial.ufl_shape != (dim,):
        raise ValueError(f'component="{condition.component}" needs a u with {dim} components.')
    n, name = ufl.FacetNormal(system.mesh), "the Dirichlet value"
    is_normal = condition.component == "normal"
    projector = ufl.outer(n, n) if is_normal else ufl.Identity(dim) - ufl.outer(n, n)
    shapes: list[Shape] = [(dim,), ()] if is_normal or dim == 2 else [(dim,)]
    value = system.in_condition(as_data(system.mesh, condition.value, name, *shapes))
    value = projector * value if value.ufl_shape else value * (n if is_normal else ufl.perp(n))
    gap, fixed = projector * trial - value, projector * test
    return Substituted(name, facets, field, trial - gap, test - fixed, (gap, fixed))


def implicit(system: System, condition: Dirichlet, facets: Array, values: dict) -> SideTrace:
    """The side trace of Dirichlet `values`, by component, that depend on the solution."""
    field = system.trace_of(condition)
    trial, test = system.arguments.trials[field.name], system.arguments.tests[field.name]
    if field.is_covariant:  # All components are fixed, or it would not be covariant.
        value = as_data(system.mesh, condition.value, "the Dirichlet value", field.shape)
        gap = trial - system.in_condition(value)
        return Substituted("the Dirichlet value", facets, field, trial - gap, 0 * test, (gap, test))
    parts = list(zip(field.components.ravel().tolist(), entries(trial), entries(test), strict=True))
    gap = from_entries([u - values[k] if k in values else 0 for k, u, _ in parts], trial.ufl_shape)
    fixed = from_entries([v if k in values else 0 for k, _, v in parts], trial.ufl_shape)
    name = "the Dirichlet value"
    return Substituted(name, facets, field, trial - gap, test - fixed, (gap, fixed))


def is_crack(condition: Interface) -> bool:
    """Whether the resistance is infinite, so that nothing passes."""
    return isinstance(condition.resistance, Real) and condition.resistance == np.inf


def interface(
    system: System, condition: Interface, facets: Array
) -> tuple[SideTrace, list[Assumption]]:
    """The side trace of an Interface, and the assumptions on its resistance."""
    if system.field.kind is Kind.TRANSPORTED:
        raise ValueError("An Interface needs a flux that u's gradient drives, so two fields.")
    field, name = system.trace_of(condition), "the resistance"
    if is_crack(condition):
        return Resistive(name, facets, field, None), []
    resistance = as_data(system.mesh, condition.resistance, name, (len(field.real_indices),) * 2)
    resistance = system.in_condition(resistance)
    assumption = Assumption("The resistance must not be negative", negative, [resistance])
    return Resistive(name, facets, field, resistance), [assumption]


def surface_source(system: System, facets: Array) -> Iterator[SideTrace]:
    """The side trace at a source on interior facets, if the system needs one."""
    if (trace := system.trace_at_a_source()) is not None:
        test = system.arguments.tests[system.trace_field.name]
        yield Substituted("the coefficients", facets, system.trace_field, trace, test)
