"""The unknown fields of a problem, as scalar components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown.

    Attributes:
        on_trace: Whether it lives on the mortars rather than in the cells.
        components: The component that each entry of its value is. Symmetric entries share one.
        offset: Its degree less the cell's or the mortar's.
        is_main: Whether it is u or its trace.
    """

    on_trace: bool
    components: Array
    offset: int
    is_main: bool = False

    @property
    def indices(self) -> list[int]:
        """Its different components."""
        return sorted(set(self.components.ravel().tolist()))


@dataclass(frozen=True, eq=False)
class Layout:
    """Fields in the sequence of their function spaces. Cell components come before trace ones.

    Attributes:
        offsets: That of each component's field.
    """

    fields: list[Field]
    offsets: Array
    num_cell_components: int

    @staticmethod
    def of(fields: Sequence[Field]) -> "Layout":
        """Renumber the components of `fields`, each of which may count from anywhere."""
        numbered = {}
        offsets: list[int] = []
        for i in sorted(range(len(fields)), key=lambda i: fields[i].on_trace):
            field = fields[i]
            components = np.asarray(field.components - field.components.min() + len(offsets))
            numbered[i] = replace(field, components=components)
            offsets += [field.offset] * len(field.indices)
        in_cells = sum(len(f.indices) for f in fields if not f.on_trace)
        return Layout([numbered[i] for i in range(len(fields))], np.array(offsets), in_cells)

    def main(self, on_trace: bool) -> Field:
        """u or its trace."""
        return next(f for f in self.fields if f.is_main and f.on_trace == on_trace)

    @property
    def num_components(self) -> int:
        """Those of cells and of traces."""
        return len(self.offsets)

    @cached_property
    def highest_offset(self) -> int:
        """By how much the highest degree of a field passes that of its cell or mortar."""
        return max(int(self.offsets.max()), 0)


def number_entries(shape: tuple[int, ...], symmetric: bool = False) -> Array:
    """Count the entries of a value; of a symmetric matrix, those of the upper triangle."""
    if not symmetric:
        return np.arange(int(np.prod(shape))).reshape(shape)
    numbers = np.zeros(shape, dtype=int)
    rows, columns = np.triu_indices(shape[0])
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers
