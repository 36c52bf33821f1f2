"""Layers and singularities, whichever way the mesh is turned, within a budget of unknowns."""

import numpy as np
import problems
import pytest
import ufl
from dolfinx import mesh as dolfinx_mesh
from meshes import forest_of, unit

import dolfinx_hphdg as hdg

TURNED = 1e-3 * np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
SHEARED = 50 * np.array([[1, 0.5, 0.2], [-0.2, 1, 0.3], [0.1, 0, 1]])
MAPS = {"plain": np.eye(3), "turned": TURNED, "sheared": SHEARED}


def mapped(tensor, low, matrix, dim=2):
    """A box's image, the box's own coordinates on it, and the map."""
    mesh, matrix = problems.box(tensor, low, dim), matrix[:dim, :dim]
    mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ matrix.T
    return mesh, ufl.as_matrix(np.linalg.inv(matrix).tolist()) * ufl.SpatialCoordinate(mesh), matrix


def flow(mesh, matrix, u, epsilon, velocity):
    """The image of a problem with a scalar diffusivity."""
    kappa, beta = epsilon * matrix @ matrix.T, matrix @ velocity
    flux = ufl.as_vector(beta) * u - ufl.as_matrix(kappa.tolist()) * ufl.grad(u)
    system = hdg.systems.convection_diffusion(mesh, beta, kappa, ufl.div(flux))
    return hdg.Problem(system, [hdg.Dirichlet(u)])


def check(problem, u, matrix, atol, most):
    atol *= np.sqrt(np.linalg.det(matrix))
    result = hdg.adapt(problem, atol, progress=False)
    assert result.converged
    assert result.solution.l2_error(u) <= atol
    assert result.solution.num_dofs <= most


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize(
    ("tensor", "epsilon", "atol", "most"),
    [
        (0, 1e-3, 1e-6, 15_000),
        (1, 1e-3, 1e-6, 5_000),
        pytest.param(0, 1e-6, 1e-5, 50_000, marks=pytest.mark.long),
        (1, 1e-6, 1e-5, 12_000),
    ],
)
@pytest.mark.cases(3)
def test_outflow_layers(tensor, epsilon, atol, most, name):
    mesh, (x, y), matrix = mapped(tensor, -1, MAPS[name])
    u = (
        (1 - ufl.exp((x - 1) / epsilon))
        * (1 - ufl.exp((y - 1) / epsilon))
        * ufl.cos(np.pi * (x + y))
    )
    check(flow(mesh, matrix, u, epsilon, [2, 1]), u, matrix, atol, most)


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize(("tensor", "most"), [(0, 20_000), (1, 4_000)])
@pytest.mark.cases(2)
def test_a_singular_side(tensor, most, name):
    mesh, (x, _), matrix = mapped(tensor, 0, MAPS[name])
    u = (x**2 + 1e-40) ** 0.3
    check(flow(mesh, matrix, u, 1, [0, 0]), u, matrix, 1e-6, most)


@pytest.mark.parametrize("tensor", [0, 1])
def test_kelloggs_checkerboard(tensor):
    check(*problems.kellogg(tensor)[:2], np.eye(2), 1e-4, 10_000)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["plain", "sheared"])
@pytest.mark.cases(1)
def test_a_wall_layer_on_hexahedra(name):
    mesh, (x, y, z), matrix = mapped(1, 0, MAPS[name], 3)
    u = (1 - ufl.exp((x - 1) / 1e-5)) * ufl.cos(y + z)
    check(flow(mesh, matrix, u, 1e-5, [1, 0.5, 0.3]), u, matrix, 2e-5, 10_000)


@pytest.mark.parallel(3)
def test_a_singular_edge_on_hexahedra():
    check(*problems.edge(1)[:2], np.eye(3), 1e-5, 12_000)


@pytest.mark.parametrize("name", ["plain", "turned"])
@pytest.mark.parametrize(("tensor", "most"), [(0, 30_000), (1, 3_000)])
@pytest.mark.cases(1)
def test_a_goal_in_a_layer(tensor, most, name):
    """u = 1 − cosh(k x) / cosh k loses 2 k tanh k through the two walls."""
    mesh, _, matrix = mapped(tensor, -1, MAPS[name])
    k, scale, inverse = 1e4, np.sqrt(np.linalg.det(matrix)), np.linalg.inv(matrix)
    system = hdg.systems.diffusion(mesh, scale**2, k**2, k**2)
    walls = hdg.Dirichlet(0, lambda x: np.isclose(np.abs(inverse[0] @ x[:2]), 1))
    problem, exact = hdg.Problem(system, [walls]), 4 * k * scale**2
    result = hdg.adapt(problem, rtol=1e-7, goal=system.flux * problem.ds, progress=False)
    assert result.converged
    assert result.history[-1].goal_value == pytest.approx(exact, rel=2e-7)
    assert result.solution.num_dofs <= most


@pytest.mark.long
def test_the_readmes_example_with_little_diffusion():
    """Away from the layers, u is the time that the flow has taken from the inflow."""
    mesh = unit("triangle", 4)
    system = hdg.systems.convection_diffusion(mesh, (1, ufl.SpatialCoordinate(mesh)[0]), 1e-6, 1)
    result = hdg.adapt(hdg.Problem(system, [hdg.Dirichlet(0)]), atol=3e-4, progress=False)
    points = [[0.5, 0.9], [0.8, 0.14], [1 - 1e-6, 0.9]]
    assert result.converged
    assert result.solution.eval(points) == pytest.approx([0.5, 0.2, 1 - np.exp(-1)], abs=3e-3)


@pytest.mark.parametrize("refinement", ["auto", "conforming"])
def test_simplices_keep_their_shape_at_a_corner(refinement, monkeypatch):
    calls, refine = [], dolfinx_mesh.refine
    monkeypatch.setattr(dolfinx_mesh, "refine", lambda *a, **k: calls.append(1) or refine(*a, **k))
    case = problems.l_shape(0)
    result = hdg.adapt(case.problem, 1e-7, refinement=refinement, progress=False)
    forest = forest_of(result.solution.hp_mesh)
    assert case.error(result.solution) < 1e-7
    assert not forest.has_hanging_nodes()
    assert np.max(forest.geometry.diameters / forest.geometry.heights.min(axis=1)) < 10
    assert len(calls) >= (forest.leaves.depths.max() if refinement == "conforming" else 1)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("refinement", ["auto", "hanging"])
@pytest.mark.parametrize("create", [problems.l_shape, problems.side])
@pytest.mark.parametrize("tensor", [0, 1])
@pytest.mark.cases(3)
def test_a_graded_mesh_coarsens_to_the_start(tensor, create, refinement):
    case = create(tensor)
    result = hdg.adapt(
        case.problem,
        1e-3 if create is problems.side else 1e-6,
        refinement=refinement,
        progress=False,
    )
    hp, problem = result.solution.hp_mesh, case.problem
    assert result.converged
    assert not forest_of(hp).has_gaps()
    for _ in range(forest_of(hp).leaves.paths.shape[1] * 2):
        hp = hp.coarsen(np.arange(len(hp.degrees)))
    assert hp.mesh is problem.system.mesh
