"""Static condensation with the cell matrices of a bilinear form, done by the C kernels."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.arrays import Array, aligned, offsets_of
from .._base.errors import SingularCellError, point_text
from .._base.parallel import anywhere, collective
from .._kernels import Struct, call, lib
from .._reference.cell import Cell
from .._spaces.space import Space
from .assembler import Table
from .structure import Structure

_WORTH_KEEPING = 400  # A cell with fewer unknowns is factored faster than memory is obtained.
# That limit is lower while all cells' matrices have so few entries that they fit in memory at hand.
_WORTH_KEEPING_IF_FEW, _FEW_ENTRIES = 60, 2e7
_KEPT_BYTES = 1 << 30  # The memory for factors on each rank. A laptop can spare that.
_MIRRORED = 1e-13  # The round-off by which the coefficients of a term and its mirror image differ
_SINGULAR = 2e-14  # A scaled pivot within a hundred round-offs of zero
# The cache of reference products holds hexahedra up to degree 5. Only what is used is paged in.
_MEMO_DOUBLES = 1 << 23


@lru_cache(maxsize=4)
def _memo(cell: Cell, thread: int) -> Struct:
    room, slots = aligned(_MEMO_DOUBLES), np.zeros(1 << 16, dtype=np.int64)
    return Struct("hdg_memo", capacity=_MEMO_DOUBLES, room=room, slots=slots)


class Responses:
    """A `LocalOperator`, multiplied out for a right-hand side in only one cell field."""

    def __init__(self, space: Space, struct: Struct) -> None:
        self._traces, self._structs = space.traces, (space.struct(), struct)

    def condense(self, rhs: Array, vector: Array, transposed: bool) -> tuple[Array, float]:
        """The condensed residual, whose cell entries are undefined, and an asymmetry of 0."""
        out = np.empty(len(rhs))
        out[self._traces] = rhs[self._traces]
        call("hdg_respond", *self._structs, lib.HDG_CONDENSE, rhs, vector, out)
        return out, 0

    def recover(self, rhs: Array, vector: Array, transposed: bool) -> None:
        """Compute that one field of a vector from its traces, in place."""
        call("hdg_respond", *self._structs, lib.HDG_RECOVER, rhs, vector, vector)


class LocalOperator:
    """Condenses, recovers and applies cell by cell. ``hdg_sweep`` gives the formulas.

    A cell's matrix is built and factored again in each sweep over the cells, which for most cells
    is as fast as reading it from memory, unless `keep_factors` has made room for it.
    """

    def __init__(
        self,
        space: Space,
        tables: list[Table],
        structure: Structure,
        smallest_pivot: float = _SINGULAR,
    ) -> None:
        self.space, self.tables = space, tables
        self._space = space.struct_for(table.integral for table in tables)
        masks: list[Any] = structure.staged_terms or [None] * len(tables)
        structs = [table.struct(space, mask) for table, mask in zip(tables, masks, strict=True)]
        self._members: dict[str, Any] = {
            "num_tables": len(tables),
            "num_stages": len(structure.stage_start) - 1,
            "can_fold": structure.staged_terms is not None,
            "equal_degrees": not space.layout.offsets.any(),
            "symmetric": structure.symmetric,
            "memo": _memo(space.forest.cell, threading.get_ident()),
            "tables": Struct("hdg_table[]", *structs),
            "sequence": structure.sequence,
            "stage_start": structure.stage_start,
            "smallest_pivot": smallest_pivot,
        }
        self._struct: Struct | None = None  # Of those members

    @property
    def is_cellwise_constant(self) -> bool:
        """Whether all coefficients are constant on each cell."""
        return all(t.points.size == len(t.points.items) for t in self.tables)

    def is_symmetric(self) -> bool:
        """Whether the form is symmetric, up to the sign of σ's equation. Collective."""
        if self._members["symmetric"]:
            return True
        staged = self._members["sequence"][: self._members["stage_start"][-1]]
        for sign in (1, -1):
            if not anywhere(
                self.space.comm, [not _is_symmetric(t, staged, sign) for t in self.tables]
            ):
                return True
        return False

    def keep_factors(self, many_solves: bool = False, are_costly: bool = False) -> None:
        """From now on keep the factors of the largest cells, because more solves will follow.

        With `many_solves`, those of small cells pay too. Unless the factors `are_costly`, cells
        with constant coefficients are factored again faster than fresh memory is obtained.
        """
        counts = np.diff(self.space.cell_offset)
        if many_solves:
            self._keep(np.arange(len(counts)))
        elif np.sum(counts.astype(float) ** 2) < _FEW_ENTRIES:
            self._keep(np.flatnonzero(counts >= _WORTH_KEEPING_IF_FEW))
        elif are_costly or not (self.is_cellwise_constant and self._members["can_fold"]):
            self._keep(np.flatnonzero(counts >= _WORTH_KEEPING))

    def keep_matrices(self) -> None:
        """For an operator that is only applied, keep the matrices that need quadrature."""
        if not self.is_cellwise_constant:
            self._members["is_applied"] = True
            self._keep(np.arange(len(self.space.degrees)))

    def _keep(self, cells: Array) -> None:
        self._struct = None
        if "store" in self._members or len(cells) == 0:
            return
        sizes = np.empty(len(self.space.degrees), dtype=np.int64)
        call("hdg_store_sizes", self._space, Struct("hdg_operator", **self._members), sizes)
        by_size = cells[np.argsort(-sizes[cells], kind="stable")]
        starts = offsets_of(sizes[by_size])
        count = int(np.searchsorted(starts, _KEPT_BYTES // 8, "right")) - 1
        offsets = np.full(len(sizes), -1, dtype=np.int64)
        offsets[by_size[:count]] = starts[:count]
        self._members |= {"store": aligned(starts[count], np.zeros), "store_offset": offsets}

    def condense(
        self, rhs: Array, vector: Array, transposed: bool = False, **matrix: Any
    ) -> tuple[Array, float]:
        """This rank's part of the condensed residual of a vector's traces, and the asymmetry.

        `matrix` holds the members of ``hdg_sweep`` that fill the trace matrix. The asymmetry is
        that of this matrix.
        """
        out = np.zeros(self.space.size)
        out[self.space.traces] = rhs[self.space.traces]
        sweep = self._sweep(lib.HDG_CONDENSE, transposed, rhs=rhs, vector=vector, out=out, **matrix)
        return out, sweep.c.asymmetry

    def recover(self, rhs: Array, vector: Array, transposed: bool = False) -> None:
        """Compute a vector's cell unknowns from its traces, in place."""
        self._sweep(lib.HDG_RECOVER, transposed, rhs=rhs, vector=vector, out=vector)

    def responses(self, components: list[int]) -> "Responses | None":
        """The `Responses` of a field's components; None if those are folded or too large."""
        space, sequence = self.space, self._members["sequence"]
        unknowns = space.extents(components[0])[1].astype(np.int64) * len(components)
        sides = np.diff(space.mortar_offset)[space.skeleton.side_mortar]
        traces = np.add.reduceat(sides, space.skeleton.side_start[:-1])
        folded = sequence[: self._members["stage_start"][-1]] if self._members["can_fold"] else []
        is_large = 8 * np.sum((unknowns + traces) ** 2) > _KEPT_BYTES // 4
        if anywhere(space.comm, is_large or np.isin(components, folded).any()):
            return None
        members: dict[str, Any] = {"first": components[0], "count": len(components)}
        for name, columns in (("condensing", traces), ("recovering", unknowns)):
            offsets = offsets_of((unknowns + traces) * columns)
            members |= {name: np.empty(offsets[-1]), f"{name}_offset": offsets}
        scratch = np.empty(np.max(unknowns + 2 * traces, initial=0))
        struct = Struct("hdg_responses", scratch=scratch, **members)
        self._sweep(lib.HDG_RESPOND, responses=struct)
        return Responses(space, struct)

    def residual(self, rhs: Array, vector: Array) -> Array:
        """`rhs` minus the uncondensed operator times `vector`."""
        out = rhs.copy()
        self._sweep(lib.HDG_RESIDUAL, vector=vector, out=out)
        return out

    def _sweep(self, action: int, transposed: bool = False, **members: Any) -> Struct:
        sweep = Struct("hdg_sweep", action=action, transposed=transposed, **members)
        with collective(self.space.comm):
            self._struct = self._struct or Struct("hdg_operator", **self._members)
            if call("hdg_run_sweep", self._space, self._struct, sweep) == lib.HDG_SINGULAR:
                where = point_text(self.space.forest.geometry.centres[sweep.c.failed_cell])
                raise SingularCellError(
                    f"The cell block is singular at {where}, so it cannot be condensed: "
                    "the cell's unknowns are not determined by its traces. Check that the "
                    "stabilisation is positive, and that velocity and reaction do not both vanish."
                )
        return sweep


def _is_symmetric(table: Table, staged: Array, sign: int) -> bool:
    """Whether each term has a mirror image with the same values, with `sign` on the staged rows."""
    terms, values = table.integral.terms.tolist(), table.values
    scales = {
        (v, a, u, b): (column, s * sign if v in staged else s) for v, a, u, b, column, s in terms
    }
    for (v, a, u, b), (column, scale) in scales.items():
        other, mirrored = scales.get((u, b, v, a), (column, 0))
        if (other, mirrored) != (column, scale):
            gap = np.abs(scale * values[:, column] - mirrored * values[:, other])
            if np.any(gap > _MIRRORED * np.abs(scale * values[:, column])):
                return False
    return True
