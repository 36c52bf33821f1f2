"""Quantities of interest, as loads."""

from dataclasses import dataclass, replace
from numbers import Integral as Integer
from typing import Any

import numpy as np
import ufl

from .._base.arrays import Array, ranges
from .._compiler.integrals import Integral
from .._condensation.assembler import Assembler
from .._mesh.forest import Forest
from .._mesh.locate import check_points, locate_all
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
        self._point = None
        self.integrals: list[Integral] = []
        if isinstance(goal, ufl.Form):
            self.integrals = formulation.compile_goal(goal)
        elif isinstance(goal, PointValue):
            components = formulation.system.unknowns.field("u").components.ravel()
            if not isinstance(goal.component, Integer) or not 0 <= goal.component < len(components):
                raise ValueError(
                    f"u has {len(components)} component(s), so there is no {goal.component!r}."
                )
            self._component = int(components[goal.component])
            self._point = check_points(forest, np.reshape(goal.x, (1, -1)))
            locate_all(forest, self._point)
        else:
            raise TypeError(
                "A goal is a form such as system.u * problem.dx, or a PointValue; not "
                f"{type(goal).__name__}."
            )

    def load(self, assembler: Assembler) -> Array:
        """The load whose product with a state is the goal's value."""
        space = assembler.space
        # A weight may pick out a region that is small beside the cells.
        dense = replace(assembler.quadrature, dense=True)
        load = Assembler(space, assembler.sampler, dense).load(self.integrals)
        if self._point is not None:
            _, cells, X, weights = locate_all(space.forest, self._point)
            starts, counts = space.extents(self._component, cells)
            modes = weights[:, None] * space.forest.cell.tabulate(space.top_degree, X)[0]
            load[ranges(starts, counts)] = modes[np.arange(modes.shape[1]) < counts[:, None]]
        return load
