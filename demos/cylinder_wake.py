"""Vortices behind a cylinder: Schäfer and Turek's benchmark 2D-3.

The inflow rises to Re = 100 and falls again in 8 s. John gives the largest drag and lift
coefficients as 2.9509 and 0.4779. The mesh and the step are fixed.
"""

from mpi4py import MPI

import cylinder
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import compute_midpoints, entities_to_geometry, refine

import dolfinx_hphdg as hdg

DRAG, LIFT, END, SCALE = 2.9509, 0.4779, 8, 2 / 0.1


def channel(reaches=(0.6,), degree=6):
    """The channel of `cylinder`, refined once for each distance from the inlet in `reaches`."""
    mesh = cylinder.straight_mesh()
    for reach in reaches:
        mesh.topology.create_entities(1)
        edges = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
        mesh.topology.create_connectivity(1, 2)
        mesh = refine(mesh, edges[compute_midpoints(mesh, 1, edges)[:, 0] < reach])[0]
        on_cylinder = cylinder.tags_of(mesh).find(cylinder.CYLINDER)
        nodes, x = np.unique(entities_to_geometry(mesh, 1, on_cylinder)), mesh.geometry.x
        x[nodes] = cylinder.onto_circle(x[nodes].T).T
    return cylinder.curved(mesh, degree)


def solve(data, degree=7, dt=0.04, end=END, picture=None):
    """Returns the times, and the drag and lift coefficients as [time][force]."""
    mesh, times, forces = data.mesh, np.arange(round(end / dt) + 1) * dt, []
    t, y = fem.Constant(mesh, default_scalar_type(0)), ufl.SpatialCoordinate(mesh)[1]
    inflow = 6 * ufl.sin(np.pi * t / END) * y * (0.41 - y) / 0.41**2
    walls = hdg.Dirichlet(0, [cylinder.WALLS, cylinder.CYLINDER])
    system = hdg.systems.navier_stokes(mesh, viscosity=1e-3)
    problem = hdg.Problem(
        system,
        [hdg.Dirichlet((inflow, 0), cylinder.INLET), walls],
        facet_tags=data.facet_tags,
        petsc_options={"snes_rtol": 1e-5},
    )
    goals = [SCALE * force * problem.ds(cylinder.CYLINDER) for force in system.flux]

    def measure(state):
        forces.append([state.solution.integrate(goal) for goal in goals])
        if picture and abs(state.time - 5.68) < dt / 2:
            state.solution.plot(picture)

    fixed = {"dt": dt, "degree": degree, "adapt": False, "progress": bool(picture)}
    hdg.evolve(problem, 0, times, time=t, callback=measure, **fixed)
    return times, np.array(forces)


def largest(values):
    """The top of the parabola through the largest of equally spaced values and its neighbours."""
    k = np.clip(values.argmax(), 1, len(values) - 2)
    before, top, after = values[k - 1 : k + 2]
    return top + (after - before) ** 2 / (8 * (2 * top - before - after))


if __name__ == "__main__":
    _, forces = solve(channel(), picture="output/cylinder_wake.png")
    if MPI.COMM_WORLD.rank == 0:
        print("The largest drag is {:.4f}, and lift {:.4f}.".format(*map(largest, forces.T)))
