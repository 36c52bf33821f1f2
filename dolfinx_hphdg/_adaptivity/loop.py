"""The adaptive loop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.parallel import anywhere, collective, largest, reduce
from .._condensation.space import Space
from .._mesh import validation
from .._mesh.hp_mesh import HpMesh
from .._problem.goals import Goal
from .._problem.problem import Problem
from .._problem.solution import Solution
from .estimate import Estimate, Estimator
from .indicators import AdjointIndicator, Indicator, error_shares, run_indicator
from .result import Cycle, Result
from .step import Step, discretize
from .strategies import Dolejsi, Smoothness, Strategy, run_strategy

_DEFAULT_MAX_DOFS = 1_000_000
_DEFAULT_MAX_CYCLES = 100
_DEFAULT_MAX_DEGREE = {"tetrahedron": 6, "hexahedron": 5}  # And 12 for the others


def adapt(
    problem: Problem,
    atol: float | None = None,
    rtol: float | None = None,
    goal: Any = None,
    degree: Any = None,
    hp_mesh: HpMesh | None = None,
    max_dofs: int | None = None,
    max_cycles: int | None = None,
    max_degree: int | None = None,
    refinement: str = "auto",
    indicator: Indicator | None = None,
    strategy: Strategy | None = None,
    callback: Callable[[Cycle], Any] | None = None,
    progress: bool = True,
) -> Result:
    """Refine the mesh and the degrees until the error is within a tolerance.

    Ctrl-C ends the loop like a limit, with the last finished cycle. A failed solve raises
    `SolverError`. Its `result`, like that of any other exception, has the finished cycles.

    Args:
        problem: What to solve.
        atol, rtol: Bounds on the L2 error of u, or on the error of the goal; `rtol` is relative
            to u's norm or the goal's value. Meeting either is enough.
        goal: A form that is linear in the system's symbols, or a `PointValue`.
        degree: The degree, or degrees, to start with. The default is that of `hp_mesh`, or else 2.
        hp_mesh: The mesh to start with.
        max_dofs: No mesh with more trace unknowns is solved. The default is a million.
        max_cycles: The most meshes to solve. The default is 100.
        max_degree: The highest degree to choose. The default is 12, but 6 on tetrahedra and 5 on
            hexahedra.
        refinement: As for `HpMesh.refine`.
        indicator: See `Indicator`. The default is the adjoint-weighted residual.
        strategy: See `Strategy`. The default chooses h or p by the decay of the modes.
        callback: Called on every rank with each finished `Cycle`.
        progress: Whether rank 0 prints a line for each cycle.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {type(problem).__name__}.")
    if all(given is None for given in (atol, rtol, max_dofs, max_cycles, strategy)):
        raise ValueError(
            "Name an accuracy with atol or rtol, or a limit with max_dofs or max_cycles."
        )
    for name, function in (
        ("indicator", indicator),
        ("strategy", strategy),
        ("callback", callback),
    ):
        if function is not None and (not callable(function) or isinstance(function, type)):
            raise TypeError(f"{name} must be a function or a callable instance, not {function!r}.")
    if degree is None and hp_mesh is None:
        degree = max(2, -int(problem.system._layout.offsets.min()))
    hp = problem._hp_mesh(degree, hp_mesh)
    hp._choose_refinement(refinement)
    limits = _Limits(
        atol,
        rtol,
        _DEFAULT_MAX_DOFS if max_dofs is None else max_dofs,
        _DEFAULT_MAX_CYCLES if max_cycles is None else max_cycles,
        _DEFAULT_MAX_DEGREE.get(hp._cell.name, 12) if max_degree is None else max_degree,
    )
    validation.check_degrees(hp._cell, limits.degree, 0)
    if indicator is None:
        indicator = AdjointIndicator() if isinstance(strategy, Dolejsi) else error_shares
    checked_goal = None if goal is None else Goal(problem._formulation, goal)
    loop = _Loop(problem, checked_goal, limits, refinement, indicator, strategy or Smoothness())

    def report(cycle: Cycle) -> None:
        if progress and hp._comm.rank == 0:
            print(_progress_line(cycle), flush=True)
        with collective(hp._comm):
            if callback is not None:
                callback(cycle)

    return loop.run(hp, report)


@dataclass(frozen=True)
class _Limits:
    atol: float | None
    rtol: float | None
    dofs: int
    cycles: int
    degree: int

    def __post_init__(self) -> None:
        for name, value in (("atol", self.atol), ("rtol", self.rtol)):
            if value is not None and not (isinstance(value, Real) and 0 <= value < math.inf):
                raise ValueError(
                    f"{name} must be a finite number that is not negative, not {value!r}."
                )
        for name, value in (("max_dofs", self.dofs), ("max_cycles", self.cycles)):
            if not (isinstance(value, Real) and value >= 1):
                raise ValueError(f"{name} must be at least 1, not {value!r}.")

    def are_met_by(self, estimate: Estimate) -> bool:
        if self.atol is None and self.rtol is None:
            return False
        return estimate.bound <= max(self.atol or 0, (self.rtol or 0) * estimate.size)


@dataclass
class _Loop:
    problem: Problem
    goal: Goal | None
    limits: _Limits
    refinement: str
    indicator: Indicator
    strategy: Strategy

    def run(self, hp: HpMesh, report: Callable[[Cycle], None]) -> Result:
        self._estimator, self._dense = Estimator(), False
        self._result: Result | None = None
        try:
            with _deferred_interrupt() as self._interrupted:
                reason = self._cycles(hp, report)
        except KeyboardInterrupt:
            if self._result is None:
                raise
            reason = "interrupted"
        except Exception as error:
            if self._result is not None:
                self._result.reason = f"{type(error).__name__}: {error}"
                error.result = self._result
                error.add_note("The finished cycles are in this exception's `result`.")
            raise
        assert self._result is not None
        self._result.reason = reason
        return self._result

    def _cycles(self, hp: HpMesh, report: Callable[[Cycle], None]) -> str:
        """Returns the reason for stopping."""
        history: list[Cycle] = []
        start = time.perf_counter()
        while True:
            step, estimate = self._solve(hp)
            solution = step.solution
            indicators = solution._indicators = run_indicator(self.indicator, step)
            seconds = largest(hp._comm, time.perf_counter() - start)
            cells = int(reduce(hp._comm, len(hp.degrees)))
            cycle = Cycle(
                len(history),
                cells,
                solution.num_dofs,
                estimate.value,
                estimate.goal_value,
                seconds,
                solution,
            )
            adjoint = None if self.goal is None else step._adjoint_u()
            self._result = Result(solution, estimate, [*history, cycle], adjoint)
            self._result.converged = self.limits.are_met_by(estimate)
            history.append(replace(cycle, solution=None))
            self._estimator.remember(step, estimate)
            report(cycle)
            start = time.perf_counter()
            if self._result.converged:
                return "the tolerance was met"
            if reason := _stalled(self._estimator.history):
                return reason
            if len(history) >= self.limits.cycles:
                return f"max_cycles = {self.limits.cycles} was reached"
            following = self._next_mesh(step, indicators)
            if isinstance(following, str):
                return following
            hp = following
            del step  # Its factors can go before the next ones are made.

    def _solve(self, hp: HpMesh) -> tuple[Step, Estimate]:
        discretization = discretize(self.problem, hp, self._dense)
        solution = Solution(discretization, discretization.solve())
        del discretization
        step, estimate = self._enrich(solution, self._dense)
        is_done = self.limits.are_met_by(estimate) or estimate.difference <= estimate.round_off
        if is_done and not self._dense and self.problem._formulation.varies:
            # Before believing it, look for features that fell between the quadrature points.
            difference = estimate.difference
            del step
            step, estimate = self._enrich(solution, True)
            self._dense = estimate.difference > 1.5 * difference
        return step, estimate

    def _enrich(self, solution: Solution, dense: bool) -> tuple[Step, Estimate]:
        if self._result is not None and anywhere(solution._space.comm, self._interrupted.is_set()):
            raise KeyboardInterrupt
        step = Step(self.problem, solution, self.goal, dense, self.limits.degree)
        return step, self._estimator.estimate(step)

    def _next_mesh(self, step: Step, indicators: Array) -> HpMesh | str:
        """The next mesh, or the reason why there is none."""
        hp = step.solution.hp_mesh
        if anywhere(hp._comm, self._interrupted.is_set()):
            raise KeyboardInterrupt
        decision = run_strategy(self.strategy, step, indicators)
        if decision is None:
            return "the strategy's own stopping rule was met"
        split, degrees = decision
        stuck = split & ~hp._splittable()
        blocked, total = reduce(hp._comm, [indicators[stuck].sum(), indicators.sum()])
        too_small = "the cells that hold the error are too small to split in floating point"
        if blocked > total / 2:
            return too_small
        degrees = np.where(stuck, hp.degrees, degrees)
        following, link = hp.with_degrees(degrees)._adapted(split, self.refinement)
        same_cells = reduce(hp._comm, len(following.degrees) - len(degrees)) == 0
        if same_cells and not anywhere(hp._comm, degrees != hp.degrees):
            if anywhere(hp._comm, split):
                return too_small
            return f"stalled: the strategy changes nothing within max_degree = {self.limits.degree}"
        if Space(following, self.problem.system._layout).num_dofs > self.limits.dofs:
            return f"the next mesh would pass max_dofs = {self.limits.dofs}"
        self._estimator.follow(hp._cell, link)
        return following


def _stalled(estimates: list[Estimate]) -> str | None:
    last, values = estimates[-1], [estimate.value for estimate in estimates]

    def gained(cycles: int, factor: float) -> bool:
        return len(values) <= cycles or min(values[-cycles:]) < factor * values[-cycles - 1]

    if last.difference <= last.round_off or (
        last.value < 1e4 * last.round_off and not gained(3, 0.7)
    ):
        return f"round-off limits the error to about {last.value:.0e}"
    if not gained(30, 0.9):
        return "stalled: the estimate has not fallen in 30 cycles"
    return None


def _progress_line(cycle: Cycle) -> str:
    goal = "" if cycle.goal_value is None else f"  goal {cycle.goal_value:.10g}"
    return (
        f"cycle {cycle.index:2d}  cells {cycle.num_cells:7d}  unknowns {cycle.num_dofs:8d}  "
        f"estimate {cycle.estimate:.2e}{goal}  {cycle.seconds:6.2f} s"
    )


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that all ranks can stop at the same place."""
    flag = threading.Event()
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield flag
        return

    def defer(*_: Any) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
