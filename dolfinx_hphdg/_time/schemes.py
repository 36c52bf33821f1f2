"""Diagonally implicit Runge–Kutta methods, as tables.

Two are of order 4, L-stable and stiffly accurate. All have the same diagonal, so one operator
serves all their stages. The last stage is the result, with a σ and a trace that belong to it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array

DIAGONAL = 1 / 4
ORDER = 4


@dataclass(frozen=True)
class Scheme:
    """A method, with a row for each implicit stage: its weights of ∂u/∂t in all stages before."""

    rows: tuple[tuple[float, ...], ...]

    @cached_property
    def matrix(self) -> Array:
        """The Butcher matrix, with the start as an explicit first stage."""
        matrix = np.diag([0, *[DIAGONAL] * len(self.rows)])
        for line, row in zip(matrix[1:], self.rows, strict=True):
            line[: len(row)] = row
        return matrix

    @cached_property
    def nodes(self) -> Array:
        """The stages' times in a step of length one."""
        return self.matrix.sum(axis=1)

    @cached_property
    def stiff_filter(self) -> Array:
        """Weights of the stages that cancel on a slow solution, and leave a very fast one whole."""
        if self is MONOTONE:
            return np.array([1.0, 0, -2, 0, 1])
        A, c, one = self.matrix, self.nodes, np.ones(len(self.nodes))
        fast = np.linalg.solve(np.diag(one) + 1e8 * A, one)
        conditions = np.array([fast, one, c, c**2, A @ c, A @ A @ c])
        return np.linalg.lstsq(conditions, np.eye(len(conditions))[0], 1e-10)[0]


# The implicit part of Kennedy and Carpenter's ARK4(3)6L[2]SA. Its stages are of order 2, which
# keeps more of the order under time-dependent boundary values.
CONTINUING = Scheme(
    (
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    )
)

# Hairer and Wanner's SDIRK4. It needs no ∂u/∂t at the start, so it takes the first step, and the
# one after a new mesh or a jump in the data.
STARTING = Scheme(
    (
        (0,),
        (0, 1 / 2),
        (0, 17 / 50, -1 / 25),
        (0, 371 / 1360, -137 / 2720, 15 / 544),
        (0, 25 / 24, -49 / 48, 125 / 16, -85 / 12),
    )
)

# Four implicit Euler steps, which never overshoot. They take over where a rough start makes a stage
# of the others ask for an enthalpy that no u has.
MONOTONE = Scheme(tuple((0, *[DIAGONAL] * k) for k in range(4)))
