# # NAFEMS LE1: an elliptic membrane
#
# A quarter of a plate between two ellipses is pulled outward by 10 MPa. The mesh is straight at
# first, and `curve_mesh` bends it onto the ellipses. The stress σ_yy at (2, 0) is 92.7 MPa.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square, locate_entities_boundary, meshtags

import dolfinx_hphdg as hdg

INNER, OUTER, CUTS = 1, 2, 3
AXES = {INNER: np.array([2, 1]), OUTER: np.array([3.25, 2.75])}


def straight_mesh():
    mesh = create_unit_square(MPI.COMM_WORLD, 3, 8)
    markers = {
        INNER: lambda x: np.isclose(x[0], 0),
        OUTER: lambda x: np.isclose(x[0], 1),
        CUTS: lambda x: np.isclose(np.abs(x[1] - 0.5), 0.5),
    }
    facets = [locate_entities_boundary(mesh, 1, marker) for marker in markers.values()]
    values, facets = np.repeat(list(markers), list(map(len, facets))), np.concatenate(facets)
    tags = meshtags(mesh, 1, np.sort(facets), values[np.argsort(facets)].astype(np.int32))
    s, angle = mesh.geometry.x[:, :1].copy(), np.pi / 2 * mesh.geometry.x[:, 1]
    directions = np.column_stack([np.cos(angle), np.sin(angle)])
    mesh.geometry.x[:, :2] = ((1 - s) * AXES[INNER] + s * AXES[OUTER]) * directions
    return mesh, tags


def solve(rtol=1e-6):
    mesh, tags = straight_mesh()
    ellipses = {k: lambda x, a=a: x / np.hypot(x[0] / a[0], x[1] / a[1]) for k, a in AXES.items()}
    plate = hdg.curve_mesh(mesh, ellipses, facet_tags=tags)
    system = hdg.systems.elasticity(plate.mesh, 210e9, 0.3, plane="stress")
    rollers = hdg.Dirichlet(0, CUTS, component="normal")
    pull = hdg.Neumann(10e6 * ufl.FacetNormal(plate.mesh), OUTER)
    return hdg.adapt(hdg.Problem(system, [rollers, pull], facet_tags=plate.facet_tags), rtol=rtol)


if __name__ == "__main__":
    solution = solve().solution
    solution.plot("output/le1.png", field="sigma", component=3, deform=True)
    stress = solution.eval([[2, 0]], "sigma")[0, 1, 1]
    if MPI.COMM_WORLD.rank == 0:
        print(f"σ_yy(2, 0) = {stress / 1e6:.2f} MPa")
