"""The unknown fields of a problem, as scalar components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown.

    Attributes:
        on_trace: Whether it lives on the mortars rather than in the cells.
        components: The component that each entry of its value is. Symmetric entries share one.
        offset: Its degree less the cell's or the mortar's.
    """

    on_trace: bool
    components: Array
    offset: int

    @property
    def indices(self) -> list[int]:
        """Its different components."""
        return sorted(set(self.components.ravel().tolist()))


class Layout:
    """Fields in the order of their function spaces. Cell components come before trace ones."""

    def __init__(self, fields: Sequence[Field]) -> None:
        """Renumber the components of `fields`, each of which may count from anywhere."""
        numbered = {}
        offsets: list[int] = []
        for i in sorted(range(len(fields)), key=lambda i: fields[i].on_trace):
            field = fields[i]
            components = np.asarray(field.components - field.components.min() + len(offsets))
            numbered[i] = replace(field, components=components)
            offsets += [field.offset] * len(field.indices)
        self.fields = [numbered[i] for i in range(len(fields))]
        self.offsets = np.array(offsets)
        self.num_components = len(offsets)
        self.num_cell_components = sum(len(f.indices) for f in fields if not f.on_trace)


def number_entries(shape: tuple[int, ...], symmetric: bool = False) -> Array:
    """Count the entries of a value; of a symmetric matrix, those of the upper triangle."""
    if not symmetric:
        return np.arange(int(np.prod(shape))).reshape(shape)
    numbers = np.zeros(shape, dtype=int)
    rows, columns = np.triu_indices(shape[0])
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers
