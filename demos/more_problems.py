# # More problems with known answers
#
# A circular front, a crack, an L-shaped domain, a peak and boundary layers, after W. F. Mitchell,
# "A collection of 2D elliptic problems for testing adaptive grid refinement algorithms".

# +
from mpi4py import MPI

import experiment
import numpy as np
import ufl
from dolfinx import mesh as meshes

import dolfinx_hphdg as hdg


def manufactured(mesh, exact, stabilization, velocity=(0, 0), diffusivity=1):
    """The problem whose source and Dirichlet data follow from `exact`."""
    flux = ufl.as_vector(velocity) * exact - diffusivity * ufl.grad(exact)
    system = hdg.systems.convection_diffusion(
        mesh, velocity, diffusivity, ufl.div(flux), stabilization=stabilization
    )
    problem = hdg.Problem(system, [hdg.Dirichlet(exact)])
    return experiment.Experiment(problem, exact, system.u * problem.dx)


def front(stabilization="auto", comm=MPI.COMM_WORLD):
    mesh = meshes.create_unit_square(comm, 4, 4)
    x, y = ufl.SpatialCoordinate(mesh)
    distance = ufl.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2)
    return manufactured(mesh, ufl.atan(200 * (distance - 0.7)), stabilization)


def peak(stabilization="auto", sharpness=1000, centre=(0.5, 0.5), comm=MPI.COMM_WORLD):
    mesh = meshes.create_unit_square(comm, 4, 4)
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector(centre)
    return manufactured(mesh, ufl.exp(-sharpness * ufl.dot(offset, offset)), stabilization)


def layers(stabilization="auto", epsilon=1e-3, comm=MPI.COMM_WORLD):
    mesh = meshes.create_rectangle(comm, [[-1, -1], [1, 1]], [4, 4])
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (1 - ufl.exp((x - 1) / epsilon)) * (1 - ufl.exp((y - 1) / epsilon))
    return manufactured(mesh, exact * ufl.cos(np.pi * (x + y)), stabilization, (2, 1), epsilon)


def crack(stabilization="auto", comm=MPI.COMM_WORLD):
    mesh = meshes.create_rectangle(comm, [[-1, 0], [1, 1]], [4, 2])
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (x**2 + y**2) ** 0.25 * ufl.cos(ufl.atan2(abs(y), x) / 2)
    system = hdg.systems.diffusion(mesh, stabilization=stabilization)
    insulated = hdg.Neumann(0, on=lambda x: np.isclose(x[1], 0) & (x[0] > -1e-12))
    problem = hdg.Problem(system, [insulated, hdg.Dirichlet(exact)])
    return experiment.Experiment(problem, exact, system.u * problem.dx, refinement="hanging")


def l_shape(stabilization="auto", cell_type=meshes.CellType.triangle, comm=MPI.COMM_WORLD):
    square = meshes.create_rectangle(comm, [[-1, -1], [1, 1]], [4, 4], cell_type)
    left = meshes.locate_entities(square, 2, lambda x: x[0] < 1e-12)
    upper = meshes.locate_entities(square, 2, lambda x: x[1] > -1e-12)
    kept = np.union1d(left, upper)
    mesh = meshes.create_submesh(square, 2, kept)[0]
    x, y = ufl.SpatialCoordinate(mesh)
    angle = 0.75 * np.pi + ufl.atan2(-x - y, y - x)  # The cut runs through the missing quadrant.
    exact = (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)
    system = hdg.systems.diffusion(mesh, stabilization=stabilization)
    problem = hdg.Problem(system, [hdg.Dirichlet(exact)])
    return experiment.Experiment(problem, exact, system.u * problem.dx)


if __name__ == "__main__":
    problems = {create.__name__: create for create in (front, peak, layers, crack, l_shape)}
    parser = experiment.options("More problems with known answers", 1e-4)
    parser.add_argument("problem", choices=problems, nargs="?", default="front")
    args = parser.parse_args()
    experiment.main(args.problem, problems[args.problem], args)
