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
        is_complex: Whether `components` are real parts, which as many imaginary ones follow.
    """

    on_trace: bool
    components: Array
    offset: int
    is_main: bool = False
    is_complex: bool = False

    @property
    def real_indices(self) -> list[int]:
        """The different `components`."""
        return sorted(set(self.components.ravel().tolist()))

    @property
    def parts(self) -> Array:
        """`components`; for a complex field with one more axis, for the real and imaginary part."""
        if not self.is_complex:
            return self.components
        return np.array([self.components, self.components + len(self.real_indices)])

    @property
    def indices(self) -> list[int]:
        """All its different components."""
        return sorted(set(self.parts.ravel().tolist()))


@dataclass(frozen=True, eq=False)
class Layout:
    """Fields in the sequence of their function spaces. Cell components come before trace ones.

    Attributes:
        offsets: That of each component's field.
        has_complex_data: Whether callables are taken for complex, whatever they return at first.
    """

    fields: list[Field]
    offsets: Array
    num_cell_components: int
    has_complex_data: bool

    @staticmethod
    def of(fields: Sequence[Field], has_complex_data: bool = False) -> "Layout":
        """Renumber the components of `fields`, each of which may count from anywhere."""
        numbered = {}
        offsets: list[int] = []
        for i in sorted(range(len(fields)), key=lambda i: fields[i].on_trace):
            field = fields[i]
            components = np.asarray(field.components - field.components.min() + len(offsets))
            numbered[i] = replace(field, components=components)
            offsets += [field.offset] * len(field.indices)
        in_cells = sum(len(f.indices) for f in fields if not f.on_trace)
        own = [numbered[i] for i in range(len(fields))]
        return Layout(own, np.array(offsets), in_cells, has_complex_data)

    def with_fields(self, fields: Sequence[Field]) -> "Layout":
        """Other fields for the same data."""
        return Layout.of(fields, self.has_complex_data)

    def with_scalars(self, is_complex: bool, has_complex_data: bool = False) -> "Layout":
        """The same fields, real or complex."""
        return Layout.of([replace(f, is_complex=is_complex) for f in self.fields], has_complex_data)

    @property
    def is_complex(self) -> bool:
        """Whether its fields are."""
        return self.fields[0].is_complex

    @property
    def shown_part(self) -> int | None:
        """0, for the real part, if the fields are complex only for the sake of the method."""
        return 0 if self.is_complex and not self.has_complex_data else None

    @cached_property
    def imaginary(self) -> dict[int, int]:
        """For the component of each real part, that of the imaginary one."""
        pairs = (f.parts.reshape(2, -1).T.tolist() for f in self.fields if f.is_complex)
        return {real: imaginary for own in pairs for real, imaginary in own}

    def with_imaginary(self, components: Sequence[int]) -> list[int]:
        """Some real parts, followed by their imaginary ones if there are any."""
        return [*components, *(self.imaginary[c] for c in components if self.is_complex)]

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
