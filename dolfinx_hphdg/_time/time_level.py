"""The solutions at one time and on one mesh, of three *runs* that are stepped side by side.

Users get the main run, the only one without a tolerance. The comparison run takes steps of another
length, and the enriched run takes the comparison run's steps with every degree one higher.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._adaptivity.history import RefinementHistory
from .._base.arrays import Array
from .._mesh.forest import Forest
from .._spaces.piecewise import Piecewise, widened
from .._spaces.space import Space
from .stepper import Stepper, TimeState
from .transient import Transient

MAIN, COMPARISON, ENRICHED = range(3)
PROBE = 3  # No run, but a stepper on the main run's space whose step may be changed at will
RAISED = (0, 0, 1)  # What each run adds to the degrees


@dataclass(frozen=True, eq=False)
class TimeLevel:
    """For each run, a state and its space. Time levels on one mesh share steppers."""

    transient: Transient
    time: float
    history: RefinementHistory
    spaces: tuple[Space, ...]
    states: tuple[TimeState, ...]
    steppers: dict[int, Stepper] = field(default_factory=dict)

    @staticmethod
    def of(
        transient: Transient, time: float, history: RefinementHistory, degrees: Array, fields: Array
    ) -> "TimeLevel":
        """The time level of fields as `Projection` gives them, less the modes above the degrees."""
        count, forest = transient.layout.num_components, history.forest
        raised = RAISED[: fields.shape[1] // count]
        unique = {k: Space.of(forest, degrees + k, transient.layout) for k in sorted(set(raised))}
        spaces = tuple(unique[k] for k in raised)
        fields = widened(fields, int(spaces[-1].modes.max()))
        runs = zip(spaces, np.split(fields, len(spaces), axis=1), strict=True)
        states = tuple(TimeState(space.unpadded(u, range(count))) for space, u in runs)
        return TimeLevel(transient, time, history, spaces, states)

    @property
    def forest(self) -> Forest:
        """The mesh."""
        return self.history.forest

    @property
    def degrees(self) -> Array:
        """The degrees of the main run."""
        return self.spaces[MAIN].degrees

    def piecewise(self, run: int | None = None) -> Piecewise:
        """The state of one run, or of all runs one after another."""
        runs = range(len(self.spaces)) if run is None else [run]
        u_field = self.transient.layout.fields[0]
        us = [Piecewise.of(self.spaces[k], self.states[k].u, u_field) for k in runs]
        fields = np.concatenate([u.widened(us[-1].coefficients.shape[2]) for u in us], axis=1)
        return Piecewise(self.forest, fields.shape[1:2], us[-1].degrees, fields)

    def stepper(self, run: int, dt: float) -> Stepper:
        """The stepper of a run. If there is none yet, it is made for steps of length `dt`."""
        if run not in self.steppers:
            own = MAIN if run == PROBE else run
            degrees, dense = self.spaces[own].degrees, run == ENRICHED
            self.steppers[run] = Stepper(self.transient, self.forest, degrees, self.time, dt, dense)
            self.steppers[run].begin(self.states[own], self.time)
        return self.steppers[run]

    def restarted(self) -> "TimeLevel":
        """This time level with bare states, for when new data have changed the rates."""
        return replace(self, states=tuple(TimeState(state.u) for state in self.states))
