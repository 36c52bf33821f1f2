"""Time derivatives in expressions, and the inputs that stand for them in a stage of a time step.

In a stage, ∂E/∂t is shift · (E − known), where *known* is a weighted sum of E in earlier stages.
So E itself is stepped, and an equation in conservation form keeps its integral.
"""

from dataclasses import dataclass, field
from typing import Any

import ufl
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from .symbols import Expr

Products = list[tuple[Expr, Expr]]  # A sum of products of two factors

_MOST_PRODUCTS = 32


class _RateMarker(ufl.Constant):
    """Marks the conditional that holds the operand of `Dt`.

    UFL moves gradients, indices and substitutions through a conditional, as it must through ∂/∂t.
    """


def Dt(expression: Any) -> Any:
    """The rate of change of a UFL expression, for sources, conditions and own forms.

    The expression may be nonlinear in `Unknown`s or in a residual's Functions, and may hold their
    gradients. ``source=q - Dt(H)`` with ``capacity=0`` conserves ∫H. In `solve` and `adapt`, the
    rate is zero.

    >>> T = hdg.Unknown(mesh)
    >>> heated = hdg.Problem(hdg.systems.diffusion(mesh, source=2 - hdg.Dt(T + T**3)))
    >>> run = hdg.evolve(heated, 0, [0, 1], capacity=0, atol=1e-6, progress=False)
    >>> print(run.solution.eval([[0.5, 0.5]]).round(5))
    [1.]
    """
    try:
        operand = ufl.as_ufl(expression)
    except (TypeError, ValueError):
        raise TypeError(f"Dt takes a UFL expression, not {type(expression).__name__}.") from None
    if has_rate(operand):
        raise ValueError("Dt cannot be nested. For ∂²u/∂t², give `inertia` to evolve.")
    terminals = list(traverse_unique_terminals(operand))
    domains = [domain for terminal in terminals for domain in terminal.ufl_domains()]
    if not domains:
        return 0 * operand
    return ufl.conditional(ufl.gt(ufl.real(_RateMarker(domains[0])), 0), operand, 0 * operand)


def has_rate(expression: Expr) -> bool:
    """Whether an expression holds a `Dt`."""
    return any(isinstance(t, _RateMarker) for t in traverse_unique_terminals(expression))


def is_rate(conditional: Expr) -> bool:
    """Whether a conditional is a `Dt`, and not merely one that compares a `Dt` with something."""
    left = conditional.ufl_operands[0].ufl_operands[0]
    return isinstance(left.ufl_operands[0] if isinstance(left, uc.Real) else left, _RateMarker)


@dataclass(frozen=True)
class Known:
    """The known part of a stage for `operand`, a real scalar in the variables of an expansion."""

    operand: Expr


@dataclass(frozen=True)
class Antiderivative:
    """The integral of `operand` over `variable`. The operand's other variables are constants.

    Attributes:
        tables: Its tabulated values, by the values of those constants.
    """

    operand: Expr
    variable: Expr
    tables: dict[Any, Any] = field(default_factory=dict, compare=False)


def separated(e: Expr, variable: Expr, constants: set[Expr]) -> Products | None:
    """A scalar as Σ a g, where each a lacks `variable`, and each g has only it and `constants`.

    Returns None if no such sum is found.
    """
    one, read = ufl.as_ufl(1), _variables(e)
    if variable not in read:
        return [(e, one)]
    if read <= constants | {variable}:
        return [(one, e)]
    products = None
    if isinstance(e, uc.Sum | uc.Product | uc.Division):
        first, second = (separated(operand, variable, constants) for operand in e.ufl_operands)
        if first and second and isinstance(e, uc.Sum):
            products = first + second
        elif first and second and isinstance(e, uc.Product):
            products = [(a * b, g * h) for a, g in first for b, h in second]
        elif first and second and len(second) == 1:
            products = [(a / second[0][0], g / second[0][1]) for a, g in first]
    products = products or _by_cases(e, variable, constants)
    return products if products and len(products) <= _MOST_PRODUCTS else None


def _by_cases(e: Expr, variable: Expr, constants: set[Expr]) -> Products | None:
    """`separated` for each outcome of a condition that reads only one kind of variable."""
    for node in unique_post_traversal(e):
        if not isinstance(node, uc.Conditional):
            continue
        condition, read = node.ufl_operands[0], _variables(node.ufl_operands[0])
        is_in_u = variable in read
        if read <= constants or (is_in_u and (node is not e or read - constants != {variable})):
            continue
        products = []
        for holds in (True, False):
            case = separated(_assuming(e, condition, holds), variable, constants)
            if case is None:
                return None
            for a, g in case:
                factor = g if is_in_u else a
                chosen = ufl.conditional(condition, *((factor, 0) if holds else (0, factor)))
                products.append((a, chosen) if is_in_u else (chosen, g))
        return products
    return None


def _assuming(e: Expr, condition: Expr, holds: bool) -> Expr:
    """The expression with one branch in place of each conditional that has this condition."""
    rebuilt: dict[Expr, Expr] = {}
    for node in unique_post_traversal(e):
        operands = [rebuilt[operand] for operand in node.ufl_operands]
        if isinstance(node, uc.Conditional) and node.ufl_operands[0] == condition:
            rebuilt[node] = operands[1 if holds else 2]
        else:
            rebuilt[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
    return rebuilt[e]


def _variables(e: Expr) -> set[Expr]:
    return {t for t in traverse_unique_terminals(e) if isinstance(t, ufl.Constant)}
