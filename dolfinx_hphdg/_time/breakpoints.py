"""Finds *breakpoints*: times at which data jump or bend, or have a pulse that steps could miss."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from .._base.arrays import EPSILON, TINY, Array
from .._base.parallel import all_reduce
from .._compiler.integrals import Domain
from .._compiler.symbols import PythonFunction
from .pulses import BoundedData
from .stepper import margin
from .transient import Transient

_SAMPLES = 256  # The samples of the data in the whole time span
_NOISE = 1e3 * EPSILON  # The round-off in the data, relative to their size
_SMOOTH = 0.1  # A fourth difference of smooth data falls to 1/16 with half the spacing.
_FOURTH = (1, -4, 6, -4, 1)  # The weights of a fourth difference
_SMALL, _MANY = 0.2, 3  # So many jumps of less than this part of the variation are only roughness.
_STAGES = 4  # A step samples the data about so many times.

DataAt = Callable[[float], Sequence[Array]]  # Gives the values of the data at a time


class Breakpoints:
    """Looks ahead in the time-dependent data. All is collective.

    Attributes:
        is_rough: Whether the data have too many small jumps to stop at each, as a source has whose
            edge moves across the quadrature points.
        longest_dt: Nothing bounds a callable, so once one has changed, steps must sample it as
            densely as this search does.
    """

    def __init__(self, transient: Transient, times: list[float]) -> None:
        self._transient, self._times, self._span = transient, times, times[-1] - times[0]
        self._comm = transient.steady.regions.start.comm
        self._has_callables = any(isinstance(s, PythonFunction) for s in transient.time_dependent)
        self.is_rough, self.longest_dt = False, np.inf
        self._pulse: float | None = None  # A time in the last pulse that was found
        self.read_constants()

    def read_constants(self) -> None:
        """Find the steep parts of the UFL data that depend on the time."""
        formulation, time = self._transient.model.formulation, self._transient.time
        parts: list[Any] = [*formulation.a, *formulation.L, *formulation.prescribed]
        kernels = [(part.domain, part.kernel) for part in parts]
        kernels += [(Domain(on_sides=False), source.weights) for source in formulation.sources]
        bounded = (
            BoundedData(formulation.regions, domain, kernel, time, self._times)
            for domain, kernel in kernels
            if time in kernel.sources
        )
        self._bounded = [data for data in bounded if not data.is_empty]

    @property
    def may_be_sudden(self) -> bool:
        """Whether any data are steep in time, or cannot be bounded."""
        return bool(self._bounded) or self.longest_dt < np.inf

    def first_pulse(self, start: float, end: float, count: int, is_fresh: bool) -> float | None:
        """A time in the first pulse of UFL data that so many equal steps would not sample."""
        times = np.linspace(start, end, count + 1)
        pulses = [data.first_pulse(times, is_fresh) for data in self._bounded]
        least = 1000 * margin(start, end)
        first = min(
            (t for t in pulses if t is not None and start + least < t < end - least), default=None
        )
        self._pulse = self._pulse if first is None else first
        return first

    def first(self, data_at: DataAt, start: float, end: float) -> float | None:
        """The first breakpoint between two times, if there is one. A step must end there."""
        gap, near = margin(start, end), 1e-9 * (end - start)
        stop, begin, small_jumps = end, start + gap, 0
        for data in self._bounded:
            switch = data.first_switch(start + 16 * gap, stop - 16 * gap)
            stop = stop if switch is None else switch
        while not self.is_rough:
            last = stop - gap
            if last - begin < 64 * gap or not (roughest := self._roughest(data_at, begin, last)):
                break
            time, jump = roughest
            if time - start < near + 16 * gap:  # A step begins there anyway, so look further on.
                begin = start + (last - start) / 64
            elif last - time < near:
                break
            else:
                stop = time
                if jump < _SMALL:
                    small_jumps += 1
                self.is_rough = small_jumps > _MANY
        return stop if stop < end else None

    def _grid(self, start: float, end: float) -> Array:
        count = max(4, int(np.ceil(_SAMPLES * (end - start) / self._span)))
        return np.linspace(start, end, count + 1)

    def _roughest(self, data_at: DataAt, start: float, end: float) -> tuple[float, float] | None:
        """The time just before the roughest place, and the jump there over the data's variation.

        It bisects around the largest fourth difference, and gives None if that falls as if smooth.
        """

        def sample(time: float) -> list[Array]:
            return [
                *data_at(time),
                *(value for data in self._bounded for value in data.values(time)),
            ]

        def sizes(groups: Iterable[Array]) -> Array:
            return all_reduce(self._comm, [np.abs(g).max(initial=0) for g in groups], MPI.MAX)

        def roughness(window: list[list[Array]]) -> Array:
            return sizes(np.tensordot(_FOURTH, g, 1) for g in zip(*window, strict=True))

        times = self._grid(start, end).tolist()
        samples = [sample(time) for time in times]
        groups = list(zip(*samples, strict=True))
        variation = sizes(np.array([np.abs(a - g[0]).max(initial=0) for a in g]) for g in groups)
        # The flank of a pulse has the round-off of its peak, and a slope has that of the time.
        size = sizes(samples[0]) + (0 if self._pulse is None else sizes(sample(self._pulse)))
        noise = _NOISE * (size + variation) + 64 * margin(start, end) / (end - start) * variation
        if self._has_callables and np.any(variation > noise):
            self.longest_dt = _STAGES * self._span / _SAMPLES
        rough, falls = np.inf, 0
        while falls < 2:
            windows = np.array([roughness(samples[k : k + 5]) for k in range(len(times) - 4)])
            windows = np.max(
                np.maximum(windows - noise, 0) / (variation + noise + TINY**0.5), axis=1
            )
            k, before, rough = int(windows.argmax()), rough, windows.max()
            if rough == 0 and (before == np.inf or times[-1] - times[0] > 1e-6 * (end - start)):
                return None
            falls = falls + 1 if rough < _SMOOTH * before < np.inf else 0
            times, samples = times[k : k + 5], samples[k : k + 5]
            if rough == 0 or times[4] - times[0] <= margin(start, end):
                return times[0], rough / 3
            for k in range(4, 0, -1):
                times.insert(k, (times[k - 1] + times[k]) / 2)
                samples.insert(k, sample(times[k]))
        return None
