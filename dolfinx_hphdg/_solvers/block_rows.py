"""Rows of a matrix, stored as a dense block for each pair of mortars (overlaps of facets)."""

from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, offsets_of
from .._kernels import BLOCK, Struct, call, lib


class BlockRows:
    """The `members` of an ``hdg_matrix``, zero at first. ``hdg_pattern`` takes the arguments."""

    def __init__(
        self,
        first_row: int,
        row_offset: Array,
        elements: Array,
        start: Array,
        blocks: Array,
        is_lower: bool = False,
    ) -> None:
        self.is_lower = is_lower
        count, room = len(elements), np.append(np.diff(start), 0)[elements].sum()
        self.members: dict[str, Any] = {
            "first_row": first_row,
            "num_rows": row_offset[-1],
            "num_mortars": count,
            "is_lower": is_lower,
            "row_offset": row_offset,
            "block_start": np.empty(count + 1, dtype=np.int64),
            "value_start": np.empty(count + 1, dtype=np.int64),
            "blocks": np.empty(room, dtype=BLOCK),
        }
        self._transpose: Struct | None = None
        call("hdg_pattern", self.struct(), elements, start, blocks)
        self.members["values"] = np.zeros(self.members["value_start"][-1])

    def struct(self, **changes: Any) -> Struct:
        """The matrix as a C struct, with some members changed."""
        return Struct("hdg_matrix", **(self.members | changes))

    def oriented(self, transposed: bool) -> Struct:
        """The C struct of the matrix, or of its transpose in the owned columns."""
        if not transposed or self.is_lower:
            return self.struct()
        if self._transpose is None:
            values = np.zeros_like(self.members["values"])
            call("hdg_transpose", self.struct(), values)
            self._transpose = self.struct(values=values)
        return self._transpose

    def add_diagonal(self, diagonal: Array) -> None:
        """Add a vector to the diagonal."""
        call("hdg_add_diagonal", self.struct(), diagonal)
        self._transpose = None

    @cached_property
    def max_rows(self) -> int:
        """The number of rows of the largest mortar."""
        return int(np.diff(self.members["row_offset"]).max(initial=0))

    def neighbours(self) -> tuple[Array, Array]:
        """The owned mortars that each is coupled to, in order, and where each one's list starts."""
        starts, first_rows = self.members["block_start"], self.members["row_offset"]
        columns = self.members["blocks"]["column"][: starts[-1]] - self.members["first_row"]
        is_owned, mortars = (columns >= 0) & (columns < first_rows[-1]), np.arange(len(starts) - 1)
        rows = np.repeat(mortars, np.diff(starts))[is_owned]
        others = np.repeat(mortars, np.diff(first_rows))[columns[is_owned]]
        if self.is_lower:  # Add the mirror image of each block below the diagonal.
            is_below = others < rows
            rows, others = np.append(rows, others[is_below]), np.append(others, rows[is_below])
            others = others[np.argsort(rows, kind="stable")]
        return others.astype(np.int32), offsets_of(np.bincount(rows, minlength=len(mortars)))

    def multiply(self, x: Array, transposed: bool) -> Array:
        """The product of the owned columns, or of their transpose, with x."""
        out = np.empty(len(x))
        rows = Struct("hdg_relaxation", matrix=self.oriented(transposed), max_rows=self.max_rows)
        call("hdg_relax", rows, lib.HDG_MULTIPLY, x, out)
        return out
