# # Drag and lift on a cylinder
#
# Schäfer and Turek's benchmark 2D-1: a steady flow at Re = 20 past a cylinder in a channel. Each
# force is a goal, and is computed to the accuracy that is asked for. The published coefficients are
# 5.57953523384 for the drag and 0.010618948146 for the lift.

# +
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import compute_midpoints, create_mesh, exterior_facet_indices, meshtags

import dolfinx_hphdg as hdg

INLET, OUTLET, WALLS, CYLINDER = 1, 2, 3, 4
CENTRE, RADIUS, SCALE = np.array([[0.2], [0.2], [0]]), 0.05, 2 / (0.2**2 * 0.1)


def onto_circle(x):
    return CENTRE + RADIUS * (x - CENTRE) / np.linalg.norm(x - CENTRE, axis=0)


def straight_mesh():
    """Two rings around the cylinder, and a grid in the rest of the channel."""
    xs, ys = [0, 0.2, 0.4, 0.6, 0.85, 1.2, 1.65, 2.2], [0, 0.2, 0.41]
    points = np.array([(x, y, 0) for x in xs for y in ys])
    boxes = [(k, k + 3, k + 4, k + 1) for k in range(6, len(points) - 3) if k % 3 < 2]
    ring = np.array([0, 3, 6, 7, 8, 5, 2, 1])
    circle = onto_circle(points[ring].T)
    for nodes in (CENTRE + 2.2 * (circle - CENTRE), circle):
        inner, points = len(points) + np.arange(8), np.vstack([points, nodes.T])
        boxes += zip(ring, np.roll(ring, -1), np.roll(inner, -1), inner, strict=True)
        ring = inner
    used, cells = np.unique(np.array(boxes)[:, [0, 1, 2, 0, 2, 3]], return_inverse=True)
    share = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    return create_mesh(MPI.COMM_WORLD, cells.reshape(-1, 3)[share], domain, points[used, :2][share])


def tags_of(mesh):
    mesh.topology.create_connectivity(1, 2)
    facets = exterior_facet_indices(mesh.topology)
    x, y, _ = compute_midpoints(mesh, 1, facets).T
    sides = [x < 1e-9, x > 2.2 - 1e-9, np.abs(y - 0.205) > 0.2]
    return meshtags(
        mesh, 1, facets, np.select(sides, [INLET, OUTLET, WALLS], CYLINDER).astype("i4")
    )


def curved(mesh, degree=6):
    return hdg.curve_mesh(mesh, {CYLINDER: onto_circle}, degree=degree, facet_tags=tags_of(mesh))


def create(channel=None):
    channel = channel or curved(straight_mesh())
    y = ufl.SpatialCoordinate(channel.mesh)[1]
    inflow = hdg.Dirichlet((1.2 * y * (0.41 - y) / 0.41**2, 0), INLET)
    system = hdg.systems.navier_stokes(channel.mesh, viscosity=1e-3)
    conditions = [inflow, hdg.Dirichlet(0, [WALLS, CYLINDER])]
    problem = hdg.Problem(system, conditions, facet_tags=channel.facet_tags)
    return problem, [SCALE * force * problem.ds(CYLINDER) for force in system.flux]


if __name__ == "__main__":
    problem, (drag, lift) = create()
    first = hdg.adapt(problem, rtol=1e-6, goal=drag).solution
    second = hdg.adapt(problem, rtol=1e-4, goal=lift, hp_mesh=first.hp_mesh, guess=first).solution
    second.plot("output/cylinder.png", window=[(0, 0), (1.1, 0.41)])
    values = first.integrate(drag), second.integrate(lift)
    if MPI.COMM_WORLD.rank == 0:
        print("drag {:.6f}, lift {:.6f}".format(*values))
