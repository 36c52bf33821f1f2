"""A system and its conditions, checked and split into integrals for all degrees."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import MeshTags

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._compiler.integrals import Domain, Integral, Measure, compile_integral, group_integrands
from .._compiler.kernel import Kernel, compile_values
from .._compiler.layout import Layout
from .._compiler.symbols import Expr, Known
from .._condensation.structure import Structure
from .._equations.assumptions import Assumption
from .._equations.conditions import Condition
from .._equations.data import entries
from .._equations.one_field import OneFieldSystem
from .._equations.system import System
from .._equations.user_forms import UserForms
from .._mesh.regions import Regions
from .boundary import Prescribed, assign_facets


class Check(NamedTuple):
    """An assumption, where it must hold, and the kernel for its operands."""

    domain: Domain
    assumption: Assumption
    kernel: Kernel


@dataclass(frozen=True, eq=False)
class Formulation:
    """Everything that is compiled for a problem.

    Attributes:
        bilinear, linear: The integrals of the two forms, with the conditions' terms.
        prescribed: The Dirichlet conditions.
        natural: Each other condition, with its facets.
        known: A symbol for each field of a computed solution.
        warned: The checks that have failed with a warning. One is enough.
    """

    system: System
    regions: Regions
    bilinear: list[Integral]
    linear: list[Integral]
    prescribed: list[Prescribed]
    natural: list[tuple[Condition, Array]]
    checks: list[Check]
    known: list[Known]
    warned: set[Check] = field(default_factory=set)

    @staticmethod
    def of(system: System, conditions: Sequence[Condition], regions: Regions) -> "Formulation":
        """Check and compile."""
        dim, layout, tag = system.mesh.topology.dim, system.unknowns.layout, system.cell_boundaries
        bilinear = _compile(system, regions, system.a, 2, "the coefficients", tag)
        if not any(i.domain.on_sides and i.domain.region is None for i in bilinear):
            raise ValueError(
                f"The form a has no integral over ds({tag}), so cell_boundaries is not the tag of "
                "the cells' boundaries."
            )
        linear = _compile(system, regions, system.L, 1, "the source", tag)
        prescribed, natural = assign_facets(system, conditions, regions)
        wanted = [(Domain(False), assumption) for assumption in system.assumptions]
        wanted += [(Domain(True), assumption) for assumption in system.side_assumptions]
        for condition, region in natural:
            a, L, assumptions = system.boundary_terms(condition)
            domain, name = Domain(True, region), f"the {type(condition).__name__} condition"
            bilinear += compile_integral(dim, layout, [a], domain, 2, name)
            linear += compile_integral(dim, layout, [L], domain, 1, name)
            wanted += [(domain, assumption) for assumption in assumptions]
        checks = [
            Check(d, a, compile_values(dim, a.operands, "the coefficients")) for d, a in wanted
        ]
        known = [Known(system.mesh, unknown.components) for unknown in layout.fields]
        return Formulation(system, regions, bilinear, linear, prescribed, natural, checks, known)

    @property
    def dim(self) -> int:
        """That of the mesh."""
        return self.regions.start.cell.dim

    @property
    def layout(self) -> Layout:
        """That of the system."""
        return self.system.unknowns.layout

    @property
    def varies(self) -> bool:
        """Whether any data can vary inside a cell."""
        kernels = [integral.kernel for integral in self.bilinear + self.linear]
        return any(kernel.varies for kernel in kernels + [c.kernel for c in self.prescribed])

    def value(self, name: str) -> Expr:
        """The symbol for the field "u", "sigma" or "u_hat" of a computed solution."""
        return self.known[self.system.unknowns.positions[name]]

    def compile_goal(self, goal: ufl.Form) -> list[Integral]:
        """The integrals of a form that is linear in the system's symbols."""
        system, unknowns = self.system, self.system.unknowns
        own = [a.ufl_function_space() for a in (*unknowns.trials, unknowns.goal_trace)]
        for integral in goal.integrals():
            arguments = ufl.algorithms.extract_type(integral.integrand(), ufl.Argument)
            if any(not any(a.ufl_function_space() is space for space in own) for a in arguments):
                raise ValueError("The goal uses the symbols of another system.")
        tag = system.cell_boundaries if isinstance(system, UserForms) else None
        return _compile(system, self.regions, goal, 1, "the goal", tag)

    @cached_property
    def structure(self) -> Structure:
        """That of the bilinear form."""
        return Structure.of(self.layout, self.bilinear)

    @cached_property
    def moving(self) -> list[tuple[int, int]]:
        """Each component of the cell field that "u_hat" is the trace of, with that of the trace."""
        unknowns, trace = self.system.unknowns, self.system.unknowns.field("u_hat")
        alike = [
            f
            for f in self.layout.fields
            if not f.on_trace and f.components.shape == trace.components.shape
        ]
        own = unknowns.field("u") if unknowns.field("u") in alike else next(iter(alike), None)
        if (
            own is None
            or len(own.indices) != len(trace.indices)
            or isinstance(self.system, OneFieldSystem)
        ):
            return []
        return list(zip(own.indices, trace.indices, strict=True))

    @property
    def idle(self) -> list[int]:
        """The components of σ."""
        unknowns = self.system.unknowns
        return unknowns.field("sigma").indices if "sigma" in unknowns.positions else []

    @cached_property
    def weak(self) -> list[Integral]:
        """The terms that resist a constant u; see `Motions`."""
        system, own = self.system, [component for component, _ in self.moving]
        integrals = _compile(
            system, self.regions, system.convection, 2, "the coefficients", system.cell_boundaries
        )
        for integral in self.bilinear:
            domain, terms = integral.domain, integral.terms
            if not domain.on_sides:
                is_plain = (terms["test_derivative"] == 0) & (terms["trial_derivative"] == 0)
                terms = terms[
                    is_plain & (np.isin(terms["test"], own) | np.isin(terms["trial"], own))
                ]
            if (
                own
                and len(terms)
                and (not domain.on_sides or domain.region is not None or domain.once)
            ):
                integrals.append(integral.with_terms(terms))
        return integrals

    @cached_property
    def mass(self) -> list[Integral]:
        """The L2 product of a computed solution with the test functions, leaving out σ."""
        unknowns = self.system.unknowns
        sigma = unknowns.positions.get("sigma")
        triples = enumerate(zip(self.layout.fields, self.known, unknowns.tests, strict=True))
        terms = [ufl.inner(u, v) for k, (f, u, v) in triples if not f.on_trace and k != sigma]
        return compile_integral(self.dim, self.layout, terms, Domain(False), 1, "the solution")

    @cached_property
    def anisotropy(self) -> Kernel | None:
        """See `System`."""
        ratio = self.system.anisotropy
        return None if ratio is None else compile_values(self.dim, [ratio], "the coefficients")

    @cached_property
    def layer_error(self) -> Kernel | None:
        """The squared error of layers that the cells do not resolve, per unit of facet."""
        error = self.system.layer_error(self.value("u"), self.value("u_hat"))
        return None if error is None else compile_values(self.dim, [error], "the coefficients")

    @cached_property
    def layer_decay(self) -> Kernel | None:
        """See `System`."""
        decay = self.system.layer_decay
        if decay is None or isinstance(decay, ufl.classes.Zero):
            return None
        return compile_values(self.dim, [decay], "the coefficients")

    @cached_property
    def boundary_jumps(self) -> list[tuple[Domain, Kernel]]:
        """Where u has a boundary value, and the squared difference from it."""
        u, squares = self.value("u"), []
        trace = self.system.unknowns.field("u_hat")
        for c in self.prescribed:
            if u.ufl_shape == trace.components.shape and c.components[0] in trace.indices:
                own = [entries(u)[trace.components.ravel().tolist().index(k)] for k in c.components]
                difference = ufl.as_vector(own) - ufl.as_vector(c.values)
                squares.append((c.domain, ufl.inner(difference, difference)))
        if isinstance(self.system, OneFieldSystem):
            squares += [(Domain(True, r), self.system.inflow_jump(c, u)) for c, r in self.natural]
        return [(d, compile_values(self.dim, [e], "the boundary value")) for d, e in squares]


def _compile(
    system: System,
    regions: Regions,
    form: ufl.Form | None,
    arity: int,
    name: str,
    every_facet: int | None,
) -> list[Integral]:
    integrals, dim, layout = [], regions.start.cell.dim, system.unknowns.layout
    for measure, integrands in group_integrands(form, system.mesh) if form is not None else []:
        domain = _domain(regions, measure, every_facet)
        integrals += compile_integral(dim, layout, integrands, domain, arity, name, measure.order)
    return integrals


def _domain(regions: Regions, measure: Measure, every_facet: int | None) -> Domain:
    start, tag, on_sides = regions.start, measure.tag, measure.kind != "cell"
    tags = measure.data if isinstance(measure.data, MeshTags) else None
    if measure.kind == "mortar":
        if tag != "everywhere":
            raise ValueError("A facet mesh's dx cannot take a tag; use ds with facet tags.")
        return Domain(True, once=True)
    if tag == "everywhere":
        return Domain(True, start.boundary) if on_sides else Domain(False)
    is_tagged = tags is not None and anywhere(start.comm, tags.values == tag)
    if on_sides and tag == every_facet and not is_tagged:
        return Domain(True)
    if isinstance(measure.data, list):
        return Domain(on_sides, regions.listed(on_sides, tag, measure.data))
    if not on_sides:
        return Domain(False, regions.named(False, tag, tags))
    region = regions.named(True, tag, tags) & start.boundary
    if not anywhere(start.comm, region):
        raise ValueError(f"ds({tag}) is empty: that tag has only interior facets.")
    return Domain(True, region)
