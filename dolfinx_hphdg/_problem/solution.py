"""The result of a solve."""

import copy
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from .._base.arrays import Array
from .._base.parallel import reduce
from .._compiler.integrals import Domain
from .._compiler.kernel import compile_values
from .._compiler.symbols import Known
from .._condensation.assembler import Assembler, Quadrature
from .._condensation.piecewise import Piecewise
from .._condensation.sampler import Sampler
from .._equations.data import as_data
from .._io import pictures, vtk
from .._io.raster import Raster, rasterize
from .._mesh.hp_mesh import HpMesh
from .._mesh.locate import check_points, locate_all
from .discretization import Discretization
from .goals import Goal
from .postprocess import postprocess


class Solution:
    """A discrete solution, from `Problem.solve` or `adapt`.

    Everything but the plain attributes is collective, including the first use of a property.
    A `field` is "u", "sigma", or the position of a field in `fields`.

    Attributes:
        hp_mesh: The mesh and the degrees.
        num_dofs: The number of trace unknowns on all mortars, boundary included.
        iterations: Those of the trace solver; 1 for the direct solver.
        timings: The seconds of the slowest rank for "condense", "solve" and "recover".
    """

    def __init__(self, discretization: Discretization, state: Array) -> None:
        self._formulation = discretization.formulation
        self._space, self._state = discretization.space, state
        self._quadrature = discretization.quadrature
        self._operator_data = discretization.operator_data
        self._functions: dict[int, fem.Function] = {}
        self._indicators: Array | None = None
        self.hp_mesh: HpMesh = self._space.hp
        self.num_dofs: int = self._space.num_dofs
        self.iterations: int = discretization.operator.iterations
        self.timings: dict[str, float] = discretization.clock.slowest(self._space.comm)

    @property
    def u(self) -> fem.Function:
        """u, exactly, in a DG space of the highest degree on ``hp_mesh.mesh``."""
        return self._function("u")

    @property
    def sigma(self) -> fem.Function:
        """σ of a two-field system, like `u`."""
        return self._function("sigma")

    @property
    def fields(self) -> tuple[fem.Function, ...]:
        """All cell fields, in the order of their spaces."""
        return tuple(self._function(k) for k in range(len(self._cell_fields)))

    @cached_property
    def cell_tags(self) -> MeshTags | None:
        """The problem's cell tags on ``hp_mesh.mesh``."""
        return self._formulation.regions.refined_tags(self.hp_mesh, facets=False)

    @cached_property
    def facet_tags(self) -> MeshTags | None:
        """The problem's facet tags on ``hp_mesh.mesh``."""
        return self._formulation.regions.refined_tags(self.hp_mesh, facets=True)

    @cached_property
    def dx(self) -> ufl.Measure:
        """The cell measure of ``hp_mesh.mesh`` with the tags, for plain DOLFINx forms."""
        return ufl.Measure("dx", self.hp_mesh.mesh, subdomain_data=self.cell_tags)

    @cached_property
    def ds(self) -> ufl.Measure:
        """The boundary measure, like `dx`. Unlike ``ufl.ds``, it leaves out hanging facets."""
        return self._formulation.regions.boundary_measure(self.hp_mesh)

    def l2_error(self, exact: Any, field: str | int = "u") -> float:
        """The L2 norm of a field less `exact`: data on the starting or the current mesh."""
        mesh = self._formulation.system.mesh
        unknown = self._space.layout.fields[self._position(field)]
        exact = as_data(mesh, exact, "the exact solution", unknown.components.shape)
        error = Known(mesh, unknown.components) - exact
        kernel = compile_values(mesh.topology.dim, [ufl.inner(error, error)], "the exact solution")
        sampler = Sampler(self.hp_mesh, self._formulation.regions, (self._space, self._state))
        quadrature = Quadrature(dense=self._quadrature.dense, extra=4)
        squares = Assembler(self._space, sampler, quadrature).integrals(Domain(False), kernel)
        return float(np.sqrt(reduce(self._space.comm, squares.sum())))

    def eval(self, points: Any, field: str | int = "u") -> Array:
        """A field at points (n, 2 or 3) that are the same on every rank, as (n, *value shape).

        On the border between cells this is the mean of their values.
        """
        piecewise, x = self._piecewise(field), check_points(self.hp_mesh, points)
        index, cells, X, weights = locate_all(self.hp_mesh, x)
        values = np.zeros((len(x), piecewise.coefficients.shape[1]))
        np.add.at(values, index, weights[:, None] * piecewise.at(cells, X))
        return reduce(self._space.comm, values).reshape(len(x), *piecewise.shape)

    def integrate(self, goal: Any) -> float:
        """The value of a form that is linear in the system's symbols, or of a `PointValue`.

        Constants and functions that are coefficients of the operator keep the values that they
        had in the solve, so that ``flux`` is the flux that was balanced. Callables are called
        again.
        """
        return self._value(Goal(self._formulation, goal))

    def postprocess(self) -> "Solution":
        """The solution whose u is u*: one degree higher, fitted to σ, with u's cell means."""
        result = copy.copy(self)
        sampler = self._assembler().sampler
        result._space, result._state = postprocess(
            self._formulation, self._space, self._state, sampler
        )
        result._functions = {}
        return result

    def write(self, path: str | PathLike, step: int | None = None) -> None:
        """Write the exact fields, with degrees, indicators and tags, for ParaView.

        Args:
            path: A ``.vtu`` file, or a ``.pvd`` file for a series.
            step: The number in the series. Entries with lower numbers stay in it.
        """
        data = {"degree": self.hp_mesh.degrees}
        if self._indicators is not None:
            data["indicator"] = self._indicators
        if (tags := self._formulation.regions.cell_values(self.hp_mesh)) is not None:
            data["cell_tag"] = tags
        fields = {self._name(k): self._piecewise(k) for k in range(len(self._cell_fields))}
        vtk.write(path, self.hp_mesh, fields, data, step)

    def plot(
        self,
        path: str | PathLike | None = None,
        field: str | int = "u",
        exact: Any = None,
        plane: tuple[str, float] | None = None,
        component: int | None = None,
    ) -> Any:
        """Draw a field and the degrees. Returns the Matplotlib figure on rank 0, None elsewhere.

        Args:
            path: The picture file, if one is wanted.
            field: What to draw.
            exact: A callable ``f(x)`` or other data, for a map of the error.
            plane: The slice through a 3D mesh, such as ``("z", 0.5)``. The default is the middle.
            component: One entry of the field. The default is its length, with arrows for a vector.
        """
        return pictures.draw(path, self._picture(field, exact, plane, component))

    def _picture(self, field: str | int, exact: Any, plane: Any, component: int | None) -> Raster:
        piecewise, at_exact = self._piecewise(field), None
        if exact is not None:
            mesh, name = self._formulation.system.mesh, "the exact solution"
            kernel = compile_values(
                mesh.topology.dim, [as_data(mesh, exact, name, piecewise.shape)], name
            )
            sampler = Sampler(self.hp_mesh, self._formulation.regions)
            sampler.prepare(kernel)
            at_exact = partial(sampler.at, kernel)
        return rasterize(self._name(field), piecewise, at_exact, plane, component)

    @property
    def _cell_fields(self) -> list[int]:
        return [k for k, field in enumerate(self._space.layout.fields) if not field.on_trace]

    def _position(self, field: str | int) -> int:
        names, positions = self._formulation.system._names, self._cell_fields
        if field in ("u", "sigma") and field in names:
            return names[field]
        if isinstance(field, int) and 0 <= field < len(positions):
            return positions[field]
        valid = [name for name in ("u", "sigma") if name in names] + list(range(len(positions)))
        raise ValueError(f"This solution has no field {field!r}; its fields are {valid}.")

    def _name(self, field: str | int) -> str:
        names = {position: name for name, position in self._formulation.system._names.items()}
        return names.get(self._position(field), f"field_{field}")

    def _piecewise(self, field: str | int) -> Piecewise:
        return Piecewise.of(
            self._space, self._state, self._space.layout.fields[self._position(field)]
        )

    def _function(self, field: str | int) -> fem.Function:
        position = self._position(field)
        if position not in self._functions:
            self._functions[position] = self._piecewise(field).function(self._name(field))
        return self._functions[position]

    def _assembler(self) -> Assembler:
        state = (self._space, self._state)
        sampler = Sampler(self.hp_mesh, self._formulation.regions, state, self._operator_data)
        return Assembler(self._space, sampler, self._quadrature)

    def _value(self, goal: Goal) -> float:
        if self._space.layout is not self._formulation.layout:
            traces = self._space.layout.num_cell_components
            if any(np.any(integral.terms["test"] >= traces) for integral in goal.integrals):
                raise ValueError("Take u_hat and flux from the solution before post-processing.")
        return float(reduce(self._space.comm, goal.load(self._assembler()) @ self._state))
