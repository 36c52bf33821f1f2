"""The adaptive loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._base.parallel import all_reduce, anywhere, largest
from .._condensation.piecewise import Piecewise
from .._condensation.space import Space
from .._mesh.closure import possible_cuts
from .._mesh.forest import Forest
from .._mesh.refinement import is_conforming, refine, regular_cuts
from .._problem.approximation import Approximation
from .._problem.discretization import Discretization
from .._problem.goals import Goal
from .._problem.model import Model
from .enrichment import Enrichment
from .estimate import Estimate, Estimator
from .limits import Limits, deferred_interrupt, stalled
from .strategies import Decision

_UNSEEN = 1.5  # The growth of the estimate under dense quadrature that shows overlooked data


@dataclass(frozen=True, eq=False)
class Finished:
    """A finished cycle.

    Attributes:
        adjoint: With a goal, the adjoint solution's u.
    """

    approximation: Approximation
    estimate: Estimate
    converged: bool
    seconds: float
    adjoint: Piecewise | None


@dataclass
class Loop:
    """One run. It calls `report` with each finished cycle.

    Attributes:
        indicator: Gives a number for each cell.
        strategy: Gives the decision from those, or None to stop.
    """

    model: Model
    goal: Goal | None
    limits: Limits
    refinement: str
    indicator: Callable[[Enrichment], Array]
    strategy: Callable[[Enrichment, Array], Decision | None]
    report: Callable[[Finished], None]

    def run(self, forest: Forest, degrees: Array) -> str:
        """Returns the reason for stopping."""
        self._estimator, self._dense = Estimator(), False
        try:
            with deferred_interrupt() as self._interrupted:
                return self._cycles(forest, degrees)
        except KeyboardInterrupt:
            if not self._estimator.history:
                raise
            return "interrupted"

    def _cycles(self, forest: Forest, degrees: Array) -> str:
        start = time.perf_counter()
        while True:
            enrichment, estimate = self._solve(forest, degrees)
            indicators = self.indicator(enrichment)
            finished = Finished(
                replace(enrichment.current, indicators=indicators),
                estimate,
                self.limits.are_met_by(estimate),
                largest(forest.comm, time.perf_counter() - start),
                None if self.goal is None else enrichment.adjoint_u(),
            )
            self._estimator.remember(enrichment, estimate)
            self.report(finished)
            start = time.perf_counter()
            if finished.converged:
                return "the tolerance was met"
            if reason := stalled(self._estimator.history):
                return reason
            if len(self._estimator.history) >= self.limits.cycles:
                return f"max_cycles = {self.limits.cycles} was reached"
            following = self._next_mesh(enrichment, indicators)
            if isinstance(following, str):
                return following
            forest, degrees = following
            del enrichment  # Its factors can go before the next ones are made.

    def _solve(self, forest: Forest, degrees: Array) -> tuple[Enrichment, Estimate]:
        model = self.model.with_dense_quadrature(self._dense)
        current = Discretization(model, forest, degrees).solve()
        enrichment, estimate = self._enrich(current, self._dense)
        is_done = self.limits.are_met_by(estimate) or estimate.difference <= estimate.round_off
        if is_done and not self._dense and model.formulation.varies:
            # Before believing it, look for features that fell between the quadrature points.
            difference = estimate.difference
            del enrichment
            enrichment, estimate = self._enrich(current, True)
            self._dense = estimate.difference > _UNSEEN * difference
        return enrichment, estimate

    def _enrich(self, current: Approximation, dense: bool) -> tuple[Enrichment, Estimate]:
        if self._estimator.history and anywhere(current.space.comm, self._interrupted.is_set()):
            raise KeyboardInterrupt
        enrichment = Enrichment.of(self.model.with_dense_quadrature(dense), current, self.goal)
        return enrichment, self._estimator.estimate(enrichment)

    def _next_mesh(self, enrichment: Enrichment, indicators: Array) -> tuple[Forest, Array] | str:
        """The next mesh, or the reason why there is none."""
        forest, before = enrichment.forest, enrichment.current.space.degrees
        if anywhere(forest.comm, self._interrupted.is_set()):
            raise KeyboardInterrupt
        decision = self.strategy(enrichment, indicators)
        if decision is None:
            return "the strategy's own stopping rule was met"
        highest = np.maximum(before, self.limits.degree)
        split = decision.split | (decision.degrees > highest)
        stuck = split & ~possible_cuts(forest).all(axis=1)
        blocked, total = all_reduce(forest.comm, [indicators[stuck].sum(), indicators.sum()])
        too_small = "the cells that hold the error are too small to split in floating point"
        if blocked > total / 2:
            return too_small
        degrees = np.where(stuck, before, np.minimum(decision.degrees, highest))
        conforming = is_conforming(forest, self.refinement)
        following, link = refine(forest, regular_cuts(forest, split), conforming, degrees)
        same_cells = all_reduce(forest.comm, following.num_cells - forest.num_cells) == 0
        if same_cells and not anywhere(forest.comm, degrees != before):
            if anywhere(forest.comm, split):
                return too_small
            return f"stalled: the strategy changes nothing within max_degree = {self.limits.degree}"
        degrees = link.fetch(degrees)
        if Space.of(following, degrees, self.model.formulation.layout).num_dofs > self.limits.dofs:
            return f"the next mesh would pass max_dofs = {self.limits.dofs}"
        self._estimator.follow(forest.cell, link)
        return following, degrees
