"""Pointwise tests of the Friedrichs assumptions on a user's data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.errors import point_text
from .._compiler.kernel import unpack
from .._compiler.symbols import Expr

_ASYMMETRY = 1e-10  # What data that were typed or computed as symmetric can differ by
_ROUND_OFF = 1e-14
_SINGULAR = 1e-15  # The eigenvalue that round-off alone gives a matrix with a unit diagonal
_TOLERATED = 1e-6  # The error of a callable's differenced derivative, with a margin


@dataclass(frozen=True, eq=False)
class Assumption:
    """Something that must hold at every point.

    Attributes:
        statement: What must hold, for the message.
        fails: Takes one array [point, ...] for each operand; says at which points it does not.
        fatal: Whether a violation makes the problem meaningless, or only voids the guarantee.
        is_steady: Whether it is needed only without a time derivative.
        is_structure: Whether it is asked of complex values too, which have no sign.
    """

    statement: str
    fails: Callable[..., Array]
    operands: list[Expr]
    fatal: bool = True
    is_steady: bool = False
    is_structure: bool = False

    def violations(self, values: Array) -> Array:
        """The points at which it fails, from the columns of its operands."""
        operands = unpack(values, self.operands)
        if self.is_structure or not np.iscomplexobj(operands[0]):
            return self.fails(*operands)
        is_real = np.all([_size(operand.imag) == 0 for operand in operands], axis=0)
        return is_real & self.fails(*(operand.real for operand in operands))

    def message(self, x: Array) -> str:
        """What to tell the user about a violation at the point x."""
        effect = "" if self.fatal else " The solution may be unstable or not unique."
        return f"{self.statement}, but this fails at {point_text(x)}.{effect}"


def _size(values: Array) -> Array:
    return np.abs(values).reshape(len(values), -1).max(axis=1, initial=0)


def not_symmetric(matrices: Array) -> Array:
    """For [point, ..., i, j]. Complex ones must be Hermitian."""
    return _size(matrices - matrices.swapaxes(-1, -2).conj()) > _ASYMMETRY * _size(matrices)


def not_zero(block: Array, whole: Array) -> Array:
    """Whether `block` is more than round-off beside `whole`."""
    return _size(block) > _ROUND_OFF * _size(whole)


def _lowest_eigenvalue(matrices: Array, diagonal: Array) -> Array:
    """That of the symmetric part, scaled by a diagonal so that units do not matter."""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = (matrices + matrices.swapaxes(1, 2)) * scale[:, :, None] * scale[:, None, :] / 2
    # Gershgorin's bound settles most points without an eigensolve.
    bound = (2 * np.einsum("pii->pi", scaled) - np.abs(scaled).sum(axis=2)).min(axis=1)
    unsure = bound < 0 if matrices.shape[1] > 1 else np.zeros(len(bound), dtype=bool)
    bound[unsure] = np.linalg.eigvalsh(scaled[unsure])[:, 0]
    return bound


def not_positive(values: Array) -> Array:
    """For scalars, or for matrices that must be positive definite."""
    if values.ndim == 1:
        return values <= 0
    diagonal = np.einsum("pii->pi", values)
    return np.any(diagonal <= 0, axis=1) | (_lowest_eigenvalue(values, diagonal) <= _SINGULAR)


def negative(values: Array, scale: Array | None = None) -> Array:
    """For scalars or matrices that must be semi-definite, up to errors of a fraction of `scale`."""
    matrices = values.reshape(-1, 1, 1) if values.ndim == 1 else values
    diagonal = np.abs(np.einsum("pii->pi", matrices))
    if scale is not None:
        diagonal = diagonal + scale.reshape(len(scale), -1)
    diagonal = np.where(diagonal > 0, diagonal, _size(matrices)[:, None])
    return _lowest_eigenvalue(matrices, diagonal) < -_TOLERATED
