"""Sums of terms, each a coefficient times at most one test and one trial function.

A *jet* is a component with a derivative: 0 for none, 1 + k for reference direction k. None stands
for an absent argument. Test functions are real. In a complex problem a trial function is complex,
and the component ~c stands for the conjugate of c.
"""

import ufl
from ufl import classes as uc

from .._base.errors import NotLinearError
from .symbols import Expr

Jet = tuple[int, int] | None
Scaled = tuple[complex, Expr]  # A number times an expression, so that multiples share a column.
Terms = dict[tuple[Jet, Jet], Scaled]  # By (test jet, trial jet)

ONE = ufl.as_ufl(1)
NO_ARGUMENT = (None, None)


def add(first: Terms, second: Terms) -> Terms:
    """The sum."""
    total = dict(first)
    for key, (b, y) in second.items():
        if key not in total:
            total[key] = (b, y)
            continue
        a, x = total[key]
        if x == y:
            total[key] = (a + b, x)
            if a + b == 0:
                del total[key]
        else:
            total[key] = (a, x + y) if a == b else (1.0, joined((a, x)) + joined((b, y)))
    return total


def multiply(first: Terms, second: Terms) -> Terms:
    """The product."""
    total: Terms = {}
    for (v, u), (a, x) in first.items():
        for (w, z), (b, y) in second.items():
            if (v and w) or (u and z):
                raise NotLinearError("The form is not linear: it multiplies an unknown by another.")
            product = y if x is ONE else x if y is ONE else uc.Product(x, y)
            total = add(total, {(v or w, u or z): (a * b, product)})
    return total


def scaled(terms: Terms, factor: complex) -> Terms:
    """A multiple."""
    return {key: (factor * a, x) for key, (a, x) in terms.items() if factor}


def joined(value: Scaled | None) -> Expr:
    """One expression for a coefficient."""
    if value is None:
        return ufl.as_ufl(0)
    return value[1] if value[0] == 1 else value[0] * value[1]


def scalar(terms: Terms) -> Expr:
    """The expression of terms that must not hold an argument."""
    if any(key != NO_ARGUMENT for key in terms):
        raise NotLinearError(
            "The form is not linear: an unknown stands inside a nonlinear function."
        )
    return joined(terms.get(NO_ARGUMENT))


def plain(value: Expr) -> Terms:
    """The inverse of `scalar`."""
    if isinstance(value, uc.Zero):
        return {}
    return {
        NO_ARGUMENT: (value.value() + 0.0, ONE)
        if isinstance(value, uc.ScalarValue)
        else (1.0, value)
    }


def literal(value: complex) -> Terms:
    """A number."""
    return {NO_ARGUMENT: (value + 0.0, ONE)} if value else {}
