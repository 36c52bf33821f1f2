"""The unknown fields of a problem: what each one is, and its scalar components.

The kernels see only numbered scalar components. Everything above them asks a `Field` what it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array


class Kind(Enum):
    """The part that a field plays in its equations. A trace has the kind of its cell field."""

    POTENTIAL = auto()  # A scalar whose gradient drives a flux, such as a temperature
    DISPLACEMENT = auto()  # A vector whose strain drives a stress
    VELOCITY = auto()  # A vector that a pressure keeps free of divergence
    PRESSURE = auto()  # The Lagrange multiplier of that constraint
    TANGENTIAL = auto()  # A vector of which only the tangential part is continuous, as in Maxwell
    TRANSPORTED = auto()  # The unknown of a first-order system, such as advection
    FLUX = auto()  # The σ of a mixed method, which follows from the derivatives of another field
    OTHER = auto()


class Invariance(Enum):
    """The free modes of a field: what can be added to it unseen by its highest derivatives."""

    NONE = auto()
    CONSTANTS = auto()
    RIGID_MOTIONS = auto()


@dataclass(frozen=True, eq=False)
class Field:
    """One unknown function, in the cells or on the mortars between them.

    Attributes:
        components: The number of the scalar component for each entry of its value. Symmetric
            entries share one.
        offset: Its degree minus that of the cell or the mortar.
        on_trace: Whether it lives on the mortars rather than in the cells.
        trace, flux: The names of the fields that are its trace and its σ, if it has them.
        free_modes: The functions that only conditions and lower-order terms can determine.
        mass: The UFL coefficient of its time derivative, or 0 if it has none.
        scale: A UFL scalar. For a trace, the factor from its stored values to the physical ones.
            For a σ, about its size for a unit gradient of its field.
        is_covariant: Whether it is a trace that has no normal part. Its `components` are then its
            products with the mortar's tangents, as for a Nédélec element.
        is_complex: Whether `components` are real parts, which as many imaginary parts follow.
    """

    name: str
    kind: Kind
    components: Array
    offset: int = 0
    on_trace: bool = False
    trace: str | None = None
    flux: str | None = None
    free_modes: Invariance = Invariance.NONE
    mass: Any = 0
    scale: Any = 1
    is_covariant: bool = False
    is_complex: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value."""
        return (self.components.size + 1,) if self.is_covariant else self.components.shape

    @cached_property
    def real_indices(self) -> list[int]:
        """The different numbers in `components`, in order."""
        return sorted(set(self.components.ravel().tolist()))

    @property
    def parts(self) -> Array:
        """`components`; for a complex field with one more axis, for the real and imaginary part."""
        if not self.is_complex:
            return self.components
        return np.array([self.components, self.components + len(self.real_indices)])

    @cached_property
    def indices(self) -> list[int]:
        """The numbers of all its components, real and imaginary, in order."""
        return sorted(set(self.parts.ravel().tolist()))


@dataclass(frozen=True, eq=False)
class Layout:
    """Fields in the order of their function spaces. Cell components are numbered before traces.

    Attributes:
        offsets: The degree offset of each component.
        has_complex_data: Whether callables are taken for complex, whatever they return at first.
        shift: In a stage of a time step, the `Constant` that `Dt` multiplies by; else None.
    """

    fields: list[Field]
    offsets: Array
    num_cell_components: int
    has_complex_data: bool
    shift: Any = None

    @staticmethod
    def of(fields: Sequence[Field], has_complex_data: bool = False) -> "Layout":
        """Number the components of these fields, each of which may count from anywhere."""
        numbered = {}
        offsets: list[int] = []
        for field in sorted(fields, key=lambda field: field.on_trace):
            components = np.asarray(field.components - field.components.min() + len(offsets))
            numbered[field.name] = replace(field, components=components)
            offsets += [field.offset] * len(field.indices)
        in_cells = sum(len(f.indices) for f in fields if not f.on_trace)
        ordered = [numbered[field.name] for field in fields]
        return Layout(ordered, np.array(offsets), in_cells, has_complex_data)

    def __getitem__(self, name: str | None) -> Field:
        return next(field for field in self.fields if field.name == name)

    def with_fields(self, fields: Sequence[Field]) -> "Layout":
        """A layout of other fields for the same data."""
        return replace(Layout.of(fields, self.has_complex_data), shift=self.shift)

    def with_changed(self, name: str | None, **changes: Any) -> "Layout":
        """A copy in which one field has other attributes."""
        return self.with_fields(
            [replace(f, **changes) if f.name == name else f for f in self.fields]
        )

    def with_scalars(self, is_complex: bool, has_complex_data: bool = False) -> "Layout":
        """A copy whose fields are all real or all complex."""
        return Layout.of([replace(f, is_complex=is_complex) for f in self.fields], has_complex_data)

    @cached_property
    def cell_fields(self) -> list[Field]:
        """The fields that live in the cells."""
        return [field for field in self.fields if not field.on_trace]

    @cached_property
    def trace_fields(self) -> list[Field]:
        """The fields that live on the mortars."""
        return [field for field in self.fields if field.on_trace]

    @cached_property
    def second_order_fields(self) -> list[Field]:
        """The cell fields that have a trace, and obey an equation of second order."""
        others = (Kind.PRESSURE, Kind.TRANSPORTED)
        return [field for field in self.fields if field.trace and field.kind not in others]

    @cached_property
    def flux_components(self) -> list[int]:
        """The components of every σ."""
        return [c for field in self.fields if field.kind is Kind.FLUX for c in field.indices]

    @cached_property
    def has_pressure(self) -> bool:
        """Whether a field is a pressure, which makes the system a saddle point problem."""
        return any(field.kind is Kind.PRESSURE for field in self.fields)

    @property
    def is_complex(self) -> bool:
        """Whether the fields are complex."""
        return self.fields[0].is_complex

    @property
    def shown_part(self) -> int | None:
        """0, for the real part, if the fields are complex only for the sake of the method."""
        return 0 if self.is_complex and not self.has_complex_data else None

    @cached_property
    def imaginary(self) -> dict[int, int]:
        """Maps the component of each real part to that of the imaginary part."""
        pairs = (f.parts.reshape(2, -1).T.tolist() for f in self.fields if f.is_complex)
        return {real: imaginary for of_field in pairs for real, imaginary in of_field}

    def with_imaginary(self, components: Sequence[int]) -> list[int]:
        """Some real components, followed by their imaginary parts if the fields are complex."""
        return [*components, *(self.imaginary[c] for c in components if self.is_complex)]

    def main(self, on_trace: bool) -> Field:
        """The field that `Unknown` stands for: u, or its trace."""
        return self["u_hat" if on_trace else "u"]

    @property
    def num_components(self) -> int:
        """The number of scalar components, in cells and on traces together."""
        return len(self.offsets)

    @cached_property
    def highest_offset(self) -> int:
        """By how much the highest degree of a field exceeds that of its cell or mortar."""
        return max(int(self.offsets.max()), 0)


def number_entries(shape: tuple[int, ...], symmetric: bool = False) -> Array:
    """Number the entries of a value from 0. A symmetric matrix has those of its upper triangle."""
    if not symmetric:
        return np.arange(int(np.prod(shape))).reshape(shape)
    numbers = np.zeros(shape, dtype=int)
    rows, columns = np.triu_indices(shape[0])
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers
