# # E1: a corner singularity
#
# The paper's first experiment: −Δu = f on the unit square, where u grows like √r from the origin.
# The goal is the flux through the two sides that meet there. The paper uses ω = 0.1 and 0.01.

# +
from mpi4py import MPI

import experiment
import ufl
from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg


def create(stabilization="auto", comm=MPI.COMM_WORLD):
    mesh = create_unit_square(comm, 4, 4)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = 2 * (x**2 + y**2) ** -0.75 * x * y * (1 - x) * (1 - y)
    source = -ufl.div(ufl.grad(exact))
    system = hdg.systems.diffusion(mesh, source=source, stabilization=stabilization)
    problem = hdg.Problem(system, [hdg.Dirichlet(0)])
    n = ufl.FacetNormal(mesh)
    goal = ufl.conditional(n[0] + n[1] < 0, system.flux, 0) * problem.ds
    return experiment.Experiment(problem, exact, goal, 16 / 3)


if __name__ == "__main__":
    experiment.main("e1", create, experiment.options("A corner singularity", 1e-8).parse_args())
