"""A steady problem with its time derivatives: `Dt`, capacity · ∂u/∂t and inertia · ∂²u/∂t²."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from .._compiler.integrals import Domain, Integral
from .._compiler.kernel import Kernel, compile_values
from .._compiler.layout import Field, Kind, Layout
from .._compiler.rates import Known
from .._compiler.symbols import SOLUTION_SYMBOLS, Expr, PythonFunction, jet_of
from .._discretization.model import Model
from .._equations.assumptions import Assumption, negative, not_symmetric
from .._equations.data import as_coefficient
from .._equations.nonlinear import unknowns_in
from .._equations.system import System
from .._formulation.formulation import Check, Formulation
from .._formulation.time_terms import capacity_terms, states_a_rate, with_shift
from .._solution.approximation import Approximation
from .._spaces.space import Space

_HOLDS_CHARGE = 1e60  # A permittivity is never negligible in time, since it holds the charges.
_SOLVES = 100  # About how many stages share an operator


@dataclass(frozen=True, eq=False)
class Transient:
    """What is compiled for all stages. In a stage, ∂u/∂t is shift · (u − a known u).

    Attributes:
        steady: The formulation of the steady problem.
        model: The model of a stage.
        weight: The inertia if there is one, or else the capacity: a scalar or a matrix.
        by_capacity, by_inertia: The integrals of shift · capacity · u and shift² · inertia · u, or
            None. A capacity that depends on u has none, and is stepped like a `Dt`.
        shift: 1 / (dt · the scheme's diagonal), which each stepper sets.
        time_dependent: The sources of data that may change with the time: t itself and callables.
    """

    steady: Formulation
    model: Model
    weight: Expr
    by_capacity: Integral | None
    by_inertia: Integral | None
    time: fem.Constant | None
    shift: fem.Constant
    time_dependent: set[Any]

    @staticmethod
    def of(model: Model, capacity: Any, inertia: Any, time: fem.Constant | None) -> "Transient":
        """Compile the stages of a steady model. A capacity of None stands for the default."""
        steady, system = model.formulation, model.formulation.system
        has_rate, shift = states_a_rate(steady), fem.Constant(system.mesh, default_scalar_type(1))
        if capacity is None:
            is_stated = inertia is not None or (has_rate and system.aliases)
            capacity = 0 if is_stated else system.field.mass
        capacity = _coefficient(system, capacity, "the capacity")
        inertia = _coefficient(system, 0 if inertia is None else inertia, "the inertia")
        _check(steady, capacity, inertia, has_rate)

        is_nonlinear = bool(unknowns_in(capacity))
        staged = with_shift(steady, shift) if has_rate or is_nonlinear else steady
        u, v = system.arguments.trials[system.name], system.arguments.tests[system.name]
        by_capacity, by_inertia, L = [], [], []
        checks = [check for check in staged.checks if not check.assumption.is_steady]
        if is_nonlinear:
            L = capacity_terms(staged, capacity, time)
        elif not _is_zero(capacity):
            added = [ufl.inner(shift * capacity * u, v)]
            by_capacity = staged.compile_in_cells(added, 2, "the capacity")
        if not _is_zero(inertia):
            added = [ufl.inner(shift**2 * inertia * u, v)]
            by_inertia = staged.compile_in_cells(added, 2, "the inertia")
        checks += _checks(steady, capacity, "capacity") + _checks(steady, inertia, "inertia")

        system = replace(staged.system, waves=None)  # A stage is not steady, and cannot resonate.
        if system.insulators is not None:
            insulators = system.insulators.with_added(shift * capacity)
            system = replace(system, insulators=insulators.with_added(_HOLDS_CHARGE * inertia))
        a = staged.a + by_capacity + by_inertia
        staged = replace(staged, system=system, a=a, L=staged.L + L, checks=checks)
        sources = set().union(*(kernel.sources for kernel in staged.kernels))
        return Transient(
            steady,
            replace(model, formulation=staged, solves=_SOLVES),
            inertia if by_inertia else capacity,
            next(iter(by_capacity), None),
            next(iter(by_inertia), None),
            time,
            shift,
            {s for s in sources if s is time or isinstance(s, PythonFunction)},
        )

    @property
    def field(self) -> Field:
        """u in the problem's layout."""
        return self.steady.system.field

    @cached_property
    def rates(self) -> list[Kernel]:
        """The kernels of the expressions under `Dt`."""
        kernels = [integral.kernel for integral in self.model.formulation.residual]
        return [k.operands[s] for k in kernels for s in k.operands if isinstance(s, Known)]

    @cached_property
    def has_steep_rate(self) -> bool:
        """Whether the capacity, or an expression under `Dt`, can be narrow in u."""
        return any(integral.kernel.has_steep_rate for integral in self.model.formulation.residual)

    @cached_property
    def fields(self) -> list[Field]:
        """The cell fields that a step starts from: u, and those whose rate is in the equations."""
        layout = self.steady.layout
        inputs = (wanted for kernel in self.rates for wanted in kernel.all_inputs)
        read = {
            jet_of(source, layout, entry, directions)[0]
            for source, entry, directions in inputs
            if isinstance(source, SOLUTION_SYMBOLS)
        }
        names = {field.name for field in layout.fields if read & set(field.indices)}
        if names - {name for field in layout.cell_fields for name in (field.name, field.trace)}:
            raise ValueError("Dt holds a trace field that belongs to no cell field.")
        others = [field for field in layout.cell_fields if names & {field.name, field.trace}]
        return list(dict.fromkeys([self.field, *others]))

    @cached_property
    def parts(self) -> list[range]:
        """The components in `layout` of each of `fields`, and last of ∂u/∂t if there is inertia."""
        fields = self.fields + ([self.field] if self.by_inertia else [])
        ends = np.cumsum([len(field.indices) for field in fields]).tolist()
        return [
            range(end - len(field.indices), end) for field, end in zip(fields, ends, strict=True)
        ]

    @cached_property
    def layout(self) -> Layout:
        """The layout of a *state*: one real vector field that holds all `parts`."""
        components, offset = np.arange(self.parts[-1].stop), max(f.offset for f in self.fields)
        state = replace(self.field, components=components, offset=offset, is_complex=False)
        return self.steady.layout.with_fields([state])

    @property
    def may_oscillate(self) -> bool:
        """False for one real field that only diffuses, and for waves that can steepen to shocks."""
        if self.field.kind is Kind.TRANSPORTED and self.steady.is_nonlinear and not self.by_inertia:
            return False
        system, kinds = self.steady.system, (Kind.POTENTIAL, Kind.DISPLACEMENT, Kind.TANGENTIAL)
        is_plain = (
            self.field.kind in kinds and system.convection is None and not self.field.is_complex
        )
        return len(self.parts) > 1 or not is_plain

    @property
    def has_steady_operator(self) -> bool:
        """Whether the linearised equations are the same at all times."""
        kernels = [integral.kernel for integral in self.model.formulation.bilinear]
        return not any(k.reads_solution or k.sources & self.time_dependent for k in kernels)

    def set_time(self, time: float) -> None:
        """Set the `Constant` that the user's data take the time from."""
        if self.time is not None:
            self.time.value = time

    def solution(self, stage: Approximation, time: float) -> Approximation:
        """A stage's result as users get it."""
        space, layout = stage.space, self.steady.layout
        if space.layout is not layout:
            space = Space.of(space.forest, space.degrees, layout)
        return replace(stage, formulation=self.steady, space=space, time=time)


def _coefficient(system: System, given: Any, name: str) -> Expr:
    shape = system.field.shape
    shapes = [(), shape * 2] if len(shape) == 1 else [()]
    return system.read(as_coefficient(system.mesh, given, name, *shapes))


def _is_zero(coefficient: Expr) -> bool:
    return isinstance(coefficient, ufl.classes.Zero)


def _check(steady: Formulation, capacity: Expr, inertia: Expr, has_rate: bool) -> None:
    if _is_zero(capacity) and _is_zero(inertia):
        if not has_rate:
            raise ValueError(
                "The capacity is zero, so nothing evolves. Use Problem.solve or adapt."
            )
    elif steady.system.field.trace is None and any(other.trace for other in steady.layout.fields):
        raise ValueError(
            "evolve adds ∂u/∂t for the first cell space of the forms, but the trace belongs to "
            "another. Put that one first in the mixed space."
        )
    if unknowns_in(inertia):
        raise ValueError("The inertia must not depend on the Unknown.")


def _checks(steady: Formulation, coefficient: Expr, what: str) -> list[Check]:
    if _is_zero(coefficient):
        return []
    assumptions = [Assumption(f"The {what} must not be negative", negative, [coefficient])]
    if coefficient.ufl_shape:
        assumptions += [Assumption(f"The {what} must be symmetric", not_symmetric, [coefficient])]
    kernel = compile_values(steady.dim, [coefficient], f"the {what}", steady.layout)
    return [Check(Domain(on_sides=False), assumption, kernel) for assumption in assumptions]
