"""A steady problem with capacity · ∂u/∂t added."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from .._compiler.integrals import Domain, Integral
from .._compiler.kernel import compile_values
from .._compiler.layout import Field, Layout
from .._compiler.symbols import Expr, PythonFunction, SolutionField
from .._discretization.model import Model
from .._equations.assumptions import Assumption, negative, not_symmetric
from .._equations.data import as_coefficient
from .._equations.nonlinear import unknowns_in
from .._formulation.formulation import Check, Formulation
from .._solution.approximation import Approximation

_SOLVES = 100  # About how many stages share an operator


@dataclass(frozen=True, eq=False)
class Transient:
    """What is compiled for all stages. A stage is the problem with shift · capacity · u added.

    Attributes:
        steady: The formulation of the steady problem.
        model: The model of a stage. The last integral of its bilinear form is the added one.
        capacity: A scalar, or a matrix over u's components.
        layout: The layout of u alone, as a real vector.
        shift: 1 / (dt · the scheme's diagonal), which each stepper sets.
        time_dependent: The sources of data that may change with the time: t itself and callables.
    """

    steady: Formulation
    model: Model
    capacity: Expr
    layout: Layout
    time: fem.Constant | None
    shift: fem.Constant
    time_dependent: set[Any]

    @staticmethod
    def of(model: Model, capacity: Any, time: fem.Constant | None) -> "Transient":
        """Compile the stages of a steady model. A capacity of None stands for the system's."""
        steady, name = model.formulation, "the capacity"
        system, field = steady.system, steady.system.field
        u, v = system.arguments.trials[field.name], system.arguments.tests[field.name]
        if field.trace is None and any(other.trace for other in steady.layout.fields):
            raise ValueError(
                "evolve adds ∂u/∂t for the first cell space of the forms, but the trace belongs to "
                "another. Put that one first in the mixed space."
            )
        shapes = [(), u.ufl_shape * 2] if len(u.ufl_shape) == 1 else [()]
        given = field.mass if capacity is None else capacity
        capacity = system.read(as_coefficient(system.mesh, given, name, *shapes))
        if isinstance(capacity, ufl.classes.Zero):
            raise ValueError(
                "The capacity is zero, so nothing evolves. Use Problem.solve or adapt."
            )
        shift = fem.Constant(system.mesh, default_scalar_type(1))
        added = [ufl.inner(shift * capacity * u, v)]
        assumptions = [Assumption("The capacity must not be negative", negative, [capacity])]
        if capacity.ufl_shape:
            assumptions += [Assumption("The capacity must be symmetric", not_symmetric, [capacity])]
        a, L = steady.compile_in_cells(added, 2, name), []
        if steady.is_nonlinear or unknowns_in(capacity):
            past = SolutionField.of(system.mesh, field, is_past=True)
            L = steady.compile_in_cells([ufl.inner(shift * capacity * past, v)], 1, name)
        checks = [check for check in steady.checks if not check.assumption.is_steady]
        for assumption in assumptions:
            kernel = compile_values(steady.dim, assumption.operands, name, steady.layout)
            checks.append(Check(Domain(on_sides=False), assumption, kernel))
        system = replace(system, waves=None)  # A stage is no steady problem, and cannot resonate.
        if system.insulators is not None:
            system = replace(system, insulators=system.insulators.with_added(shift * capacity))
        staged = replace(steady, system=system, a=steady.a + a, L=steady.L + L, checks=checks)
        sources = set().union(*(kernel.sources for kernel in staged.kernels))
        time_dependent = {s for s in sources if s is time or isinstance(s, PythonFunction)}
        real_u = replace(field, components=np.arange(len(field.indices)), is_complex=False)
        layout = steady.layout.with_fields([real_u])
        stages = replace(model, formulation=staged, solves=_SOLVES)
        return Transient(steady, stages, capacity, layout, time, shift, time_dependent)

    @property
    def field(self) -> Field:
        """u in the problem's layout."""
        return self.steady.system.field

    @cached_property
    def mass(self) -> Integral:
        """The added integral, in the layout of u alone."""
        added = self.model.formulation.bilinear[-1]
        terms = added.terms.copy()
        for name in ("test", "trial"):
            terms[name] -= self.field.indices[0]
        return added.with_terms(terms)

    def set_time(self, time: float) -> None:
        """Set the `Constant` that the user's data take the time from."""
        if self.time is not None:
            self.time.value = time

    def solution(self, stage: Approximation, time: float) -> Approximation:
        """A stage's result as users get it."""
        return replace(stage, formulation=self.steady, time=time)
