# # HP1: advection of a jump
#
# div(βu) = 0 carries a jump and a smooth hump along curved characteristics. The goal is a weighted
# outflow. The paper uses ω = 0.1 and 0.05.

# +
from mpi4py import MPI

import experiment
import ufl
from dolfinx.mesh import create_unit_square
from ufl import conditional, cos, pi, sin

import dolfinx_hphdg as hdg


def create(stabilization="auto", comm=MPI.COMM_WORLD):
    """For one field, "auto" is the paper's upwind flux."""
    mesh = create_unit_square(comm, 4, 4)
    x, y = ufl.SpatialCoordinate(mesh)
    velocity = ufl.as_vector([1 + sin(pi * y), 2])
    s = x - y / 2 + (cos(pi * y) - 1) / (2 * pi)  # Constant along the flow
    exact = conditional(s < 0, 1, conditional(s <= 0.5, sin(2 * pi * s) ** 6, 0))
    system = hdg.systems.advection(mesh, velocity)
    problem = hdg.Problem(system, [hdg.Inflow(exact)])
    outflow = conditional(ufl.dot(velocity, ufl.FacetNormal(mesh)) > 0, system.flux, 0)
    goal = cos(2 * pi * x) * cos(2 * pi * y) * outflow * problem.ds
    return experiment.Experiment(problem, exact, goal, -0.0826417624, "hanging")


if __name__ == "__main__":
    experiment.main(
        "hp1", create, experiment.options("Advection of a jump", 2e-2, 0.05).parse_args()
    )
