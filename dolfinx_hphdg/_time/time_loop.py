"""Steps from output to output, and begins a stricter *pass* if errors grow more than foreseen."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._adaptivity.error_norm import warn_of_unresolved
from .._base.arrays import Array
from .._base.interrupt import DeferredInterrupt
from .._base.parallel import anywhere
from .._compiler.symbols import Number
from .._mesh.forest import Forest
from .._solution.approximation import Approximation
from .._spaces.space import Space
from .breakpoints import Breakpoints
from .projection import Projection
from .remeshing import Remeshing
from .request import Request, steps_in
from .slabs import Slab, Slabs
from .stepper import Stepper, margin
from .time_level import COMPARISON, ENRICHED, MAIN, RAISED, TimeLevel
from .transient import Transient

_INITIAL = 0.2  # The part of the tolerance for the initial data
_MOST_PASSES = 5  # The most passes from the initial time


class AcceptedState(NamedTuple):
    """An accepted state, the number of equal steps since the last, and each field's error.

    With inertia, `velocity` computes ∂u/∂t.
    """

    approximation: Approximation
    steps: int
    estimates: Mapping[str, float]
    velocity: Callable[[], Approximation] | None


class Ending(NamedTuple):
    """Whether the tolerance was met at all output times, and why the run ended."""

    converged: bool
    reason: str


@dataclass
class TimeLoop:
    """Calls `report` with each accepted state, and `output`, which may change data, at outputs.

    Attributes:
        initial: Data for each of the transient's `parts`.
        is_restart: Whether they are the result of an earlier run, up to the initial time.
    """

    transient: Transient
    request: Request
    initial: Sequence[Any]
    is_restart: bool
    report: Callable[[AcceptedState], None]
    output: Callable[[], None] | None
    between_steps: Callable[[], None]

    def run(self, forest: Forest, degrees: Array) -> Ending:
        """Evolve from this mesh. Ctrl-C is raised on all ranks, between two steps."""
        transient, request, self._comm = self.transient, self.request, forest.comm
        raised = RAISED if request.limits.has_tolerance else RAISED[:1]
        projection = Projection(transient, self.initial, raised)
        self._remeshing = Remeshing(transient, projection, request)
        kernels = transient.model.formulation.kernels
        self._breakpoints = Breakpoints(transient, request.times)
        sources = projection.sources.union(*(kernel.sources for kernel in kernels))
        self._saved = {
            source: _values(source).copy()
            for source in sources - {transient.time, transient.shift}
            if isinstance(source, fem.Constant | fem.Function) and not isinstance(source, Number)
        }
        self._next_output, self._passes, self._can_repeat, self._missed = 0, 0, True, ""
        ending: Ending | float = 1.0
        with DeferredInterrupt(forest.comm) as interrupt:
            self._interrupt = interrupt
            while not isinstance(ending, Ending):
                self._passes += 1
                ending = self._pass(forest, degrees, ending)
        return ending

    def _check_interrupt(self) -> None:
        self.between_steps()
        self._interrupt.raise_if_pending()

    def _pass(self, forest: Forest, degrees: Array, strictness: float) -> Ending | float:
        """How a pass ends, or the next one's strictness, which is a factor on the tolerance."""
        request = self.request
        level, error, lost = self._remeshing.first(forest, degrees, _INITIAL * strictness)
        if error > 1:
            rough = "they jump or are singular inside cells"
            cause = rough if request.adapts else "the mesh is fixed"
            self._missed = f"the initial data miss the tolerance {error:.2g} times, because {cause}"
        first = request.times[1] - request.times[0]
        dt = first / steps_in(first, request.dt or request.span / 64)
        stepper = level.stepper(MAIN, dt)
        stage = stepper.with_all_fields(level.states[MAIN].u, level.time)
        self._report(level, stage, 0, {}, dt)
        level = self._call_output(level, 0)
        if self.is_restart and len(self.transient.parts) == 1 and not self.transient.rates:
            runs = enumerate(level.states)
            states = tuple(level.stepper(k, dt).continued(state, level.time) for k, state in runs)
            level = replace(level, states=states)
        slabs = Slabs(self._remeshing, self._breakpoints, strictness, lost, self._check_interrupt)
        for index, output in enumerate(request.times[1:], 1):
            for slab in self._slabs(slabs, level, output):
                if isinstance(slab, str):
                    return Ending(False, slab)
                before = level.time
                level, error = slab.level, float(np.linalg.norm(slab.errors))
                if level.time == output and error > 1 and not self._missed:
                    if stricter := self._stricter(slab):
                        return strictness * stricter
                    self._missed = self._why_missed(slab)
                estimates = {name: x * error * slab.tolerance for name, x in slab.parts.items()}
                last = level.states[MAIN].stage
                assert last is not None
                self._report(level, last, slab.steps, estimates, (level.time - before) / slab.steps)
            level = self._call_output(level, index)
        if not request.limits.has_tolerance:
            return Ending(True, "the end was reached; with no tolerance, no error was estimated")
        coarse, enriched = level.states[COMPARISON].stage, level.states[ENRICHED].stage
        if request.limits.bounds_only_u and coarse and enriched and isinstance(slab, Slab):
            warn_of_unresolved(coarse, enriched, level.steppers[ENRICHED].discretization, slab.rtol)
        return Ending(not self._missed, self._missed or "the tolerance was met")

    def _report(
        self,
        level: TimeLevel,
        stage: Approximation,
        steps: int,
        estimates: Mapping[str, float],
        dt: float,
    ) -> None:
        transient, time, velocity = self.transient, level.time, None
        if transient.by_inertia:
            velocity = partial(_velocity, transient, stage.space, level.states[MAIN].u, time, dt)
        self.report(AcceptedState(transient.solution(stage, time), steps, estimates, velocity))

    def _slabs(self, slabs: Slabs, level: TimeLevel, output: float) -> Iterator[Slab | str]:
        """The slabs up to an output time. Without a tolerance each is a single step."""
        start, dt = level.time, self.request.dt
        if dt is not None and not self.request.limits.has_tolerance:
            count = steps_in(output - start, dt)
            stepper = level.stepper(MAIN, (output - start) / count)
            for end in np.linspace(start, output, count + 1)[1:].tolist():
                self._check_interrupt()
                states = tuple(stepper.steps(level.states[MAIN], level.time, end, 1))
                level = replace(level, time=end, states=states)
                yield Slab(level, 1, np.nan, (np.nan,) * 3, {}, np.nan)
        while level.time < output:
            slab = slabs.advance(level, output)
            yield slab
            assert isinstance(slab, Slab)
            level = slab.level

    def _stricter(self, slab: Slab) -> float | None:
        """The factor on the tolerance with which a new pass would meet it, if there can be one."""
        request, (in_time, in_space, lost) = self.request, slab.errors
        fixed_in_space = 0 if request.adapts else np.hypot(in_space, lost)
        fixed = np.hypot(0 if request.dt is None else in_time, fixed_in_space)
        if not self._can_repeat or self._passes == _MOST_PASSES or fixed > 0.95:
            return None
        total = np.linalg.norm(slab.errors)
        factor = 0.5 * np.sqrt((1 - fixed**2) / (total**2 - fixed**2))
        # The errors will go on growing for the rest of the time span.
        progress = request.progress(slab.level.time)
        return float(max(factor * total ** (1 - 1 / progress) / (1 + 3 * (1 - progress)), 1e-3))

    def _why_missed(self, slab: Slab) -> str:
        request, (in_time, *others) = self.request, slab.errors
        is_from_steps = in_time > np.linalg.norm(others)
        if is_from_steps and request.dt is not None:
            cause = "dt is too long"
        elif not is_from_steps and not request.adapts:
            cause = "the fixed mesh is too coarse"
        else:
            cause = "the equation amplifies the errors of earlier steps"
        estimate = np.linalg.norm(slab.errors) * slab.tolerance
        return f"the error at t = {slab.level.time:.10g} is about {estimate:.1e}, because {cause}"

    def _call_output(self, level: TimeLevel, index: int) -> TimeLevel:
        """Call `output`, unless an earlier pass has, and take in the data that it has changed."""
        if self.output is None or index < self._next_output:
            return level
        stepper, time = level.steppers[MAIN], level.time - margin(0, level.time)
        before, self._next_output = stepper.data_at(time), index + 1
        self.transient.set_time(level.time)
        self.output()
        changed = set()
        for source in sorted(self._saved, key=lambda s: (isinstance(s, fem.Function), s.count())):
            values = self._saved[source]
            if anywhere(self._comm, not np.array_equal(values, _values(source))):
                changed.add(source)
                values[...] = _values(source)
        if changed:
            self._breakpoints.read_constants()
            for each in level.steppers.values():
                each.update_data(time, changed)
        if changed or stepper.differ(before, stepper.data_at(time)):
            self._can_repeat = False
            return level.restarted()
        return level


def _velocity(
    transient: Transient, space: Space, state: Array, time: float, dt: float
) -> Approximation:
    """∂u/∂t in a state. A stepper of its own finds the other fields, and leaves the run alone."""
    now = time if transient.time is None else float(transient.time.value.real)
    try:
        stepper = Stepper(transient, space.forest, space.degrees, time, dt)
        return transient.solution(stepper.velocity(state, time), time)
    finally:
        transient.set_time(now)


def _values(source: fem.Constant | fem.Function) -> Array:
    return source.x.array if isinstance(source, fem.Function) else np.asarray(source.value)
