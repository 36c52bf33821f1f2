"""UFL's own simplifications, down to scalar operations on terminals and their gradients."""

from functools import cache
from typing import Any

import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.dag_traverser import DAGTraverser

from .symbols import Expr


def lower(expression: Expr) -> Expr:
    """Replace tensor algebra by indices, and move derivatives to the terminals."""
    return differentiate(apply_algebra_lowering(ufl.as_ufl(expression)))


def pull_back(expression: Expr) -> Expr:
    """A function or its gradient, in reference values and the Jacobian of its mesh."""
    expression = apply_function_pullbacks(expression)
    for _ in range(2):  # Derivatives bring new geometry, and lowering that new derivatives.
        expression = differentiate(apply_geometry_lowering(expression, (ufl.classes.Jacobian,)))
    return expression


def differentiate(expression: Expr) -> Expr:
    """Move derivatives to the terminals, in an expression without tensor algebra."""
    result = apply_derivatives(expression)
    for leaking in _method_caches(DAGTraverser):
        leaking.clear()
    return result


@cache
def _method_caches(traverser: Any) -> list[Any]:
    """Early Python 3.13 never frees an object whose ``singledispatchmethod`` was called.

    Through UFL's traversers that would keep every mesh, and its MPI communicators, for good.
    """
    own = getattr(vars(traverser).get("process"), "_method_cache", None)
    inherited = [found for sub in traverser.__subclasses__() for found in _method_caches(sub)]
    return inherited if own is None else [own, *inherited]
