# # Burgers' shock
#
# A sine wave steepens under u_t + (u²/2)_x = ν u_xx with ν = 0.01/π. Basdevant and others give the
# steepest slope as −152.00516, at x = 0 and t = 1.6037/π.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_interval

import dolfinx_hphdg as hdg

VISCOSITY = 0.01 / np.pi


def solve(atol=1e-7):
    mesh = create_interval(MPI.COMM_WORLD, 8, [-1, 1])
    u, x = hdg.Unknown(mesh), ufl.SpatialCoordinate(mesh)
    system = hdg.systems.convection_diffusion(mesh, velocity=[u / 2], diffusivity=VISCOSITY)
    problem = hdg.Problem(system, [hdg.Dirichlet(0)])
    return hdg.evolve(problem, -ufl.sin(np.pi * x[0]), [0, 1.6037 / np.pi], atol=atol)


def slope(solution):
    return -solution.eval([[0]], "sigma")[0, 0] / VISCOSITY


if __name__ == "__main__":
    result = solve()
    result.plot("output/burgers.png")
    steepest = slope(result.solution)
    if MPI.COMM_WORLD.rank == 0:
        print(f"The slope at x = 0 is {steepest:.5f}")
