"""What must hold for any mesh that the package makes."""

import numpy as np
import pytest
from meshes import forest_of


def check_mortars(hp, volume=1, area=None):
    """The cells fill the domain, by default the unit cube, and their mortars fit together."""
    forest = forest_of(hp)
    comm, skeleton, dim = forest.comm, forest.skeleton, forest.cell.dim
    assert comm.allreduce(forest.volumes.sum()) == pytest.approx(volume, rel=1e-12)
    boundary = comm.allreduce(forest.areas[skeleton.on_boundary].sum())
    assert boundary == pytest.approx(area or 2 * dim, rel=1e-12)

    # The two sides of a mortar have the same points, the same measure and opposite normals.
    sides, order = np.arange(skeleton.num_sides), 3 * dim * forest.geometry.degree
    points = forest.points(True, sides, np.full(len(sides), order))
    mapped, count = points.map("x", "normal", "measure"), len(points.shape.quadrature(order)[1])
    x = mapped["x"].T.reshape(len(sides), count, dim)
    assert np.all(skeleton.across(x, np.maximum) - skeleton.across(x, np.minimum) < 1e-13)
    areas = (mapped["normal"] * mapped["measure"]).T.reshape(len(sides), count, dim)
    assert np.all(np.abs(skeleton.across(areas)[skeleton.mortar_rank >= 0]) < 1e-12)
    # They tile each cell's boundary, or the divergence theorem would fail for x.
    outward = np.sum(mapped["x"] * mapped["normal"], axis=0) * mapped["measure"][0]
    cells = forest.points(False, np.arange(forest.num_cells), np.full(forest.num_cells, order))
    volumes = cells.sum(cells.map("measure")["measure"][0])
    assert skeleton.sum_by_cell(points.sum(outward)) == pytest.approx(dim * volumes, abs=1e-12)
