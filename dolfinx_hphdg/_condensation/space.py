"""The discrete space of a layout of fields on an hp mesh."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from .._base.arrays import Array, distinct, offsets_of, ranges
from .._base.parallel import collective, rank_offsets
from .._compiler.integrals import Integral
from .._compiler.layout import Layout
from .._kernels import Struct, call
from .._mesh.hp_mesh import HpMesh
from .._mesh.points import Points
from .._reference import tables


class Space:
    """Numbers the unknowns.

    A vector holds the [component][mode] coefficients of each owned cell, then those of each mortar
    that touches one, the owned mortars first. A *state* has the same values on both ranks of a
    shared mortar. A *load* has each rank's own contribution there.

    Attributes:
        modes: The number of modes as [degree][component].
        cell_offset, mortar_offset: Where each cell's and each mortar's coefficients start.
        cells, traces, owned: Slices of a vector. `owned` is this rank's part of the trace system.
        first_dof: The global number of the first owned trace unknown.
        num_dofs: The global number of trace unknowns.
    """

    def __init__(self, hp: HpMesh, layout: Layout) -> None:
        self.hp, self.layout, self.comm = hp, layout, hp._comm
        self.skeleton = skeleton = hp._skeleton
        with collective(self.comm):
            if len(hp.degrees) and hp.degrees.min() + layout.offsets.min() < 0:
                raise ValueError(
                    f"The degree must be at least {-layout.offsets.min()}, because a space of the "
                    "forms is that much lower than the first."
                )
        self.mortar_degrees = skeleton.reduce(hp.degrees[skeleton.side_cell], np.maximum)
        self.lead = max(int(layout.offsets.max()), 0)
        count = int(self.mortar_degrees.max(initial=0)) + 1
        self.top_degree = count - 1 + self.lead
        split = layout.num_cell_components
        shapes = [hp._cell if c < split else hp._cell.facet for c in range(layout.num_components)]
        pairs = list(zip(shapes, layout.offsets.tolist(), strict=True))
        self.modes = np.array(
            [[s.num_modes(p + o) for s, o in pairs] for p in range(count)], np.int32
        )
        self.cell_offset = offsets_of(self.modes[:, :split].sum(axis=1)[hp.degrees])
        sizes = self.modes[:, split:].sum(axis=1)[self.mortar_degrees]
        self.mortar_offset = self.cell_offset[-1] + offsets_of(sizes)
        start, self.size = int(self.cell_offset[-1]), int(self.mortar_offset[-1])
        self.cells, self.traces = slice(0, start), slice(start, self.size)
        self.owned = slice(start, int(self.mortar_offset[skeleton.num_owned]))
        offsets = rank_offsets(self.comm, self.owned.stop - start)
        self.first_dof, self.num_dofs = int(offsets[self.comm.rank]), int(offsets[-1])
        self._structs: dict[tuple[bool, bool], Struct] = {}

    def extents(self, component: int, where: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The first coefficient and the number of modes of a component, by cell or mortar."""
        first, offset, degrees = 0, self.cell_offset, self.hp.degrees
        if component >= self.layout.num_cell_components:
            first, offset = self.layout.num_cell_components, self.mortar_offset
            degrees = self.mortar_degrees
        before = self.modes[:, first:component].sum(axis=1)
        return offset[:-1][where] + before[degrees[where]], self.modes[degrees[where], component]

    def padded(self, vector: Array, components: Iterable[int], modes: int | None = None) -> Array:
        """Some cell components as [cell][component][mode], filled up with zeros."""
        components = list(components)
        if modes is None:
            modes = int(self.modes[self.hp.degrees.max(initial=0), components].max())
        result = np.zeros((len(components), len(self.hp.degrees), modes))
        for row, component in zip(result, components, strict=True):
            starts, counts = self.extents(component)
            row[np.arange(modes) < counts[:, None]] = vector[ranges(starts, counts)]
        return result.transpose(1, 0, 2)

    def unpadded(self, values: Array, components: Iterable[int]) -> Array:
        """The vector that `padded` would turn into these values, and that is zero otherwise."""
        vector = np.zeros(self.size)
        for k, component in enumerate(components):
            starts, counts = self.extents(component)
            vector[ranges(starts, counts)] = values[:, k][
                np.arange(values.shape[2]) < counts[:, None]
            ]
        return vector

    def inject(self, other: "Space", vector: Array) -> Array:
        """A state of a space on the same mesh whose degrees are nowhere higher, in this one."""
        result = np.zeros(self.size)
        for component in range(self.layout.num_components):
            starts, counts = other.extents(component)
            result[ranges(self.extents(component)[0], counts)] = vector[ranges(starts, counts)]
        return result

    def sum_shared(self, vector: Array) -> None:
        """Add up in place the two ranks' values on each shared mortar."""
        self.skeleton.combine(vector, np.add, self.mortar_offset)

    def evaluate(self, vector: Array, points: Points, component: int, derivative: int = 0) -> Array:
        """A component, or its reference derivative, at points whose rules suit the degrees."""
        out = np.empty(points.size)
        space = self.struct(side_derivatives=derivative > 0 and points.on_sides)
        rules = points.struct(self.top_degree, derivative > 0)
        call("hdg_evaluate", space, rules, component, derivative, vector, out)
        return out

    def struct_for(self, integrals: Iterable[Integral]) -> Struct:
        """The C view, with the reference tables that these integrals need."""
        on_sides = twice = False
        for integral in integrals:
            a, b = integral.terms["test_derivative"] > 0, integral.terms["trial_derivative"] > 0
            on_sides |= integral.domain.on_sides and bool(np.any(a | b))
            twice |= not integral.domain.on_sides and bool(np.any(a & b))
        return self.struct(on_sides, twice)

    def struct(self, side_derivatives: bool = False, two_derivatives: bool = False) -> Struct:
        """The C view."""
        key = (side_derivatives, two_derivatives)
        if key not in self._structs:
            self._structs[key] = self._create_struct(*key)
        return self._structs[key]

    @cached_property
    def _embeddings(self) -> list[int]:
        return distinct(self.skeleton.side_embedding)

    def _create_struct(self, side_derivatives: bool, two_derivatives: bool) -> Struct:
        cell, skeleton, top = self.hp._cell, self.skeleton, self.top_degree
        count = cell.dim + 1
        pairs = [k for k in range(1, count**2) if two_derivatives or 0 in divmod(k, count)]
        traces = {e: tables.traces(cell, top, e, side_derivatives) for e in self._embeddings}
        degrees = range(self.lead, top + 1)
        return Struct(
            "hdg_space",
            dim=cell.dim,
            num_cells=len(self.hp.degrees),
            num_cell_components=self.layout.num_cell_components,
            num_components=self.layout.num_components,
            cell_degree=self.hp.degrees,
            mortar_degree=self.mortar_degrees,
            side_start=skeleton.side_start,
            side_cell=skeleton.side_cell,
            side_mortar=skeleton.side_mortar,
            side_embedding=skeleton.side_embedding,
            cell_offset=self.cell_offset,
            mortar_offset=self.mortar_offset,
            modes=self.modes,
            cell_modes=np.array([cell.num_modes(p) for p in degrees], np.int32),
            mortar_modes=np.array([cell.facet.num_modes(p) for p in degrees], np.int32),
            max_cell_modes=cell.num_modes(top),
            max_mortar_modes=cell.facet.num_modes(top),
            products=tables.by_index(
                "double", pairs, lambda k: tables.product(cell, top, *divmod(k, count))
            ),
            traces=tables.by_index("double", self._embeddings, lambda e: traces[e][0]),
            lifts=tables.by_index("double", self._embeddings, lambda e: traces[e][1]),
        )
