"""A mesh with a degree for each cell."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .._base.arrays import Array
from .._base.parallel import anywhere, collective, largest, reduce, shared_comm
from .._reference.splitting import apply_frames, frames_of, mortar_places
from .balance import rebalance, work
from .geometry import Geometry, cell_nodes
from .leaves import Leaves, build_mesh
from .lineage import Lineage
from .names import point_names
from .points import Points
from .refinement import close, split_conforming, split_hanging, splittable
from .skeleton import Skeleton
from .validation import check_cells, check_degrees, check_mesh

# A mesh built here carries its vertex names, so that its hanging facets are recognised when it
# becomes the starting mesh of another problem.
_NAMES = "_hphdg_vertex_names"


class HpMesh:
    """A DOLFINx mesh with a polynomial degree for each cell. It never changes.

    Args:
        mesh: The starting mesh.
        degree: One degree, or one for each owned cell.
    """

    def __init__(self, mesh: Mesh, degree: Any = 2) -> None:
        self._cell = check_mesh(mesh)
        self._comm = shared_comm(mesh.comm)
        vertices = cell_nodes(mesh)[:, : len(self._cell.vertices)]
        with collective(self._comm):
            self._degrees = check_degrees(self._cell, degree, len(vertices))
        self._lineage = Lineage.identity(self._comm, self._cell, len(vertices))
        if self._lineage.offsets[-1] == 0:
            raise ValueError("The mesh has no cells.")
        names = getattr(mesh, _NAMES, None)
        if names is None:
            names = mesh.geometry.input_global_indices.astype(np.uint64)[vertices]
        self._attach(mesh, names)
        check_cells(self._geometry, self._skeleton)
        self._start, self._start_nodes = mesh, self._geometry.nodes
        # 2 d |domain| / |boundary|: the side of a square or cube, and twice a thin plate's width.
        boundary = np.flatnonzero(self._skeleton.on_boundary)
        sizes = [self._volumes.sum(), self._measures(True, boundary).sum()]
        self._domain_volume, area = reduce(self._comm, sizes)
        self._domain_length = 2 * self._cell.dim * self._domain_volume / area

    @property
    def mesh(self) -> Mesh:
        """The current DOLFINx mesh. DOLFINx takes its hanging facets for boundary."""
        return self._mesh

    @property
    def degrees(self) -> Array:
        """The degree of each owned cell, read-only."""
        return self._degrees

    def with_degrees(self, degrees: Any) -> "HpMesh":
        """The same mesh with one new degree, or one for each owned cell."""
        result = copy.copy(self)
        with collective(self._comm):
            result._degrees = check_degrees(self._cell, degrees, len(self._degrees))
        return result

    def refine(self, cells: Any, refinement: str = "auto") -> "HpMesh":
        """Split cells, and repartition if that leaves the work uneven.

        Children keep their parent's degree. Neighbours are split as far as the mesh needs it. A
        cell that is too small to split in floating point is left alone.

        Args:
            cells: Local indices of the cells to split, or a mask over the owned cells. Ghost cells
                are left to their owners.
            refinement: "conforming" (by `dolfinx.mesh.refine`), "hanging", or "auto", which is
                conforming for straight simplices without hanging nodes.
        """
        with collective(self._comm):
            marked = self._mask(cells)
        return self._adapted(marked, refinement)[0]

    def _restarted(self) -> "HpMesh":
        """The same, with its own mesh as the starting mesh."""
        result = copy.copy(self)
        result._start, result._start_nodes = self._mesh, self._geometry.nodes
        result._lineage = Lineage.identity(self._comm, self._cell, len(self._degrees))
        return result

    def _enriched(self) -> "HpMesh":
        """Every degree raised by one, even beyond the limit."""
        result = copy.copy(self)
        result._degrees = self._degrees + 1
        return result

    def _attach(self, mesh: Mesh, names: Array) -> None:
        self._mesh, self._names = mesh, names
        self._geometry = Geometry(mesh)
        self._skeleton = Skeleton(self._comm, self._cell, names)
        self._largest_diameter = largest(self._comm, self._geometry.diameters)
        self.__dict__.pop("_volumes", None)

    def _points(self, on_sides: bool, items: Array, orders: Array) -> Points:
        return Points(self._geometry, self._skeleton, on_sides, items, orders)

    def _measures(self, on_sides: bool, items: Array) -> Array:
        """The sizes of cells or of sides."""
        geometry = self._geometry
        cells = self._skeleton.side_cell[items] if on_sides else items
        orders = np.where(geometry.affine[cells], 0, self._cell.dim * geometry.degree + 2)
        points = self._points(on_sides, items, orders)
        return points.sum(points.map("measure")["measure"][0])

    @cached_property
    def _volumes(self) -> Array:
        return self._measures(False, np.arange(len(self._degrees)))

    def _starting_facets(self, sides: Array) -> Array:
        """The facet of its cell's ancestor that each side lies in, or -1."""
        skeleton = self._skeleton
        if self._mesh is self._start:
            return skeleton.side_facet[sides]
        centres = mortar_places(self._cell)[:, 0].mean(axis=1)[skeleton.side_facet[sides], None]
        frames = self._lineage.frames[skeleton.side_cell[sides]]
        distances = self._cell.facet_distances(apply_frames(frames, centres)[:, 0])
        return np.where(distances.min(axis=1) < 2**-48, distances.argmin(axis=1), -1)

    def _mask(self, cells: Any) -> Array:
        cells, count = np.asarray(cells), len(self._degrees)
        with_ghosts = count + self._mesh.topology.index_map(self._cell.dim).num_ghosts
        if cells.dtype == bool:
            if cells.shape not in ((count,), (with_ghosts,)):
                raise ValueError(f"A mask of cells needs {count} entries, not {cells.shape}.")
            return cells[:count]
        if cells.size and cells.dtype.kind not in "iu":
            raise TypeError(f"Cells must be integer indices or a boolean mask, not {cells.dtype}.")
        if cells.size and not 0 <= cells.min() <= cells.max() < with_ghosts:
            raise ValueError(f"Cell indices must lie between 0 and {with_ghosts - 1} on this rank.")
        return np.bincount(cells.ravel().astype(np.int64), minlength=count)[:count] > 0

    def _choose_refinement(self, refinement: str) -> str:
        if refinement not in ("auto", "conforming", "hanging"):
            raise ValueError(
                f'refinement must be "auto", "conforming" or "hanging", not {refinement!r}.'
            )
        straight = self._cell.is_simplex and self._geometry.degree == 1
        can_conform = straight and not anywhere(self._comm, self._skeleton.side_part)
        if refinement == "conforming" and not can_conform:
            raise ValueError(
                "Conforming refinement needs straight simplices without hanging nodes; "
                'use refinement="hanging".'
            )
        return "conforming" if can_conform and refinement != "hanging" else "hanging"

    def _splittable(self) -> Array:
        return splittable(self._geometry, self._lineage)

    def _adapted(self, marked: Array, refinement: str) -> tuple["HpMesh", Lineage]:
        """Split and rebalance. Also returns the link from the result to this mesh."""
        comm, cell, geometry, skeleton = self._comm, self._cell, self._geometry, self._skeleton
        here = Lineage.identity(comm, cell, len(marked))
        conforming = self._choose_refinement(refinement) == "conforming"
        if conforming:
            split = marked & self._splittable()
        else:
            is_coarse = skeleton.side_part > 0
            if cell.dim == 1:  # Points do not split, so only the levels can tell.
                levels = self._lineage.levels[skeleton.side_cell]
                is_coarse = levels < skeleton.reduce(levels, np.maximum)[skeleton.side_mortar] - 0.5
            split = close(skeleton, is_coarse, marked, self._splittable())
        any_split = anywhere(comm, split)
        if conforming and any_split:
            parents, corners = split_conforming(comm, self._mesh, geometry, split)
        else:
            parents, corners = split_hanging(geometry, split)

        leaves = self._leaves(here, parents, corners)
        router = rebalance(comm, leaves.nodes.mean(axis=1), work(cell, leaves.degrees))
        if router is not None:
            leaves = leaves.map(router.send)
        elif not any_split:
            return self, here
        mesh, leaves = build_mesh(comm, cell, self._mesh, leaves)
        setattr(mesh, _NAMES, leaves.names)
        link = Lineage(comm, here.offsets, leaves.parents, leaves.frames)
        result = copy.copy(self)
        result._degrees = check_degrees(cell, leaves.degrees, len(leaves.degrees))
        result._lineage = link.then(self._lineage)
        result._attach(mesh, leaves.names)
        return result, link

    def _leaves(self, here: Lineage, parents: Array, corners: Array) -> Leaves:
        """The cells with these reference vertices in these parents, under the parent's map."""
        cell, geometry = self._cell, self._geometry
        frames = frames_of(cell, corners)
        names, nodes = self._names[parents], geometry.nodes[parents]
        new = np.flatnonzero(np.bincount(parents)[parents] > 1)
        names[new] = point_names(names[new], cell.vertex_weights(corners[new]))
        if geometry.degree == 1:
            weights = cell.vertex_weights(corners[new])  # These are exact, unlike a tabulation.
        else:
            weights = geometry.shape_functions(apply_frames(frames[new], geometry.element.points))
        nodes[new] = weights @ nodes[new]
        return Leaves(names, nodes, self._degrees[parents], here.ancestors[parents], frames)
