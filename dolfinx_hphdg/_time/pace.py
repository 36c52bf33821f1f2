"""Tells when a run crawls, so that it can end early and say what would help.

It counts steps and tries, and not seconds, so that a run ends alike on every machine.
"""

from collections import deque

from .._equations.nonlinear import unknowns_in
from .._equations.one_field import OneFieldSystem
from .request import Request
from .transient import Transient

_WINDOW = 20_000  # The pace is that of so many steps.
_HOPELESS = 1e7  # The steps that are too many to reach the next output time
_SHOCK_TRIES = 4  # So many meshes for one slab, ...
_SHOCK_GAIN = 4  # ... which have not lowered its error by this factor, show a shock.
_SHOCK_COST = 100  # A growth of the work that is too much. There the error falls as work^(−¼).


class Pace:
    """The recent steps of one pass, and the errors of the meshes tried for the present slab."""

    def __init__(self, transient: Transient, request: Request) -> None:
        system = transient.steady.system
        self._may_shock = isinstance(system, OneFieldSystem) and bool(
            unknowns_in(system.coefficients.normal_A)
        )
        self._is_fixed = request.dt is not None
        self._reached = deque([(0, request.times[0])])  # Steps so far, and the time after them
        self._errors: list[float] = []

    def accept(self, time: float, steps: int) -> None:
        """Count a slab that has been accepted."""
        total, self._errors = self._reached[-1][0] + steps, []
        self._reached.append((total, time))
        while total - self._reached[1][0] >= _WINDOW:
            self._reached.popleft()

    def too_slow(self, time: float, output: float) -> str | None:
        """Why the next output time is out of reach, if it is."""
        steps, since = self._reached[-1][0] - self._reached[0][0], self._reached[0][1]
        needed = steps * (output - time) / (time - since) if steps >= _WINDOW else 0
        if self._is_fixed or needed < _HOPELESS:
            return None
        return (
            f"the run crawls at t = {time:.6g}, and would need {needed:.0e} more steps; loosen the "
            "tolerance, damp the fastest oscillation, or give closer output times to insist"
        )

    def at_a_shock(self, time: float, excess: float) -> str | None:
        """Count a mesh whose error is `excess` times too large. Returns why no other would do."""
        self._errors.append(excess)
        is_stuck = len(self._errors) >= _SHOCK_TRIES and excess > max(self._errors) / _SHOCK_GAIN
        if not (self._may_shock and is_stuck and excess**4 > _SHOCK_COST):
            return None
        return (
            f"the run crawls at t = {time:.6g}, where finer meshes hardly lower the error, as at a "
            "shock; add some viscosity, or give dt and adapt=False with degree 1"
        )
