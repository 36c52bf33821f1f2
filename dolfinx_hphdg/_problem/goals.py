"""Quantities of interest, as loads."""

from dataclasses import dataclass, replace
from numbers import Integral as Integer
from typing import Any

import numpy as np
import ufl

from .._base.arrays import Array
from .._compiler.integrals import Domain, Integral
from .._compiler.kernel import Kernel
from .._condensation.assembler import Assembler
from .._mesh.forest import Forest
from .at_point import AtPoint
from .formulation import Formulation


@dataclass(frozen=True, eq=False)
class PointValue:
    """The goal u(x). On the border between cells it is the mean of their values.

    Attributes:
        x: The point.
        component: Which entry of u, if u is not a scalar.
    """

    x: Any
    component: int = 0


class Goal:
    """A checked goal that can be assembled on any space of its problem."""

    def __init__(self, formulation: Formulation, forest: Forest, goal: Any) -> None:
        self._point: AtPoint | None = None
        self._constants: list[tuple[Domain, Kernel]] = []
        self.integrals: list[Integral] = []
        if isinstance(goal, ufl.Form):
            self.integrals, self._constants = formulation.compile_goal(goal)
        elif isinstance(goal, PointValue):
            components = formulation.system.unknowns.field("u").components.ravel()
            if not isinstance(goal.component, Integer) or not 0 <= goal.component < len(components):
                raise ValueError(
                    f"u has {len(components)} component(s), so there is no {goal.component!r}."
                )
            self._point = AtPoint.of(forest, goal.x, [int(components[goal.component])], 1)
        else:
            raise TypeError(
                "A goal is a form such as system.u * problem.dx, or a PointValue; not "
                f"{type(goal).__name__}."
            )

    def load(self, assembler: Assembler) -> Array:
        """The load whose product with a state, with the sum of `constants`, is the goal's value."""
        space = assembler.space
        # A weight may pick out a region that is small beside the cells.
        dense = replace(assembler.quadrature, dense=True)
        load = Assembler(space, assembler.sampler, dense).load(self.integrals)
        if self._point is not None:
            self._point.add_to(load, assembler)
        return load

    def constants(self, assembler: Assembler) -> Array:
        """By cell, what does not depend on the state, as where the trace has a periodic jump."""
        sides = np.zeros(assembler.space.skeleton.num_sides)
        for domain, kernel in self._constants:
            sides += assembler.integrals(domain, kernel)
        return assembler.space.skeleton.sum_by_cell(sides)
