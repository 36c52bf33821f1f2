"""Gives pointwise kernels their inputs."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
from dolfinx import fem
from ufl import classes as uc

from .._base.arrays import Array
from .._base.errors import point_text
from .._base.parallel import collective, largest
from .._compiler import symbols
from .._compiler.expansion import CELL_SIZES, Input
from .._compiler.kernel import Kernel, unpack
from .._mesh.hp_mesh import HpMesh
from .._mesh.lineage import Lineage
from .._mesh.points import Points, ScatteredPoints
from .._mesh.regions import Regions
from .functions import Inherited, read_values
from .space import Space


class Sampler:
    """The values of all data on one hp mesh. It reads each constant and function once.

    Args:
        hp: The mesh.
        regions: The tags of its starting mesh.
        state: The space and the vector that `Known` symbols refer to.
        remembered: Values from `remember`, to use in place of today's.
    """

    def __init__(
        self,
        hp: HpMesh,
        regions: Regions,
        state: tuple[Space, Array] | None = None,
        remembered: dict[Any, Any] | None = None,
    ) -> None:
        self.hp, self.regions, self._state = hp, regions, state
        self._prepared: dict[Any, Any] = dict(remembered or {})

    def remember(self, kernels: Iterable[Kernel]) -> dict[Any, Any]:
        """The values that these kernels were given."""
        values: dict[Any, Any] = {}
        for kernel in kernels:
            values |= {i.source: self._prepared[i.source] for i in kernel.inputs}
            values |= self.remember(kernel.operands.values())
        return values

    def prepare(self, kernel: Kernel) -> None:
        """Do all the communication that a kernel's inputs need."""
        for inner in kernel.operands.values():
            self.prepare(inner)
        for source in dict.fromkeys(i.source for i in kernel.inputs):
            if source not in self._prepared:
                self._prepared[source] = self._read(source, kernel)

    def sample(self, kernel: Kernel, points: Points) -> Iterator[tuple[slice, Points, Array]]:
        """A prepared kernel's values, part by part. This does not communicate."""
        for where, part in points.chunks():
            yield where, part, self._evaluate(kernel, part, {})

    def at(self, kernel: Kernel, cells: Array, X: Array) -> Array:
        """A prepared kernel of plain data at one reference point in each of `cells`."""
        return self._evaluate(
            kernel, cast(Points, ScatteredPoints(self.hp._geometry, cells, X)), {}
        )

    def largest(self, kernel: Kernel) -> float:
        """The largest of a kernel's non-negative values, from a few points in each cell."""
        self.prepare(kernel)
        cells = np.arange(len(self.hp.degrees))[: 1 if kernel.is_uniform else None]
        points = self.hp._points(False, cells, np.full(len(cells), 2 * kernel.varies))
        with collective(self.hp._comm):
            maxima = [values.max() for _, _, values in self.sample(kernel, points)]
        return largest(self.hp._comm, maxima)

    def _read(self, source: Any, kernel: Kernel) -> Any:
        """A number or array for a source that is the same everywhere, one value for each cell, an
        `Inherited`, or None for a source that is computed at the points."""
        hp = self.hp
        if isinstance(source, fem.Constant):
            return symbols.real_array(source.value, "a Constant").ravel().copy()
        if isinstance(source, str):
            return None
        own = self._mesh_of(source, kernel.name)
        if isinstance(source, fem.Function | uc.Jacobian):
            lineage = hp._lineage
            if own is hp:
                lineage = Lineage.identity(hp._comm, hp._cell, len(hp.degrees))
            if isinstance(source, uc.Jacobian):
                element = own.mesh.ufl_domain().ufl_coordinate_element()
                return Inherited.of_geometry(lineage, own._geometry, element)
            with collective(hp._comm):
                values = read_values(source)
            return Inherited.of_function(hp._cell, lineage, source, values)
        if isinstance(source, symbols.DomainLength):
            return np.array([hp._domain_length])
        if isinstance(source, symbols.LargestDiameter):
            return np.array([hp._largest_diameter])
        if isinstance(source, symbols.Largest):
            return np.array([self.largest(kernel.operands[source])])
        if isinstance(source, symbols.Choice):
            return self._choose(source)
        if isinstance(source, symbols.CellDegree):
            return hp.degrees
        return _cell_sizes(hp, source) if isinstance(source, CELL_SIZES) else None

    def _mesh_of(self, source: Any, name: str) -> HpMesh:
        """Whether a source belongs to the current mesh or to the starting mesh."""
        (domain,) = source.ufl_domains()
        for own in (self.hp, self.regions.start):
            if domain.ufl_cargo() is own.mesh._cpp_object:
                return own
        on_facets = domain.topological_dimension == self.hp._cell.dim - 1
        if on_facets and isinstance(source, uc.SpatialCoordinate):
            return self.hp
        what = (
            f"function {source.name!r}"
            if isinstance(source, fem.Function)
            else type(source).__name__
        )
        raise ValueError(
            f"The {what} in {name} belongs to another mesh than the problem's. State all data on "
            "the problem's starting mesh, not on its facets; a function can be interpolated there."
        )

    def _choose(self, choice: symbols.Choice) -> Array:
        masks = np.array([self.regions.named(False, key) for key in choice.keys])
        with collective(self.hp._comm):
            for cell in np.flatnonzero(masks.sum(axis=0) > 1)[:1]:
                keys = [key for key, mask in zip(choice.keys, masks, strict=True) if mask[cell]]
                raise ValueError(f"The keys {keys} in the dict for {choice.name} overlap.")
        return self.regions.inherit(self.hp, np.where(masks.any(axis=0), masks.argmax(axis=0), -1))

    def _evaluate(self, kernel: Kernel, points: Points, known: dict[Any, Any]) -> Array:
        """`known` holds the arrays [component][point] that are already made for these points."""
        names = {name for i in kernel.inputs for name in _geometry_for(i.source)} - set(known)
        if names:
            known |= points.map(*names)
        values = kernel(points.size, [self._input(i, kernel, points, known) for i in kernel.inputs])
        if not np.isfinite(values).all():
            where = points.location(int(np.flatnonzero(~np.isfinite(values).all(axis=1))[0]))
            raise ValueError(f"A value of {kernel.name} is NaN or infinite at {point_text(where)}.")
        return values

    def _input(self, wanted: Input, kernel: Kernel, points: Points, known: dict[Any, Any]) -> Any:
        source, component, directions = wanted
        prepared = self._prepared[source]
        if isinstance(source, symbols.UNIFORM):
            return prepared[component]
        if isinstance(prepared, Inherited):
            if wanted not in known:
                same = [i for i in kernel.inputs if i.source is source]
                values = prepared.at(points.cells, known["reference"], [i[1:] for i in same])
                known |= dict(zip(same, values, strict=True))
            return known[wanted]
        if prepared is not None:
            values = prepared[points.cells]
            if isinstance(source, symbols.Choice) and np.any(values < 0):
                raise ValueError(
                    f"The dict for {source.name} has no entry for the cell at "
                    f"{point_text(points.location(int(values.argmin())))}; it has {source.keys}."
                )
            return values
        if isinstance(source, symbols.Known):
            assert self._state is not None
            space, vector = self._state
            index = int(source.components.ravel()[component])
            return space.evaluate(vector, points, index, 1 + directions[0] if directions else 0)
        if isinstance(source, symbols.Sampled | symbols.Pointwise):
            if (source, directions) not in known:
                known[source, directions] = self._computed(wanted, kernel, points, known)
            return known[source, directions][component]
        if isinstance(source, uc.SpatialCoordinate):
            return known["x"][component]
        if isinstance(source, str) and source in known:
            return known[source][component]
        if not points.on_sides:
            raise ValueError(
                f"{type(source).__name__} is not defined inside a cell, as in {kernel.name}."
            )
        if isinstance(source, uc.FacetNormal):
            return known["normal"][component]
        if isinstance(source, uc.FacetArea):
            return points.spread(self.hp._measures(True, points.items))
        assert source == "share"  # Of a mortar that is to count once
        return points.spread(np.where(self.hp._skeleton.on_boundary[points.items], 1, 0.5))

    def _computed(
        self, wanted: Input, kernel: Kernel, points: Points, known: dict[Any, Any]
    ) -> Array:
        source, _, directions = wanted
        if isinstance(source, symbols.Pointwise):
            operands = unpack(
                self._evaluate(kernel.operands[source], points, known), source.operands
            )
            return source.function(points.start[:-1], *operands).reshape(points.size, -1).T
        x = known["x"]
        if not directions:
            return source.at(x)
        # Only a check of assumptions and post-processing differentiate a callable.
        step = np.zeros_like(x)
        step[directions[0]] = 1e-5 * self.hp._geometry.diameters[points.cells]
        ahead, behind = x + step, x - step
        width = np.maximum((ahead - behind)[directions[0]], np.finfo(float).tiny)
        return (source.at(ahead) - source.at(behind)) / width


def _geometry_for(source: Any) -> list[str]:
    if isinstance(source, str):
        return [source] if source != "share" else []
    if isinstance(source, uc.SpatialCoordinate | symbols.Sampled):
        return ["x"]
    if isinstance(source, fem.Function | uc.Jacobian):
        return ["reference"]
    return ["normal"] if isinstance(source, uc.FacetNormal) else []


def _cell_sizes(hp: HpMesh, quantity: Any) -> Array:
    if isinstance(quantity, uc.CellDiameter):
        return hp._geometry.diameters
    if isinstance(quantity, uc.CellVolume):
        return hp._volumes
    cell, vertices = hp._cell, hp._geometry.vertices
    if isinstance(quantity, uc.Circumradius):
        if not cell.is_simplex:
            raise ValueError("Circumradius is defined only for simplices; use CellDiameter.")
        edges = vertices[:, 1:] - vertices[:, :1]
        centres = np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2)
        return np.linalg.norm(centres[..., 0], axis=1)
    pairs = itertools.combinations(range(len(cell.vertices)), 2)
    ends = np.array([p for p in pairs if cell.is_simplex or math.log2(p[0] ^ p[1]).is_integer()])
    lengths = np.linalg.norm(vertices[:, ends[:, 0]] - vertices[:, ends[:, 1]], axis=2)
    return (
        lengths.min(axis=1) if isinstance(quantity, uc.MinCellEdgeLength) else lengths.max(axis=1)
    )
