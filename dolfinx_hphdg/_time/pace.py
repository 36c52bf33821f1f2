"""Tells when a run crawls, so that it can end early and say what would help.

It counts steps and tries, and not seconds, so that a run ends alike on every machine.
"""

from collections import deque

import numpy as np

from .._base.parallel import largest
from .._equations.nonlinear import unknowns_in
from .._equations.one_field import OneFieldSystem
from .request import Request
from .time_level import TimeLevel
from .transient import Transient

_WINDOW = 20_000  # The pace is that of so many steps.
_HOPELESS = 1e7  # The steps that are too many to reach the next output time
# A shock shows where so many meshes for one slab have cells that shrink by the second factor, and
# an error that falls by less than the third.
_SHOCK_TRIES, _SHOCK_SHRINKING, _SHOCK_GAIN = 4, 7, 4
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
        self._tries: dict[str, list[tuple[float, float]]] = {}  # The excess and the smallest cell

    def accept(self, time: float, steps: int) -> None:
        """Count a slab that has been accepted."""
        total, self._tries = self._reached[-1][0] + steps, {}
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

    def at_a_shock(self, level: TimeLevel, kind: str, excess: float) -> str | None:
        """Count a mesh whose error of some kind is `excess` times too large.

        Returns why no other mesh would do, if the cells have shrunk and the error has stayed.
        """
        if not self._may_shock:
            return None
        tries, forest = self._tries.setdefault(kind, []), level.forest
        tries.append((excess, 1 / largest(forest.comm, 1 / forest.geometry.diameters)))
        worst, widest = np.max(tries, axis=0)
        has_shrunk = len(tries) >= _SHOCK_TRIES and widest >= _SHOCK_SHRINKING * tries[-1][1]
        if not (has_shrunk and excess > worst / _SHOCK_GAIN and excess**4 > _SHOCK_COST):
            return None
        return (
            f"the run crawls at t = {level.time:.6g}, where finer meshes hardly lower the error, "
            "as at a shock; add some viscosity, or give dt and adapt=False with degree 1"
        )
