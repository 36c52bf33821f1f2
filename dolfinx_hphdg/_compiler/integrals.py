"""Splits a form's integrals into terms for the C kernels and a kernel for their coefficients.

Each distinct coefficient is a *column*. The *arity* is 2 for a bilinear form, and 1 for a linear.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._base.arrays import Array
from .._base.errors import NotLinearError
from .._kernels import TERM
from .expansion import Expansion
from .kernel import Kernel
from .layout import Layout
from .mirrors import with_shared_mirrors
from .symbols import CellDegree, Expr
from .terms import Terms, multiply

# The quadrature rules that a form may ask for. They differ from ours only in their error.
_GAUSSIAN_RULES = ("none", "default", "gauss_jacobi", "xiao_gimbutas")


@dataclass(frozen=True, eq=False)
class Domain:
    """Where an integral is taken.

    Attributes:
        on_sides: Whether it is over cell boundaries rather than cells.
        region: A mask over the starting mesh's cells or [cell][facet]; None for everywhere.
        once: Whether each mortar counts once, not once from each side.
        joins: Whether the integral is part of how cells are joined there, and no condition on them.
    """

    on_sides: bool
    region: Array | None = None
    once: bool = False
    joins: bool = False


@dataclass(frozen=True, eq=False)
class Integral:
    """A sum of terms ``scale * column * D test * D trial``; a linear form has no trial factor.

    Attributes:
        terms: An array of ``hdg_term``.
        kernel: Gives the columns, which include the measure.
        order: The quadrature degree that the form asks for, if any.
    """

    domain: Domain
    terms: Array
    kernel: Kernel
    order: int | None = None

    @property
    def has_degree(self) -> bool:
        """Whether it depends on the cells' degrees, as a stabilisation can."""
        return any(isinstance(i.source, CellDegree) for i in self.kernel.all_inputs)

    @cached_property
    def derivatives(self) -> tuple[bool, bool]:
        """Whether any term has a derivative, and whether any has one on both factors."""
        a, b = self.terms["test_derivative"] > 0, self.terms["trial_derivative"] > 0
        return bool(np.any(a | b)), bool(np.any(a & b))

    def with_terms(self, terms: Array) -> "Integral":
        """A copy with other terms, sorted so that the C kernels can reuse what they share."""
        if self.domain.on_sides:
            keys = [terms[name] for name in ("test_derivative", "trial_derivative", "column")]
        else:
            has_derivative = terms["trial_derivative"] > 0
            keys = [terms["test"], terms["trial"], has_derivative, terms["test_derivative"]]
        return replace(self, terms=terms[np.lexsort(keys[::-1])])


def compile_integral(
    dim: int,
    layout: Layout,
    integrands: list[Expr],
    domain: Domain,
    arity: int,
    name: str,
    order: int | None = None,
) -> list[Integral]:
    """The sum of some integrands as one integral, or as none if it is zero."""
    expansion = Expansion(dim, layout)
    total = expansion.parts.equations(expansion.total(integrands), layout, name)
    return compile_terms(expansion, total, domain, arity, name, order)


def compile_terms(
    expansion: Expansion, total: Terms, domain: Domain, arity: int, name: str, order: int | None
) -> list[Integral]:
    """The integral of real, expanded terms that lack the measure; in a list, empty if zero."""
    if arity == 2 and not expansion.parts.is_needed:
        total = with_shared_mirrors(total)
    total = multiply(total, expansion.read("measure"))
    if domain.once:
        total = multiply(total, expansion.read("per_side"))
    return [replace(i, order=order) for i in integral_of(expansion, total, domain, arity, name)]


def integral_of(
    expansion: Expansion, total: Terms, domain: Domain, arity: int, name: str
) -> list[Integral]:
    """The integral of real, expanded terms that include the measure; in a list, empty if zero."""
    layout = expansion.layout
    assert layout is not None
    columns: dict[Expr, int] = {}
    rows = []
    for key, (scale, coefficient) in total.items():
        jets = [jet for jet in key if jet is not None]
        if len(jets) != arity:
            kind = "linear in the test function and the unknown" if arity == 2 else "linear"
            raise NotLinearError(f"A term of {name} is not {kind}.")
        if not domain.on_sides and max(jets)[0] >= layout.num_cell_components:
            raise ValueError(f"A cell integral of {name} has a trace field, which lives on facets.")
        trial = jets[1] if arity == 2 else (0, 0)
        rows.append((*jets[0], *trial, columns.setdefault(coefficient, len(columns)), scale.real))
    if not rows:
        return []
    terms, kernel = np.array(rows, TERM), Kernel(expansion, list(columns), name)
    return [Integral(domain, terms, kernel).with_terms(terms)]


@dataclass(frozen=True)
class Measure:
    """What a UFL integral says about its domain."""

    kind: str  # "cell", "exterior_facet", or "mortar" for dx on a facet mesh
    tag: Any  # "everywhere" or an integer
    data: Any
    order: int | None


def group_integrands(form: ufl.Form, mesh: Mesh) -> list[tuple[Measure, list[Expr]]]:
    """A form's integrands, by their measure."""
    groups: dict[tuple, tuple[Measure, list[Expr]]] = {}
    for integral in form.integrals():
        kind = integral.integral_type()
        if kind == "cell" and integral.ufl_domain().topological_dimension == mesh.topology.dim - 1:
            kind = "mortar"
        elif integral.ufl_domain() != mesh.ufl_domain():
            raise ValueError("A measure belongs to another mesh; use problem.dx and problem.ds.")
        if kind == "interior_facet":
            raise ValueError(
                "A dS integral couples two cells directly, so the form cannot be condensed. Write "
                "it over ds(cell_boundaries) with a trace field."
            )
        if kind not in ("cell", "exterior_facet", "mortar"):
            raise ValueError(f"Integrals of the type {kind!r} are not supported.")
        tags, data = integral.subdomain_id(), integral.subdomain_data()
        order, rule = (integral.metadata().get(f"quadrature_{key}") for key in ("degree", "rule"))
        if str(rule).lower().replace("-", "_") not in _GAUSSIAN_RULES:
            raise ValueError(
                f"The quadrature rule {rule!r} is not supported, because the rule has to follow "
                "each cell's degree. Remove quadrature_rule from the measure's metadata."
            )
        for tag in tags if isinstance(tags, tuple) else (tags,):
            key, measure = (kind, tag, id(data), order), Measure(kind, tag, data, order)
            groups.setdefault(key, (measure, []))[1].append(integral.integrand())
    return list(groups.values())
