"""The three runs of a `TimeLevel` through one slab, and the error of the steps."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Array
from .._base.parallel import all_reduce
from .._compiler.layout import Kind
from .breakpoints import Breakpoints
from .estimates import Trial, drift, fast_mode_errors
from .peaks import steep_terms
from .request import Request, steps_in
from .stepper import TimeState, margin
from .time_level import COMPARISON, ENRICHED, MAIN, TimeLevel

_PROBES = 32  # How often in the time span the time-dependent data are sampled densely
_LOOKS = 5  # The fewest steps of a slab whose modes are looked at
_CHANCE = 0.3  # The least error of sudden data, over the largest fast part of a step
_SWING = 0.25  # The longest part of the time span for which an error in ∂u/∂t acts on u
_NEWTON = 0.03  # The part of the tolerance for Newton's method, over all steps
# The order to rely on between two lengths of step. Time-dependent boundary values take one from the
# scheme's, and data that are rough in t or steep in u take more. A flux has the stages'.
_SURE_ORDER, _ROUGH_ORDER, _FLUX_ORDER = 3, 1, 2
_SUDDEN = 1e-3  # The part of a sudden error that the steps around it have at most

Pieces = list[tuple[float, float, int]]  # Consecutive intervals: start, end and number of steps


class TimeError(NamedTuple):
    """The error of the steps at a slab's end, in units of the tolerance."""

    total: float
    likely_new: float  # A likely bound on what this slab has added
    most_new: float  # A sure bound on that
    squares: Array  # Each field's weighted squared error, not over the tolerance
    sudden: int | None  # The comparison step at which nearly all of it arises, if there is one
    drift: float  # What this slab has added in oscillations, not over the tolerance


def _sudden_step(fast_parts: Array) -> int | None:
    """The first pair of steps in a short run of pairs that has nearly all of the fast parts."""
    pairs = np.add.reduceat(fast_parts, np.arange(0, len(fast_parts), 2))
    large = np.flatnonzero(pairs > _SUDDEN * pairs.max())
    return int(large[0]) if len(pairs) >= 4 and len(large) and large[-1] - large[0] < 2 else None


class Runs:
    """Takes the steps of a slab in each run. All is collective.

    Attributes:
        tolerance: The absolute tolerance of u, times the strictness; 0 until a try has set it.
        is_fresh: Whether the slab follows the start or a breakpoint.
    """

    def __init__(
        self,
        request: Request,
        breakpoints: Breakpoints,
        strictness: float,
        check_interrupt: Callable[[], None],
    ) -> None:
        self._request, self._breakpoints = request, breakpoints
        self._strictness, self._check_interrupt = strictness, check_interrupt
        self.tolerance, self.is_fresh, self._probed_at = 0.0, True, -np.inf
        self._is_first_order = False  # Whether any step has been
        self._drift = np.zeros(2)  # The sums of the slabs' drifts, and of those over u's size

    def accept(self, error: TimeError, trial: Trial) -> None:
        """Count a slab that has been accepted."""
        self._drift = self._with_drift(error.drift, trial)

    def _with_drift(self, added: float, trial: Trial) -> Array:
        return self._drift + np.array([added, added / (trial.peak + added + TINY)])

    def probe_again(self) -> None:
        """Have the next enriched run sample the time-dependent data densely."""
        self._probed_at = -np.inf

    def breakpoint(self, level: TimeLevel, start: float, end: float, count: int) -> float | None:
        """The first breakpoint in a slab of so many steps, if there is one."""
        if not level.transient.time_dependent:
            return None
        stepper = level.stepper(COMPARISON, 2 * (end - start) / count)
        return self._breakpoints.first(stepper.data_at, start, end)

    def pieces(self, level: TimeLevel, end: float, count: int) -> Pieces:
        """The comparison run's steps: twice dt, or half a fixed dt and ending on breakpoints."""
        if self._request.dt is None:
            return [(level.time, end, count // 2)]
        stops = [level.time]
        while stops[-1] < end:
            stop = self.breakpoint(level, stops[-1], end, 4 * count)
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
        stepper, tolerance = level.stepper(run, dt), self.tolerance
        if not tolerance:  # No try has set it yet.
            wanted = request.limits.tolerances[level.transient.field.name]
            size = stepper.norm(level.states[run].u)
            tolerance = self._strictness * max(wanted.for_size(size), TINY)
        atol = None if request.dt else _NEWTON * tolerance * min(dt / request.span, 1 / _PROBES)

        stage_every = None
        if run == COMPARISON:  # All fields of a linear problem cost several times as much as u.
            is_linear = not level.transient.model.formulation.is_nonlinear
            stage_every = max(1, min(count // _LOOKS, 3)) if is_linear else 1

        def states(state: TimeState) -> Iterator[TimeState]:
            for piece in pieces:
                for state in stepper.steps(state, *piece, stage_every, atol, self.is_fresh):  # noqa: B020
                    self._is_first_order |= state.is_first_order
                    self._check_interrupt()
                    yield state

        return states(level.states[run])

    def comparison(self, level: TimeLevel, pieces: Pieces) -> tuple[Trial, int | None]:
        """The comparison run, and the first of its steps that passes over a peak in u, if any."""
        skipped = sum(count for _, _, count in pieces) // 4 if self.is_fresh else 0
        states, wanted = self._states(level, COMPARISON, pieces), self._request.limits.tolerances
        stepper = level.steppers[COMPARISON]
        if not steep_terms(level.transient.model.formulation):
            return Trial.of(stepper, level.history, states, skipped, wanted), None
        kept = list(states)
        trial = Trial.of(stepper, level.history, kept, skipped, wanted)
        vectors = [state.stage.vector for state in kept if state.stage]
        return trial, stepper.first_skipping_step(level.states[COMPARISON], level.time, vectors)

    def main(
        self, level: TimeLevel, trial: Trial, end: float, count: int
    ) -> tuple[TimeState, TimeError]:
        """The main run's last state, and its error by Richardson extrapolation from `trial`."""
        states, comm = self._states(level, MAIN, [(level.time, end, count)]), level.forest.comm
        stepper, state, transient = level.steppers[MAIN], next(states), level.transient
        dt, has_inertia = (end - level.time) / count, transient.by_inertia is not None
        is_rough = self._breakpoints.is_rough
        is_steep = bool(steep_terms(transient.model.formulation)) or transient.has_steep_rate
        first_error, lost = fast_mode_errors(stepper, state.fast_part, end - level.time)
        # On a new mesh u is not quite in balance. What that sets swinging is the mesh's error.
        if has_inertia and self.is_fresh:
            lost = max(lost - min(2 * trial.predicted_error(), self.tolerance / 2), 0)
        elif has_inertia and level.states[MAIN].rate is None:
            lost = 0
        fast_squares = [stepper.sum_of_squares(state.fast_part)]
        for state in states:
            fast_squares.append(stepper.sum_of_squares(state.fast_part))
        fast_parts = np.sqrt(all_reduce(comm, fast_squares))
        fast_sum = fast_parts.sum()
        assert state.stage is not None and trial.last.stage is not None
        orders = np.full(len(trial.norm.names), _FLUX_ORDER)
        orders[0] = _SURE_ORDER
        gains = 2.0 ** (_ROUGH_ORDER if is_rough or is_steep or self._is_first_order else orders)
        factors = trial.norm.weights * (gains if self._request.dt else 1) / (gains - 1)
        differences = trial.squares(state.stage.vector - trial.last.stage.vector).sum(axis=1)
        squares = factors**2 * all_reduce(comm, differences)
        # An error in ∂u/∂t is one in u a little later.
        later = factors[0] * stepper.reach(state.u - trial.last.u, _SWING * self._request.span)
        # The other fields follow from u, and amplify each of its errors about alike.
        scale = np.sqrt((squares.sum() + later**2 + TINY) / (squares[0] + TINY))
        # A pressure follows from u's rate. Its error says nothing of how a lost mode would show.
        follows_u = [stepper.space.layout[n].kind is not Kind.PRESSURE for n in trial.norm.names]
        lost *= np.sqrt((squares[follows_u].sum() + TINY) / (squares[0] + TINY))
        added, faded = 0.0, count // 4 if self.is_fresh and not has_inertia else 0
        if transient.may_oscillate and not is_rough and not transient.has_steep_rate:
            added = drift(stepper, state.fast_part, fast_parts[faded:].sum(), dt, has_inertia)
        absolute, relative = self._with_drift(added, trial)  # It fades as u does.
        drifted = min(absolute, relative * (trial.peak + added))
        # Where a step holds a kink of the data, two runs may agree by chance.
        is_sudden = self._breakpoints.may_be_sudden or (is_steep and not transient.has_steep_rate)
        skipped = max(faded, level.states[MAIN].rate is None)  # A new mesh shows in the first step.
        chance = _CHANCE * fast_parts[skipped:].max(initial=0) if is_sudden and not is_rough else 0
        error = np.hypot(max(np.sqrt(squares.sum() + later**2), drifted, chance), lost)
        sizes = [error, scale * count * first_error, np.inf if is_rough else scale * fast_sum]
        total, likely_new, most_new = (np.array(sizes) / self.tolerance).tolist()
        return state, TimeError(
            total, likely_new, most_new, squares, _sudden_step(fast_parts), added
        )

    def enriched(self, level: TimeLevel, pieces: Pieces, rtol: float) -> TimeState:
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
