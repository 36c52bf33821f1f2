"""Lets a term of a bilinear form share its coefficient with its mirror image, where they are equal.

The mirror image has the test and the trial function exchanged. Symmetry is read from shared
coefficients, but two products in another order are different expressions to UFL.
"""

import random

from ufl import classes as uc
from ufl.corealg.traversal import unique_post_traversal

from .symbols import Expr
from .terms import Terms, as_expr

_PRIME = 2**61 - 1


def with_shared_mirrors(terms: Terms) -> Terms:
    """Equal terms, in which each has the expression of its mirror image, up to the sign.

    If some pair differs, the form is not symmetric, and the terms are returned as they are.
    """
    shared, residue = dict(terms), _Residues()
    for (test, trial), own in terms.items():
        scale, expression = mirror = shared.get((trial, test), own)
        if expression != own[1]:
            first, second = residue(as_expr(own)), residue(as_expr(mirror))
            if first not in (second, -second % _PRIME):
                return terms
            shared[test, trial] = (scale if first == second else -scale), expression
    return shared


class _Residues:
    """Evaluates sums, products and quotients modulo a prime, with random values for all else.

    Two expressions that differ get the same value by a chance of about 1e-17.
    """

    def __init__(self) -> None:
        self._values: dict[Expr, int] = {}
        self._visited: set[Expr] = set()
        self._random = random.Random(0)

    def __call__(self, expression: Expr) -> int:
        if expression not in self._values:
            for node in unique_post_traversal(expression, self._visited):
                self._values[node] = self._of(node) % _PRIME
        return self._values[expression]

    def _of(self, node: Expr) -> int:
        if isinstance(node, uc.RealValue):
            numerator, denominator = float(node).as_integer_ratio()
            return numerator * pow(denominator, -1, _PRIME)
        if not isinstance(node, uc.Sum | uc.Product | uc.Division):
            return self._random.randrange(1, _PRIME)
        first, second = (self._values[operand] for operand in node.ufl_operands)
        if isinstance(node, uc.Sum):
            return first + second
        return first * (second if isinstance(node, uc.Product) else pow(second, _PRIME - 2, _PRIME))
