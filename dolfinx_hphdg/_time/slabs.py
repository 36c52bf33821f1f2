"""Chooses the steps and the mesh, one *slab* of equal steps on one mesh at a time.

The three runs of a `TimeLevel` are never reset to agree, so their differences are the errors since
the initial time: what the equation has damped is gone, and what it has amplified shows. A slab
whose errors exceed their budgets is tried again. *Fresh* slabs follow the start or a breakpoint.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._adaptivity.error_indicators import ErrorIndicators
from .._adaptivity.error_norm import ErrorNorm
from .._base.arrays import EPSILON, TINY, Array
from .._base.clock import EVENTS
from .._base.errors import InvalidValueError, NoSolutionError
from .._base.parallel import all_reduce
from .._solvers.checked_ksp import SingularError
from . import budget
from .breakpoints import Breakpoints
from .budget import Budget
from .estimates import Trial, space_error
from .growth import Growth
from .pace import Pace
from .remeshing import Remeshing
from .request import steps_in
from .runs import Runs, TimeError
from .schemes import ORDER
from .stepper import margin
from .time_level import ENRICHED, MAIN, TimeLevel

_LEAST_SLABS = 8  # The fewest slabs in the time span
_FEW_STEPS, _USUAL_STEPS, _MOST_STEPS = 20, 32, 128  # The numbers of steps in a slab
_FRESH_STEPS = 8  # The fewest steps in a fresh slab, so that what is rough at its start can fade
_DIVIDED = 32  # The steps that take the place of a comparison step that would miss a peak
_SMALL = 500  # With fewer coefficients of u than this, a new mesh costs as much as ever more steps.
_MOST_TRIES, _MOST_FAILURES = 200, 8  # The tries of one slab, and Newton's failures in it
_FIRST_AIM, _HIGHEST_AIM = 0.15, 0.3  # The *aim*: the part of the tolerance for the local errors
_EXCESS, _FRESH_EXCESS = 1.5, 10  # The multiple of the aim at which to refine before more is solved
_WORTH_COARSENING = 0.2  # The work that coarsening must save, summed over the slabs since the last
_NEGLIGIBLE = 1e-6  # If the local errors are so small a part of the mesh's error, it is inherited.
_NOISY = 0.1  # At a front, local errors below this part of the mesh's do not explain it.
_SEED = 1e-2  # The largest relative error of a u in which a mode grows
_ROUND_OFF = 100 * EPSILON  # The smallest relative error that can be reached

Errors = tuple[float, float, float]  # Of the steps, the mesh and projections, over the tolerance


class Slab(NamedTuple):
    """An accepted slab, with the time level at its end and the main run's number of steps.

    Attributes:
        parts: For each field's name, its error over the whole error.
        rtol: The tolerance over the norm of u.
    """

    level: TimeLevel
    steps: int
    tolerance: float
    errors: Errors
    parts: Mapping[str, float]
    rtol: float

    @staticmethod
    def of(level: TimeLevel, steps: int, errors: Errors, trial: Trial, squares: Array) -> "Slab":
        """The slab in which the fields have these weighted squared errors."""
        squares = squares + TINY
        parts = (np.sqrt(squares / squares.sum()) / trial.norm.weights).tolist()
        named = dict(zip(trial.norm.names, parts, strict=True))
        rtol = trial.tolerance / (trial.size + TINY)
        return Slab(level, steps, trial.tolerance, errors, named, rtol)


class Slabs:
    """Makes the slabs of one pass from the initial time on. All is collective.

    It works with the tolerance times `strictness`. `lost` is the error of the initial data, and
    `check_interrupt` is called between steps.
    """

    def __init__(
        self,
        remeshing: Remeshing,
        breakpoints: Breakpoints,
        strictness: float,
        lost: float,
        check_interrupt: Callable[[], None],
    ) -> None:
        self._remeshing, self._breakpoints = remeshing, breakpoints
        self._request = request = remeshing.request
        self._strictness, self._lost = strictness, lost
        self._time_budget, self._space_budget = Budget(budget.TIME), Budget(budget.SPACE)
        self._dt = self._last_dt = request.dt or request.span / (_FRESH_STEPS * _LEAST_SLABS)
        self._pace = Pace(remeshing.transient, request)
        self._steps, self._aim, self._refinements = _USUAL_STEPS, _FIRST_AIM, 0
        self._coarsened_at, self._since_coarsening = request.times[0], 0
        self._runs = Runs(request, breakpoints, strictness, check_interrupt)
        self._norm: ErrorNorm | None = None
        self._growth = Growth(request)
        self._stop: float | None = None  # The breakpoint at which this slab would end
        self._longest_dt = np.inf  # What has helped where a stage was singular
        self._failed_at = -np.inf  # The end of the last slab in which Newton's method has failed

    def advance(self, level: TimeLevel, output: float) -> Slab | str:
        """The next slab, which ends at the time `output` at the latest; or why there is none."""
        if crawl := self._pace.too_slow(level.time, output):
            return crawl
        level = self._coarser(level)
        end, count = self._end_and_steps(level.time, output)
        self._stop = self._runs.breakpoint(level, level.time, end, count)
        if self._request.dt is None:
            dt = min(self._dt, self._breakpoints.longest_dt, self._longest_dt)
            if self._stop is not None or dt < self._dt:
                end = end if self._stop is None else self._stop
                count = 2 * steps_in(end - level.time, 2 * dt)
            count = max(count, _FRESH_STEPS) if self._runs.is_fresh else count
        self._refinements = 0
        slab = self._solve(level, end, count)
        if not self._runs.is_fresh:
            # Each try finds only the next cells that a feature runs into, so shorten after several.
            factor = {0: 2, 1: 1}.get(self._refinements, 0.75)
            size = all_reduce(level.forest.comm, level.spaces[MAIN].size)
            fewest = _FEW_STEPS * max(_SMALL / size, 1)
            self._steps = int(min(max(factor * count, fewest), _MOST_STEPS))
        if self._dt > 4 * self._last_dt:  # The steps may well grow again soon.
            self._steps = min(self._steps, 2 * _FRESH_STEPS)
        self._runs.is_fresh = isinstance(slab, Slab) and slab.level.time == self._stop
        return slab

    def _end_and_steps(self, start: float, output: float) -> tuple[float, int]:
        """The next slab's end and number of steps. dt stays as it was, unless a change pays."""
        request, left = self._request, output - start
        group = 1 if request.dt else 2  # The comparison run takes two main steps as one.
        total, same = (steps_in(left, group * dt) for dt in (self._dt, self._last_dt))
        if abs(same * group * self._last_dt - left) < 1e-9 * left and total <= same <= 1.2 * total:
            total = same
        longest = steps_in(request.span / _LEAST_SLABS, left / total)
        steps = _FRESH_STEPS if start < self._failed_at else self._steps
        count = steps_in(total, steps_in(total, min(longest, steps // group)))
        return (output if count == total else start + left * count / total), count * group

    def _coarser(self, level: TimeLevel) -> TimeLevel:
        """The time level on a coarser mesh if that pays, or else as it is."""
        self._since_coarsening += 1
        part = (level.time - self._coarsened_at) / self._request.span
        allowed = min(self._aim / 3, budget.COARSENING * part**0.5) * self._runs.tolerance
        if not self._request.adapts or allowed == 0 or self._norm is None:
            return level
        gain = _WORTH_COARSENING / self._since_coarsening
        if coarser := self._remeshing.coarser(level, self._norm, allowed, gain):
            level, lost = coarser
            self._lost = np.hypot(self._lost, lost * self._strictness / self._runs.tolerance)
            self._coarsened_at, self._since_coarsening = level.time, 0
        return level

    def _solve(self, level: TimeLevel, end: float, count: int) -> Slab | str:
        """Solve a slab. Where Newton's method fails, try a short slab, and then shorter steps."""
        failure: Exception
        for _ in range(_MOST_FAILURES):
            try:
                return self._try_until_accepted(level, end, count)
            except (
                SingularError
            ) as error:  # A step can be so long that inertia is lost in round-off.
                if self._request.dt or not level.transient.by_inertia:
                    raise
                self._dt = self._longest_dt = (end - level.time) / count / 16
                failure, end = error, level.time + count * self._dt
            except (NoSolutionError, InvalidValueError) as error:
                if self._request.dt or not level.transient.model.formulation.is_nonlinear:
                    raise  # The step is fixed, or the data are at fault.
                self._failed_at, failure = end, error
                self._dt = (end - level.time) / count / (1 if count > _FRESH_STEPS else 4)
                count = min(count, _FRESH_STEPS)
                end = level.time + count * self._dt
        failure.add_note(
            "That was a stage of a time step, and much shorter steps failed too. A coefficient "
            "that falls to almost zero, or that jumps with u, may need a floor or some smoothing."
        )
        raise failure

    def _try_until_accepted(self, level: TimeLevel, end: float, count: int) -> Slab | str:
        """Try a slab with finer meshes and shorter steps, until both errors fit their budgets."""
        request, start, first_aim, first_dt = self._request, level.time, self._aim, self._dt
        rejected_in_time = rejected_in_space = np.inf  # The errors of the last rejected tries
        has_tightened = False
        for _ in range(_MOST_TRIES):
            if (end - start) / count < margin(start, end):
                return f"the steps at t = {start:.10g} would be too short; u may blow up there"
            if not request.dt and (pulse := self._first_pulse(start, end, count)) is not None:
                step = int((pulse - start) / (end - start) * count / 2)
                end, count = self._before(start, end, count, step)
                self._runs.probe_again()  # It may be narrow in space too.
                continue
            progress, pieces = request.progress(end), self._runs.pieces(level, end, count)

            # 1. The comparison run sets the tolerance. Its modal decay may ask for a finer mesh.
            trial, skipping = self._runs.comparison(level, pieces)
            if skipping is not None and not request.dt:
                end, count = self._before(start, end, count, skipping)
                continue
            if np.any(np.maximum(trial.norm.tolerances, TINY) < _ROUND_OFF * trial.norm.sizes):
                return f"round-off limits the error to about {_ROUND_OFF * trial.size:.0e}"
            self._norm, self._runs.tolerance = trial.norm, self._strictness * trial.tolerance
            if self._growth.may_amplify(level.transient, trial.peak):  # Then atol is no excuse.
                self._runs.tolerance = min(
                    self._runs.tolerance, self._strictness * _SEED * trial.size
                )
            floor = _ROUND_OFF * trial.norm.size / self._runs.tolerance
            too_much = max((_FRESH_EXCESS if self._runs.is_fresh else _EXCESS) * self._aim, floor)
            if request.adapts and trial.predicted_error() > too_much * self._runs.tolerance:
                excess = trial.predicted_error() / self._runs.tolerance
                if crawl := self._pace.at_a_shock(level, "predicted", excess):
                    return crawl
                finer = self._finer(level, trial.indicators, floor)
                if isinstance(finer, TimeLevel):
                    level = finer
                    continue

            # 2. The main run gives the error of the steps.
            main, in_time = self._runs.main(level, trial, end, count)
            dt = (end - start) / count
            was_growing = bool(self._growth.rate)
            self._growth.look(level, main, end, dt)
            is_followed = dt <= self._growth.longest_dt and skipping is None
            if blow_up := self._growth.overflow(level, end):
                return blow_up
            if not is_followed and not request.dt:
                # The mode may belong to a false state that the long steps have led to.
                self._dt, count = max(self._growth.next_dt, dt / 16), min(count, _USUAL_STEPS)
                end = start + count * self._dt
                continue
            is_loose = self._runs.tolerance > self._strictness * _SEED * trial.size > 0
            if self._growth.rate and not was_growing and is_loose and not has_tightened:
                has_tightened = True  # This try did not know that u grows.
                continue
            time_budget = self._time_budget
            if (
                time_budget.carried * self._runs.tolerance > trial.size
                and self._failed_at > -np.inf
            ):
                return f"u has no correct digit left at t = {start:.10g}; it may blow up there"
            shorter_helps = not request.dt and in_time.most_new > time_budget.least_part(progress)
            if shorter_helps and in_time.total > max(time_budget.limit(progress), floor):
                is_stuck = in_time.total > rejected_in_time / 2
                if is_stuck and request.adapts and level.transient.has_steep_rate:
                    # A front that is too thin for its cell moves in jerks, however short the steps.
                    wanted = min(self._aim * self._runs.tolerance, trial.predicted_error() / 3)
                    finer = self._remeshing.finer(level, trial.indicators, wanted)
                    if isinstance(finer, TimeLevel):
                        level, rejected_in_time = finer, np.inf
                        continue
                if not time_budget.is_inherited(in_time.total, rejected_in_time):
                    if in_time.sudden or (in_time.sudden == 0 and not self._runs.is_fresh):
                        end, count = self._before(start, end, count, in_time.sudden)
                    else:
                        end, count = self._shorten(start, end, count, in_time.total)
                        rejected_in_time = in_time.total
                    continue
                self._dt, shorter_helps = first_dt, False

            # 3. The enriched run gives the error of the mesh.
            with EVENTS["estimate"]:
                enriched = self._runs.enriched(
                    level, pieces, self._runs.tolerance / (trial.size + TINY)
                )
                squares, indicators = space_error(trial, level.steppers[ENRICHED], enriched)
            in_space = float(np.sqrt(squares.sum())) / self._runs.tolerance
            if request.adapts and in_space > max(self._space_budget.limit(progress), floor):
                excess = in_space / self._space_budget.limit(progress)
                if crawl := self._pace.at_a_shock(level, "estimated", excess):
                    return crawl
                is_noise = trial.predicted_error() < _NOISY * in_space * self._runs.tolerance
                if is_noise and level.transient.has_steep_rate and shorter_helps:
                    end, count = self._shorten(start, end, count, in_space)  # The front has jerked.
                    continue
                if aim := self._lower_aim(indicators, in_space, rejected_in_space, progress):
                    self._aim, rejected_in_space = aim, in_space
                    finer = self._finer(level, indicators, floor)
                    if isinstance(finer, str):
                        return finer
                    level = finer
                    continue
                self._aim = first_aim

            self._set_next_dt(in_time, shorter_helps, progress, dt)
            self._set_next_aim(in_space, progress, first_aim)
            self._dt = self._dt if request.dt else min(self._dt, self._growth.next_dt)
            self._pace.accept(end, count)
            self._runs.accept(in_time, trial)
            level = replace(level, time=end, states=(main, trial.last, enriched))
            unit = self._runs.tolerance / trial.tolerance
            errors = in_time.total * unit if is_followed else np.inf, in_space * unit, self._lost

            return Slab.of(level, count, errors, trial, in_time.squares + squares)
        return f"stalled: the error at t = {end:.10g} has not fallen in {_MOST_TRIES} tries"

    def _first_pulse(self, start: float, end: float, count: int) -> float | None:
        return self._breakpoints.first_pulse(start, end, count // 2, self._runs.is_fresh)

    def _before(self, start: float, end: float, count: int, step: int) -> tuple[float, int]:
        """The next try's end and steps, if this step of the comparison run would miss a peak.

        The slab ends before it. If it is the first, the slab is that one step, divided.
        """
        length = 2 * (end - start) / count
        if step == 0:
            self._dt = length / _DIVIDED
            return start + length, _DIVIDED
        return start + step * length, 2 * step

    def _finer(self, level: TimeLevel, errors: ErrorIndicators, floor: float) -> TimeLevel | str:
        self._runs.probe_again()
        self._refinements += 1
        return self._remeshing.finer(
            level, errors, max(self._aim, floor / 2) * self._runs.tolerance
        )

    def _shorten(self, start: float, end: float, count: int, error: float) -> tuple[float, int]:
        """The next try's end and steps. The end stays if it can, as a rough start fades by then."""
        factor = self._time_budget.needed_factor(error, self._request.progress(end))
        count = 2 * int(np.ceil(count / 2 * np.clip((0.6 * factor) ** (-1 / ORDER), 1.2, 4)))
        self._dt = (end - start) / count
        if count > _MOST_STEPS:
            return start + _USUAL_STEPS * self._dt, _USUAL_STEPS
        return end, count

    def _lower_aim(
        self, indicators: ErrorIndicators, error: float, rejected: float, progress: float
    ) -> float | None:
        """The aim after the mesh's error was too large; None if it comes from earlier slabs."""
        local = (
            np.sqrt(indicators.approximation.space.total(indicators.shares)) / self._runs.tolerance
        )
        if local > _NEGLIGIBLE * error and not self._space_budget.is_inherited(error, rejected):
            factor = np.clip(0.7 * self._space_budget.needed_factor(error, progress), 0.2, 0.7)
            return min(self._aim, factor * local)
        return None

    def _set_next_dt(self, error: TimeError, shorten: bool, progress: float, dt: float) -> None:
        """Spend the error of the steps. No shorter dt helps against an error that only grows."""
        room = self._time_budget.limit(progress) - self._time_budget.carried
        added = error.total - self._time_budget.carried
        afforded, self._last_dt = self._time_budget.spend(error.total, progress), dt
        afforded *= max(
            1, added / (10 * error.most_new + TINY)
        )  # The rest is older, and has grown.
        # An error that does not add up is all from this slab, unless its part is known to be less.
        limit = self._time_budget.limit(progress)
        spare = min(afforded, max(limit / (error.total + TINY), room / (error.likely_new + TINY)))
        if shorten and afforded < 1:
            self._dt = dt * max(0.8 * afforded, 0.1) ** (1 / ORDER)
        elif self._request.dt is None and spare > 3:
            self._dt = max(self._dt, dt * min(spare / 1.5, 1e4) ** (1 / ORDER))

    def _set_next_aim(self, error: float, progress: float, first_aim: float) -> None:
        """Spend the error of the mesh. The aim was `first_aim` before this slab was tried."""
        afforded = self._space_budget.spend(error, progress)
        has_room = afforded > 2 or 1.5 * error < self._space_budget.limit(progress)
        self._aim = min(max(self._aim, first_aim / 2) * (1.3 if has_room else 1), _HIGHEST_AIM)
