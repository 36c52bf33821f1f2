"""Joins periodic boundaries of the starting mesh, which are called *seams*.

The facets that a condition names are the *images* of the *originals* on the other boundary. Facets
are matched by their vertices' names (global IDs), so an image takes the names of its original.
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
from .geometry import Geometry, map_points
from .lineage import Lineage
from .names import point_names

_MATCHING = 1e-5  # How far a mapped facet may be from its original, over its cell's diameter
_TURNED = (
    1e-5  # The fraction of that by which the shifts of its vertices may differ in a translation
)
_DECLARED = "_hphdg_declares_periodic_sides"


@dataclass(frozen=True, eq=False)
class Seams:
    """The periodic boundaries, in arrays over the owned starting cells.

    Attributes:
        images, originals: Masks [cell][facet].
        aliases: [cell][facet][vertex of the cell]: vertex names; on an image, the original's.
        joined: [cell][vertex]: one name for all vertices that are images of each other. On a coarse
            mesh, different edges then share theirs too, so these cannot match facets.
        are_translations: Whether no image is turned or stretched against its original.
    """

    images: Array
    originals: Array
    aliases: Array
    joined: Array
    are_translations: bool

    @staticmethod
    def of(
        comm: MPI.Intracomm,
        geometry: Geometry,
        names: Array,
        boundary: Array,
        sides: Sequence[tuple[Array, Callable]],
    ) -> "Seams":
        """The seams of `sides`: pairs of a mask of images and the map to their originals."""
        cell, images = geometry.cell, np.sum([facets for facets, _ in sides], axis=0)
        aliases, uses = np.repeat(names[:, None], len(cell.facets), axis=1), images.copy()
        targets, are_translations = np.nonzero(boundary), True
        for facets, relation in sides:
            cells, local = np.nonzero(facets)
            matched, counts, is_moved = _match(
                comm, geometry, names, (cells, local), targets, relation
            )
            aliases[cells[:, None], local[:, None], cell.facets[local]] = matched
            uses[targets] += counts
            are_translations &= is_moved
        with collective(comm):
            if np.any(uses > 1):
                cell_index, facet = np.argwhere(uses > 1)[0]
                where = geometry.vertices[cell_index, cell.facets[facet]].mean(axis=0)
                raise ValueError(
                    f"The facet at {point_text(where)} is on two periodic sides, or is its own "
                    "image. Name only one side of each pair in `on`."
                )
        joined = _joined(comm, names, aliases)
        return Seams(images > 0, uses > images, aliases, joined, are_translations)

    def facet_names(self, cell: Cell, lineage: Lineage, names: Array) -> Array:
        """The names [leaf][facet][vertex] by which facets are matched. `lineage` leads to roots."""
        result, images = names[:, cell.facets], lineage.fetch(self.images)
        aliases, rows = lineage.fetch_distinct(self.aliases.__getitem__)
        leaves = np.flatnonzero(images.any(axis=1))
        corners = apply_frames(lineage.frames[leaves], cell.vertices)[:, cell.facets]
        is_image = ~cell.facet_distances(corners).any(axis=2) & images[leaves, None]
        k, facets, in_root = np.nonzero(is_image)
        root_names = aliases[rows[leaves[k]], in_root]
        result[leaves[k], facets] = point_names(cell, root_names, corners[k, facets])
        return result


def _inner_points(geometry: Geometry, cells: Array, facets: Array) -> Array:
    """A point near each [facet][vertex]. At the vertex, a relation may mean another boundary."""
    corners = geometry.cell.vertices[geometry.cell.facets[facets]]
    return geometry.at(cells, (corners + corners.mean(axis=1, keepdims=True)) / 2)


def _match(
    comm: MPI.Intracomm,
    geometry: Geometry,
    names: Array,
    images: Any,
    targets: Any,
    relation: Callable,
) -> tuple[Array, Array, bool]:
    """Each [image][vertex]'s original name, each target's images, and whether all only move."""
    x, target_x = _inner_points(geometry, *images), _inner_points(geometry, *targets)
    with collective(comm):
        mapped = map_points(relation, x, "relation")
    widths = geometry.heights.min(axis=1)
    grid = 1e3 * _MATCHING * all_reduce(comm, widths[targets[0]].min(initial=np.inf), MPI.MIN)
    offsets = rank_offsets(comm, len(target_x))
    centres = np.concatenate([mapped, target_x]).mean(axis=1)
    numbers = np.concatenate([np.full(len(x), -1), offsets[comm.rank] + np.arange(len(target_x))])
    matches = numbers.copy()
    # Two close points share a box in at least one of these shifted grids.
    for shift in itertools.product((0.2, 0.7), repeat=geometry.cell.dim):
        keys = row_keys(np.floor(centres / grid + shift) + 0.0)
        matches = np.maximum(matches, Groups(comm, keys).merge(numbers, np.maximum))
    matches = matches[: len(x)]
    link = Lineage(comm, offsets, np.maximum(matches, 0), x)
    distances = np.linalg.norm(mapped[:, :, None] - link.fetch(target_x)[:, None], axis=3)
    allowed = _MATCHING * geometry.diameters[images[0]]
    unmatched = np.flatnonzero((matches < 0) | (distances.min(axis=2).max(axis=1) > allowed))
    with collective(comm):
        if len(unmatched):
            source, image = x[unmatched[0]].mean(axis=0), mapped[unmatched[0]].mean(axis=0)
            raise ValueError(
                f"The periodic sides do not match: relation takes the facet at "
                f"{point_text(source)} to {point_text(image)}, where the boundary has no such "
                "facet. Check relation, and mesh both sides alike."
            )
    vertex_names = link.fetch(names[targets[0][:, None], geometry.cell.facets[targets[1]]])
    keys = np.concatenate([matches, numbers[len(x) :]]).astype(np.uint64)
    counts = Groups(comm, keys).merge(1 * (numbers < 0), np.add)[len(x) :]
    is_moved = not anywhere(comm, np.ptp(mapped - x, axis=1).max(axis=1) > _TURNED * allowed)
    return np.take_along_axis(vertex_names, distances.argmin(axis=2), 1), counts, is_moved


def _joined(comm: MPI.Intracomm, names: Array, aliases: Array) -> Array:
    plain_names = np.broadcast_to(names[:, None], aliases.shape)
    pairs = np.stack([plain_names, aliases], axis=3)[plain_names != aliases]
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
    """Whether `declare_periodic` was called on the mesh."""
    return hasattr(mesh, _DECLARED)
