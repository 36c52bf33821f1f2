"""Estimates the errors of a slab of steps from the three runs of a `TimeLevel`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._adaptivity.error_indicators import ErrorIndicators
from .._adaptivity.error_norm import ErrorNorm, noise_norms
from .._adaptivity.history import RefinementHistory
from .._adaptivity.limits import Tolerance
from .._adaptivity.modal_decay import ROUGH
from .._base.arrays import TINY, Array, offsets_of, ranges
from .._base.parallel import all_reduce
from .._solution.approximation import Approximation
from .._solvers.split_vector import SplitVector
from .._spaces.space import Space
from .schemes import DIAGONAL
from .stepper import Stepper, TimeState

_VANISHING = 0.1  # rtol refers to no less than this part of a field's largest norm in a slab.
_UNRESOLVED = 0.5  # What a stage takes from a mode that changes by two e-folds or radians in a step
_OSCILLATING = 3  # The least ratio of an oscillation's frequency to its rate of decay
_FOLLOWING = 8  # A mode that turns by more radians in a step is gone at once, and follows the data.
# A cell's pollution error over the part that a higher degree removes, for a smooth and a steep u
_SMOOTH, _STEEP = 1.3, 4.0
_USUAL, _STRONGEST, _WEAKEST = 0.25, 0.08, 0.5  # The α of r^α, if it is not known, and its range


class FieldSquares:
    """Gives the squared L2 norms of some cell fields of one space, as [field][cell]."""

    def __init__(self, space: Space, names: Sequence[str]) -> None:
        self._space, self._fields = space, []
        for field in (space.layout[name] for name in names):
            starts, counts = space.extents(field.indices[0])
            rows, sizes = ranges(starts, counts * len(field.indices)), counts * len(field.indices)
            modes = ranges(0 * sizes, sizes) % np.repeat(counts, sizes)
            below_top = np.repeat(space.degrees + field.offset, sizes)
            below_top -= space.forest.cell.mode_degrees(space.top_degree)[modes]
            self._fields.append((rows, offsets_of(sizes)[:-1], below_top))

    def __call__(self, vector: Array, top_degrees: int | None = None) -> Array:
        """The squares of all modes, or of those in each cell's top few degrees."""
        sums = []
        for rows, starts, below_top in self._fields:
            squares = vector[rows] ** 2
            if top_degrees is not None:
                squares *= below_top < top_degrees
            sums.append(np.add.reduceat(squares, starts))
        return np.array(sums) * self._space.forest.mean_jacobians


@dataclass(frozen=True, eq=False)
class Trial:
    """The comparison run in one try of a slab, with its `last` state.

    Attributes:
        worst: In each cell, the solution of the step after which its top modes were largest.
        norm: The error norm, for the sizes of the fields in this slab.
        peak: The largest norm of u in this slab.
    """

    stepper: Stepper
    history: RefinementHistory
    last: TimeState
    worst: Approximation
    norm: ErrorNorm
    squares: FieldSquares
    peak: float

    @staticmethod
    def of(
        stepper: Stepper,
        history: RefinementHistory,
        states: Iterable[TimeState],
        skipped: int,
        wanted: Mapping[str, Tolerance],
    ) -> "Trial":
        """Take the steps. The first `skipped` may hold what fades, and count for no `worst`."""
        space, squares, sums = stepper.space, FieldSquares(stepper.space, list(wanted)), []
        worst, largest = np.zeros(space.size), np.zeros(space.forest.num_cells)
        norm = None
        for k, state in enumerate(states):
            if state.stage is None:
                continue
            vector = state.stage.vector
            sums.append(squares(vector).sum(axis=1))
            if k >= skipped and norm is None:
                sizes = np.sqrt(all_reduce(space.comm, sums[-1]))
                norm = ErrorNorm(wanted, sizes, np.zeros(len(wanted)))
            if norm is not None:
                tops = norm.weights**2 @ squares(vector, top_degrees=2)
                is_worse = np.repeat(tops >= largest, np.diff(space.cell_offset))
                np.copyto(worst[space.cells], vector[space.cells], where=is_worse)
                largest = np.maximum(largest, tops)
        norms = np.sqrt(all_reduce(space.comm, sums))
        sizes = np.maximum(norms[-1], _VANISHING * norms.max(axis=0))
        assert state.stage is not None
        noise = noise_norms(wanted, stepper.discretization, state.stage.split)
        norm = ErrorNorm(wanted, sizes, noise)
        solution = replace(state.stage, split=SplitVector(worst))
        return Trial(stepper, history, state, solution, norm, squares, float(norms[:, 0].max()))

    @property
    def size(self) -> float:
        """The norm of u that a relative tolerance refers to."""
        return float(self.norm.sizes[0])

    @property
    def tolerance(self) -> float:
        """The absolute tolerance of u."""
        return max(float(self.norm.tolerances[0]), TINY)

    @cached_property
    def indicators(self) -> ErrorIndicators:
        """Each cell's largest error in the slab, as its modal decay predicts it."""
        assert self.last.stage is not None
        errors = ErrorIndicators.of_solution(self.last.stage, self.history, self.norm, self.worst)
        # What a flow carries past does not line up with it, as a steady wake would.
        ratios = np.where(self.stepper.space.skeleton.on_boundary, errors.ratios, 0)
        return replace(errors, ratios=ratios)

    def predicted_error(self) -> float:
        """The root of the sum of the indicators."""
        return float(np.sqrt(self.stepper.space.total(self.indicators.shares)))


def fast_mode_errors(stepper: Stepper, fast_part: Array, length: float) -> tuple[float, float]:
    """A bound on the error of a slab's first step, and what it has lost of a fast oscillation.

    All steps that are too long damp such an oscillation alike, so no comparison shows the loss.
    """
    error = lost = 0.0
    for part in (fast_part, stepper.swing(fast_part)):
        if part is not None:
            damped, rate = stepper.damped(part)
            left = stepper.norm(damped)
            error += left
            if stepper.norm(part - damped) > _UNRESOLVED * left:
                lost += stepper.norm(part) * float(np.exp(-rate * length))
    return error, lost


def drift(
    stepper: Stepper, fast_part: Array, fast_sum: float, dt: float, has_inertia: bool
) -> float:
    """The sum of a slab's local errors in an oscillation, from its steps' fast parts.

    Over many periods the comparison run falls out of phase or dies away, and no longer shows them.
    """
    damped, rate = stepper.damped(fast_part)
    change = stepper.norm(fast_part - damped) / (stepper.norm(damped) + TINY)
    radians = (change**0.5 if has_inertia else change) / DIAGONAL  # In one step
    if radians < _OSCILLATING * rate * dt or radians > _FOLLOWING:
        return 0.0
    return fast_sum * min(1, 2 * radians)  # As the scheme's tables give for exp(iωt)


def space_error(trial: Trial, fine: Stepper, enriched: TimeState) -> tuple[Array, ErrorIndicators]:
    """Each field's weighted squared error of the mesh at a slab's end, and indicators for it."""
    assert enriched.stage is not None and trial.last.stage is not None
    space, history, comm, norm = fine.space, trial.history, fine.space.comm, trial.norm
    change = enriched.stage.vector - space.inject(trial.stepper.space, trial.last.stage.vector)
    squares_of = FieldSquares(space, norm.names)
    by_field = norm.weights**2 * squares_of(change).sum(axis=1)
    high = norm.weights**2 @ squares_of(change, top_degrees=2)
    rest = ErrorIndicators.of_solution(enriched.stage, history, norm)
    # What has changed in the lower modes has come from the cells that hold the energy's error.
    modes, degrees = rest.modes, space.degrees
    exponents = np.clip(history.exponents(modes.amplitude, 2), _STRONGEST, _WEAKEST)
    exponents[history.halvings < 0.5] = _USUAL
    is_singular = modes.singular_entities.any(axis=1)
    if_singular = 1 / (1 - (degrees / (degrees + 1)) ** (4 * exponents))
    if_regular = np.interp(modes.roughness.max(axis=1), [ROUGH, 1], [_SMOOTH, _STEEP])
    factors = np.where(is_singular, if_singular, if_regular)
    energies = high / history.forest.geometry.heights.min(axis=1) ** 2
    sums = [by_field.sum(), high.sum(), rest.shares.sum(), energies.sum(), energies @ factors]
    changed, local, remainder, energy, weighted = all_reduce(comm, sums)
    arrived = max(changed - local, 0) * max(weighted / (energy + TINY), _SMOOTH) ** 2
    pollution = arrived * energies * factors * is_singular / (weighted + TINY)
    predicted = trial.indicators
    indicators = replace(predicted, local=np.maximum(predicted.local, high), pollution=pollution)
    by_field = all_reduce(comm, by_field) + TINY
    squares = (local + arrived) * (by_field / by_field.sum()) + remainder * rest.fractions
    return squares, indicators
