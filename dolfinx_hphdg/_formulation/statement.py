"""Decides whether a problem is solved in real or in complex numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from .._base.errors import ComplexDataError
from .._base.parallel import anywhere
from .._equations.conditions import Condition, Interface, Periodic
from .._equations.system import System
from .._mesh.forest import Forest
from .._mesh.regions import Regions
from .formulation import Formulation
from .waves import phases

Result = TypeVar("Result")


@dataclass(eq=False)
class StatedProblem:
    """A system and its conditions, with their present `formulation`. All methods are collective.

    The formulation is real until some data turn out to be complex. Waves with real data are solved
    in complex numbers too, for their stabilisation, and users see the real part.
    """

    system: System
    conditions: Sequence[Condition]
    regions: Regions
    formulation: Formulation = field(init=False)

    def __post_init__(self) -> None:
        if _needs_cartesian_trace(self.conditions, self.regions):
            self.system = self.system.with_cartesian_trace()
        self._compile()

    def with_scalars(self, is_complex: bool, has_complex_data: bool) -> Formulation:
        """A formulation with real or complex unknowns and data: the present one if it fits."""
        layout = self.formulation.layout
        if (layout.is_complex, layout.has_complex_data) == (is_complex, has_complex_data):
            return self.formulation
        return self._of(self.system.with_scalars(is_complex, has_complex_data))

    def attempt(self, action: Callable[[Formulation], Result], forest: Forest) -> Result:
        """Run a steady solve, and once more if data that were real have become complex."""
        try:
            if self._has_real_waves(forest):
                self._compile()  # Data may have become complex since.
                if not self.formulation.layout.is_complex:
                    self.formulation = self.with_scalars(True, False)
            return action(self.formulation)
        except ComplexDataError:
            self.formulation = self._complex()
        return action(self.formulation)

    def attempt_in_time(self, action: Callable[[Formulation], Result]) -> Result:
        """Run a time integration, and again if its data are complex. `formulation` is kept."""
        try:
            is_complex = self.formulation.layout.has_complex_data
            return action(self.with_scalars(is_complex, is_complex))
        except ComplexDataError as error:
            if not error.may_repeat:
                raise
        return action(self._complex())

    def _complex(self) -> Formulation:
        """A new formulation for complex data, compiled from their present values."""
        return self._of(self.system.with_scalars(True, True))

    def _compile(self) -> None:
        try:
            self.formulation = self._of(self.system)
        except ComplexDataError:
            self.formulation = self._complex()

    def _of(self, system: System) -> Formulation:
        return Formulation.of(system, self.conditions, self.regions)

    def _has_real_waves(self, forest: Forest) -> bool:
        formulation, waves = self.formulation, self.system.waves
        expects_waves = waves is not None and waves.are_expected
        if formulation.layout.is_complex or not expects_waves or formulation.is_nonlinear:
            return False
        degrees = np.full(forest.num_cells, 2)
        return anywhere(forest.comm, phases(formulation, forest, degrees))


def _needs_cartesian_trace(conditions: Sequence[Condition], regions: Regions) -> bool:
    """Whether a condition acts on the trace by its components along the axes."""
    for condition in conditions:
        if isinstance(condition, Periodic):
            assert regions.start.seams is not None
            if not regions.start.seams.are_translations:
                return True
        elif isinstance(condition, Interface) or not isinstance(condition.component, str | None):
            return True
    return False
