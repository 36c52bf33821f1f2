"""Reads the numbers of XDMF's DataItems."""

import bz2
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .files import optional_import
from .records import DamageError, parse_numbers, whole_numbers
from .xdmf_tree import Node

_TYPES = {
    "float": "f",
    "int": "i",
    "uint": "u",
    "char": "i",
    "uchar": "u",
    "short": "i",
    "ushort": "u",
}
_SIZES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2}
_PACKED = 2000  # More than zlib can shrink anything by
_DEEPEST = 4  # Items that are made of items


def only_item(owner: Node) -> Node:
    """The DataItem of a topology or an attribute."""
    items = owner.children("DataItem")
    if not items:
        raise DamageError(f"a {owner.element.tag} has no DataItem, or refers to none")
    return items[0]


def number_type(item: Node) -> str:
    """In lower case, or empty if it is not given."""
    return item.get("NumberType", "DataType").lower()


def own_rows(item: Node, width: int, comm: MPI.Intracomm) -> Array:
    """This rank's block of the numbers, as rows of this width. It does not communicate."""
    with _opened(item, 0) as data:
        if data.size % width:
            raise DamageError(f"a DataItem has {data.size} numbers, which are not rows of {width}")
        start, end = (data.size // width * (comm.rank + k) // comm.size * width for k in (0, 1))
        if start == end:
            return np.empty((0, width), data.dtype)
        step = data.size // len(data)
        numbers = np.array(data[start // step : -(-end // step)]).ravel()
        return numbers[start % step :][: end - start].reshape(-1, width)


def all_numbers(item: Node, depth: int = 0) -> Array:
    """All of them, in the shape of the item's dimensions."""
    with _opened(item, depth) as data:
        return np.array(data).reshape(_dimensions(item) or data.shape)


def _dimensions(item: Node) -> list[int]:
    return whole_numbers(parse_numbers(item.get("Dimensions"))).tolist()


@contextmanager
def _opened(item: Node, depth: int) -> Iterator[Any]:
    """Something that can be sliced like an array."""
    kind, form = item.get("ItemType", "Type", default="uniform"), item.get("Format", default="XML")
    dimensions = _dimensions(item)

    def checked(data: Any) -> Any:
        if data.dtype.kind not in "iuf" or not data.shape:
            raise DamageError("a DataItem is not an array of numbers")
        if dimensions and data.size != math.prod(dimensions):
            raise DamageError(f"a DataItem has {data.size} numbers, not {item.get('Dimensions')}")
        return data

    if depth > _DEEPEST:
        raise DamageError("its DataItems go round in a circle")
    if kind.lower() != "uniform":
        parts = [all_numbers(part, depth + 1) for part in item.children("DataItem")[:10]]
        yield checked(_derived(item, kind, parts))
    elif form.upper() == "XML":
        yield checked(parse_numbers(item.text))
    elif form.upper() == "BINARY":
        yield checked(_binary(item, math.prod(dimensions)))
    elif form.upper() in ("HDF", "HDF5", "H5"):
        name, _, inside = item.text.rpartition(":")
        path = item.document.beside(name.strip().removeprefix("FILE:"))
        h5py = optional_import("h5py", "Reading XDMF")
        try:
            with h5py.File(path, "r") as file:
                data = file[inside.strip()]
                if not isinstance(data, h5py.Dataset):
                    raise KeyError(f"{inside} is not an array")
                if checked(data).nbytes > _PACKED * path.stat().st_size and not data.is_virtual:
                    raise KeyError(f"{inside} is larger than the file can hold")
                yield data
        except (KeyError, OSError, RuntimeError, TypeError) as error:
            raise DamageError(f"{path.name} cannot be read: {error}") from error
    else:
        raise DamageError(f"the Format {form!r} is not supported")


def _binary(item: Node, count: int) -> Array:
    kind, path = number_type(item) or "float", item.document.beside(item.text)
    order = {"big": ">", "little": "<", "native": "="}.get(
        item.get("Endian", default="native").lower()
    )
    size, seek = _SIZES.get(kind, item.get("Precision", default="4")), item.get("Seek", default="0")
    if (
        kind not in _TYPES
        or order is None
        or str(size) not in ("1", "2", "4", "8")
        or not seek.isdecimal()
    ):
        raise DamageError(
            "a binary DataItem has a type, precision, byte order or seek that is none"
        )
    dtype = np.dtype(f"{order}{_TYPES[kind]}{size}")
    end, packing = (
        int(seek) + count * dtype.itemsize,
        item.get("Compression", default="raw").lower(),
    )
    data: Any = np.memmap(path, mode="r") if path.stat().st_size else b""
    if packing != "raw":
        if packing not in ("zlib", "bzip2") or not 0 < end <= _PACKED * len(data):
            raise DamageError(f"{path.name} cannot be unpacked as {packing}")
        unpacker = zlib.decompressobj(47) if packing == "zlib" else bz2.BZ2Decompressor()
        data = unpacker.decompress(data, end)
    if count < 0 or len(data) < end:
        raise DamageError(f"{path.name} has {len(data)} bytes where {end} are needed")
    return np.frombuffer(data, dtype, count, int(seek))


def _derived(item: Node, kind: str, parts: list[Array]) -> Array:
    """A selection from another item, several items joined, or one shifted or scaled."""
    function = re.sub(r"\s", "", item.get("Function"))
    if kind.lower() == "hyperslab" and len(parts) == 2 and parts[0].size == 3 * parts[1].ndim:
        ranges = whole_numbers(parts[0]).reshape(3, -1).T.tolist()
        if np.all(np.array(ranges) >= [0, 1, 0]):
            return parts[1][tuple(slice(a, a + step * count, step) for a, step, count in ranges)]
    if kind.lower() == "function" and parts:
        named = [int(k) for k in re.findall(r"\$(\d)", function)]
        chosen = [parts[k].ravel() for k in named if k < len(parts)]
        if len(chosen) == len(named) == len(set(named)):
            if (
                re.fullmatch(r"(?i)join\(\$\d(,\$\d)*\)", function)
                and len({c.size for c in chosen}) == 1
            ):
                return np.stack(chosen, axis=1)
            if re.fullmatch(r"(?i)join\(\$\d(;\$\d)*\)", function):
                return np.concatenate(chosen)
            if found := re.fullmatch(r"\$\d([-+*])(\d+\.?\d*(?:[eE][-+]?\d+)?)", function):
                operation = {"-": np.subtract, "+": np.add, "*": np.multiply}[found[1]]
                return operation(chosen[0], float(found[2]))
    raise DamageError(f"this {kind} DataItem {function[:99]} is not supported; store its values")
