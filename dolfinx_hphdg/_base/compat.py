"""The differences between the supported DOLFINx versions."""

from typing import Any

from dolfinx.mesh import Mesh

from .arrays import Array


def coordinate_map(mesh: Mesh) -> Any:
    """The coordinate element of a mesh with one cell type."""
    return mesh.geometry.cmaps[0] if hasattr(mesh.geometry, "cmaps") else mesh.geometry.cmap


def cell_nodes(mesh: Mesh) -> Array:
    """The geometry nodes of each owned cell."""
    geometry = mesh.geometry
    nodes = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    return nodes[: mesh.topology.index_map(mesh.topology.dim).size_local]


def value_of(attribute: Any) -> Any:
    """A UFL attribute that is a method in some versions and a property in others."""
    return attribute() if callable(attribute) else attribute
