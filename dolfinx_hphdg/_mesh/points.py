"""Quadrature points on cells or sides, with the geometry there."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._base.arrays import Array, chunks, distinct, offsets_of, ranges
from .._kernels import Struct, call
from .._reference.splitting import embeddings
from .._reference.tables import point_counts, rules
from .geometry import Geometry
from .skeleton import Skeleton

_CHUNK = 1 << 15


class ScatteredPoints:
    """Reference points that each lie in a given cell. Data can be sampled there as at `Points`."""

    on_sides = False

    def __init__(self, geometry: Geometry, cells: Array, X: Array) -> None:
        self.cells, self.size = cells, len(cells)
        self._arrays = {"reference": X.T, "x": geometry.push_forward(cells, X)[0].T}

    def map(self, *names: str) -> dict[str, Array]:
        """The reference and physical coordinates."""
        return self._arrays

    def location(self, index: int) -> Array:
        """The coordinates of one point, for a message."""
        return self._arrays["x"][:, index]


class Points:
    """The points of one rule for each of some cells or sides, in one flat list.

    Arrays over the points have that axis last.
    """

    def __init__(
        self, geometry: Geometry, skeleton: Skeleton, on_sides: bool, items: Array, orders: Array
    ) -> None:
        self.geometry, self.skeleton, self.on_sides = geometry, skeleton, on_sides
        self.items = items.astype(np.int32, copy=False)
        self.orders = orders.astype(np.int32, copy=False)
        self.shape = geometry.cell.facet if on_sides else geometry.cell
        self.counts = point_counts(self.shape, self.orders)
        self.start = offsets_of(self.counts)
        self.size = int(self.start[-1])

    def chunks(self) -> Iterator[tuple[slice, "Points"]]:
        """Parts small enough for the cache, each with its slice of the points."""
        for part in chunks(self.counts, _CHUNK):
            items, orders = self.items[part], self.orders[part]
            points = Points(self.geometry, self.skeleton, self.on_sides, items, orders)
            yield slice(self.start[part.start], self.start[part.stop]), points

    def struct(self, degree: int = 0, derivatives: bool = False) -> Struct:
        """The C view, with the basis tabulated up to `degree`."""
        return Struct(
            "hdg_points",
            on_sides=self.on_sides,
            count=len(self.items),
            items=self.items,
            orders=self.orders,
            start=self.start,
            rules=rules(self.shape, self.orders, degree, derivatives and not self.on_sides),
        )

    def spread(self, values: Array) -> Array:
        """Repeat each item's value for its points."""
        return values if self.size == len(self.items) else np.repeat(values, self.counts, axis=0)

    @cached_property
    def cells(self) -> Array:
        """The cell of each point."""
        return self.spread(self.skeleton.side_cell[self.items] if self.on_sides else self.items)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights on the reference cell or mortar."""
        if self.size == len(self.items):
            return np.full(self.size, self.shape.volume)
        weights = np.empty(self.size)
        for order in distinct(self.orders):
            rule = self.shape.quadrature(order)[1]
            chosen = np.flatnonzero(self.orders == order)
            weights[ranges(self.start[chosen], self.counts[chosen])] = np.tile(rule, len(chosen))
        return weights

    def sum(self, values: Array) -> Array:
        """The quadrature sum over each item of values that include the measure."""
        return np.add.reduceat(values * self.weights, self.start[:-1])

    def map(self, *names: str) -> dict[str, Array]:
        """The members of ``hdg_mapped`` with these names, as [component][point]."""
        geometry, dim = self.geometry, self.geometry.cell.dim
        rows = {"measure": 1, "determinant": 1, "inverse": dim * dim}
        arrays = {name: np.empty((rows.get(name, dim), self.size)) for name in names}
        maps = Struct(
            "hdg_geometry",
            dim=dim,
            num_monomials=len(geometry.exponents),
            exponents=geometry.exponents,
            coefficients=geometry.coefficients,
            affine=geometry.affine,
            side_cell=self.skeleton.side_cell,
            side_embedding=self.skeleton.side_embedding,
            embeddings=embeddings(geometry.cell),
        )
        call("hdg_map", maps, self.struct(), Struct("hdg_mapped", **arrays))
        return arrays

    def location(self, index: int) -> Array:
        """The coordinates of one point, for a message."""
        return self.map("x")["x"][:, index]
