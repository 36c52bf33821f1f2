"""Finds modes that grow too fast for a step to follow.

An L-stable step damps such a mode, in all runs alike, so no comparison of runs shows it. A stage
with the shift s multiplies a mode e^(λt) by g = s / (s − λ). For every mode that does not grow, g
lies in the disc |g − ½| ≤ ½. Arnoldi's method finds a g outside it if λ is within about a factor
of ten of s. So the shifts go up in strides, from the step's own to beyond the mesh's fastest mode.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from .._base.arrays import TINY, Array
from .._base.errors import InvalidValueError, SolverError, SolverWarning, TooLargeError
from .._base.parallel import all_reduce, largest
from .._compiler.layout import Kind
from .._spaces.space import Space
from .request import Request
from .schemes import DIAGONAL
from .stepper import Stepper, TimeState, margin
from .time_level import MAIN, PROBE, TimeLevel
from .transient import Transient

_LARGEST_EXPONENT = 750  # Of the growth from round-off to the largest number
_FINER, _LONGER = 3, 4  # The factors on the resolution and on the step that call for another look
_FADED = 0.1  # A u that has fallen to this part of its largest norm is not followed further.
_STRIDE, _MOST_SHIFTS = 64, 8
_FEW, _MANY = 12, 30  # Arnoldi's steps: as a rule, and while a g outside the disc is in doubt
_OUTSIDE = 1e-3  # How far outside the disc g must be, beyond three times its residual
_LEAST = 0.02  # A smaller g is left to the next shift. What a constraint removes has g = 0.
_BEYOND = 0.05  # A shift is beyond all modes if a stage changes a rough u by less than this.


class Growth:
    """Watches one pass for modes that grow e-fold or more in the time span. All is collective.

    Attributes:
        rate: The λ of the fastest, or 0.
    """

    def __init__(self, request: Request) -> None:
        self._request, self.rate = request, 0j
        self._largest = 0.0  # The largest norm of u so far
        self._finest = self._dt = 0.0  # The resolution and the step of the last look

    def look(self, level: TimeLevel, state: TimeState, time: float, dt: float) -> None:
        """Find the modes at the state after a slab.

        A steady operator is looked at again only on a much finer mesh, or with much longer steps.
        """
        transient, main = level.transient, level.steppers[MAIN]
        is_steady, forest = transient.has_steady_operator, level.forest
        finest = largest(forest.comm, (level.degrees + 1) / forest.geometry.diameters)
        if is_steady and finest < _FINER * self._finest and dt < _LONGER * self._dt:
            return
        known = self.rate if is_steady else 0j
        if not main.norm(state.u) and not main.norm(level.states[MAIN].u):
            self.rate = known  # Nothing is there to grow.
            return
        probe, has_inertia = level.stepper(PROBE, dt), transient.by_inertia is not None
        rates = _growing_modes(probe, state, time - margin(0, time), dt, has_inertia)
        self.rate = complex(max([known, *rates[rates.real * self._request.span > 1]], key=abs))
        self._finest, self._dt = finest, dt

    def may_amplify(self, transient: Transient, size: float) -> bool:
        """Whether a u of this norm may matter later, however small it is.

        No stage shows an oscillation that is pumped up by a varying coefficient, or by a `Dt`.
        """
        self._largest = max(self._largest, size)
        is_system = transient.field.kind is Kind.TRANSPORTED and transient.field.shape
        oscillates = transient.by_inertia or (is_system and not transient.steady.is_nonlinear)
        is_driven = transient.rates or not transient.has_steady_operator
        return bool(
            size and (self.rate or (oscillates and is_driven and size > _FADED * self._largest))
        )

    @property
    def longest_dt(self) -> float:
        """The longest step that follows the mode."""
        return 1 / abs(self.rate) if self.rate else np.inf

    @property
    def next_dt(self) -> float:
        """`longest_dt`, rounded down to a power of two, so that it seldom changes."""
        return float(2 ** np.floor(np.log2(self.longest_dt)))

    def overflow(self, level: TimeLevel, time: float) -> str | None:
        """Why a linear run must end, if its mode would overflow even from round-off."""
        transient, exponent = level.transient, self.rate.real * (self._request.times[-1] - time)
        is_damped_wave = transient.by_inertia and transient.by_capacity  # λ is then only a bound.
        if not transient.has_steady_operator or is_damped_wave or exponent < _LARGEST_EXPONENT:
            return None
        return f"u grows like exp({self.rate.real:.3g} t), and would blow up beyond floating point"


def _growing_modes(
    stepper: Stepper, state: TimeState, time: float, dt: float, has_inertia: bool
) -> Array:
    """The rates λ of some modes that grow at a state, if |λ| dt is not small. Collective.

    With inertia a stage multiplies by s² / (s² − λ²). The stepper is left with another step.
    """
    space = stepper.states
    rates: list[complex] = []
    for level in range(_MOST_SHIFTS):
        step = dt / _STRIDE**level
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SolverWarning)  # Few digits are needed.
                stepper.linearize(state, time, step)
                first = stepper.without_data(_rough(space))
                steps = _arnoldi(stepper.without_data, space, stepper.energy_weights(), first)
                factors, change = _outside_the_disc(steps)
        except TooLargeError:
            raise
        except (SolverError, InvalidValueError):  # Only by chance is the shift an eigenvalue.
            continue
        ratios = (1 - 1 / factors.astype(complex)) ** (0.5 if has_inertia else 1)
        rates += (ratios / (DIAGONAL * step)).tolist()
        if change < _BEYOND:
            break
    return np.array(rates, dtype=complex)


def _rough(space: Space) -> Array:
    """A u with some of every mode, and as much in each cell. It is the same on any ranks."""
    forest, sizes = space.forest, np.diff(space.cell_offset)
    places = forest.geometry.centres @ np.sqrt([2, 3, 5])[: forest.cell.dim] / forest.start.length
    modes = np.arange(space.size) - np.repeat(space.cell_offset[:-1], sizes)
    return np.sin(1e3 * np.repeat(places, sizes) + modes**2.0) / np.sqrt(space.l2_weights)


def _outside_the_disc(steps: Iterator[Array]) -> tuple[Array, float]:
    """The eigenvalues that are surely outside the disc, and how much the first vector changes."""
    for matrix in steps:
        count = matrix.shape[1]
        is_invariant = matrix[-1, -1] < 1e-10
        change = float(np.hypot(matrix[0, 0] - 1, matrix[1, 0]))
        if count < _FEW and not is_invariant:
            continue
        factors, vectors = np.linalg.eig(matrix[:-1])
        distances = np.where(np.abs(factors) > _LEAST, np.abs(factors - 0.5) - 0.5 - _OUTSIDE, -1)
        is_sure = distances > 3 * matrix[-1, -1] * np.abs(vectors[-1])
        if is_invariant or is_sure.any() or np.all(distances < 0):
            break
    return factors[is_sure], change


def _arnoldi(
    stage: Callable[[Array], Array], space: Space, weights: Array, first: Array
) -> Iterator[Array]:
    """The Hessenberg matrix after each step, in the product with these weights."""
    matrix, basis = np.zeros((_MANY + 1, _MANY)), np.zeros((_MANY + 1, len(first)))
    basis[0] = first / (np.sqrt(space.total(weights * first**2)) + TINY)
    for k in range(_MANY):
        vector = stage(basis[k])
        for _ in range(2):  # Once is not enough in floating point.
            products = all_reduce(space.comm, basis[: k + 1] @ (weights * vector))
            matrix[: k + 1, k] += products
            vector = vector - products @ basis[: k + 1]
        matrix[k + 1, k] = np.sqrt(space.total(weights * vector**2))
        basis[k + 1] = vector / (matrix[k + 1, k] + TINY)
        yield matrix[: k + 2, : k + 1]
