"""Lists of numbers in files: parsing them, and splitting them into records of several lengths."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from .._base.arrays import Array

Key = TypeVar("Key", bound=Hashable)


class DamageError(ValueError):
    """A file breaks the rules of its format. The message lacks the file's name."""


def parse_numbers(text: bytes | str) -> Array:
    """Numbers with white space between them."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # NumPy 1 only warns of a word that is no number.
        try:
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        except (ValueError, DeprecationWarning):
            raise DamageError("a list of numbers has a word that is none") from None


def whole_numbers(values: Array) -> Array:
    """The values as integers, if they are."""
    if values.dtype.kind == "f" and not np.all(
        (np.abs(values) < 2**53) & (values == np.rint(values))
    ):
        raise DamageError("a count or an index is not a whole number")
    return values.astype(np.int64)


def split_records(
    words: Array, telling: Sequence[int], describe: Callable[[Array], tuple[Key, int, int]]
) -> dict[Key, tuple[Array, Array]]:
    """For each kind of record, where each starts, and their words as [record][word].

    Args:
        words: The records, one after another.
        telling: The first few positions in a record that can tell its kind.
        describe: From the words that start a record: its kind, its length, and how many of
            `telling` told that.
    """
    runs: dict[Key, list[tuple[int, int, int]]] = {}
    start = 0
    while start < len(words):
        if start + telling[0] >= len(words):
            raise DamageError("a list ends in the middle of an entry")
        kind, length, told = describe(words[start:])
        if not max(telling[:told]) < length <= len(words) - start:
            raise DamageError("a list ends in the middle of an entry")
        count, most = 1, (len(words) - start) // length
        while count < most:  # Doubling keeps the work in proportion, however short the runs.
            rows = words[start + count * length :][: min(count, most - count) * length]
            differs = (
                rows.reshape(-1, length)[:, telling[:told]] != words[start:][list(telling[:told])]
            )
            same = int(np.append(differs.any(axis=1), True).argmax())
            count += same
            if same < len(differs):
                break
        runs.setdefault(kind, []).append((start, count, length))
        start += count * length
    result = {}
    for kind, own in runs.items():
        starts = np.concatenate([first + np.arange(count) * n for first, count, n in own])
        rows = np.concatenate(
            [words[first:][: count * n].reshape(-1, n) for first, count, n in own]
        )
        result[kind] = starts, rows
    return result
