"""A system and its conditions, checked and split into integrals for all degrees."""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx.mesh import MeshTags

from .._base.parallel import anywhere
from .._compiler.integrals import Domain, Integral, Measure, compile_integral, group_integrands
from .._compiler.kernel import Kernel, compile_values
from .._compiler.symbols import Expr, Known
from .._equations.assumptions import Assumption
from .._equations.conditions import Condition
from .._equations.data import entries
from .._equations.one_field import OneField
from .._equations.system import System
from .._mesh.regions import Regions
from .boundary import Prescribed, assign_facets


class Formulation:
    """Everything that is compiled for a problem.

    Attributes:
        bilinear, linear: The integrals of the two forms, with the conditions' terms.
        prescribed: The Dirichlet conditions.
        natural: Each other condition, with its facets.
        assumptions: What to check, with where and by which kernel.
        known: A symbol for each field of a computed solution.
    """

    def __init__(self, system: System, conditions: Sequence[Condition], regions: Regions) -> None:
        self.system, self.regions, self.layout = system, regions, system._layout
        self.dim = system.mesh.topology.dim
        self.known = [Known(system.mesh, field.components) for field in self.layout.fields]
        self.bilinear = self._compile(system._a, 2, "the coefficients", system._cell_boundaries)
        if not any(i.domain.on_sides and i.domain.part is None for i in self.bilinear):
            raise ValueError(
                f"The form a has no integral over ds({system._cell_boundaries}), so "
                "cell_boundaries is not the tag of the cells' boundaries."
            )
        self.linear = self._compile(system._L, 1, "the source", system._cell_boundaries)
        self.prescribed: list[Prescribed]
        self.prescribed, self.natural = assign_facets(system, conditions, regions)
        checks = [(Domain(False), assumption) for assumption in system._assumptions]
        checks += [(Domain(True), assumption) for assumption in system._side_assumptions]
        for condition, part in self.natural:
            a, L, assumptions = system._boundary_terms(condition)
            domain, name = Domain(True, part), f"the {type(condition).__name__} condition"
            self.bilinear += compile_integral(self.dim, self.layout, [a], domain, 2, name)
            self.linear += compile_integral(self.dim, self.layout, [L], domain, 1, name)
            checks += [(domain, assumption) for assumption in assumptions]
        self.assumptions: list[tuple[Domain, Assumption, Kernel]] = [
            (domain, a, compile_values(self.dim, a.operands, "the coefficients"))
            for domain, a in checks
        ]

    @property
    def varies(self) -> bool:
        """Whether any data can vary inside a cell."""
        kernels = [integral.kernel for integral in self.bilinear + self.linear]
        return any(kernel.varies for kernel in kernels + [c.kernel for c in self.prescribed])

    def value(self, name: str) -> Expr:
        """The symbol for the field "u", "sigma" or "u_hat" of a computed solution."""
        return self.known[self.system._names[name]]

    def compile_goal(self, goal: ufl.Form) -> list[Integral]:
        """The integrals of a form that is linear in the system's symbols."""
        own = [
            argument.ufl_function_space() for argument in (*self.system._trials, self.system.u_hat)
        ]
        for integral in goal.integrals():
            arguments = ufl.algorithms.extract_type(integral.integrand(), ufl.Argument)
            if any(not any(a.ufl_function_space() is space for space in own) for a in arguments):
                raise ValueError("The goal uses the symbols of another system.")
        is_users = self.system._default_condition is None
        return self._compile(
            goal, 1, "the goal", self.system._cell_boundaries if is_users else None
        )

    @cached_property
    def mass(self) -> list[Integral]:
        """The L2 product of a computed solution with the test functions, leaving out σ."""
        sigma = self.system._names.get("sigma")
        triples = enumerate(zip(self.layout.fields, self.known, self.system._tests, strict=True))
        terms = [
            ufl.inner(u, v) for k, (field, u, v) in triples if not field.on_trace and k != sigma
        ]
        return compile_integral(self.dim, self.layout, terms, Domain(False), 1, "the solution")

    @cached_property
    def anisotropy(self) -> Kernel | None:
        """See `System._anisotropy`."""
        ratio = self.system._anisotropy()
        return None if ratio is None else compile_values(self.dim, [ratio], "the coefficients")

    @cached_property
    def layer_error(self) -> Kernel | None:
        """The squared error of layers that the cells do not resolve, per unit of facet."""
        error = self.system._layer_error(self.value("u"), self.value("u_hat"))
        return None if error is None else compile_values(self.dim, [error], "the coefficients")

    @cached_property
    def boundary_jumps(self) -> list[tuple[Domain, Kernel]]:
        """Where u has a boundary value, and the squared difference from it."""
        u, squares = self.value("u"), []
        trace = self.system._field("u_hat")
        for c in self.prescribed:
            if u.ufl_shape == trace.components.shape and c.components[0] in trace.indices:
                own = [entries(u)[trace.components.ravel().tolist().index(k)] for k in c.components]
                difference = ufl.as_vector(own) - ufl.as_vector(c.values)
                squares.append((c.domain, ufl.inner(difference, difference)))
        if isinstance(self.system, OneField):
            squares += [(Domain(True, p), self.system._inflow_jump(c, u)) for c, p in self.natural]
        return [(d, compile_values(self.dim, [e], "the boundary value")) for d, e in squares]

    def _compile(
        self, form: ufl.Form | None, arity: int, name: str, every_facet: int | None
    ) -> list[Integral]:
        integrals = []
        for measure, integrands in (
            group_integrands(form, self.system.mesh) if form is not None else []
        ):
            domain = self._domain(measure, every_facet)
            integrals += compile_integral(
                self.dim, self.layout, integrands, domain, arity, name, measure.order
            )
        return integrals

    def _domain(self, measure: Measure, every_facet: int | None) -> Domain:
        regions, tag, on_sides = self.regions, measure.tag, measure.kind != "cell"
        tags = measure.data if isinstance(measure.data, MeshTags) else None
        if measure.kind == "mortar":
            if tag != "everywhere":
                raise ValueError("A facet mesh's dx cannot take a tag; use ds with facet tags.")
            return Domain(True, once=True)
        if tag == "everywhere":
            return Domain(True, regions.boundary) if on_sides else Domain(False)
        is_tagged = tags is not None and anywhere(regions.start._comm, tags.values == tag)
        if on_sides and tag == every_facet and not is_tagged:
            return Domain(True)
        if isinstance(measure.data, list):
            return Domain(on_sides, regions.listed(on_sides, tag, measure.data))
        if not on_sides:
            return Domain(False, regions.named(False, tag, tags))
        part = regions.named(True, tag, tags) & regions.boundary
        if not anywhere(regions.start._comm, part):
            raise ValueError(f"ds({tag}) is empty: that tag has only interior facets.")
        return Domain(True, part)
