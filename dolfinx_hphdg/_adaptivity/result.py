"""What `adapt` returns."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

from dolfinx import fem

from .._condensation.piecewise import Piecewise
from .._io import pictures
from .._problem.solution import Solution
from .estimate import Estimate


@dataclass(frozen=True)
class Cycle:
    """One entry of the history.

    Attributes:
        index: The number of the cycle, from 0.
        num_cells, num_dofs: The global numbers of cells and trace unknowns.
        estimate: The estimated error of u in the L2 norm, or of the goal.
        goal_value: The goal's value, if there is a goal.
        seconds: The time that the cycle took, with the refinement that led to it.
        solution: Its solution. The callback gets it; the history keeps only the last one.
    """

    index: int
    num_cells: int
    num_dofs: int
    estimate: float
    goal_value: float | None
    seconds: float
    solution: Solution | None


class Result:
    """The last finished cycle of `adapt`, and the way there.

    Attributes:
        solution: The last solution.
        converged: Whether the tolerance was met.
        reason: Why the loop ended.
        estimate: The estimated error of u in the L2 norm, or of the goal.
        history: A `Cycle` for each cycle.
        signed_estimate: With a goal, the adjoint estimate of J(exact) − J(solution).
        corrected_value: With a goal, its value plus that estimate.
    """

    def __init__(
        self,
        solution: Solution,
        estimate: Estimate,
        history: list[Cycle],
        adjoint: Piecewise | None,
    ) -> None:
        self.solution, self.history, self._adjoint = solution, history, adjoint
        self.converged, self.reason, self.estimate = False, "", estimate.value
        self.signed_estimate = estimate.signed
        self.corrected_value = None
        if estimate.goal_value is not None and estimate.signed is not None:
            self.corrected_value = estimate.goal_value + estimate.signed

    @cached_property
    def adjoint(self) -> fem.Function | None:
        """With a goal, the part of the adjoint solution that belongs to u. Collective."""
        return None if self._adjoint is None else self._adjoint.function("adjoint")

    @cached_property
    def indicators(self) -> fem.Function:
        """The last cycle's indicators, constant on each cell. Collective."""
        assert self.solution._indicators is not None
        piecewise = Piecewise.constant(self.solution.hp_mesh, self.solution._indicators)
        return piecewise.function("indicator")

    def plot(
        self,
        path: str | PathLike | None = None,
        exact: Any = None,
        plane: tuple[str, float] | None = None,
        component: int | None = None,
    ) -> Any:
        """As `Solution.plot`, with the convergence history."""
        sizes = [cycle.num_dofs for cycle in self.history]
        label = "estimate" if self.signed_estimate is None else "estimate for the goal"
        history = (label, sizes, [cycle.estimate for cycle in self.history])
        return pictures.draw(path, self.solution._picture("u", exact, plane, component), history)
