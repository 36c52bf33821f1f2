"""A discrete solution: a space and a vector."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from .._base.arrays import Array
from .._base.parallel import all_reduce
from .._compiler.integrals import Domain
from .._compiler.kernel import compile_values
from .._compiler.symbols import Known
from .._condensation.assembler import Assembler, Quadrature
from .._condensation.piecewise import Piecewise
from .._condensation.sampler import Sampler
from .._condensation.space import Space
from .._equations.data import as_data
from .._mesh.forest import Forest
from .._mesh.locate import locate_all
from .._solvers.split import Split
from .formulation import Formulation
from .goals import Goal
from .postprocess import postprocess

_ERROR_ORDER = 4  # Added to the quadrature for an error, which is rougher than what it is of


@dataclass(frozen=True, eq=False)
class Approximation:
    """A state, with what it takes to integrate it. A *position* is that of a field in the layout.

    Attributes:
        operator_data: The constants and functions in the operator, as the solve read them.
        iterations, timings, newton_iterations: Those of the solve.
        indicators: One for each cell, if it comes from the adaptive loop.
        time: That at which it holds, if it comes from a problem in time.
    """

    formulation: Formulation
    space: Space
    split: Split
    quadrature: Quadrature
    operator_data: dict[Any, Any]
    iterations: int
    timings: Mapping[str, float]
    indicators: Array | None = None
    time: float | None = None
    newton_iterations: int = 0

    @cached_property
    def state(self) -> Array:
        """The coefficients."""
        return self.split.state

    @property
    def forest(self) -> Forest:
        """The cells."""
        return self.space.forest

    def piecewise(self, position: int) -> Piecewise:
        """A cell field."""
        return Piecewise.of(self.space, self.state, self.space.layout.fields[position])

    def assembler(self) -> Assembler:
        """One that knows this state, and the operator's data as they were in the solve."""
        return Assembler(self.space, self._sampler(self.operator_data), self.quadrature)

    def value(self, goal: Goal) -> float:
        """That of a goal."""
        if self.space.layout is not self.formulation.layout:
            traces = self.space.layout.num_cell_components
            if any(np.any(integral.terms["test"] >= traces) for integral in goal.integrals):
                raise ValueError("Take u_hat and flux from the solution before post-processing.")
        assembler, total = self.assembler(), self.space.total
        return float(self.split.product(goal.load(assembler), total)) + total(
            goal.constants(assembler)
        )

    def l2_error(self, position: int, exact: Any) -> float:
        """The norm of a field less some data."""
        mesh, name = self.formulation.system.mesh, "the exact solution"
        components = self.space.layout.fields[position].components
        error = Known(mesh, components) - as_data(mesh, exact, name, components.shape)
        kernel = compile_values(mesh.topology.dim, [ufl.inner(error, error)], name)
        quadrature = Quadrature(dense=self.quadrature.dense, extra=_ERROR_ORDER, off_edges=True)
        squares = Assembler(self.space, self._sampler(), quadrature).integrals(
            Domain(False), kernel
        )
        return float(np.sqrt(all_reduce(self.space.comm, squares.sum())))

    def at(self, position: int, x: Array) -> Array:
        """A field at points that all ranks have, as [point][...]; the mean where cells meet."""
        field = self.piecewise(position)
        index, cells, X, weights = locate_all(self.forest, x)
        values = np.zeros((len(x), field.coefficients.shape[1]))
        np.add.at(values, index, weights[:, None] * field.at(cells, X))
        return all_reduce(self.space.comm, values).reshape(len(x), *field.shape)

    def comparison(self, position: int, exact: Any) -> Callable[[Array, Array], Array]:
        """Data shaped like a field, as a collective function of cells and reference points."""
        mesh, name = self.formulation.system.mesh, "the exact solution"
        data = as_data(mesh, exact, name, self.space.layout.fields[position].components.shape)
        return partial(self._sampler().at, compile_values(mesh.topology.dim, [data], name))

    def postprocessed(self) -> "Approximation":
        """With u* in place of u."""
        sampler = self._sampler(self.operator_data)
        space, state = postprocess(self.formulation, self.space, self.state, sampler)
        return replace(self, space=space, split=Split(state))

    def _sampler(self, remembered: dict[Any, Any] | None = None) -> Sampler:
        space, regions = self.space, self.formulation.regions
        return Sampler(space.forest, space.degrees, regions, (space, self.state), remembered)
