"""Linear algebra on expansions, for changing what a form's arguments stand for."""

from collections.abc import Sequence

from .terms import NO_ARGUMENT, ONE, Terms, add, multiply, scalar, scaled

TEST, TRIAL = 0, 1
Vector = list[Terms]


def dot(first: Vector, second: Vector) -> Terms:
    """The sum of the products."""
    total: Terms = {}
    for a, b in zip(first, second, strict=True):
        total = add(total, multiply(a, b))
    return total


def jets(slot: int, components: Sequence[int]) -> Vector:
    """The test or trial functions of some components."""
    return [{((c, 0), None) if slot == TEST else (None, (c, 0)): (1.0, ONE)} for c in components]


def factors(terms: Terms, slot: int, components: Sequence[int]) -> Vector:
    """What multiplies the test or trial function of each component."""
    return [
        {
            ((None, key[1]) if slot == TEST else (key[0], None)): v
            for key, v in terms.items()
            if key[slot] == (c, 0)
        }
        for c in components
    ]


def substitute(terms: Terms, slot: int, components: Sequence[int], values: Vector) -> Terms:
    """With these values for the test or trial functions of some components."""
    replaced = {(c, 0) for c in components}
    rest = {key: value for key, value in terms.items() if key[slot] not in replaced}
    return add(rest, dot(factors(terms, slot, components), values))


def solve(matrix: list[Vector], right: Vector) -> Vector:
    """By elimination without pivoting. The matrix holds no arguments."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        if not rows[k][k]:
            raise ValueError("The forms have no stabilisation for a component of the trace.")
        inverse: Terms = {NO_ARGUMENT: (1.0, 1 / scalar(rows[k][k]))}
        pivots = [multiply(inverse, entry) for entry in rows[k]]
        rows = [
            [
                add(entry, multiply(scaled(row[k], -1), pivot))
                for entry, pivot in zip(row, pivots, strict=True)
            ]
            for row in rows
        ]
        rows[k] = pivots
    return [row[-1] for row in rows]
