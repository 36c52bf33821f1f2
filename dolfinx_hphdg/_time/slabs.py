"""Chooses the steps and the mesh, one *slab* of equal steps on one mesh at a time.

The three runs of a `TimeLevel` are never reset to agree, so their differences are the errors since
the initial time: what the equation has damped is gone, and what it has amplified shows. A slab
whose errors exceed their budgets is tried again. *Fresh* slabs follow the start or a breakpoint.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._adaptivity.error_indicators import ErrorIndicators
from .._adaptivity.error_norm import ErrorNorm
from .._base.arrays import EPSILON, TINY, Array
from .._base.clock import EVENTS
from .._base.errors import InvalidValueError, NoSolutionError
from .._base.parallel import all_reduce
from .._compiler.layout import Kind
from . import budget
from .breakpoints import Breakpoints
from .budget import Budget
from .estimates import Trial, fast_mode_errors, space_error
from .growth import growing_modes
from .pace import Pace
from .peaks import steep_terms
from .remeshing import Remeshing
from .request import steps_in
from .schemes import ORDER
from .stepper import TimeState, margin
from .time_level import COMPARISON, ENRICHED, MAIN, PROBE, TimeLevel

_LEAST_SLABS = 8  # The fewest slabs in the time span
_PROBES = 32  # How often in the time span the time-dependent data are sampled densely
_FEW_STEPS, _USUAL_STEPS, _MOST_STEPS = 20, 32, 128  # The numbers of steps in a slab
_FRESH_STEPS = 8  # The fewest steps in a fresh slab, so that what is rough at its start can fade
_DIVIDED = 32  # The steps that take the place of a comparison step that would miss a peak
_SUDDEN = 1e-3  # The part of a sudden error that the steps around it have at most
_SMALL = 500  # With fewer coefficients of u than this, a new mesh costs as much as ever more steps.
_MOST_TRIES, _MOST_FAILURES = 200, 8  # The tries of one slab, and Newton's failures in it
_NEWTON = 0.03  # The part of the tolerance for Newton's method, over all steps
# The order to rely on between two lengths of step. Time-dependent boundary values take one from the
# scheme's, and data that are rough in t or steep in u take more. A flux has the stages'.
_SURE_ORDER, _ROUGH_ORDER, _FLUX_ORDER = 3, 1, 2
_FIRST_AIM, _HIGHEST_AIM = 0.15, 0.3  # The *aim*: the part of the tolerance for the local errors
_EXCESS, _FRESH_EXCESS = 1.5, 10  # The multiple of the aim at which to refine before more is solved
_WORTH_COARSENING = 0.2  # The work that coarsening must save, summed over the slabs since the last
_NEGLIGIBLE = 1e-6  # If the local errors are so small a part of the mesh's error, it is inherited.
_GROWTH = 1.0  # The largest |λ| dt for a mode that grows
_SEED = 1e-2  # The largest relative error of a u in which a mode grows
_LARGEST_EXPONENT = 750  # Of the growth from round-off to the largest number
_ROUND_OFF = 100 * EPSILON  # The smallest relative error that can be reached

Pieces = list[tuple[float, float, int]]  # Consecutive intervals: start, end and number of steps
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


class _TimeError(NamedTuple):
    """The error of the steps at a slab's end, in units of the tolerance."""

    total: float
    likely_new: float  # A likely bound on what this slab has added
    most_new: float  # A sure bound on that
    squares: Array  # Each field's weighted squared error, not over the tolerance
    sudden: int | None  # The comparison step at which nearly all of it arises, if there is one


def _sudden_step(fast_parts: Array) -> int | None:
    """The first pair of steps in a short run of pairs that has nearly all of the fast parts."""
    pairs = np.add.reduceat(fast_parts, np.arange(0, len(fast_parts), 2))
    large = np.flatnonzero(pairs > _SUDDEN * pairs.max())
    return int(large[0]) if len(pairs) >= 4 and len(large) and large[-1] - large[0] < 2 else None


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
        self._strictness, self._lost, self._check_interrupt = strictness, lost, check_interrupt
        self._time_budget, self._space_budget = Budget(budget.TIME), Budget(budget.SPACE)
        self._dt = self._last_dt = request.dt or request.span / (_FRESH_STEPS * _LEAST_SLABS)
        self._pace = Pace(remeshing.transient, request)
        self._steps, self._aim, self._refinements = _USUAL_STEPS, _FIRST_AIM, 0
        self._coarsened_at, self._since_coarsening = request.times[0], 0
        self._tolerance, self._is_fresh, self._probed_at = 0.0, True, -np.inf
        self._norm: ErrorNorm | None = None
        self._count, self._growth = 0, 0j  # The accepted slabs, and the λ of what grows fastest
        self._stop: float | None = None  # The breakpoint at which this slab would end
        self._failed_at = -np.inf  # The end of the last slab in which Newton's method has failed

    def advance(self, level: TimeLevel, output: float) -> Slab | str:
        """The next slab, which ends at the time `output` at the latest; or why there is none."""
        if crawl := self._pace.too_slow(level.time, output):
            return crawl
        level = self._coarser(level)
        end, count = self._end_and_steps(level.time, output)
        self._stop = self._breakpoint(level, level.time, end, count)
        if self._request.dt is None:
            dt = min(self._dt, self._breakpoints.longest_dt)
            if self._stop is not None or dt < self._dt:
                end = end if self._stop is None else self._stop
                count = 2 * steps_in(end - level.time, 2 * dt)
            count = max(count, _FRESH_STEPS) if self._is_fresh else count
        self._refinements = 0
        slab = self._solve(level, end, count)
        if not self._is_fresh:
            # Each try finds only the next cells that a feature runs into, so shorten after several.
            factor = {0: 2, 1: 1}.get(self._refinements, 0.75)
            size = all_reduce(level.forest.comm, level.spaces[MAIN].size)
            fewest = _FEW_STEPS * max(_SMALL / size, 1)
            self._steps = int(min(max(factor * count, fewest), _MOST_STEPS))
        if self._dt > 4 * self._last_dt:  # The steps may well grow again soon.
            self._steps = min(self._steps, 2 * _FRESH_STEPS)
        self._is_fresh = isinstance(slab, Slab) and slab.level.time == self._stop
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

    def _breakpoint(self, level: TimeLevel, start: float, end: float, count: int) -> float | None:
        if not level.transient.time_dependent:
            return None
        stepper = level.stepper(COMPARISON, 2 * (end - start) / count)
        return self._breakpoints.first(stepper.data_at, start, end)

    def _coarser(self, level: TimeLevel) -> TimeLevel:
        """The time level on a coarser mesh if that pays, or else as it is."""
        self._since_coarsening += 1
        part = (level.time - self._coarsened_at) / self._request.span
        allowed = min(self._aim / 3, budget.COARSENING * part**0.5) * self._tolerance
        if not self._request.adapts or allowed == 0 or self._norm is None:
            return level
        gain = _WORTH_COARSENING / self._since_coarsening
        if coarser := self._remeshing.coarser(level, self._norm, allowed, gain):
            level, lost = coarser
            self._lost = np.hypot(self._lost, lost * self._strictness / self._tolerance)
            self._coarsened_at, self._since_coarsening = level.time, 0
        return level

    def _solve(self, level: TimeLevel, end: float, count: int) -> Slab | str:
        """Solve a slab. Where Newton's method fails, try a short slab, and then shorter steps."""
        for _ in range(_MOST_FAILURES):
            try:
                return self._try_until_accepted(level, end, count)
            except (NoSolutionError, InvalidValueError) as error:
                if self._request.dt or not level.transient.model.formulation.is_nonlinear:
                    raise  # The step is fixed, or the data are at fault.
                self._failed_at, failure = end, error
                self._dt = (end - level.time) / count / (1 if count > _FRESH_STEPS else 4)
                count = min(count, _FRESH_STEPS)
                end = level.time + count * self._dt
        raise failure

    def _try_until_accepted(self, level: TimeLevel, end: float, count: int) -> Slab | str:
        """Try a slab with finer meshes and shorter steps, until both errors fit their budgets."""
        request, start, first_aim, first_dt = self._request, level.time, self._aim, self._dt
        rejected_in_time = rejected_in_space = np.inf  # The errors of the last rejected tries
        for _ in range(_MOST_TRIES):
            if (end - start) / count < margin(start, end):
                return f"the steps at t = {start:.10g} would be too short; u may blow up there"
            if not request.dt and (pulse := self._first_pulse(start, end, count)) is not None:
                end, count = self._before(
                    start, end, count, int((pulse - start) / (end - start) * count / 2)
                )
                self._probed_at = -np.inf  # It may be narrow in space too.
                continue
            progress, pieces = request.progress(end), self._pieces(level, end, count)

            # 1. The comparison run sets the tolerance. Its modal decay may ask for a finer mesh.
            trial, skipping = self._comparison_run(level, pieces)
            if skipping is not None and not request.dt:
                end, count = self._before(start, end, count, skipping)
                continue
            if np.any(np.maximum(trial.norm.tolerances, TINY) < _ROUND_OFF * trial.norm.sizes):
                return f"round-off limits the error to about {_ROUND_OFF * trial.size:.0e}"
            self._norm, self._tolerance = trial.norm, self._strictness * trial.tolerance
            if self._growth and trial.size:  # What is small may matter later, so atol is no excuse.
                self._tolerance = min(self._tolerance, self._strictness * _SEED * trial.size)
            floor = _ROUND_OFF * trial.norm.size / self._tolerance
            too_much = max((_FRESH_EXCESS if self._is_fresh else _EXCESS) * self._aim, floor)
            if request.adapts and trial.predicted_error() > too_much * self._tolerance:
                excess = trial.predicted_error() / self._tolerance
                if crawl := self._pace.at_a_shock(level, "predicted", excess):
                    return crawl
                finer = self._finer(level, trial.indicators, floor)
                if isinstance(finer, TimeLevel):
                    level = finer
                    continue

            # 2. The main run gives the error of the steps.
            main, in_time = self._main_run(level, trial, end, count)
            rate = self._fastest_growth(level, main, end, (end - start) / count)
            growth = abs(rate)
            is_followed = growth * (end - start) / count <= _GROWTH and skipping is None
            if self._overflows(level, rate, end):
                return (
                    f"u grows like exp({rate.real:.3g} t), and would blow up beyond floating point"
                )
            if not is_followed and not request.dt:
                # The mode may belong to a false state that the long steps have led to.
                self._dt = max(2 ** np.floor(np.log2(_GROWTH / growth)), (end - start) / count / 16)
                count, self._growth = min(count, _USUAL_STEPS), rate
                end = start + count * self._dt
                continue
            time_budget = self._time_budget
            if time_budget.carried * self._tolerance > trial.size and self._failed_at > -np.inf:
                return f"u has no correct digit left at t = {start:.10g}; it may blow up there"
            shorter_helps = not request.dt and in_time.most_new > time_budget.least_part(progress)
            if shorter_helps and in_time.total > max(time_budget.limit(progress), floor):
                if not time_budget.is_inherited(in_time.total, rejected_in_time):
                    if in_time.sudden or (in_time.sudden == 0 and not self._is_fresh):
                        end, count = self._before(start, end, count, in_time.sudden)
                    else:
                        end, count = self._shorten(start, end, count, in_time.total)
                        rejected_in_time = in_time.total
                    continue
                self._dt, shorter_helps = first_dt, False

            # 3. The enriched run gives the error of the mesh.
            with EVENTS["estimate"]:
                enriched = self._enriched_run(level, pieces, self._tolerance / (trial.size + TINY))
                squares, indicators = space_error(trial, level.steppers[ENRICHED], enriched)
            in_space = float(np.sqrt(squares.sum())) / self._tolerance
            if request.adapts and in_space > max(self._space_budget.limit(progress), floor):
                excess = in_space / self._space_budget.limit(progress)
                if crawl := self._pace.at_a_shock(level, "estimated", excess):
                    return crawl
                if aim := self._lower_aim(indicators, in_space, rejected_in_space, progress):
                    self._aim, rejected_in_space = aim, in_space
                    finer = self._finer(level, indicators, floor)
                    if isinstance(finer, str):
                        return finer
                    level = finer
                    continue
                self._aim = first_aim

            self._set_next_dt(in_time, shorter_helps, progress, (end - start) / count)
            self._set_next_aim(in_space, progress, first_aim)
            self._count, self._growth = self._count + 1, rate
            if growth and not request.dt:
                self._dt = min(self._dt, 2 ** np.floor(np.log2(_GROWTH / growth)))
            self._pace.accept(end, count)
            level = replace(level, time=end, states=(main, trial.last, enriched))
            unit = self._tolerance / trial.tolerance
            errors = in_time.total * unit if is_followed else np.inf, in_space * unit, self._lost

            return Slab.of(level, count, errors, trial, in_time.squares + squares)
        return f"stalled: the error at t = {end:.10g} has not fallen in {_MOST_TRIES} tries"

    def _first_pulse(self, start: float, end: float, count: int) -> float | None:
        return self._breakpoints.first_pulse(start, end, count // 2, self._is_fresh)

    def _before(self, start: float, end: float, count: int, step: int) -> tuple[float, int]:
        """The next try's end and steps, if this step of the comparison run would miss a peak.

        The slab ends before it. If it is the first, the slab is that one step, divided.
        """
        length = 2 * (end - start) / count
        if step == 0:
            self._dt = length / _DIVIDED
            return start + length, _DIVIDED
        return start + step * length, 2 * step

    def _fastest_growth(
        self, level: TimeLevel, state: TimeState, time: float, dt: float
    ) -> complex:
        """The largest λ of the modes that grow e-fold or more in the time span, or 0.

        A steady operator is looked at ever more seldom, as only its mesh changes.
        """
        transient, main = level.transient, level.steppers[MAIN]
        if transient.has_steady_operator and (self._count + 1).bit_count() > 1:
            return self._growth
        if not main.norm(state.u) and not main.norm(level.states[MAIN].u):
            return 0j  # Nothing is there to grow.
        probe, has_inertia = level.stepper(PROBE, dt), transient.by_inertia is not None
        rates = growing_modes(probe, state, time - margin(0, time), dt, has_inertia)
        known = self._growth if transient.has_steady_operator else 0j
        return complex(max([known, *rates[rates.real * self._request.span > 1]], key=abs))

    def _overflows(self, level: TimeLevel, rate: complex, time: float) -> bool:
        """Whether a linear problem's mode would pass the largest number, even from round-off."""
        exponent = rate.real * (self._request.times[-1] - time)
        return level.transient.has_steady_operator and exponent > _LARGEST_EXPONENT

    def _pieces(self, level: TimeLevel, end: float, count: int) -> Pieces:
        """The comparison run's steps: twice dt, or half a fixed dt and ending on breakpoints."""
        if self._request.dt is None:
            return [(level.time, end, count // 2)]
        stops = [level.time]
        while stops[-1] < end:
            stop = self._breakpoint(level, stops[-1], end, 4 * count)
            stop = end if stop is None else stop
            steps = steps_in(stop - stops[-1], (end - level.time) / count / 2)
            pulse = self._breakpoints.first_pulse(stops[-1], stop, steps, is_fresh=True)
            stops.append(stop if pulse is None else pulse)
        dt = (end - level.time) / count / 2
        return [(a, b, steps_in(b - a, dt)) for a, b in pairwise(stops)]

    def _states(self, level: TimeLevel, run: int, pieces: Pieces) -> Iterator[TimeState]:
        """The states of a run after each step. Its stepper is made at once, the steps on demand."""
        request, (start, end, count) = self._request, pieces[0]
        dt = (end - start) / count
        stepper, tolerance = level.stepper(run, dt), self._tolerance
        if not tolerance:  # No try has set it yet.
            wanted = request.limits.tolerances[level.transient.field.name]
            size = stepper.norm(level.states[run].u)
            tolerance = self._strictness * max(wanted.for_size(size), TINY)
        atol = None if request.dt else _NEWTON * tolerance * min(dt / request.span, 1 / _PROBES)

        def states(state: TimeState) -> Iterator[TimeState]:
            for piece in pieces:
                for state in stepper.steps(state, *piece, run == COMPARISON, atol):  # noqa: B020
                    self._check_interrupt()
                    yield state

        return states(level.states[run])

    def _comparison_run(self, level: TimeLevel, pieces: Pieces) -> tuple[Trial, int | None]:
        """The comparison run, and the first of its steps that passes over a peak in u, if any."""
        skipped = sum(count for _, _, count in pieces) // 4 if self._is_fresh else 0
        states, wanted = self._states(level, COMPARISON, pieces), self._request.limits.tolerances
        stepper = level.steppers[COMPARISON]
        if not steep_terms(level.transient.model.formulation):
            return Trial.of(stepper, level.history, states, skipped, wanted), None
        kept = list(states)
        trial = Trial.of(stepper, level.history, kept, skipped, wanted)
        vectors = [state.stage.vector for state in kept if state.stage]
        return trial, stepper.first_skipping_step(level.states[COMPARISON], level.time, vectors)

    def _main_run(
        self, level: TimeLevel, trial: Trial, end: float, count: int
    ) -> tuple[TimeState, _TimeError]:
        """The main run's last state, and its error by Richardson extrapolation from `trial`."""
        states, comm = self._states(level, MAIN, [(level.time, end, count)]), level.forest.comm
        stepper, state, formulation = (
            level.steppers[MAIN],
            next(states),
            level.transient.model.formulation,
        )
        is_rough = self._breakpoints.is_rough
        is_steep = bool(steep_terms(formulation)) or level.transient.has_steep_rate
        first_error, lost = fast_mode_errors(stepper, state.fast_part, end - level.time)
        fast_squares = [stepper.sum_of_squares(state.fast_part)]
        for state in states:
            fast_squares.append(stepper.sum_of_squares(state.fast_part))
        fast_parts = np.sqrt(all_reduce(comm, fast_squares))
        fast_sum = fast_parts.sum()
        assert state.stage is not None and trial.last.stage is not None
        orders = np.full(len(trial.norm.names), _FLUX_ORDER)
        orders[0] = _SURE_ORDER
        gains = 2.0 ** (_ROUGH_ORDER if is_rough or is_steep else orders)
        factors = trial.norm.weights * (gains if self._request.dt else 1) / (gains - 1)
        differences = trial.squares(state.stage.vector - trial.last.stage.vector).sum(axis=1)
        squares = factors**2 * all_reduce(comm, differences)
        # The other fields follow from u, and amplify each of its errors about alike.
        scale = np.sqrt((squares.sum() + TINY) / (squares[0] + TINY))
        # A pressure follows from u's rate. Its error says nothing of how a lost mode would show.
        follows_u = [stepper.space.layout[n].kind is not Kind.PRESSURE for n in trial.norm.names]
        lost *= np.sqrt((squares[follows_u].sum() + TINY) / (squares[0] + TINY))
        error = np.hypot(np.sqrt(squares.sum()), lost)
        sizes = [error, scale * count * first_error, np.inf if is_rough else scale * fast_sum]
        total, likely_new, most_new = (np.array(sizes) / self._tolerance).tolist()
        return state, _TimeError(total, likely_new, most_new, squares, _sudden_step(fast_parts))

    def _enriched_run(self, level: TimeLevel, pieces: Pieces, rtol: float) -> TimeState:
        """The enriched run's last state.

        It samples steady data densely, and time-dependent ones if that changes them by over `rtol`.
        """
        states, start, end = self._states(level, ENRICHED, pieces), level.time, pieces[-1][1]
        stepper, spacing = level.steppers[ENRICHED], self._request.span / _PROBES
        if level.transient.time_dependent and end - self._probed_at > spacing:
            dense, self._probed_at = stepper.discretization.model.quadrature, end
            count = max(2, steps_in(end - start, spacing))
            times = np.linspace(start, end - margin(start, end), count + 1)[1:].tolist()
            if any(stepper.needs(dense, time, np.clip(rtol, 1e-10, 1e-3)) for time in times):
                stepper.quadrature = dense
        return deque(states, maxlen=1).pop()

    def _finer(self, level: TimeLevel, errors: ErrorIndicators, floor: float) -> TimeLevel | str:
        self._probed_at, self._refinements = -np.inf, self._refinements + 1
        return self._remeshing.finer(level, errors, max(self._aim, floor / 2) * self._tolerance)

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
        local = np.sqrt(indicators.approximation.space.total(indicators.shares)) / self._tolerance
        if local > _NEGLIGIBLE * error and not self._space_budget.is_inherited(error, rejected):
            factor = np.clip(0.7 * self._space_budget.needed_factor(error, progress), 0.2, 0.7)
            return min(self._aim, factor * local)
        return None

    def _set_next_dt(self, error: _TimeError, shorten: bool, progress: float, dt: float) -> None:
        """Spend the error of the steps. No shorter dt helps against an error that only grows."""
        room = self._time_budget.limit(progress) - self._time_budget.carried
        afforded, self._last_dt = self._time_budget.spend(error.total, progress), dt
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
