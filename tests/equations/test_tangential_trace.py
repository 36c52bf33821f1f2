"""Maxwell's trace has no normal part, and gives what a trace with one gives."""

import numpy as np
import pytest
import ufl
from meshes import SELF, WORLD, curved, quarter_annulus, random_hp, scrambled, unit

import dolfinx_hphdg as hdg
from dolfinx_hphdg._formulation import statement


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def across(x):
    return np.array([x[0] - 1, x[1], x[2]])


def swirl(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector([ufl.sin(3 * x[1]), x[0] ** 2 - 1, ufl.cos(2 * x[0] + x[1])][: len(x)])


CONDITIONS = {
    "natural": lambda g, u: [hdg.Dirichlet(g, left), hdg.Neumann(g, right), hdg.Robin(2, g)],
    "tangential": lambda g, u: [hdg.Dirichlet(g, left, component="tangential")],
    "implicit": lambda g, u: [hdg.Dirichlet(g + u / 3, left), hdg.Robin(ufl.dot(u, u), 0)],
    "bloch": lambda g, u: [hdg.Periodic(right, across, factor=np.exp(0.3j), jump=g)],
}


def figures(system, problem, solution):
    g = swirl(system.mesh)
    n = ufl.FacetNormal(system.mesh)
    tangential = g - ufl.dot(g, n) * n
    goals = [
        ufl.dot(system.u_hat, tangential),
        ufl.dot(system.flux, g),
        ufl.dot(system.flux, system.flux),
    ]
    return [solution.l2_error(g), *(solution.integrate(goal * problem.ds) for goal in goals)]


@pytest.mark.parametrize(("cell", "count"), [("triangle", 5 * 3), ("tetrahedron", 18 * 2 * 6)])
def test_the_number_of_unknowns(cell, count):
    assert hdg.Problem(hdg.systems.maxwell(unit(cell, 1))).solve(2).num_dofs == count


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("name", CONDITIONS)
@pytest.mark.cases(4)
def test_it_agrees_with_a_cartesian_trace_on_flat_facets(monkeypatch, name, cell):
    mesh = unit(cell, 2)
    hp, g, results = random_hp(mesh, 0, (1, 2), 1), swirl(mesh), []
    system = hdg.systems.maxwell(mesh, 2, 3, g)
    for is_cartesian in (False, True):
        monkeypatch.setattr(statement, "_needs_cartesian_trace", lambda *_, it=is_cartesian: it)
        problem = hdg.Problem(system, CONDITIONS[name](g, hdg.Unknown(mesh, g.ufl_shape)))
        results.append(figures(system, problem, problem.solve(hp_mesh=hp)))
    assert results[0] == pytest.approx(results[1], rel=1e-9)


def test_a_constant_is_exact_on_curved_cells():
    mesh = curved("tetrahedron", 2, 2, quarter_annulus)
    problem = hdg.Problem(hdg.systems.maxwell(mesh, 1, 1, (1, 2, 3)), [hdg.Dirichlet((1, 2, 3))])
    assert problem.solve(2).l2_error((1, 2, 3)) < 1e-5


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("conductivity", [1, 1j])
@pytest.mark.cases(3)
def test_a_file_loads_on_other_ranks(folder, cell, conductivity):
    results = []
    for comm in (WORLD, SELF):
        mesh = scrambled(cell, 2, comm=comm)
        system = hdg.systems.maxwell(mesh, 2, conductivity, swirl(mesh))
        problem = hdg.Problem(system, [hdg.Dirichlet(0, left)])
        if comm is WORLD:
            solution = problem.solve(hp_mesh=random_hp(mesh, 0, (1, 2), 1))
            solution.save(folder / "u.npz")
        else:
            solution = problem.load(folder / "u.npz")
        results.append(figures(system, problem, solution))
    assert results[1] == pytest.approx(results[0], rel=1e-10)
