"""A system and its conditions, checked and split into integrals for all degrees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ufl

from .._compiler.expansion import Expansion
from .._compiler.integrals import Domain, Integral, compile_integral
from .._compiler.kernel import Kernel, compile_values
from .._compiler.layout import Layout
from .._compiler.linearization import jacobian_of, mass_of, residual_of
from .._compiler.symbols import Expr, SolutionField
from .._condensation.structure import Structure
from .._equations.assumptions import Assumption
from .._equations.conditions import Condition, PointSource
from .._equations.nonlinear import unknowns_in
from .._equations.system import System
from .._mesh.regions import Regions
from .at_point import AtPoint
from .boundary import Prescribed, assign_facets
from .summands import SideTraceTerms, Summand, summands_of

Compiled = TypeVar("Compiled")


class Check(NamedTuple):
    """An assumption, where it must hold, and the kernel for its operands."""

    domain: Domain
    assumption: Assumption
    kernel: Kernel


@dataclass(frozen=True, eq=False)
class Formulation:
    """Everything that is compiled for a problem.

    Attributes:
        a, L: The integrals of the two forms, with the conditions' terms.
        prescribed: The Dirichlet conditions.
        natural: The conditions that add terms, each with its domain.
        changes: The conditions that change the trace which a cell sees.
        computed: The symbol for each field of a computed solution, by name.
        warned: The checks that have failed with a warning, so that each warns once.
        cache: The results of the functions that are `compiled_once`.
    """

    system: System
    conditions: Sequence[Condition]
    regions: Regions
    a: list[Integral]
    L: list[Integral]
    prescribed: list[Prescribed]
    natural: list[tuple[Condition, Domain]]
    changes: SideTraceTerms
    sources: list[AtPoint]
    checks: list[Check]
    computed: dict[Any, SolutionField]
    warned: set[Check] = field(default_factory=set)
    cache: dict[Callable, Any] = field(default_factory=dict, init=False)

    @staticmethod
    def of(system: System, conditions: Sequence[Condition], regions: Regions) -> "Formulation":
        """Check a system with its conditions, and compile it."""
        dim, tag, layout = system.mesh.topology.dim, system.cell_boundaries, system.layout
        summands = summands_of(system, regions, system.a, 2, "the coefficients", tag)
        rhs = summands_of(system, regions, system.L, 1, "the source" if summands else "F", tag)
        if not any(s.domain.on_sides and s.domain.region is None for s in summands or rhs):
            raise ValueError(
                f"The form {'a' if summands else 'F'} has no integral over ds({tag}), so "
                "cell_boundaries is not the tag of the cells' boundaries."
            )
        summands += rhs
        assigned = assign_facets(system, conditions, regions)
        to_check = [(Domain(on_sides=False), assumption) for assumption in system.assumptions]
        to_check += [(Domain(on_sides=True), assumption) for assumption in system.side_assumptions]
        for condition, domain in assigned.natural:
            terms_of = system.interior_terms if domain.once else system.boundary_terms
            a, L, assumptions = terms_of(condition)
            name = f"the {type(condition).__name__} condition"
            a, L = system.in_condition(a), system.in_condition(L)
            summands += [Summand(domain, [a], 2, name), Summand(domain, [L], 1, name)]
            to_check += [(domain, assumption) for assumption in assumptions]
        changes = SideTraceTerms(system, regions, summands, assigned.side_traces)
        bilinear, linear = (
            [i for s in summands if s.arity == arity for i in s.compile(system)]
            + list(changes.of_forms(arity))
            for arity in (2, 1)
        )
        checks = [
            Check(domain, a, compile_values(dim, a.operands, "the coefficients", layout))
            for domain, a in to_check + assigned.assumptions
            if a.fatal or _theory_applies(system, a)
        ]
        point_sources = [c for c in conditions if isinstance(c, PointSource)]
        sources = [AtPoint.of_source(system, regions, source) for source in point_sources]
        computed = {f.name: SolutionField.of(system.mesh, f) for f in layout.fields}
        prescribed, natural = assigned.prescribed, assigned.natural
        return Formulation(
            system,
            conditions,
            regions,
            bilinear,
            linear,
            prescribed,
            natural,
            changes,
            sources,
            checks,
            computed,
        )

    @property
    def dim(self) -> int:
        """The topological dimension of the mesh."""
        return self.regions.start.cell.dim

    @property
    def layout(self) -> Layout:
        """The system's fields."""
        return self.system.layout

    @cached_property
    def solution(self) -> SolutionField:
        """The symbol for all components of the current solution."""
        return SolutionField(self.system.mesh, np.arange(self.layout.num_components))

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether any coefficient or source depends on the solution."""
        return any(integral.kernel.reads_solution for integral in self.a + self.L)

    @cached_property
    def linear(self) -> list[Integral]:
        """The integrals of L that do not depend on the solution."""
        return [integral for integral in self.L if not integral.kernel.reads_solution]

    @cached_property
    def constant(self) -> list[Integral]:
        """The integrals of `a` whose coefficients are constant in each affine cell."""
        return [i for i in self.a if not (i.kernel.reads_solution or i.kernel.varies)]

    @cached_property
    def residual(self) -> list[Integral]:
        """The integrals of L(u) − a(u) that `linear` and `constant` lack; none if it is linear."""
        if not self.is_nonlinear:
            return []
        parts = [(i, 2) for i in self.a + self.deferred if i not in self.constant]
        parts += [(i, 1) for i in self.L if i.kernel.reads_solution]
        return [i for part in parts for i in residual_of(*part, self.solution, self._expansion())]

    @cached_property
    def constant_structure(self) -> Structure:
        """How the `constant` integrals couple the components."""
        return Structure.of(self.layout, self.constant)

    @cached_property
    def bilinear(self) -> list[Integral]:
        """The integrals of the operator, or the Jacobian if nonlinear. Those of `a` come last."""
        return self._slopes(self.a, 2) + self.with_frozen_coefficients

    @cached_property
    def with_frozen_coefficients(self) -> list[Integral]:
        """The Jacobian less the derivatives of the coefficients in `a`, as for Picard's method."""
        return self._slopes(self.L, 1) + self.a

    def _slopes(self, form: list[Integral], arity: int) -> list[Integral]:
        varying = (integral for integral in form if integral.kernel.reads_solution)
        return [j for i in varying for j in jacobian_of(i, arity, self.solution, self._expansion())]

    @cached_property
    def rate_mass(self) -> list[Integral]:
        """In a stage of a time step, the part of the Jacobian that the `Dt` give."""
        return [mass for i in self.residual for mass in mass_of(i, self._expansion())]

    def _expansion(self) -> Expansion:
        return Expansion(self.dim, self.layout)

    @cached_property
    def deferred(self) -> list[Integral]:
        """The terms that the cell matrices lack, and that defect correction brings in."""
        return self.compile_form(self.system.deferred)

    @cached_property
    def kernels(self) -> list[Kernel]:
        """Every kernel that a solve evaluates."""
        integrals = self.bilinear + self.deferred + self.linear + self.residual
        parts: list[Any] = [*integrals, *self.prescribed, *self.checks]
        return [part.kernel for part in parts] + [source.weights for source in self.sources]

    @cached_property
    def structure(self) -> Structure:
        """How the bilinear form couples the components, for static condensation."""
        return Structure.of(self.layout, self.bilinear)

    def kernel(self, value: Expr, name: str = "the coefficients") -> Kernel:
        """Compile an expression of the data, or of a computed solution."""
        return compile_values(self.dim, [value], name, self.layout)

    def compile_form(self, form: ufl.Form | None) -> list[Integral]:
        """Compile another bilinear form in the system's arguments."""
        system, name = self.system, "the coefficients"
        summands = summands_of(system, self.regions, form, 2, name, system.cell_boundaries)
        return [integral for summand in summands for integral in summand.compile(system)]

    def compile_in_cells(self, integrands: list[Expr], arity: int, name: str) -> list[Integral]:
        """Compile the sum of some integrands with so many arguments, over all cells."""
        return compile_integral(self.dim, self.layout, integrands, Domain(False), arity, name)


def _theory_applies(system: System, assumption: Assumption) -> bool:
    """Whether a guarantee rests on an assumption. There is none for complex or nonlinear data."""
    if system.layout.is_complex:
        return False
    return not any(unknowns_in(system.read(operand)) for operand in assumption.operands)


def compiled_once(function: Callable[[Formulation], Compiled]) -> Callable[[Formulation], Compiled]:
    """A decorator: keep what a function makes of a formulation, for as long as that lives."""

    @wraps(function)
    def cached(formulation: Formulation) -> Compiled:
        if function not in formulation.cache:
            formulation.cache[function] = function(formulation)
        return formulation.cache[function]

    return cached
