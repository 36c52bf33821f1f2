"""Makes the first time level, and takes later ones to a finer or a coarser mesh."""

from dataclasses import dataclass, replace

import numpy as np

from .._adaptivity.error_indicators import ErrorIndicators
from .._adaptivity.error_norm import ErrorNorm, stacked
from .._adaptivity.history import RefinementHistory
from .._adaptivity.limits import Estimate, Tolerance
from .._adaptivity.modal_decay import ModalDecay
from .._adaptivity.refiner import NextMesh, Refiner
from .._base.arrays import EPSILON, TINY, Array
from .._base.parallel import all_reduce
from .._mesh.forest import Forest
from .._sampling.sizes import without_overhangs
from .._solution.approximation import Approximation
from .._solvers.split_vector import SplitVector
from .._spaces.piecewise import Piecewise
from .._spaces.space import Space
from .._spaces.transfer import to_children
from .coarsening import coarser_mesh
from .projection import Projection
from .request import Request
from .time_level import ENRICHED, MAIN, TimeLevel
from .transient import Transient

_RATE_DOFS = 10_000  # The unknowns from which the initial data show how their error falls
_SWING = 0.125  # The part of the time span for which an error in the initial ∂u/∂t moves u
_SLOW, _ENOUGH = 1.0, 3  # Below this rate in the unknowns, so many times the aim will do.


@dataclass(frozen=True, eq=False)
class Remeshing:
    """Refines with hanging nodes, so that each split can be undone alone. All is collective."""

    transient: Transient
    projection: Projection
    request: Request

    def first(self, forest: Forest, degrees: Array, part: float) -> tuple[TimeLevel, float, float]:
        """The initial time level, if possible with an error within this part of the tolerance.

        Also returns the errors of the main and the enriched run, in units of the tolerance.
        """
        transient, request, name = self.transient, self.request, self.transient.field.name
        history, dense, seen = RefinementHistory.unknown(forest), not request.adapts, []
        while True:
            transient.set_time(request.times[0])
            fields = self.projection.of_initial(history.forest, degrees, dense)
            level = TimeLevel.of(transient, request.times[0], history, degrees, fields)
            if not request.limits.has_tolerance:
                return level, np.nan, np.nan
            errors, enriched_error, tolerance, size = self._initial_errors(level, dense)
            error, wanted = (
                np.sqrt(all_reduce(forest.comm, errors.sum())),
                request.limits.tolerances[name],
            )
            finer = None
            aim = max(part * tolerance, 100 * EPSILON * size)
            if request.adapts and error > aim:
                norm = ErrorNorm({name: wanted}, np.array([size]), np.zeros(1))
                indicators = self._indicators(level, errors, norm)
                seen.append((indicators.approximation.space.num_dofs, error))
                finer = None if self._is_futile(seen, aim) else self._plan(indicators, aim)
            if isinstance(finer, NextMesh):
                degrees, history = finer.degrees, finer.history
            elif dense:
                # Compile the projection between meshes here, so that no later step has to.
                self.projection.of_fields(level.piecewise(), history.forest, degrees)
                return level, error / tolerance, enriched_error / tolerance
            else:
                dense = True

    def _initial_errors(self, level: TimeLevel, dense: bool) -> tuple[Array, float, float, float]:
        """The main run's squared errors by cell, the enriched run's error, the tolerance and |u|.

        The errors of the other parts of the state are scaled to u's tolerance.
        """
        transient, request, space = self.transient, self.request, level.spaces[ENRICHED]
        enriched = self.projection.initial_errors(space, level.states[ENRICHED].u, dense)
        state = level.piecewise(ENRICHED)
        squares = state.coefficients**2 * level.forest.mean_jacobians[:, None, None]
        mode_degrees = level.forest.cell.mode_degrees(space.top_degree)[: squares.shape[2]]
        is_top = (mode_degrees == state.degrees[:, None])[:, None]
        tops = np.array(
            [np.sum(squares[:, part] * is_top, axis=(1, 2)) for part in transient.parts]
        )
        sizes = np.sqrt(
            all_reduce(space.comm, [squares[:, part].sum() for part in transient.parts])
        )
        wanted = [request.limits.tolerances[field.name] for field in transient.fields]
        if transient.by_inertia:  # An error in ∂u/∂t acts on u for a part of the time span.
            wanted.append(
                Tolerance((wanted[0].atol or 0) / (_SWING * request.span), wanted[0].rtol)
            )
        tolerances = np.array([w.for_size(size) for w, size in zip(wanted, sizes, strict=True)])
        size, tolerance = sizes[0], tolerances[0]
        if not tolerance:  # u is zero at first, so only the other parts can give a scale.
            size, tolerance = sizes[tolerances.argmax()], max(tolerances.max(), TINY)
        weights = (
            np.where(tolerances > 0, tolerance / np.where(tolerances > 0, tolerances, 1), 1) ** 2
        )
        enriched_error = np.sqrt(all_reduce(space.comm, weights @ enriched.sum(axis=1)))
        return weights @ (enriched + tops), float(enriched_error), float(tolerance), float(size)

    def finer(self, level: TimeLevel, errors: ErrorIndicators, aim: float) -> TimeLevel | str:
        """The time level, unchanged, on a mesh for the error `aim`; or why there is none."""
        mesh = self._plan(errors, aim)
        if isinstance(mesh, str):
            return mesh
        degrees = np.maximum(mesh.degrees, mesh.link.fetch(level.degrees))
        limit, forest = self.request.limits.dofs, mesh.history.forest
        degrees = without_overhangs(self.transient.steady.layout, forest, degrees)
        if Space.of(forest, degrees, self.transient.steady.layout).num_dofs > limit:
            return f"the next mesh would pass max_dofs = {limit}"
        fields = to_children(forest.cell, mesh.link, level.piecewise().coefficients)
        return TimeLevel.of(self.transient, level.time, mesh.history, degrees, fields)

    def coarser(
        self, level: TimeLevel, norm: ErrorNorm, allowed: float, gain: float
    ) -> tuple[TimeLevel, float] | None:
        """The time level on the mesh of `coarser_mesh`, if any, and the norm of what is lost."""
        transient, stage = self.transient, level.states[ENRICHED].stage
        if stage is None:
            return None
        weights = dict(zip(norm.names, norm.weights.tolist(), strict=True))
        modes = ModalDecay.of(stage, {transient.field.name: 1}, level.history.angles)
        is_singular, field = (
            modes.singular_entities.any(axis=1),
            stacked(stage, weights, np.maximum),
        )
        if transient.by_inertia:
            field = self._with_velocity(field, level, norm)
        mesh = coarser_mesh(field, level.degrees, is_singular, allowed, gain)
        if mesh is None:
            return None
        forest, degrees, lost = mesh
        transient.set_time(level.time)
        degrees = without_overhangs(transient.steady.layout, forest, degrees)
        fields = self.projection.of_fields(level.piecewise(), forest, degrees)
        history = RefinementHistory.unknown(forest)
        return TimeLevel.of(transient, level.time, history, degrees, fields), lost**0.5

    def _with_velocity(self, field: Piecewise, level: TimeLevel, norm: ErrorNorm) -> Piecewise:
        """A field with more components: ∂u/∂t, times the time in which that changes u."""
        forest, modes = level.forest, field.coefficients.shape[2]
        velocity = level.piecewise(ENRICHED).widened(modes)[:, self.transient.parts[-1]]
        squares = np.einsum("cem,cem,c->", velocity, velocity, forest.mean_jacobians)
        period = 3 * norm.sizes[0] / (np.sqrt(all_reduce(forest.comm, squares)) + TINY)
        parts = [field.coefficients, min(period, self.request.span) * velocity]
        coefficients = np.concatenate(parts, axis=1)
        return replace(field, shape=coefficients.shape[1:2], coefficients=coefficients)

    def _plan(self, indicators: ErrorIndicators, aim: float) -> NextMesh | str:
        error = float(np.sqrt(indicators.approximation.space.total(indicators.shares)))
        estimate = Estimate(error, error, error, error, size=0, round_off=0, tolerance=aim)
        # What looks like a singular wall is mostly a layer that is a few halvings away.
        layout, limits = self.transient.steady.layout, self.request.limits
        refiner = Refiner(layout, limits, "hanging", first_levels=1)
        return refiner.by_default_strategy(indicators, max(error, aim), estimate)

    def _indicators(self, level: TimeLevel, errors: Array, norm: ErrorNorm) -> ErrorIndicators:
        """The error indicators of the initial data, which have no σ and no trace."""
        transient, steady, u = self.transient, self.transient.steady, level.piecewise(MAIN)
        space = Space.of(level.forest, level.degrees, steady.layout)
        vector = SplitVector(space.unpadded(u.coefficients, transient.field.indices))
        approximation = Approximation(steady, space, vector, transient.model.quadrature, {}, 0, {})
        u, sides = level.piecewise(ENRICHED), np.zeros(space.skeleton.num_sides)
        modes = ModalDecay(u, u, level.history.angles)
        return ErrorIndicators(
            approximation, level.history, modes, errors, 0 * errors, sides, sides, norm, np.ones(1)
        )

    def _is_futile(self, seen: list[tuple[int, float]], aim: float) -> bool:
        """Whether the (unknowns, error) `seen` fall as at a jump, and `aim` is near or too far."""
        (before, earlier), (dofs, error) = seen[max(len(seen) - 3, 0)], seen[-1]
        if dofs < _RATE_DOFS or dofs < 2 * before:
            return len(seen) >= self.request.limits.cycles
        rate, excess = np.log(earlier / error) / np.log(dofs / before), error / aim / _ENOUGH
        return bool(rate < _SLOW and not 1 < excess < (self.request.limits.dofs / dofs) ** rate)
