"""The grids of an XDMF file, after "XDMF Model and Format". Nothing here communicates."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._reference.cell import reference_cell
from .node_orders import Kind
from .records import DamageError, parse_numbers, split_records, whole_numbers
from .xdmf_items import all_numbers, only_item, own_rows
from .xdmf_tree import Document, Node

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "polygon": "polygon",
}
# In a Mixed topology. The first three are followed by their number of nodes.
_NUMBERED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri_3", 5: "quad_4", 6: "tet_4"}
_NUMBERED |= {7: "pyramid_5", 8: "wedge_6", 9: "hex_8", 34: "edge_3", 35: "quad_9", 36: "tri_6"}
_NUMBERED |= {37: "quad_8", 38: "tet_10", 39: "pyramid_13", 40: "wedge_15", 41: "wedge_18"}
_NUMBERED |= {48: "hex_20", 49: "hex_24", 50: "hex_27"}
_INCOMPLETE = {("quadrilateral", 8), ("hexahedron", 20), ("hexahedron", 24)}
_DEEPEST = 50  # Collections in collections


class Block(NamedTuple):
    """This rank's elements of one kind, and their places among its elements of all kinds."""

    nodes: Array
    places: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """A uniform grid.

    Attributes:
        names: Its own, and those of the collections that it is in.
        whole: The outermost spatial collection that it is a piece of, or else itself.
        in_time: Whether it is the first step of a series.
    """

    node: Node
    comm: MPI.Intracomm
    names: tuple[str, ...]
    whole: Node
    in_time: bool

    @cached_property
    def geometry(self) -> Node | None:
        """Its own or a borrowed one, unless the pointer leads nowhere."""
        return next((g for g in self.node.children("Geometry") if g.children("DataItem")), None)

    @property
    def owns_geometry(self) -> bool:
        """Whether that is written in it."""
        return self.geometry is not None and self.geometry.element in list(self.node.element)

    @cached_property
    def _topology(self) -> Node:
        return self.node.children("Topology")[0]

    @cached_property
    def _type(self) -> str:
        return self._topology.get("TopologyType", "Type", default="unknown").lower()

    @cached_property
    def kinds(self) -> list[Kind]:
        """Those of its elements."""
        if self._type == "mixed":
            return list(self.blocks)
        count = self._topology.get("NodesPerElement")
        if count and not (count.isdecimal() and 0 < int(count[:9]) < 1e4):
            raise DamageError(f"NodesPerElement is {count[:20]!r}")
        return [_kind(self._type, int(count or 0))]

    @property
    def dim(self) -> int:
        """The highest of its elements."""
        return max((kind.dim for kind in self.kinds), default=0)

    @cached_property
    def blocks(self) -> dict[Kind, Block]:
        """Its elements, with nodes that count from 0."""
        item = only_item(self._topology)
        offset = whole_numbers(parse_numbers(self._topology.get("BaseOffset", "Offset") or "0"))[0]
        if self._type == "mixed":
            blocks = _mixed(whole_numbers(all_numbers(item).ravel()), self.comm)
            return {kind: Block(nodes - offset, places) for kind, (nodes, places) in blocks.items()}
        (kind,) = self.kinds
        nodes = whole_numbers(own_rows(item, kind.size, self.comm)) - offset
        order = whole_numbers(parse_numbers(self._topology.get("Order")))
        if len(order) and sorted(order.tolist()) != list(range(kind.size)):
            raise DamageError(f"a topology's Order does not list each of {kind.size} nodes once")
        return {kind: Block(nodes[:, order] if len(order) else nodes, np.arange(len(nodes)))}

    def coordinates(self) -> Array:
        """This rank's block of the nodes, with three coordinates."""
        assert self.geometry is not None
        kind, items = (
            self.geometry.get("GeometryType", "Type", default="XYZ").upper(),
            self.geometry.children("DataItem"),
        )
        if kind in ("XYZ", "XY", "X"):
            parts = [own_rows(items[0], len(kind), self.comm)]
        elif kind in ("X_Y_Z", "X_Y"):
            parts = [own_rows(item, 1, self.comm) for item in items]
            if len(parts) != len(kind.split("_")) or len({len(part) for part in parts}) > 1:
                raise DamageError(f"a geometry of type {kind} lacks some of its coordinates")
        else:
            raise DamageError(f"a geometry of type {kind[:40]} is not supported")
        x = np.hstack(parts).astype(np.float64)
        return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def read_grids(path: Path, comm: MPI.Intracomm) -> list[Grid]:
    """All that have a topology. Of a series in time, only the first step counts."""
    document, seen = Document.open(path, {}), set()

    def within(
        parent: Node, names: tuple[str, ...], whole: Node | None, in_time: bool
    ) -> Iterator[Grid]:
        if len(names) > _DEEPEST:
            raise DamageError("its collections go round in a circle")
        is_series = parent.get("CollectionType").lower() == "temporal"
        if whole is None and not is_series and parent.element.tag == "Grid":
            whole = parent
        for node in parent.children("Grid")[: 1 if is_series else None]:
            if node in seen:
                continue
            seen.add(node)
            own = (node.get("Name"), *names)
            if node.children("Topology"):
                yield Grid(node, comm, own, whole or node, in_time or is_series)
            elif node.get("GridType").lower() != "subset":
                yield from within(node, own, whole, in_time or is_series)

    domains = Node(document.top[0], document).children("Domain")
    return [grid for domain in domains for grid in within(domain, (), None, False)]


def _kind(name: str, count: int) -> Kind:
    count = count or int(re.sub(r"\D", "", name.partition("_")[2])[:4] or 0)
    shape = next((shape for prefix, shape in _SHAPES.items() if name.startswith(prefix)), name[:40])
    shape = {3: "triangle", 4: "quadrilateral"}.get(count, shape) if shape == "polygon" else shape
    if shape == "polygon" or shape not in _SHAPES.values():
        return Kind(shape, 1, max(count, 1))
    cell = reference_cell(shape)
    count = count or len(cell.vertices)
    degree = next((p for p in range(1, 30) if cell.num_modes(p) >= count), 1)
    if cell.num_modes(degree) != count and (shape, count) not in _INCOMPLETE:
        raise DamageError(f"a {shape} with {count} nodes is not supported")
    return Kind(shape, degree, count)


def _mixed(words: Array, comm: MPI.Intracomm) -> dict[Kind, Block]:
    def describe(record: Array) -> tuple[tuple[Kind, int], int, int]:
        number = int(record[0])
        if number not in _NUMBERED or len(record) < 2 or (number < 4 and not 0 < record[1] < 1e4):
            raise DamageError(f"among its mixed cell types, number {number} is not supported")
        head = 1 + (number < 4)
        kind = _kind(_NUMBERED[number], int(record[1]) * (number < 4))
        return (kind, head), head + kind.size, head

    found = split_records(words, [0, 1], describe)
    starts = np.sort(np.concatenate([np.empty(0, int), *(own for own, _ in found.values())]))
    first, end = (len(starts) * (comm.rank + k) // comm.size for k in (0, 1))
    blocks: dict[Kind, Block] = {}
    for (kind, head), (own, rows) in found.items():
        places = np.searchsorted(starts, own)
        mine = (places >= first) & (places < end)
        block = Block(rows[mine, head:], places[mine] - first)
        blocks[kind] = (
            Block(*map(np.concatenate, zip(blocks.get(kind, block), block, strict=True)))
            if kind in blocks
            else block
        )
    return blocks
