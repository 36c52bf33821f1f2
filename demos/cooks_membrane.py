# # Cook's membrane
#
# A tapered panel is clamped on the left and sheared on the right. The goal is the vertical
# displacement of the middle of the loaded side, 23.97.

# +
from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg


def solve(atol=1e-3, comm=MPI.COMM_WORLD):
    mesh = create_unit_square(comm, 4, 4)
    s, t = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + (44 - 28 * s) * t])

    system = hdg.systems.elasticity(mesh, youngs_modulus=1, poisson_ratio=1 / 3, plane="stress")
    clamp = hdg.Dirichlet((0, 0), on=lambda x: np.isclose(x[0], 0))
    load = hdg.Neumann((0, 1 / 16), on=lambda x: np.isclose(x[0], 48))
    problem = hdg.Problem(system, [clamp, load])
    return hdg.adapt(problem, atol=atol, goal=hdg.PointValue((48, 52), component=1))


if __name__ == "__main__":
    result = solve()
    result.solution.write("output/cook.vtu")  # With the stress tensor, as "sigma"
    result.plot("output/cook.png")
    if MPI.COMM_WORLD.rank == 0:
        print(f"Vertical displacement {result.corrected_value:.4f} ± {result.estimate:.0e}")
