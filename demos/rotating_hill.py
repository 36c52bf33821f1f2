# # A rotating hill
#
# A flow carries a narrow hill once around the origin, while it spreads a little. `evolve` refines
# the mesh ahead of it and coarsens it behind, for an L2 error of 1e-4.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import create_rectangle

import dolfinx_hphdg as hdg


def solve(atol=1e-4, callback=None):
    mesh = create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], [4, 4])
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, default_scalar_type(0))
    s, offset = 2.5e-3 + 2e-4 * t, x - ufl.as_vector([ufl.cos(t), ufl.sin(t)]) / 2
    exact = 2.5e-3 / s * ufl.exp(-ufl.dot(offset, offset) / (2 * s))
    system = hdg.systems.convection_diffusion(mesh, velocity=(-x[1], x[0]), diffusivity=1e-4)
    problem, times = hdg.Problem(system, [hdg.Dirichlet(0)]), np.linspace(0, 2 * np.pi, 5)
    return hdg.evolve(problem, exact, times, time=t, atol=atol, callback=callback), exact


def show(state):
    state.solution.write("output/hill.pvd")
    state.solution.plot(f"output/hill_{np.degrees(state.time):03.0f}.png")


if __name__ == "__main__":
    result, exact = solve(callback=show)
    result.plot("output/rotating_hill.png")
    error = result.solution.l2_error(exact)
    if MPI.COMM_WORLD.rank == 0:
        print(f"After one turn the error is {error:.1e}: {result.reason}.")
