"""A mesh as a file gives it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import Router, anywhere, rank_offsets
from .._mesh.geometry import MAX_GEOMETRY_DEGREE
from .._reference.cell import Cell, reference_cell
from .node_orders import Kind, columns_of
from .records import DamageError

MISSING = np.iinfo(np.int64).min  # For a node that an incomplete cell lacks


@dataclass(frozen=True)
class Tagged:
    """Entities by their vertices, with a value each. An entity can occur with several."""

    vertices: Array
    values: Array

    @staticmethod
    def empty(shape: Cell) -> "Tagged":
        """No tags."""
        return Tagged(np.empty((0, len(shape.vertices)), np.int64), np.empty(0, np.int64))


@dataclass(frozen=True)
class MeshArrays:
    """This rank's block of the nodes, of the cells in DOLFINx's node order, and of the tags.

    Attributes:
        tags: Those of the cells, then those of the facets.
        mistakes: What seems wrong with the file. It may explain an error.
        left_out: What the file holds besides.
    """

    kind: Kind
    x: Array
    cells: Array
    tags: list[Tagged]
    groups: dict[str, tuple[int, int]]
    mistakes: list[str]
    left_out: list[str]
    is_periodic: bool = False

    def emptied(self) -> "MeshArrays":
        """The block of a rank that has read nothing."""
        tags = [Tagged(t.vertices[:0], t.values[:0]) for t in self.tags]
        return replace(self, x=self.x[:0], cells=self.cells[:0], tags=tags)


def one_kind(path: Path, kinds: Iterable[Kind], if_none: str = "") -> Kind:
    """The kind of the cells, which are the elements of the highest dimension."""
    kinds = set(kinds)
    dim = max((kind.dim for kind in kinds), default=0)
    if dim == 0:
        raise ValueError(f"{path} has no cells.{if_none}")
    kind, *others = found = sorted(kind for kind in kinds if kind.dim == dim)
    if others:
        names = ", ".join(f"{kind.shape} with {kind.size} nodes" for kind in found)
        raise ValueError(f"{path} has mixed cell types ({names}); mesh it with only one.")
    try:
        reference_cell(kind.shape)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
    if kind.degree > MAX_GEOMETRY_DEGREE:
        raise ValueError(
            f"{path} has cells of order {kind.degree}; mesh it with at most {MAX_GEOMETRY_DEGREE}."
        )
    return kind


def in_dolfinx_order(kind: Kind, nodes: Array, lattice: Callable[[Cell, int], Array]) -> Array:
    """The nodes [cell][node] of a format whose complete cells have this lattice."""
    cell = reference_cell(kind.shape)
    columns = columns_of(cell, kind.degree, lattice(cell, kind.degree)[: kind.size])
    return np.where(columns < 0, MISSING, np.maximum(nodes[:, columns], -1))


def fetch_nodes(comm: MPI.Intracomm, x: Array, nodes: Array) -> Array:
    """The coordinates of nodes, from the ranks' blocks of them."""
    offsets = rank_offsets(comm, len(x))
    if anywhere(comm, (nodes < 0) | (nodes >= offsets[-1])):
        raise DamageError("it has elements with nodes that it does not define")
    if comm.size == 1:
        return x[nodes]
    wanted, rows = np.unique(nodes.ravel(), return_inverse=True)
    router = Router(comm, np.searchsorted(offsets, wanted, "right") - 1)
    found = router.reply(x[router.send(wanted) - offsets[comm.rank]])
    return found[rows.reshape(nodes.shape)]
