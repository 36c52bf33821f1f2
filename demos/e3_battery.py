# # E3: a battery
#
# Heat flows through five materials whose conductivities differ by a factor of 2.5 million. Cell
# tags carry the materials and facet tags the sides. The goal is ∫u over the insulated left side.
# The paper uses ω = 0.01.

# +
from mpi4py import MPI

import experiment
import numpy as np
from dolfinx.mesh import (
    CellType,
    compute_midpoints,
    create_rectangle,
    locate_entities_boundary,
    meshtags,
)

import dolfinx_hphdg as hdg

X = [0, 6.1, 6.5, 8, 8.4]
Y = [0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24]
# The material in each box of that grid, from the bottom row up.
MATERIALS = np.array(
    [
        [1, 1, 1, 1],
        [5, 4, 5, 1],
        [2, 4, 5, 1],
        [3, 4, 5, 1],
        [2, 4, 5, 1],
        [5, 5, 5, 1],
        [1, 1, 1, 1],
    ],
    dtype=np.int32,
)
CONDUCTIVITY = {1: 25, 2: np.diag([7, 0.8]), 3: np.diag([5, 1e-5]), 4: 0.2, 5: 0.05}
SOURCE = {1: 0, 2: 0, 3: 1, 4: 1, 5: 0}
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def create(
    stabilization="auto",
    comm=MPI.COMM_WORLD,
    conductivity=CONDUCTIVITY,
    source=SOURCE,
    cell=CellType.triangle,
):
    mesh = create_rectangle(comm, [[0, 0], [4, 7]], [4, 7], cell)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(2, 2)
    column, row, _ = compute_midpoints(mesh, 2, cells).astype(int).T
    cell_tags = meshtags(mesh, 2, cells, MATERIALS[row, column])

    facets = locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
    mesh.topology.create_connectivity(1, 2)
    x, y, _ = compute_midpoints(mesh, 1, facets).T
    sides = np.select([x == 0, x == 4, y == 0], [LEFT, RIGHT, BOTTOM], TOP).astype(np.int32)
    facet_tags = meshtags(mesh, 1, facets, sides)

    for axis, lines in enumerate((X, Y)):
        mesh.geometry.x[:, axis] = np.interp(mesh.geometry.x[:, axis], range(len(lines)), lines)

    system = hdg.systems.diffusion(mesh, conductivity, source, stabilization=stabilization)
    bcs = [hdg.Robin(1, 3, on=TOP), hdg.Robin(2, 2, on=RIGHT), hdg.Robin(3, 1, on=BOTTOM)]
    problem = hdg.Problem(system, bcs, cell_tags=cell_tags, facet_tags=facet_tags)
    return experiment.Experiment(problem, None, system.u * problem.ds(LEFT), 2897.7637)


if __name__ == "__main__":
    experiment.main("e3", create, experiment.options("A battery", 2e-2).parse_args())
