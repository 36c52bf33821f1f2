# # Light on a gold wire
#
# A plane wave of 400 nm meets a wire of 50 nm radius, with its electric field across the wire. The
# unknown is the scattered field, which leaves through an absorbing layer. Mie's series gives the
# efficiencies 0.9089500188 for absorption and 0.8018061317 for scattering.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import DiagonalType, compute_midpoints, create_rectangle, meshtags

import dolfinx_hphdg as hdg

RADIUS, WAVENUMBER, GOLD = 0.05, 2 * np.pi / 0.4, -1.0782 + 5.8089j  # In µm
BOX, WIRE, VACUUM, SURFACE = 0.3, 1, 2, 1


def onto_circle(x):
    return RADIUS * x / np.linalg.norm(x, axis=0)


def tags_by(mesh, dim, label):
    """From the number of the square ring that each entity lies in."""
    mesh.topology.create_connectivity(dim, 2)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = label(np.abs(compute_midpoints(mesh, dim, entities)).max(axis=1)).astype(np.int32)
    return meshtags(mesh, dim, entities[values > 0], values[values > 0])


def wire_mesh():
    """A grid whose innermost square is bent into the wire."""
    mesh = create_rectangle(
        MPI.COMM_WORLD, [[-4, -4], [4, 4]], [8, 8], diagonal=DiagonalType.crossed
    )
    cell_tags = tags_by(mesh, 2, lambda ring: np.where(ring < 1, WIRE, VACUUM))
    facet_tags = tags_by(mesh, 1, lambda ring: SURFACE * np.isclose(ring, 1))
    x = mesh.geometry.x
    ring, radius = np.abs(x).max(axis=1) + 1e-99, np.linalg.norm(x, axis=1) + 1e-99
    size = np.interp(ring, range(5), [0, RADIUS, 0.14, BOX, 1.5 * BOX])
    x *= (size / (ring + (radius - ring) * np.interp(ring, [1, 3], [1, 0])))[:, None]
    return hdg.curve_mesh(mesh, {SURFACE: onto_circle}, cell_tags=cell_tags, facet_tags=facet_tags)


def create():
    """The problem, and the efficiencies of absorption and scattering as goals."""
    data = wire_mesh()
    incident = ufl.as_vector([0, ufl.exp(1j * WAVENUMBER * ufl.SpatialCoordinate(data.mesh)[0])])
    system = hdg.systems.maxwell(
        data.mesh,
        conductivity={WIRE: -(WAVENUMBER**2) * GOLD, VACUUM: -(WAVENUMBER**2)},
        source={WIRE: WAVENUMBER**2 * (GOLD - 1) * incident, VACUUM: 0},
        pml=[(-BOX, -BOX), (BOX, BOX)],
    )
    problem = hdg.Problem(system, cell_tags=data.cell_tags, facet_tags=data.facet_tags)
    total, scale = system.u + incident, WAVENUMBER / (2 * RADIUS)
    absorbed = scale * GOLD.imag * ufl.inner(total, total)
    extinct = scale * ufl.imag((GOLD - 1) * ufl.inner(total, incident))
    return problem, absorbed * problem.dx(WIRE), (extinct - absorbed) * problem.dx(WIRE)


if __name__ == "__main__":
    problem, absorption, scattering = create()
    result = hdg.adapt(problem, rtol=1e-6, goal=scattering)
    result.plot("output/gold_wire.png")
    values = [result.solution.integrate(goal).real for goal in (absorption, scattering)]
    if MPI.COMM_WORLD.rank == 0:
        print("efficiencies: absorption {:.8f}, scattering {:.8f}".format(*values))
