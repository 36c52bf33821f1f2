"""Helpers for ragged arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def offsets_of(sizes: Array) -> Array:
    """Where consecutive pieces of these sizes start, and the last one ends."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def ranges(starts: Array, sizes: Array) -> Array:
    """``arange(start, start + size)`` for each pair, concatenated."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def distinct(values: Array) -> list[int]:
    """The different values among small non-negative integers."""
    return np.flatnonzero(np.bincount(values)).tolist()


def chunks(sizes: Array, limit: int) -> Iterator[slice]:
    """Consecutive slices of pieces whose sizes sum to about `limit` each."""
    offsets = offsets_of(sizes)
    start = 0
    while start < len(sizes):
        end = max(start + 1, int(np.searchsorted(offsets, offsets[start] + limit, "right")) - 1)
        yield slice(start, end)
        start = end


def equal_pairs(keys: Array) -> Array:
    """For each key, the position of the other key that equals it, or -1."""
    order = np.argsort(keys)
    ordered = keys[order]
    same = np.flatnonzero(ordered[1:] == ordered[:-1])
    if np.any(np.diff(same) == 1):
        raise ValueError(
            "More than two cells share a facet. Remove duplicate or overlapping cells."
        )
    partner = np.full(len(keys), -1, dtype=np.int64)
    first, second = order[same], order[same + 1]
    partner[first], partner[second] = second, first
    return partner
