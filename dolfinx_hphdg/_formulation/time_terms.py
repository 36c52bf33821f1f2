"""Compiles the time derivatives that are not linear in u: `Dt`, and a capacity that varies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem

from .._compiler import jit
from .._compiler.expansion import Expansion
from .._compiler.integrals import Domain, Integral, compile_terms
from .._compiler.rates import Antiderivative, has_rate, separated
from .._compiler.symbols import SOLUTION_SYMBOLS, Expr, jet_of
from .._compiler.terms import Terms, add, as_terms, multiply, scalar
from .._equations.data import fit
from .._equations.friedrichs import stacked
from .formulation import Formulation


def states_a_rate(formulation: Formulation) -> bool:
    """Whether the equations or the conditions hold a `Dt`."""
    system = formulation.system
    forms = [form for form in (system.a, system.L) if form is not None]
    integrands = [integral.integrand() for form in forms for integral in form.integrals()]
    return _holds_rate(integrands) or _holds_rate([vars(c) for c in formulation.conditions])


def _holds_rate(data: Any) -> bool:
    if isinstance(data, Mapping):
        return _holds_rate(list(data.values()))
    if isinstance(data, list | tuple):
        return any(map(_holds_rate, data))
    return isinstance(data, ufl.core.expr.Expr) and has_rate(data)


def with_shift(steady: Formulation, shift: fem.Constant) -> Formulation:
    """The formulation for a stage of a time step, in which `Dt` is no longer zero."""
    arguments = replace(steady.system.arguments, layout=replace(steady.layout, shift=shift))
    system = replace(steady.system, arguments=arguments)
    return Formulation.of(system, steady.conditions, steady.regions)


def capacity_terms(stage: Formulation, capacity: Expr, time: Any) -> list[Integral]:
    """The linear form of −capacity · ∂u/∂t, for a capacity that depends on u.

    A term a(x, t) g(u) ∂u/∂t becomes a ∂G/∂t, with the antiderivative G of g. A step then takes in
    all of a narrow peak of g, such as a latent heat, wherever its stages fall.
    """
    system, layout, name = stage.system, stage.layout, "the capacity"
    expansion = Expansion(stage.dim, layout)
    u = expansion.entries(stacked([stage.computed[system.name]]))
    tests = expansion.entries(stacked([system.arguments.tests[system.name]]))
    components = system.field.components.ravel().tolist()
    matrix = expansion.entries(fit(capacity, (len(u), len(u))))
    total: Terms = {}
    for position, entry in enumerate(matrix):
        row, column = divmod(position, len(u))
        term = _conservative(expansion, entry, components[column], time)
        if term is None:
            term = multiply(entry, expansion.rate(u[column]))
        total = add(total, multiply(term, {key: (-a, x) for key, (a, x) in tests[row].items()}))
    total = expansion.parts.equations(total, layout, name)
    return compile_terms(expansion, total, Domain(on_sides=False), 1, name, None)


def _conservative(expansion: Expansion, capacity: Terms, component: int, time: Any) -> Terms | None:
    """Σ a ∂G/∂t for one entry Σ a g of the capacity, or None if it is no such sum."""
    assert expansion.layout is not None
    if expansion.layout.is_complex:
        return None
    constants, own = set(), []
    for (source, entry, directions), index in expansion.inputs.items():
        if isinstance(source, fem.Constant) and source is not time:
            constants.add(jit.variable(index))
        elif isinstance(source, SOLUTION_SYMBOLS):
            jet = jet_of(source, expansion.layout, entry, directions)
            if jet == (component, 0):
                own.append(jit.variable(index))
    if not own:
        return None
    # Several symbols may stand for u.
    u, value = own[0], ufl.replace(scalar(capacity), dict.fromkeys(own[1:], own[0]))
    products = separated(value, u, constants)
    if products is None:
        return None
    total: Terms = {}
    for a, g in products:
        integral = as_terms(u * g) if g == 1 else expansion.read(Antiderivative(g, u))
        total = add(total, multiply(as_terms(a), expansion.rate(integral)))
    return total
