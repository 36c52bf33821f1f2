"""Maxwell's equations with no conductivity in some cells or in all."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from meshes import WORLD, curved, quarter_annulus, random_hp, scrambled, unit

import dolfinx_hphdg as hdg

MU_0 = 4e-7 * np.pi


def solenoidal(mesh):
    """A quadratic field without divergence, and its curl curl."""
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([x[1] ** 2 + x[0] * x[1], x[0] ** 2 - x[1] ** 2 / 2, x[0] * x[1]][: len(x)])
    return u, -ufl.div(ufl.grad(u))


def within(mesh, *bounds):
    """1 in a box that fits the cells, and 0 elsewhere."""
    inside = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    inside.interpolate(
        lambda x: np.all([(a < t) & (t < b) for t, (a, b) in zip(x, bounds, strict=False)], 0)
    )
    return inside


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("size", [1, 1e-12j])
def test_a_field_without_divergence_is_exact(cell, size):
    mesh = scrambled(cell, 2)
    u, f = solenoidal(mesh)
    problem = hdg.Problem(
        hdg.systems.maxwell(mesh, MU_0, 0, size * f / MU_0), [hdg.Dirichlet(size * u)]
    )
    solution = problem.solve(hp_mesh=random_hp(mesh, 0, (2, 3), 1))
    assert solution.l2_error(size * u) < 1e-9 * abs(size)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_rates_on_curved_cells(cell):
    errors = []
    for n in (6, 12):
        mesh = curved(cell, n, 3, quarter_annulus)
        x, y = ufl.SpatialCoordinate(mesh)
        u = ufl.curl(ufl.sin(x) * ufl.cos(2 * y))
        solution = hdg.Problem(hdg.systems.maxwell(mesh, 1, 0, 5 * u), [hdg.Dirichlet(u)]).solve(3)
        errors.append([solution.l2_error(u), solution.l2_error(ufl.curl(u), "sigma")])
    assert np.all(np.log2(np.divide(*errors)) > [2.5, 3.5])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("displacement", [0, 8.85e-12])
def test_the_skin_effect_beside_air(displacement):
    omega, sigma, a = 2e3 * np.pi, 5.8e7, 0.01
    mesh = create_rectangle(WORLD, [(0, 0), (2 * a, a)], [4, 2])
    c = -1j * omega * sigma * within(mesh, (0, a)) - omega**2 * displacement
    drive = hdg.Dirichlet((0, 1), lambda x: np.isclose(x[0], 2 * a))
    g = np.sqrt(-1j * omega * MU_0 * sigma)
    x = np.array([0.007, 0.009, 0.016])
    exact = np.where(x < a, np.sinh(g * x), np.sinh(g * a) + g * (x - a) * np.cosh(g * a))
    exact /= np.sinh(g * a) + g * a * np.cosh(g * a)
    problem = hdg.Problem(hdg.systems.maxwell(mesh, MU_0, c), [drive, hdg.Dirichlet(0)])
    values = problem.solve(10).eval(np.column_stack([x, x / 3]))
    assert values == pytest.approx(np.column_stack([0 * x, exact]), abs=1e-8)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("conductivity", [100j, 1e-3])
def test_a_floating_conductor_is_the_limit_of_weak_surroundings(conductivity):
    mesh = unit("triangle", 4)
    x, y = ufl.SpatialCoordinate(mesh)
    inside, drive = within(mesh, (0.25, 0.75), (0.25, 0.5)), hdg.Dirichlet((1 - y, x * x))
    zero, weak = (
        hdg.Problem(
            hdg.systems.maxwell(mesh, 1, conductivity * inside + c * (1 - inside)), [drive]
        ).solve(2)
        for c in (0, 1e-4 * min(abs(conductivity), 1))
    )
    assert zero.l2_error(weak.u) < 1e-3 * weak.l2_error(0)


@pytest.mark.parametrize("relative", [1e3, 1e5])
def test_iron_takes_the_flux_and_leaves_no_divergence(relative):
    """In 2D, H is the stream function of the current, less the constant that leaves no net flux."""
    mesh = unit("triangle", 4)
    x, y = ufl.SpatialCoordinate(mesh)
    mu = MU_0 * (1 + (relative - 1) * within(mesh, (0.25, 0.75), (0.25, 0.75)))
    problem = hdg.Problem(hdg.systems.maxwell(mesh, mu, 0, ufl.curl(x * y)), [hdg.Dirichlet(0)])
    solution = problem.solve(3)
    assert solution.l2_error(x * y - 0.25, "sigma") < 2e-3
    slope = ufl.grad(x * (1 - x) * y * (1 - y) * (1 + x))
    assert abs(
        solution.integrate(ufl.dot(problem.system.u, slope) * problem.dx)
    ) < 1e-6 * solution.l2_error(0)


def test_dielectrics_keep_their_ratio():
    mesh = unit("triangle", 4)
    layer = within(mesh, (0, 0.5))
    u = ufl.as_vector([1 + 3 * layer, 0])  # ε u is continuous.
    system = hdg.systems.maxwell(mesh, 1, 1e-13j * (4 - 3 * layer))
    assert hdg.Problem(system, [hdg.Dirichlet(u)]).solve(2).l2_error(u) < 1e-8


@pytest.mark.parallel(2)
def test_a_source_with_a_divergence_draws_a_warning():
    mesh = unit("triangle", 4)
    x, y = ufl.SpatialCoordinate(mesh)
    u, f = solenoidal(mesh)
    system = hdg.systems.maxwell(mesh, 1, 0, f + 20 * ufl.grad(x * (1 - x) * y * (1 - y)))
    with pytest.warns(hdg.AssumptionWarning, match="must have no divergence"):
        assert hdg.Problem(system, [hdg.Dirichlet(u)]).solve(3).l2_error(u) < 1e-6


@pytest.mark.parallel(2)
def test_adapt_meets_a_tolerance_and_a_goal():
    mesh = unit("triangle", 2)
    x, y = ufl.SpatialCoordinate(mesh)
    u = ufl.curl(ufl.exp(-30 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)))
    system = hdg.systems.maxwell(mesh, MU_0, 0, -ufl.div(ufl.grad(u)) / MU_0)
    problem = hdg.Problem(system, [hdg.Dirichlet(u)])
    result = hdg.adapt(problem, atol=1e-5, progress=False)
    assert result.converged and result.solution.l2_error(u) < 1e-5
    result = hdg.adapt(problem, atol=1e-6, goal=system.u[1] * problem.dx, progress=False)
    exact = WORLD.allreduce(fem.assemble_scalar(fem.form(u[1] * ufl.dx(degree=30))))
    assert (
        result.converged and abs(result.solution.integrate(system.u[1] * problem.dx) - exact) < 2e-6
    )


@pytest.mark.parallel(2)
def test_saturating_iron():
    mesh = unit("triangle", 3)
    x, y = ufl.SpatialCoordinate(mesh)
    u, _ = solenoidal(mesh)

    def permeability(field):
        return 1 / (1 + ufl.curl(field) ** 2)

    source = ufl.curl(ufl.curl(u) / permeability(u))
    system = hdg.systems.maxwell(mesh, permeability(hdg.Unknown(mesh, (2,))), 0, source)
    solution = hdg.Problem(system, [hdg.Dirichlet(u)]).solve(
        4, guess=ufl.grad(x * y * (1 - x) * (1 - y))
    )
    assert solution.l2_error(u) < 1e-8


@pytest.mark.parallel(2)
def test_eddy_currents_in_time_beside_air():
    mesh = unit("triangle", 2)
    t, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[0]
    metal, shape = within(mesh, (0, 0.5)), ufl.as_vector([0, x * x])
    system = hdg.systems.maxwell(mesh, 1, 0, metal * shape + t * ufl.as_vector([0, -2]))
    problem = hdg.Problem(system, [hdg.Dirichlet(t * shape)])
    result = hdg.evolve(
        problem, 0, [0, 1], time=t, capacity=metal, dt=0.5, degree=2, adapt=False, progress=False
    )
    assert result.solution.l2_error(shape) < 1e-9


def test_a_conductivity_may_drop_to_zero_between_solves():
    mesh = unit("triangle", 2)
    (u, f), c = solenoidal(mesh), fem.Constant(mesh, 1.0)
    problem = hdg.Problem(hdg.systems.maxwell(mesh, 1, c, f + c * u), [hdg.Dirichlet(u)])
    for c.value in (1, 0, 0, 2):
        assert problem.solve(2).l2_error(u) < 1e-10


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("conductivity", [1e-12j, 1e-6j, 2e-4j])
def test_eddy_currents_in_a_weak_conductor(cell, conductivity):
    """In a unit field, ∫|u|² over a square of side a is a quarter of its torsion constant."""
    mesh = unit(cell, 8)
    body, y = within(mesh, (0.25, 0.75), (0.25, 0.75)), ufl.SpatialCoordinate(mesh)[1]
    system = hdg.systems.maxwell(mesh, MU_0, conductivity * body / MU_0)
    problem = hdg.Problem(system, [hdg.Dirichlet((-y, 0))])
    square = problem.solve(4).integrate(body * ufl.inner(system.u, system.u) * problem.dx)
    assert square == pytest.approx(0.140577015 / 4 * 0.5**4, rel=1e-5)


def test_lossy_dielectrics_keep_their_phases():
    mesh = unit("triangle", 4)
    layer = within(mesh, (0, 0.5))
    permittivity = 1 + (1 + 3j) * layer
    u = ufl.as_vector([1 / permittivity, 0])
    system = hdg.systems.maxwell(mesh, 1, -1e-13 * permittivity)
    assert hdg.Problem(system, [hdg.Dirichlet(u)]).solve(2).l2_error(u) < 1e-8


def test_a_ferrite_with_the_displacement_current_of_air():
    mesh = unit("triangle", 4)
    mu = MU_0 * (1 + 1999 * within(mesh, (0.25, 0.75), (0.25, 0.75)))
    drive = hdg.Dirichlet((ufl.SpatialCoordinate(mesh)[1], 0))
    static, slow = (
        hdg.Problem(hdg.systems.maxwell(mesh, mu, c), [drive]).solve(3)
        for c in (0, -((2e3 * np.pi) ** 2) * 8.85e-12)
    )
    assert slow.l2_error(static.u) < 1e-6 * static.l2_error(0)


def test_zero_data_give_zero_without_a_warning():
    problem = hdg.Problem(hdg.systems.maxwell(unit("triangle", 2), 1, 0), [hdg.Dirichlet(0)])
    assert problem.solve(2).l2_error(0) == 0


@pytest.mark.parametrize("conductivity", [-1e-5, 1e-5j])
def test_an_iteration_finds_the_gradients_that_a_small_conductivity_sets(conductivity):
    mesh = unit("tetrahedron", 7)
    u, f = solenoidal(mesh)
    system = hdg.systems.maxwell(mesh, 1, conductivity, f + conductivity * u)
    assert hdg.Problem(system, [hdg.Dirichlet(u)]).solve(2).l2_error(u) < 1e-5
