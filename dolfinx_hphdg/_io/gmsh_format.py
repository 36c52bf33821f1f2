"""Parses Gmsh's formats 2.2 and 4.1, after "MSH file format" in its manual."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._reference.cell import reference_cell
from .node_orders import Kind
from .records import DamageError, parse_numbers, split_records, whole_numbers

# The numbers of the element types by rising degree: the complete ones, and from the second number
# on those with nodes only on their edges
_COMPLETE = {
    "interval": [1, 8, 26, 27, 28, *range(62, 67)],
    "triangle": [2, 9, 21, 23, 25, *range(42, 47)],
    "quadrilateral": [3, 10, 36, 37, 38, *range(47, 52)],
    "tetrahedron": [4, 11, 29, 30, 31, *range(71, 76)],
    "hexahedron": [5, 12, *range(92, 99)],
}
_INCOMPLETE = {
    "triangle": (3, 3, [20, 22, 24, *range(52, 57)]),
    "quadrilateral": (2, 4, [16, 39, 40, 41, *range(57, 62)]),
    "tetrahedron": (3, 6, [137, 32, 33, *range(79, 84)]),
    "hexahedron": (2, 12, [17, *range(99, 106)]),
}  # The first degree, the number of edges, the types
_KINDS = {15: Kind("point", 1, 1)}
for _shape, _types in _COMPLETE.items():
    _cell = reference_cell(_shape)
    _KINDS |= {t: Kind(_shape, p, _cell.num_modes(p)) for p, t in enumerate(_types, 1)}
for _shape, (_first, _edges, _types) in _INCOMPLETE.items():
    _count = len(reference_cell(_shape).vertices)
    _KINDS |= {t: Kind(_shape, p, _count + _edges * (p - 1)) for p, t in enumerate(_types, _first)}
_KINDS |= {t: Kind("prism", p, n) for t, p, n in [(6, 1, 6), (13, 2, 18), (18, 2, 15), (90, 3, 40)]}
_KINDS |= {
    t: Kind("pyramid", p, n) for t, p, n in [(7, 1, 5), (14, 2, 14), (19, 2, 13), (118, 3, 30)]
}

_SECTION = re.compile(rb"\$(\w{1,99})[ \t]*(?:\r\n|\r|\n)")
_NAME = re.compile(rb'[ \t]*([0-3])[ \t]+(-?\d{1,10})[ \t]+"(.*)"')


class Elements(NamedTuple):
    """Elements of one kind. `groups` has a row of physical tags for each, or one for all."""

    kind: Kind
    nodes: Array
    groups: Array


@dataclass
class GmshFile:
    """What a file holds. Elements have the file's own node numbers.

    Attributes:
        names: Each physical group's dimension, tag and name.
        entities: For the dimension and tag of each part of the model, its physical tags.
        meshed: Those of the parts that have elements.
        partitions: How many there are, and which of them have elements.
        others: The names of the sections that were passed over.
    """

    version: int
    numbers: list[Array] = field(default_factory=list)
    x: list[Array] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    names: list[tuple[int, int, str]] = field(default_factory=list)
    entities: dict[tuple[int, int], Array] = field(default_factory=dict)
    meshed: set[tuple[int, int]] = field(default_factory=set)
    partitions: tuple[int, set[int]] = field(default_factory=lambda: (0, set()))
    others: list[str] = field(default_factory=list)


def parse_gmsh(path: Path) -> GmshFile:
    """Read a whole file."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    header = re.search(rb"\$MeshFormat\s+(\S{1,9})\s+([01])\s+([48])[ \t]*\r?\n?", data)
    if header is None and not data.lstrip().startswith(b"$NOD"):
        raise ValueError(f"{path} is not a Gmsh file: it has no $MeshFormat section.")
    version = header[1].decode(errors="replace") if header else "1"
    if header is None or not version.startswith(("2", "4.1")):
        raise ValueError(f"{path} has Gmsh format {version}; save it as 4.1 or 2.2.")
    order = (
        {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[header.end() :][:4])
        if header[2] == b"1"
        else ""
    )
    if order is None:
        raise DamageError("its byte order is not given")
    parser = _Parser(GmshFile(int(version[0])), order, int(header[3]))
    for name, body in _sections(data):
        try:
            parser.read(name, body)
        except DamageError as error:
            raise DamageError(f"in ${name}, {error}") from None
    if not parser.file.x or "Elements" not in parser.seen:
        raise DamageError(f"it has no ${'Elements' if parser.file.x else 'Nodes'}")
    return parser.file


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    end = 0
    while found := _SECTION.search(data, end):
        end = data.find(b"$End" + found[1], found.end())
        if end < 0:
            raise DamageError(f"${found[1].decode()} has no end")
        yield found[1].decode(), data[found.end() : end]
        end += 1


class _Cursor:
    """Takes numbers from a section. `order` is that of the bytes, or empty for text."""

    def __init__(self, body: bytes, order: str, size: int) -> None:
        self._order, self._position = order, 0
        self._body = np.frombuffer(body, np.uint8) if order else parse_numbers(body)
        self._types = {"int": f"{order}i4", "size": f"{order}u{size}", "real": f"{order}f8"}

    def take(self, kind: str, *shape: int) -> Array:
        count = shape[0] * (shape[1] if len(shape) > 1 else 1)
        count *= np.dtype(self._types[kind]).itemsize if self._order else 1
        if not 0 <= count <= len(self._body) - self._position:
            raise DamageError("there are fewer numbers than a count says")
        values = self._body[self._position :][:count]
        self._position += count
        values = (values.view(self._types[kind]) if self._order else values).reshape(shape)
        return values.astype(np.float64) if kind == "real" else whole_numbers(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def listed(self) -> Array:
        return self.take("int", self.one("size"))

    def close(self) -> None:
        rest = self._body[self._position :]
        if rest.tobytes().strip() if self._order else len(rest):
            raise DamageError("there are more numbers than the counts say")


def _kind(number: int) -> Kind:
    if number not in _KINDS:
        raise DamageError(f"there is an element of type {number}, which is not supported")
    return _KINDS[number]


class _Parser:
    def __init__(self, file: GmshFile, order: str, size: int) -> None:
        self.file, self._order, self._size = file, order, size
        self.seen: set[str] = set()
        # For a part of a partition: the part of the model, its physical tags, and its partitions
        self._parts: dict[tuple[int, int], tuple[tuple[int, int], Array, Array]] = {}

    def read(self, name: str, body: bytes) -> None:
        self.seen.add(name)
        sections = {
            "Entities": self._entities,
            "PartitionedEntities": self._partitioned_entities,
            "Nodes": self._nodes,
            "Elements": self._elements,
        }
        if name == "PhysicalNames":
            self._names(body)
        elif self.file.version == 2 and name in ("Nodes", "ParametricNodes", "Elements"):
            count, *rest = re.split(rb"\r\n|\r|\n", body.lstrip(), maxsplit=1)
            records = b"".join(rest)
            words = parse_numbers(records) if not self._order else self._words(records)
            found = (
                self._old_elements(words) if name == "Elements" else self._old_nodes(words, name)
            )
            if parse_numbers(count).tolist() != [found]:
                raise DamageError(f"there are {found} entries, which is not what the count says")
        elif self.file.version == 4 and name in sections:
            cursor = _Cursor(body, self._order, self._size)
            sections[name](cursor)
            cursor.close()
        elif body.strip(b"0\0 \t\r\n"):
            self.file.others.append(name)

    def _names(self, body: bytes) -> None:
        for line in filter(bytes.strip, body.strip().splitlines()[1:]):
            found = _NAME.match(line)
            if found is None:
                raise DamageError(f'{line[:60]!r} is not like 2 1 "steel"')
            try:
                name = found[3].decode()
            except UnicodeDecodeError:
                name = found[3].decode("cp1252", errors="replace")
            self.file.names.append((int(found[1]), abs(int(found[2])), name))

    def _entities(self, cursor: _Cursor) -> None:
        for dim, count in enumerate(cursor.take("size", 4).tolist()):
            for _ in range(count):
                tag = cursor.one("int")
                self.file.entities[dim, tag] = self._groups(cursor, dim)

    def _partitioned_entities(self, cursor: _Cursor) -> None:
        self.file.partitions = cursor.one("size"), set()
        for tag, _ in cursor.take("int", cursor.one("size"), 2).tolist():  # Those of ghost cells
            self._parts |= dict.fromkeys(
                [(dim, tag) for dim in range(4)], ((-1, 0), np.empty(0, int), np.empty(0, int))
            )
        for dim, count in enumerate(cursor.take("size", 4).tolist()):
            for _ in range(count):
                tag, parent_dim, parent = cursor.take("int", 3).tolist()
                partitions, groups = cursor.listed(), self._groups(cursor, dim)
                if len(groups) == 0:
                    groups = self.file.entities.get((parent_dim, parent), groups)
                # A border between partitions can carry the tags of the part that it cuts.
                groups = groups if parent_dim == dim else groups[:0]
                self._parts[dim, tag] = (parent_dim, parent), groups, partitions

    def _groups(self, cursor: _Cursor, dim: int) -> Array:
        cursor.take("real", 6 if dim else 3)
        groups = np.abs(cursor.listed())
        if dim:
            cursor.listed()
        return groups

    def _nodes(self, cursor: _Cursor) -> None:
        self.file.x.append(np.empty((0, 3)))
        self.file.numbers.append(np.empty(0, dtype=np.int64))
        for _ in range(cursor.take("size", 4)[0]):
            (dim, _, is_parametric), count = cursor.take("int", 3).tolist(), cursor.one("size")
            if dim not in range(4) or is_parametric not in (0, 1):
                raise DamageError("a block starts with numbers that are out of range")
            self.file.numbers.append(cursor.take("size", count))
            self.file.x.append(cursor.take("real", count, 3 + dim * is_parametric)[:, :3])

    def _elements(self, cursor: _Cursor) -> None:
        for _ in range(cursor.take("size", 4)[0]):
            dim, tag, number = cursor.take("int", 3).tolist()
            kind, entity = _kind(number), (dim, tag)
            nodes = cursor.take("size", cursor.one("size"), 1 + kind.size)[:, 1:]
            groups = self.file.entities.get(entity, np.empty(0, dtype=np.int64))
            if entity in self._parts:
                entity, groups, partitions = self._parts[entity]
                self.file.partitions[1].update(partitions.tolist() if len(partitions) == 1 else ())
            if len(nodes):
                self.file.meshed.add(entity)
                self.file.elements.append(Elements(kind, nodes, groups[None]))

    def _words(self, records: bytes) -> Array:
        if records[len(records) // 4 * 4 :].strip():
            raise DamageError("a list ends in the middle of an entry")
        return np.frombuffer(records, f"{self._order}i4", len(records) // 4)

    def _old_nodes(self, words: Array, name: str) -> int:
        real = 2 if self._order else 1  # The words in a real number
        plain = 1 + 3 * real

        def describe(record: Array) -> tuple[int, int, int]:
            extra = 2 + real * {1: 1, 2: 2}.get(record[plain], 0)
            return extra, plain + extra, 1

        if name == "ParametricNodes" and len(words):
            kinds = split_records(words, [plain], describe).values()
            by_start = np.argsort(np.concatenate([starts for starts, _ in kinds]))
            words = np.concatenate([rows[:, :plain] for _, rows in kinds])[by_start].astype(
                words.dtype
            )
        if words.size % plain:
            raise DamageError("a list ends in the middle of an entry")
        rows = words.reshape(-1, plain)
        x = rows[:, 1:].copy()
        self.file.numbers.append(whole_numbers(rows[:, 0]))
        self.file.x.append(x.view(f"{self._order}f8").astype(np.float64) if self._order else x)
        return len(rows)

    def _old_elements(self, words: Array) -> int:
        """In text a record is one element. In binary it is a header and any number of them."""

        def describe(record: Array) -> tuple[tuple[int, int, int], int, int]:
            if len(record) < 4 or min(record[1:3]) < 0:
                raise DamageError("an element is incomplete")
            number, copies, tags = record[:3].tolist() if self._order else (record[1], 1, record[2])
            length = 3 * bool(self._order) + copies * (
                3 - 2 * bool(self._order) + tags + _kind(number).size
            )
            return (number, copies, tags), int(length), 3

        found, total = [], 0
        telling = [0, 1, 2] if self._order else [1, 2]
        for (number, copies, tags), (starts, rows) in split_records(
            whole_numbers(words), telling, describe
        ).items():
            kind = _kind(number)
            rows = (
                rows[:, 3:].reshape(-1, 1 + tags + kind.size)[:, 1:] if self._order else rows[:, 3:]
            )
            groups = np.abs(rows[:, :1]) * (tags > 0)
            found.append((kind, np.repeat(starts, copies), np.hstack([groups, rows[:, tags:]])))
            total += len(rows)
        for kind in dict.fromkeys(kind for kind, _, _ in found):
            starts, rows = (
                np.concatenate([own[k] for own in found if own[0] == kind]) for k in (1, 2)
            )
            rows = rows[np.argsort(starts, kind="stable")]
            if len(rows):
                self.file.elements.append(Elements(kind, rows[:, 1:], rows[:, :1]))
        return total
