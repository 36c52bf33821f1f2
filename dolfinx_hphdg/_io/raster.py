"""Samples a field at the pixels of a picture, so that no rank needs the others' cells."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._base.arrays import Array
from .._base.parallel import all_reduce
from .._condensation.piecewise import Piecewise
from .._mesh.locate import locate
from .._mesh.names import set_names

_PIXELS = {1: 2000, 2: 600, 3: 300}  # By dimension, along the longer side


@dataclass(frozen=True)
class Raster:
    """Images as [row][column], NaN outside the domain. A 1D mesh has one row.

    Attributes:
        axes: The name and the pixel centres of each direction of the picture.
        values: [row][column][entry]
        cells: A number that tells cells apart.
        arrows: For a vector field, its entries in the plane of the picture.
    """

    comm: MPI.Intracomm
    name: str
    plane: str
    axes: list[tuple[str, Array]]
    values: Array
    degrees: Array
    cells: Array
    errors: Array | None
    arrows: list[int] | None


def rasterize(
    name: str,
    field: Piecewise,
    degrees: Array,
    exact: Callable[[Array, Array], Array] | None,
    plane: tuple[str, float] | None,
    component: int | None,
) -> Raster:
    """`exact` takes cells and reference points. `plane` is an axis and a position on it."""
    forest, dim = field.forest, field.forest.cell.dim
    entries = list(range(field.coefficients.shape[1]))
    if component is not None:
        if component not in entries:
            raise ValueError(f"{name} has {len(entries)} component(s), so no {component!r}.")
        entries, name = [component], f"{name}[{component}]"
    nodes = forest.geometry.nodes.reshape(-1, dim)
    low = all_reduce(forest.comm, nodes.min(axis=0, initial=np.inf), MPI.MIN)
    high = all_reduce(forest.comm, nodes.max(axis=0, initial=-np.inf), MPI.MAX)
    shown, centre, label = list(range(dim)), (low + high) / 2, ""
    if plane is not None and (dim < 3 or len(plane) != 2 or plane[0] not in ("x", "y", "z")):
        raise ValueError(f'plane is for 3D meshes, and must be like ("z", 0.5), not {plane!r}.')
    if dim == 3:
        axis = "xyz".index(plane[0]) if plane else 2
        centre[axis] = plane[1] if plane else centre[axis]
        shown.remove(axis)
        label = f" at {'xyz'[axis]} = {centre[axis]:.4g}"
    extent = (high - low)[shown]
    counts = np.maximum(_PIXELS[dim] * extent / extent.max(), 60).astype(int)
    # Pixels sit off centre, so that rows of them do not fall on the edges of a regular mesh.
    ticks = [
        low[k] + (np.arange(n) + 0.47 + 0.05 * k) * (high - low)[k] / n
        for k, n in zip(shown, counts, strict=True)
    ]
    x = np.tile(centre, (counts.prod(), 1))
    x[:, shown] = np.stack([grid.ravel() for grid in np.meshgrid(*ticks)], axis=1)

    index, cells, X = locate(forest, x)
    labels = (set_names(forest.names) >> np.uint64(12)).astype(np.float64)[cells]
    winner = np.full(len(x), -1.0)
    np.maximum.at(winner, index, labels)
    winner = all_reduce(forest.comm, winner, MPI.MAX)
    if winner.max() < 0:
        raise ValueError(f"The slice{label} misses the mesh.")
    mine = labels == winner[index]
    index, cells, X = index[mine], cells[mine], X[mine]
    image: Array = np.zeros((len(x), len(entries) + 2))
    image[index, 2:], image[index, 0] = field.at(cells, X)[:, entries], degrees[cells]
    if exact is not None:
        image[index, 1] = np.linalg.norm(image[index, 2:] - exact(cells, X)[:, entries], axis=1)
    image = np.where(winner[:, None] < 0, np.nan, all_reduce(forest.comm, image))
    image = image.reshape(-1, counts[0], image.shape[1])
    return Raster(
        forest.comm,
        name,
        label,
        [("xyz"[k], t) for k, t in zip(shown, ticks, strict=True)],
        values=image[..., 2:],
        degrees=image[..., 0],
        cells=winner.reshape(image.shape[:2]),
        errors=None if exact is None else image[..., 1],
        arrows=shown if dim > 1 and field.shape == (dim,) and component is None else None,
    )
