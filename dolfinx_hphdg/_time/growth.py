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
from .._base.parallel import all_reduce
from .._spaces.space import Space
from .schemes import DIAGONAL
from .stepper import Stepper, TimeState

_STRIDE, _MOST_SHIFTS = 64, 8
_FEW, _MANY = 12, 30  # Arnoldi's steps: as a rule, and while a g outside the disc is in doubt
_OUTSIDE = 1e-3  # How far outside the disc g must be, beyond three times its residual
_LEAST = 0.02  # A smaller g is left to the next shift. What a constraint removes has g = 0.
_BEYOND = 0.05  # A shift is beyond all modes if a stage changes a rough u by less than this.


def growing_modes(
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
