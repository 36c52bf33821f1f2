"""Quadrature points on *items*: cells, or sides (one cell's view of the overlap of two facets)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import EPSILON, IN_CACHE, Array, chunks, distinct, offsets_of, ranges
from .._kernels import Struct, call
from .._reference.frames import fractions
from .._reference.mortars import embeddings
from .._reference.tables import point_counts, rules
from .geometry import Geometry
from .skeleton import Skeleton

_CHUNK = 1 << 15  # The points handled at a time. Their arrays then fit the L2 cache.
# On a side, x lies this far inside its cell, as a fraction of the coordinates' size. Data
# that jump there, by a comparison of x, then give each cell its own side's value.
_INSET = 32 * EPSILON


@dataclass(frozen=True, eq=False)
class Pieces:
    """For each item of some `Points`, the piece of it that its rule covers.

    Attributes:
        frames: The affine map from the reference shape onto the piece, in the item's coordinates.
        scales: How often the piece counts. It may be negative.
        overlaps: For each source of data on another mesh, the piece's row of the `Overlay`.
    """

    frames: Array
    scales: Array
    overlaps: Mapping[Any, Array] = field(default_factory=dict)

    def take(self, rows: Array | slice) -> "Pieces":
        """The pieces in these rows."""
        overlaps = {source: pairs[rows] for source, pairs in self.overlaps.items()}
        return Pieces(self.frames[rows], self.scales[rows], overlaps)


class ScatteredPoints:
    """Reference points that each lie in a given cell. Data can be sampled there as at `Points`."""

    on_sides = False

    def __init__(self, geometry: Geometry, cells: Array, X: Array) -> None:
        self.cells, self.size = cells, len(cells)
        x = geometry.push_forward(cells, X)[0].T
        self._arrays = {"reference": X.T, "x": x, "inside": x}

    def map(self, *quantities: str) -> dict[str, Array]:
        """The reference and physical coordinates by name, each as [component][point]."""
        return self._arrays

    def location(self, index: int) -> Array:
        """The coordinates of one point, for a message."""
        return self._arrays["x"][:, index]


class Points:
    """The points of one rule for each of some cells or sides, in one flat list.

    Arrays over the points have that axis last. With `pieces`, an item can occur several times.
    `exact_orders` are the orders that suffice for polynomials, where `orders` are higher.
    """

    def __init__(
        self,
        geometry: Geometry,
        skeleton: Skeleton,
        on_sides: bool,
        items: Array,
        orders: Array,
        pieces: Pieces | None = None,
        exact_orders: Array | None = None,
    ) -> None:
        self.geometry, self.skeleton, self.on_sides = geometry, skeleton, on_sides
        self.items = items.astype(np.int32, copy=False)
        self.orders = orders.astype(np.int32, copy=False)
        self.pieces = pieces
        self.exact_orders = self.orders if exact_orders is None else exact_orders
        self.shape = geometry.cell.facet if on_sides else geometry.cell
        self.counts = point_counts(self.shape, self.orders)
        self.start = offsets_of(self.counts)
        self.size = int(self.start[-1])
        self._kept: dict[Any, Any] | None = None

    def with_cache(self) -> "Points":
        """Turn on the cache of the geometry and of `kept`, for repeated use. Returns self."""
        self._kept = {}
        return self

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """``make()``, cached under `key` if `with_cache` was called. It may depend on nothing
        else."""
        if self._kept is None:
            return make()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def take(self, rows: Array | slice) -> "Points":
        """The points of the items in these rows."""
        pieces = None if self.pieces is None else self.pieces.take(rows)
        chosen = self.items[rows], self.orders[rows], pieces
        return Points(self.geometry, self.skeleton, self.on_sides, *chosen, self.exact_orders[rows])

    def chunks(self) -> Iterator[tuple[slice, "Points"]]:
        """Runs of items that are small enough for the cache, each with its slice of the items."""
        if 0 < self.size <= _CHUNK:
            return iter([(slice(0, len(self.items)), self)])
        runs = ((rows, self.take(rows)) for rows in chunks(self.counts, _CHUNK))
        if self._kept is None:
            return runs
        return iter(self.kept("chunks", lambda: [(rows, run.with_cache()) for rows, run in runs]))

    def struct(self, degree: int = 0, derivatives: bool = False) -> Struct:
        """These points as a C ``hdg_points``, with the basis tabulated up to `degree`."""
        return self.kept((degree, derivatives), lambda: self._struct(degree, derivatives))

    def _struct(self, degree: int, derivatives: bool) -> Struct:
        return Struct(
            "hdg_points",
            on_sides=self.on_sides,
            count=len(self.items),
            items=self.items,
            orders=self.orders,
            start=self.start,
            rules=rules(self.shape, self.orders, degree, derivatives and not self.on_sides),
            coordinates=None if self.pieces is None else self.coordinates,
        )

    def spread(self, values: Array) -> Array:
        """Repeat each item's value for its points."""
        return values if self.size == len(self.items) else np.repeat(values, self.counts, axis=0)

    @cached_property
    def item_cells(self) -> Array:
        """The cell of each item."""
        return self.skeleton.side_cell[self.items] if self.on_sides else self.items

    @cached_property
    def cells(self) -> Array:
        """The cell of each point."""
        return self.spread(self.item_cells)

    def _from_rules(self, member: int, out: Array) -> Array:
        for order in distinct(self.orders):
            chosen = np.flatnonzero(self.orders == order)
            rule = self.shape.quadrature(order)[member]
            out[self.start[chosen, None] + np.arange(len(rule))] = rule
        return out

    @cached_property
    def coordinates(self) -> Array:
        """The points in the reference cell or facet, as [point][coordinate]."""
        X = self._from_rules(0, np.empty((self.size, self.shape.dim)))
        if self.pieces is None:
            return X
        frames = self.spread(self.pieces.frames)
        return frames[:, 0] + np.einsum("pk,pki->pi", X, frames[:, 1:])

    @cached_property
    def weights(self) -> Array:
        """The quadrature weight of each point, on the reference cell or facet."""
        weights = self._from_rules(1, np.empty(self.size))
        if self.pieces is None:
            return weights
        return weights * self.spread(fractions(self.pieces.frames) * self.pieces.scales)

    def indices(self, rows: Array) -> Array:
        """The numbers of the points of the items in these rows."""
        return ranges(self.start[rows], self.counts[rows])

    def batches(self, degrees: Array, mask: Any = True) -> Iterator[tuple[int, Array, Array]]:
        """Batches of one degree and rule within `mask`: (degree, rows, points [item][point])."""
        for degree in distinct(degrees[mask & (degrees >= 0)]):
            for order in distinct(self.orders[mask & (degrees == degree)]):
                chosen = np.flatnonzero(mask & (degrees == degree) & (self.orders == order))
                sizes = self.counts[chosen] * self.shape.num_modes(degree)
                for rows in (chosen[chunk] for chunk in chunks(sizes, IN_CACHE)):
                    yield degree, rows, self.indices(rows).reshape(len(rows), -1)

    def sum(self, values: Array) -> Array:
        """The quadrature sum over each item of values that include the measure."""
        return np.add.reduceat(values * self.weights, self.start[:-1])

    def map(self, *quantities: str) -> dict[str, Array]:
        """The named geometric quantities of ``hdg_mapped``, each as [component][point]."""
        return self.kept(frozenset(quantities), lambda: self._map(quantities))

    def _map(self, quantities: tuple[str, ...]) -> dict[str, Array]:
        geometry, dim = self.geometry, self.geometry.cell.dim
        rows = {"measure": 1, "determinant": 1, "inverse": dim * dim}
        rows["tangents"] = rows["cotangents"] = (dim - 1) * dim
        arrays = {name: np.empty((rows.get(name, dim), self.size)) for name in quantities}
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
            on_boundary=self.skeleton.on_boundary,
            inset=_INSET * geometry.max_coordinate,
        )
        call("hdg_map", maps, self.struct(), Struct("hdg_mapped", **arrays))
        return arrays

    def location(self, index: int) -> Array:
        """The coordinates of one point, for a message."""
        return self.map("x")["x"][:, index]


def measures(geometry: Geometry, skeleton: Skeleton, on_sides: bool, items: Array) -> Array:
    """The sizes of cells or of sides."""
    cells = skeleton.side_cell[items] if on_sides else items
    orders = np.where(geometry.affine[cells], 0, geometry.cell.dim * geometry.degree + 2)
    points = Points(geometry, skeleton, on_sides, items, orders)
    return points.sum(points.map("measure")["measure"][0])
