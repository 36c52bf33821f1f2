"""A solution does not depend on units, position, numbering or how the data are written."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from meshes import SELF, from_arrays

import dolfinx_hphdg as hdg

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def solve(cell, seed, length=1.0, kappa=1.0, moved=False, renumbered=False, written="ufl"):
    """u at some points of a cube in a flow, whose diffusivity jumps on a mesh plane.

    Also returns the outflow over the source.
    """
    rng, kind = np.random.default_rng(seed), dolfinx_mesh.CellType[cell]
    dim = dolfinx_mesh.cell_dim(kind)
    create = getattr(dolfinx_mesh, "create_unit_" + ["interval", "square", "cube"][dim - 1])
    own = create(SELF, *[2] * dim, *[kind] * (dim > 1)).geometry
    points, velocity, contrast = rng.random((5, dim)), rng.normal(size=dim), rng.uniform(2, 50)
    turn, shift = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=dim)
    turn, shift = (turn, shift) if moved else (np.eye(dim), np.zeros(dim))
    cells, x = own.dofmaps[0], length * (own.x[:, :dim] @ turn.T + shift)
    if renumbered:
        numbers = rng.permutation(len(x))
        cells, x = numbers[rng.permutation(cells)], x[np.argsort(numbers)]
    mesh = from_arrays(cell, cells, x)

    def depth(x):
        return sum(float(turn[k, 0]) * (x[k] / length - float(shift[k])) for k in range(dim))

    def lookup(x):
        return kappa * np.where(depth(x) < 0.5, 1, contrast)

    data = kappa * ufl.conditional(depth(ufl.SpatialCoordinate(mesh)) < 0.5, 1, contrast)
    if written == "function":
        data = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        data.interpolate(lookup)
    elif written == "callable":
        data = lookup
    flow, source = turn @ velocity * kappa / length, kappa / length**2
    system = hdg.systems.convection_diffusion(mesh, flow, data, source)
    problem = hdg.Problem(system, [hdg.Dirichlet(1)])
    solution = problem.solve(2)
    outflow = solution.integrate(system.flux * problem.ds) / (source * length**dim)
    return solution.eval(length * (points @ turn.T + shift)), outflow


@pytest.mark.parallel(3)
@pytest.mark.parametrize("seed", range(len(CELLS)))
@pytest.mark.parametrize(
    "change",
    [
        {"length": 1e-7, "kappa": 3e-9},
        {"length": 2e5, "kappa": 1e12},
        {"moved": True},
        {"renumbered": True},
    ],
)
@pytest.mark.cases(9)
def test_units_motion_and_numbering(change, seed):
    (values, outflow), (plain, _) = (
        solve(CELLS[seed], seed, written="function", **c) for c in (change, {})
    )
    assert values == pytest.approx(plain, rel=1e-9)
    assert outflow == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("seed", range(len(CELLS)))
@pytest.mark.parametrize("written", ["ufl", "callable"])
@pytest.mark.cases(4)
def test_the_way_the_data_are_written(written, seed):
    (values, outflow), (plain, _) = (
        solve(CELLS[seed], seed, written=w) for w in (written, "function")
    )
    assert values == pytest.approx(plain, rel=1e-9)
    assert outflow == pytest.approx(1, rel=1e-9)
