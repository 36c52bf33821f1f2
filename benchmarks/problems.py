"""Problems with known answers, on simplices or on tensor cells.

`NIST` is from W. F. Mitchell, "A collection of 2D elliptic problems for testing adaptive grid
refinement algorithms", with one of his parameter sets for each.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import case
import numpy as np
import ufl
from dolfinx import mesh as meshes

import dolfinx_hphdg as hdg

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import e3_battery

CELLS = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


class Case(NamedTuple):
    """`exact` is u, or the goal's value, or None if it is not known."""

    problem: hdg.Problem
    exact: Any
    goal: Any = None

    def error(self, solution):
        if self.goal is None:
            return solution.l2_error(self.exact)
        return abs(solution.integrate(self.goal) - self.exact)


def box(tensor, low, dim=2, without=None):
    """4 × 4 squares or 2 × 2 × 2 cubes from `low` to 1, less those with centres in `without`."""
    create = meshes.create_rectangle if dim == 2 else meshes.create_box
    cell = meshes.CellType[CELLS[dim][tensor]]
    mesh = create(MPI.COMM_WORLD, [[low] * dim, [1] * dim], [4 if dim == 2 else 2] * dim, cell)
    if without is None:
        return mesh
    mesh.topology.create_connectivity(dim, dim)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    kept = ~without(meshes.compute_midpoints(mesh, dim, cells).T)
    return meshes.create_submesh(mesh, dim, cells[kept])[0]


def manufactured(mesh, u, diffusivity=1, velocity=None, reaction=0, harmonic=0):
    """The source and the Dirichlet data follow from u + harmonic."""
    source = reaction * u - diffusivity * ufl.div(ufl.grad(u))
    if velocity is None:
        system = hdg.systems.diffusion(mesh, diffusivity, source, reaction)
    else:
        source += ufl.dot(ufl.as_vector(velocity), ufl.grad(u))
        system = hdg.systems.convection_diffusion(mesh, velocity, diffusivity, source, reaction)
    return Case(hdg.Problem(system, [hdg.Dirichlet(u + harmonic)]), u + harmonic)


def _corner(tensor):
    mesh = box(tensor, -1, without=lambda x: (x[0] > 0) & (x[1] < 0))
    x, y = ufl.SpatialCoordinate(mesh)
    angle = 0.75 * np.pi + ufl.atan2(-x - y, y - x)  # The cut runs through the missing quadrant.
    return mesh, (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)


def l_shape(tensor):
    mesh, u = _corner(tensor)
    return Case(hdg.Problem(hdg.systems.diffusion(mesh), [hdg.Dirichlet(u)]), u)


def front(tensor, steepness=200):
    mesh = box(tensor, 0)
    x, y = ufl.SpatialCoordinate(mesh)
    distance = ufl.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2)
    return manufactured(mesh, ufl.atan(steepness * (distance - 0.7)))


def layer(tensor, k=1000):
    mesh = box(tensor, -1)
    a, b = (1 - ufl.exp(k * (t - 1)) - ufl.exp(-k * (t + 1)) for t in ufl.SpatialCoordinate(mesh))
    system = hdg.systems.diffusion(mesh, 1, k**2 * (a + b - a * b), k**2)
    return Case(hdg.Problem(system, [hdg.Dirichlet(a * b)]), a * b)


def edge(tensor):
    mesh = box(tensor, 0, 3)
    x, y, z = ufl.SpatialCoordinate(mesh)
    u = (x**2 + y**2) ** (1 / 3) * ufl.cos(z)
    system = hdg.systems.diffusion(mesh, 1, u * (1 - 4 / 9 / (x**2 + y**2)))
    return Case(hdg.Problem(system, [hdg.Dirichlet(u)]), u)


def fichera(tensor):
    mesh = box(tensor, -1, 3, lambda x: np.all(x > 0, axis=0))
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, 1), [hdg.Dirichlet(0)])
    return Case(problem, case.FICHERA, problem.system.u * problem.dx)


def analytic(tensor):
    mesh = box(tensor, 0)
    x, y = ufl.SpatialCoordinate(mesh)
    return manufactured(mesh, (16 * x * (1 - x) * y * (1 - y)) ** 10)


def slit(tensor):
    """Plane strain around a slit from the centre to the right, in its first mode."""
    points = np.array([(x, y) for y in np.linspace(-1, 1, 5) for x in np.linspace(-1, 1, 5)])
    cells = (5 * np.arange(4)[:, None] + np.arange(4)).reshape(-1, 1) + [0, 1, 5, 6]
    # The lower lip gets vertices of its own, and both lie just off the axis.
    cells[:8] = np.where(np.isin(cells[:8], [13, 14]), cells[:8] + 12, cells[:8])
    points[13:15, 1] = 1e-13 * points[13:15, 0]
    points = np.vstack([points, points[13:15] * [1, -1]])
    cells = cells if tensor else cells[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    element = ufl.Mesh(basix.ufl.element("Lagrange", CELLS[2][tensor], 1, shape=(2,)))
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    mesh = meshes.create_mesh(MPI.COMM_WORLD, cells[own], element, points[own])
    x, y = ufl.SpatialCoordinate(mesh)
    power, Q, nu, angle = 0.5444837367825, 0.5430755788367, 0.3, np.pi + ufl.atan2(-y, -x)
    u = (
        (1 + nu)
        * (x**2 + y**2) ** (power / 2)
        * ufl.as_vector(
            [
                (3 - 4 * nu + s * Q * (power + 1)) * f(power * angle)
                + s * power * f((power - 2) * angle)
                for s, f in ((-1, ufl.cos), (1, ufl.sin))
            ]
        )
    )
    return Case(hdg.Problem(hdg.systems.elasticity(mesh, 1, nu), [hdg.Dirichlet(u)]), u)


def peak(tensor):
    mesh = box(tensor, 0)
    x, y = ufl.SpatialCoordinate(mesh)
    return manufactured(mesh, ufl.exp(-1e5 * ((x - 0.51) ** 2 + (y - 0.117) ** 2)))


def battery(tensor):
    conductivity = e3_battery.CONDUCTIVITY | {3: np.diag([5, 1e-4])}
    source = {1: 0, 2: 1, 3: 1, 4: 0, 5: 0}
    cell = meshes.CellType[CELLS[2][tensor]]
    return Case(
        e3_battery.create(conductivity=conductivity, source=source, cell=cell).problem, None
    )


def outflow(tensor, epsilon=1e-3):
    mesh = box(tensor, -1)
    x, y = ufl.SpatialCoordinate(mesh)
    u = (1 - ufl.exp((x - 1) / epsilon)) * (1 - ufl.exp((y - 1) / epsilon))
    return manufactured(mesh, u * ufl.cos(np.pi * (x + y)), epsilon, (2, 1))


def side(tensor):
    mesh = box(tensor, 0)
    return manufactured(mesh, ufl.SpatialCoordinate(mesh)[0] ** 0.6)


def oscillatory(tensor):
    """Its reaction is negative, which brings an `AssumptionWarning`."""
    mesh = box(tensor, 0)
    x = ufl.SpatialCoordinate(mesh)
    shifted = ufl.sqrt(ufl.dot(x, x)) + 1 / (10 * np.pi)
    return manufactured(mesh, ufl.sin(1 / shifted), reaction=-(shifted**-4))


def interior_line(tensor, power=1.5, slope=0.6):
    mesh = box(tensor, -1)
    x, y = ufl.SpatialCoordinate(mesh)
    depth, wave = x - slope * (y + 1), ufl.cos(np.pi * y / 2)
    bend = power * (power - 1) * (1 + slope**2) * (abs(depth) + 1e-30) ** (power - 2)
    u = wave + ufl.max_value(depth, 0) ** power
    system = hdg.systems.diffusion(
        mesh, 1, np.pi**2 / 4 * wave - ufl.conditional(depth > 0, bend, 0)
    )
    return Case(hdg.Problem(system, [hdg.Dirichlet(u)]), u)


def kellogg(tensor):
    mesh = box(tensor, -1)
    x, y = ufl.SpatialCoordinate(mesh)
    power, rho, sigma, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    sizes = np.cos(power * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    phases = np.array([rho - pi / 2, sigma - pi, -pi - rho, -1.5 * pi - sigma])

    def u(x):
        angle = np.arctan2(x[1], x[0]) % (2 * pi)
        quadrant = np.minimum(angle // (pi / 2), 3).astype(int)
        return (
            np.hypot(*x[:2]) ** power * sizes[quadrant] * np.cos(power * (angle + phases[quadrant]))
        )

    system = hdg.systems.diffusion(mesh, ufl.conditional(x * y > 0, 161.4476387975881, 1))
    return Case(hdg.Problem(system, [hdg.Dirichlet(u)]), u)


def multiple(tensor):
    mesh, corner = _corner(tensor)
    x, y = ufl.SpatialCoordinate(mesh)
    u = ufl.atan(200 * (ufl.sqrt(x**2 + (y + 0.75) ** 2) - 0.75)) + ufl.exp(-100 * (1 + y))
    u += ufl.exp(-1000 * ((x + 5**0.5 / 4) ** 2 + (y + 0.25) ** 2))
    return manufactured(mesh, u, harmonic=corner)


RACES = {"lshape": l_shape, "front": front, "layer": layer, "edge": edge, "fichera": fichera}
# Each with its tolerance
NIST = {
    "1, analytic": (analytic, 1e-8),
    "2, L-shape": (l_shape, 1e-8),
    "3, elastic slit": (slit, 1e-6),
    "4, sharp peak": (peak, 1e-7),
    "5, battery": (battery, 1e-1),
    "6, layers, ε = 1e-3": (outflow, 1e-6),
    "7, x^0.6": (side, 1e-6),
    "8, oscillatory": (oscillatory, 1e-6),
    "9, front of steepness 1000": (lambda tensor: front(tensor, 1000), 1e-4),
    "10, x^1.5 on a slanted line": (interior_line, 3e-3),
    "11, Kellogg": (kellogg, 1e-4),
    "12, all at once": (multiple, 1e-5),
}
