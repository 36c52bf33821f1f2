# # A radiating fin
#
# A tapered steel fin stands on a wall at 900 K, and loses heat only by radiation to surroundings at
# 300 K. Its conductivity rises with the temperature. The goal is the heat that it takes in.

# +
from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, create_rectangle, locate_entities_boundary, meshtags

import dolfinx_hphdg as hdg

WALL = 1


def solve(rtol=1e-6):
    mesh = create_rectangle(
        MPI.COMM_WORLD, [(0, -0.01), (0.1, 0.01)], [6, 2], CellType.quadrilateral
    )
    mesh.geometry.x[:, 1] *= 1 - 7 * mesh.geometry.x[:, 0]
    root = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    T = hdg.Unknown(mesh)
    system = hdg.systems.diffusion(mesh, diffusivity=10 + 0.016 * T)
    conditions = [hdg.Dirichlet(900, WALL), hdg.Neumann(-0.8 * 5.67e-8 * (T**4 - 300**4))]
    problem = hdg.Problem(system, conditions, facet_tags=meshtags(mesh, 1, root, WALL))
    return problem, hdg.adapt(problem, rtol=rtol, goal=-system.flux * problem.ds(WALL))


if __name__ == "__main__":
    _, result = solve()
    result.solution.plot("output/radiating_fin.png")
    if MPI.COMM_WORLD.rank == 0:
        print(f"The fin takes {result.history[-1].goal_value:.2f} W for each metre of its length.")
