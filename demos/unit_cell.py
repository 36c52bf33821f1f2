# # The conductivity of a checkerboard
#
# One period of a composite has periodic sides. The temperature falls by 1 across it, so the heat
# that passes is the effective conductivity. Keller showed that it is √(κ₁κ₂).

# +
from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg


def checkerboard(x):
    return np.where((x[0] < 0.5) == (x[1] < 0.5), 10.0, 1.0)


def solve(rtol=1e-6):
    mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
    system = hdg.systems.diffusion(mesh, diffusivity=checkerboard)
    across = hdg.Periodic(lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]], jump=-1)
    along = hdg.Periodic(lambda x: np.isclose(x[1], 1), lambda x: x - [[0], [1], [0]])
    problem = hdg.Problem(system, [across, along])
    return hdg.adapt(problem, rtol=rtol, goal=system.sigma[0] * problem.dx)


if __name__ == "__main__":
    result = solve()
    result.plot("output/unit_cell.png")
    if MPI.COMM_WORLD.rank == 0:
        print(f"Conductivity {result.history[-1].goal_value:.7f}; exactly {np.sqrt(10):.7f}")
