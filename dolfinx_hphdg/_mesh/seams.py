"""Joins sides of the starting mesh, as periodic conditions do.

The facets on one side are the *images* of the *originals* on another, and form mortars with them.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array, row_keys
from .._base.errors import point_text
from .._base.parallel import Groups, all_reduce, anywhere, collective, rank_offsets
from .._reference.cell import Cell
from .._reference.frames import apply_frames
from .geometry import Geometry, moved
from .lineage import Lineage
from .names import point_names

_MATCHING = 1e-5  # Of a facet's size: how far its image may be from it
_DECLARED = "_hphdg_declares_periodic_sides"


@dataclass(frozen=True, eq=False)
class Seams:
    """Arrays are over the owned starting cells.

    Attributes:
        images, originals: Masks [cell][facet].
        aliases: [cell][facet][vertex of the cell]: the names, with the original's on an image.
        joined: [cell][vertex]: one name for all vertices that are images of each other. On a coarse
            mesh, different edges then share theirs too, so these cannot match mortars.
    """

    images: Array
    originals: Array
    aliases: Array
    joined: Array

    @staticmethod
    def of(
        comm: MPI.Intracomm,
        geometry: Geometry,
        names: Array,
        boundary: Array,
        sides: Sequence[tuple[Array, Callable]],
    ) -> "Seams":
        """For pairs of some boundary facets and the map of their points to the originals."""
        cell, images = geometry.cell, np.sum([facets for facets, _ in sides], axis=0)
        aliases, uses = np.repeat(names[:, None], len(cell.facets), axis=1), images.copy()
        targets = np.nonzero(boundary)
        for facets, relation in sides:
            cells, own = np.nonzero(facets)
            found, counts = _match(comm, geometry, names, (cells, own), targets, relation)
            aliases[cells[:, None], own[:, None], cell.facets[own]] = found
            uses[targets] += counts
        with collective(comm):
            for cell_index, facet in np.argwhere(uses > 1)[:1]:
                where = geometry.vertices[cell_index, cell.facets[facet]].mean(axis=0)
                raise ValueError(
                    f"The facet at {point_text(where)} is on two periodic sides, or is its own "
                    "image. Name only one side of each pair in `on`."
                )
        return Seams(images > 0, uses > images, aliases, _joined(comm, names, aliases))

    def facet_names(self, cell: Cell, lineage: Lineage, names: Array) -> Array:
        """The names [leaf][facet][vertex] by which facets are matched. `lineage` leads to roots."""
        result, images = names[:, cell.facets], lineage.fetch(self.images)
        aliases, rows = lineage.fetch_distinct(self.aliases.__getitem__)
        leaves = np.flatnonzero(images.any(axis=1))
        corners = apply_frames(lineage.frames[leaves], cell.vertices)[:, cell.facets]
        is_image = ~cell.facet_distances(corners).any(axis=2) & images[leaves, None]
        k, own, in_root = np.nonzero(is_image)
        result[leaves[k], own] = point_names(
            cell, aliases[rows[leaves[k]], in_root], corners[k, own]
        )
        return result


def _inner_points(geometry: Geometry, cells: Array, facets: Array) -> Array:
    """One near each vertex of each facet. At a vertex itself, a relation may mean another side."""
    corners = geometry.cell.vertices[geometry.cell.facets[facets]]
    return geometry.at(cells, (corners + corners.mean(axis=1, keepdims=True)) / 2)


def _match(
    comm: MPI.Intracomm,
    geometry: Geometry,
    names: Array,
    images: Any,
    targets: Any,
    relation: Callable,
) -> tuple[Array, Array]:
    """The original's name for each [image][vertex], and how many images each target has."""
    dim, own, theirs = geometry.cell.dim, *(_inner_points(geometry, *f) for f in (images, targets))
    with collective(comm):
        mapped = moved(relation, own, "relation")
    widths = geometry.heights.min(axis=1)
    grid = 1e3 * _MATCHING * all_reduce(comm, widths[targets[0]].min(initial=np.inf), MPI.MIN)
    offsets, centres = (
        rank_offsets(comm, len(theirs)),
        np.concatenate([mapped, theirs]).mean(axis=1),
    )
    numbers = np.concatenate([np.full(len(own), -1), offsets[comm.rank] + np.arange(len(theirs))])
    found = numbers.copy()
    for shift in itertools.product((0.2, 0.7), repeat=dim):  # Two close points share a box in one.
        keys = row_keys(np.floor(centres / grid + shift) + 0.0)
        found = np.maximum(found, Groups(comm, keys).merge(numbers, np.maximum))
    found = found[: len(own)]
    link = Lineage(comm, offsets, np.maximum(found, 0), own)
    distances = np.linalg.norm(mapped[:, :, None] - link.fetch(theirs)[:, None], axis=3)
    allowed = _MATCHING * geometry.diameters[images[0]]
    with collective(comm):
        for k in np.flatnonzero((found < 0) | (distances.min(axis=2).max(axis=1) > allowed))[:1]:
            raise ValueError(
                f"The periodic sides do not match: relation takes the facet at "
                f"{point_text(own[k].mean(axis=0))} to {point_text(mapped[k].mean(axis=0))}, where "
                "the boundary has no such facet. Check relation, and mesh both sides alike."
            )
    vertex_names = link.fetch(names[targets[0][:, None], geometry.cell.facets[targets[1]]])
    keys = np.concatenate([found, numbers[len(own) :]]).astype(np.uint64)
    counts = Groups(comm, keys).merge(1 * (numbers < 0), np.add)[len(own) :]
    return np.take_along_axis(vertex_names, distances.argmin(axis=2), 1), counts


def _joined(comm: MPI.Intracomm, names: Array, aliases: Array) -> Array:
    own = np.broadcast_to(names[:, None], aliases.shape)
    pairs = np.stack([own, aliases], axis=3)[own != aliases]
    labels = np.concatenate([pairs.ravel(), names.ravel()])
    groups = Groups(comm, labels.copy())
    while True:
        before = labels.copy()
        labels[: pairs.size] = np.repeat(labels[: pairs.size].reshape(-1, 2).min(axis=1), 2)
        labels = groups.merge(labels, np.minimum)
        if not anywhere(comm, labels != before):
            return labels[pairs.size :].reshape(names.shape)


def declare_periodic(mesh: Any) -> None:
    """Note that a mesh's file has periodic sides."""
    setattr(mesh, _DECLARED, True)


def is_declared_periodic(mesh: Any) -> bool:
    """Whether that was noted."""
    return hasattr(mesh, _DECLARED)
