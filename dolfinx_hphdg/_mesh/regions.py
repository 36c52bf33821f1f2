"""Parts of the starting mesh, named by tags, groups or markers, through any refinement."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh, MeshTags

from .._base.arrays import Array
from .._base.parallel import anywhere, collective
from .._reference.cell import reference_cell
from .hp_mesh import HpMesh

UNTAGGED = np.iinfo(np.int64).min
_WHOLE_BOUNDARY = 2**31 - 1


class Regions:
    """The tags of a starting mesh.

    A part of it is a mask over the owned cells, or over the facets of each as [cell][facet].
    """

    def __init__(
        self,
        start: HpMesh,
        cell_tags: MeshTags | None,
        facet_tags: MeshTags | None,
        groups: Mapping[str, Any] | None,
    ) -> None:
        self.start, self.groups = start, dict(groups or {})
        self.tags = {False: cell_tags, True: facet_tags}
        self._values = {kind: self._read(kind, tags) for kind, tags in self.tags.items()}
        self.boundary = np.zeros((len(start.degrees), len(start._cell.facets)), dtype=bool)
        skeleton = start._skeleton
        sides = np.flatnonzero(skeleton.on_boundary)
        self.boundary[skeleton.side_cell[sides], skeleton.side_facet[sides]] = True

    def _read(self, facets: bool, tags: MeshTags | None) -> Array | None:
        if tags is None:
            return None
        mesh, name = self.start.mesh, "facet_tags" if facets else "cell_tags"
        dim = self.start._cell.dim - facets
        if not isinstance(tags, MeshTags):
            raise TypeError(f"{name} must be dolfinx.mesh.MeshTags, not {type(tags).__name__}.")
        if tags.dim != dim:
            raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
        if tags.topology is not mesh.topology._cpp_object:
            raise ValueError(f"{name} belong to another mesh than the problem's.")
        entities = _cell_facets(mesh) if facets else np.arange(len(self.start.degrees))
        index_map = mesh.topology.index_map(dim)
        values = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED)
        with collective(self.start._comm):
            if np.any(tags.indices < 0) or np.any(tags.indices >= len(values)):
                raise ValueError(f"{name} have indices that are not entities of the mesh.")
            values[tags.indices] = tags.values
        return values[entities]

    def named(self, facets: bool, key: Any, tags: MeshTags | None = None) -> Array:
        """The part that a tag, a group name or a list of those names.

        Args:
            facets: Whether the key names facets rather than cells.
            key: What names the part.
            tags: Tags to use in place of the problem's.
        """
        if isinstance(key, list | tuple | set | np.ndarray):
            if len(key) == 0:
                raise ValueError("An empty list of tags matches nothing.")
            keys = sorted(key, key=str)
            return np.logical_or.reduce([self.named(facets, k, tags) for k in keys])
        kind = "facet" if facets else "cell"
        if tags is None or tags is self.tags[facets]:
            tags, values = self.tags[facets], self._values[facets]
        else:
            values = self._read(facets, tags)
        if values is None:
            raise ValueError(f"The {kind} tag {key!r} needs {kind}_tags; pass them to the Problem.")
        number = self._number(facets, key)
        mask = np.isin(values, getattr(tags, "_members", {}).get(number, number))
        if not anywhere(self.start._comm, mask):
            present = set().union(*self.start._comm.allgather(np.unique(values).tolist()))
            raise ValueError(
                f"The {kind} tag {key!r} matches nothing; the {kind} tags are "
                f"{sorted(present - {UNTAGGED})}."
            )
        return mask

    def _number(self, facets: bool, key: Any) -> int:
        if isinstance(key, Integral) and not isinstance(key, bool):
            return int(key)
        if not isinstance(key, str):
            raise TypeError(f"A tag must be an integer or a group name, not {key!r}.")
        if key not in self.groups:
            raise ValueError(
                f"There is no group named {key!r}; the Problem's physical_groups are "
                f"{sorted(self.groups)}."
            )
        group, wanted = self.groups[key], self.start._cell.dim - facets
        dim, number = (wanted, group) if isinstance(group, Integral) else group
        if dim != wanted:
            raise ValueError(f"The group {key!r} has dimension {dim}, where {wanted} is needed.")
        return int(number)

    def listed(self, facets: bool, tag: int, entities: list[tuple[int, Array]]) -> Array:
        """The part that a measure lists for a tag, as cells or as (cell, facet) pairs."""
        mask = np.zeros_like(self.boundary if facets else self.boundary[:, 0])
        with collective(self.start._comm):
            for rows in (np.reshape(e, (-1, mask.ndim)) for number, e in entities if number == tag):
                mask[tuple(rows[rows[:, 0] < len(mask)].astype(int).T)] = True
        if not anywhere(self.start._comm, mask):
            raise ValueError(f"The measure's tag {tag} matches nothing.")
        return mask

    def marked(self, marker: Callable[[Array], Any]) -> Array:
        """The boundary facets at all of whose vertices ``marker(x)`` holds."""
        cell, (cells, facets) = self.start._cell, np.nonzero(self.boundary)
        vertices = self.start._geometry.vertices[cells[:, None], cell.facets[facets]]
        x = np.zeros((3, vertices.size // cell.dim))
        x[: cell.dim] = vertices.reshape(-1, cell.dim).T
        mask = np.zeros_like(self.boundary)
        with collective(self.start._comm):
            if len(cells):
                holds = np.asarray(marker(x))
                if holds.shape != (x.shape[1],) or holds.dtype != bool:
                    raise ValueError(
                        "A marker must return one bool for each column of x, not an array of "
                        f"{holds.dtype} with shape {holds.shape}."
                    )
                mask[cells, facets] = holds.reshape(len(cells), -1).all(axis=1)
        if not anywhere(self.start._comm, mask):
            raise ValueError("The marker matches no boundary facet: it must hold at all vertices.")
        return mask

    def items(self, hp: HpMesh, part: Array) -> Array:
        """The cells or sides of `hp` that lie in a part of the starting mesh."""
        inherited = self.inherit(hp, part)
        if part.ndim == 1:
            return np.flatnonzero(inherited)
        skeleton = hp._skeleton
        sides = np.flatnonzero(np.einsum("cf->c", inherited)[skeleton.side_cell])
        facets = hp._starting_facets(sides)
        return sides[(facets >= 0) & inherited[skeleton.side_cell[sides], facets]]

    def inherit(self, hp: HpMesh, values: Array) -> Array:
        """For each cell of `hp`, its ancestor's row of `values`."""
        return values if hp.mesh is hp._start else hp._lineage.fetch(values)

    def cell_values(self, hp: HpMesh) -> Array | None:
        """The tag of each cell of `hp`, or -1."""
        values = self._values[False]
        return (
            None if values is None else self.inherit(hp, np.where(values == UNTAGGED, -1, values))
        )

    def refined_tags(self, hp: HpMesh, facets: bool) -> MeshTags | None:
        """The cell or facet tags on the mesh of `hp`."""
        tags, values = self.tags[facets], self._values[facets]
        if tags is None or values is None or hp.mesh is hp._start:
            return tags
        values = self.inherit(hp, values)
        entities = np.arange(len(values))
        if facets:
            skeleton = hp._skeleton
            starting = hp._starting_facets(np.arange(len(skeleton.side_cell)))
            values = np.where(starting >= 0, values[skeleton.side_cell, starting], UNTAGGED)
            entities = _cell_facets(hp.mesh)[skeleton.side_cell, skeleton.side_facet]
        tagged = values != UNTAGGED
        entities, first = np.unique(entities[tagged].astype(np.int32), return_index=True)
        values = values[tagged][first].astype(tags.values.dtype)
        result = dolfinx_mesh.meshtags(hp.mesh, tags.dim, entities, values)
        result.name = tags.name
        return GroupTags(result, tags._members) if isinstance(tags, GroupTags) else result

    def boundary_measure(self, hp: HpMesh) -> ufl.Measure:
        """``ds`` for plain DOLFINx on the mesh of `hp`, without its hanging facets."""
        parts = {_WHOLE_BOUNDARY: self.boundary}
        if (values := self._values[True]) is not None:
            numbers = set().union(*hp._comm.allgather(np.unique(values).tolist())) - {UNTAGGED}
            for number in sorted(numbers | set(getattr(self.tags[True], "_members", {}))):
                parts[number] = self.named(True, number) & self.boundary
        skeleton = hp._skeleton
        pairs = np.stack([skeleton.side_cell, skeleton.side_facet], axis=1).astype(np.int32)
        data = [(number, pairs[self.items(hp, part)].ravel()) for number, part in parts.items()]
        hp.mesh.topology.create_connectivity(hp._cell.dim - 1, hp._cell.dim)
        return ufl.Measure("ds", hp.mesh, _WHOLE_BOUNDARY, subdomain_data=data)


class GroupTags(MeshTags):
    """Tags of groups that overlap.

    An entity in several groups has a value of its own for that combination, and a group's number
    stands for all the values among its members.
    """

    def __init__(self, tags: MeshTags, members: dict[int, list[int]]) -> None:
        super().__init__(tags._cpp_object)
        self._members = members

    def find(self, value: int) -> Array:
        """The entities in the group with this number."""
        return self.indices[np.isin(self.values, self._members.get(value, value))]


def _cell_facets(mesh: Mesh) -> Array:
    """DOLFINx's facet numbers as [owned cell][facet]."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    per_cell = len(reference_cell(topology.cell_type.name).facets)
    facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, per_cell)
    return facets[: topology.index_map(topology.dim).size_local]
