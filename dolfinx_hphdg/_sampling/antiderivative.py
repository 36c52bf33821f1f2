"""The antiderivative of a function of one variable, such as the enthalpy of a heat capacity.

It is a Chebyshev series on each of some panels. They are halved until the series is exact, and
until interval bounds rule out a narrow peak between its points.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from .._base.arrays import EPSILON, Array
from .._compiler.intervals import Bounds
from .._compiler.kernel import Kernel

_DEGREE = 8
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# From a series to that of its mean over (−1, x). Times x + 1, a mean keeps its digits near −1.
_TO_MEAN = np.zeros((_DEGREE + 1, _DEGREE + 1))
for _k, _term in enumerate(np.eye(_DEGREE + 1)):
    _TO_MEAN[: _k + 1, _k] = chebyshev.chebdiv(chebyshev.chebint(_term, lbnd=-1), [1, 1])[0]
_EXACT = 1e-11  # The last coefficients of a series that is exact, over its largest value
_FAINT = 1e-9  # A peak below this part of a subexpression's largest value is ignored.
_MARGIN = 0.25  # How far the table reaches beyond what is asked for, as a part of its range
_MOST_PANELS = 4096  # The most that are halved at once. Noise could ask for any number.


class AntiderivativeTable:
    """Integrates a kernel's one column over the input for which `constants` has None.

    The table grows with the values that it is asked for, and earlier values stay as they are.
    """

    def __init__(self, kernel: Kernel, constants: Sequence[float | None]) -> None:
        self._kernel, self._constants = kernel, constants
        factors = [np.array([0.0, 1.0] if c is None else [c, 0.0]) for c in constants]
        self._bounds = Bounds(kernel.outputs, dict(zip(kernel.variables, factors, strict=True)), 1)
        # Rising panels, as rows: the end nearer the origin, the other end, the value at the near
        # end, and the series of the mean from there
        self._panels = np.empty((3 + _DEGREE + 1, 0))
        self._ends = np.empty(0)
        self._at_ends = [0.0, 0.0]  # At the lowest and the highest end

    @np.errstate(all="ignore")
    def __call__(self, u: Array) -> Array:
        """The antiderivative at some values. Its origin is one of the first that it was given."""
        if not np.isfinite(u).all():
            return np.full(len(u), np.nan)
        self._cover(u.min(), u.max())
        panels = self._panels[:, np.searchsorted(self._ends[1:-1], u)]
        near, far, at_near = panels[:3]
        mean = chebyshev.chebval(2 * (u - near) / (far - near) - 1, panels[3:], tensor=False)
        return at_near + (u - near) * mean

    def _cover(self, low: float, high: float) -> None:
        first, last = self._ends[[0, -1]] if len(self._ends) else (low, low)
        if first <= low and high <= last and first < last:
            return
        margin = _MARGIN * ((max(high, last) - min(low, first)) or abs(low) or 1)
        if high > last or first == last:
            panels, self._at_ends[1] = self._outward(last, high + margin, self._at_ends[1])
            self._panels = np.hstack([self._panels, panels])
        if low < first:
            panels, self._at_ends[0] = self._outward(first, low - margin, self._at_ends[0])
            self._panels = np.hstack([panels[:, ::-1], self._panels])
        self._ends = np.append(self._panels[:2].min(axis=0), self._panels[:2, -1].max())

    def _outward(self, start: float, end: float, at_start: float) -> tuple[Array, float]:
        """The panels from the end of the table to a new end, and the value there."""
        nears, fars, done = np.array([start]), np.array([end]), []
        while len(nears):
            middles, halves = (nears + fars) / 2, (fars - nears) / 2
            points = middles + halves * _NODES[:, None]
            inputs = [points.ravel() if c is None else c for c in self._constants]
            values = self._kernel(points.size, inputs).reshape(points.shape)
            series = _TO_SERIES @ values
            is_exact = np.abs(series[-2:]).sum(axis=0) <= _EXACT * np.abs(values).max(axis=0)
            is_done = is_exact & ~self._may_hide_a_peak(points)
            is_done |= np.abs(halves) < 16 * EPSILON * (
                np.abs(middles) + EPSILON * abs(end - start)
            )
            is_done |= ~np.isfinite(values).any(axis=0) | (len(nears) > _MOST_PANELS)
            done.append(np.vstack([nears, fars, 0 * nears, _TO_MEAN @ series])[:, is_done])
            nears, middles, fars = nears[~is_done], middles[~is_done], fars[~is_done]
            nears, fars = np.append(nears, middles), np.append(middles, fars)
        panels = np.hstack(done)
        panels = panels[:, np.argsort(np.sign(end - start) * panels[0])]
        sums = at_start + np.cumsum((panels[1] - panels[0]) * panels[3:].sum(axis=0))
        panels[2] = np.append(at_start, sums[:-1])
        return panels, sums[-1]

    def _may_hide_a_peak(self, points: Array) -> Array:
        """For panels with these points [point][panel], whether a bound is far beyond the values."""
        nodes = self._bounds.steep
        if not len(nodes):
            return np.zeros(points.shape[1], dtype=bool)
        values = self._bounds.at(nodes, points[..., None])
        bounds = self._bounds.over(nodes, points[[0, -1], :, None], np.zeros((1, 1)))
        low, high = values.min(axis=1), values.max(axis=1)
        allowed = 4 * (high - low) + _FAINT * np.maximum(np.abs(values).max(axis=1), 1)
        return np.any((bounds[:, 1] > high + allowed) | (bounds[:, 0] < low - allowed), axis=0)
