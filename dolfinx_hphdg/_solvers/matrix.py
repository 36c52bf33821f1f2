"""The distributed trace matrix: its pattern, and the way from C arrays to PETSc."""

import os
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, offsets_of, ranges
from .._base.parallel import Router, collective
from .._condensation.space import Space
from .._kernels import Struct, call, ffi


def check_size(space: Space) -> None:
    """Refuse a trace system that PETSc's integers or this machine's memory cannot hold."""
    sizes = space.skeleton.sum_by_cell(np.diff(space.mortar_offset)[space.skeleton.side_mortar])
    entries = float(np.sum(sizes**2))
    cell = float(np.max(sizes + np.diff(space.cell_offset), initial=0))
    needed = (8 + np.dtype(PETSc.IntType).itemsize) * entries + 32 * space.size + 16 * cell**2
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with collective(space.comm):
        if needed > memory or max(entries, space.num_dofs) > np.iinfo(PETSc.IntType).max:
            raise ValueError(
                f"The problem is too large: {space.num_dofs:,} trace unknowns need {entries:.2g} "
                f"matrix entries and {needed / 1e9:.0f} GB on one rank. The limits are "
                f"{np.iinfo(PETSc.IntType).max:.2g} entries and {memory / 1e9:.0f} GB. Lower the "
                "degree, coarsen the mesh, or use more machines."
            )


class MatrixBuilder:
    """Exactly preallocated rows for the kernels to fill.

    A cell's rows for a mortar that another rank owns travel there as one dense strip.

    Attributes:
        members: What to pass to `LocalOperator.reduce`.
    """

    def __init__(self, space: Space, fixed: Array) -> None:
        self._space = space
        skeleton, comm, owned = space.skeleton, space.comm, space.skeleton.num_owned
        self._row_offset = space.mortar_offset[: owned + 1] - space.traces.start
        sizes = np.diff(space.mortar_offset)
        columns = np.zeros(skeleton.num_mortars, dtype=np.int64)
        columns[:owned] = space.first_dof + self._row_offset[:-1]
        skeleton.combine(columns)
        side_column, side_size = columns[skeleton.side_mortar], sizes[skeleton.side_mortar]

        # Tell the owner of each ghost mortar about the columns of its cell on this rank.
        owners = skeleton.mortar_rank[owned:]
        cells = skeleton.side_cell[skeleton.mortar_sides[owned:, 0]]
        counts = skeleton.side_start[cells + 1] - skeleton.side_start[cells]
        sides = ranges(skeleton.side_start[cells], counts)
        heads = Router(comm, owners).send(np.stack([columns[owned:], counts], axis=1))
        blocks = np.stack([side_column[sides], side_size[sides]], axis=1)
        blocks = Router(comm, np.repeat(owners, counts)).send(blocks).T.copy()
        mortars = np.searchsorted(columns[:owned], heads[:, 0]).astype(np.int32)
        self._remote = (mortars, self._row_offset, offsets_of(heads[:, 1]), *blocks)
        strips = sizes[owned:] * np.diff(offsets_of(side_size[sides])[offsets_of(counts)])
        self._strip_owners = np.repeat(owners, strips)

        elements = np.append(skeleton.side_cell, np.int32(-1))[skeleton.mortar_sides[:owned]]
        elements[mortars, 1] = len(space.hp.degrees) + np.arange(len(mortars))
        start = np.concatenate([skeleton.side_start[:-1], len(side_size) + self._remote[2]])
        self._allocate(
            elements, start, np.append(side_column, blocks[0]), np.append(side_size, blocks[1])
        )
        self.members: dict[str, Any] = {
            "matrix": self._matrix,
            "num_owned_mortars": owned,
            "side_column": side_column,
            "side_size": side_size,
            "fixed": fixed,
            "strips": np.empty(len(self._strip_owners)),
            "strip_offset": offsets_of(strips),
            "magnitude": np.zeros(len(fixed)),
        }

    def _allocate(self, *graph: Array) -> None:
        count, rows = len(self._row_offset) - 1, int(self._row_offset[-1])
        self._row_start = list(np.empty((2, rows + 1), dtype=np.int64))
        column_start = list(np.empty((2, count + 1), dtype=np.int64))
        shape = {"first_row": self._space.first_dof, "num_rows": rows}
        shape |= {"row_start": self._row_start, "column_start": column_start}
        call("hdg_pattern", Struct("hdg_matrix", **shape), count, self._row_offset, *graph)
        columns = [np.empty(start[-1], dtype=np.int64) for start in column_start]
        self._values = [np.zeros(start[-1]) for start in self._row_start]
        self._matrix = Struct("hdg_matrix", **shape, columns=columns, values=self._values)
        call("hdg_pattern", self._matrix, count, self._row_offset, *graph)

    def finish(self) -> tuple[PETSc.Mat, Array]:
        """The matrix, which uses the filled arrays in place, and the size of each owned row."""
        space, count = self._space, len(self._row_offset) - 1
        strips = Router(space.comm, self._strip_owners).send(self.members["strips"])
        call("hdg_add_strips", self._matrix, len(self._remote[0]), *self._remote, strips)
        parts = []
        for part, (start, values) in enumerate(zip(self._row_start, self._values, strict=True)):
            indices = np.empty(len(values), dtype=PETSc.IntType)
            out = ffi.from_buffer(indices)
            call(
                "hdg_expand_columns",
                self._matrix,
                part,
                count,
                self._row_offset,
                indices.itemsize,
                out,
            )
            parts.append(
                (start.astype(PETSc.IntType), indices, values.astype(PETSc.ScalarType, copy=False))
            )
        size = (int(self._row_offset[-1]), space.num_dofs)
        arrays = parts[0] if space.comm.size == 1 else tuple(parts)
        matrix = PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=space.comm)
        magnitude = self.members["magnitude"]
        space.skeleton.combine(magnitude, np.add, space.mortar_offset - space.traces.start)
        return matrix, np.where(magnitude > 0, magnitude, 1)[: size[0]]
