"""Every steady problem becomes a transient one unchanged."""

import numpy as np
import pytest
import ufl
from exact import stress
from meshes import tags_by
from transient import check, domain
from user_forms import interior_penalty

import dolfinx_hphdg as hdg


def at(x, k=0):
    return lambda points: np.isclose(points[k], x)


@pytest.mark.parallel(2, 3)
def test_transport_around_periodic_sides():
    mesh, x, t = domain("quadrilateral", 3)
    sides = [hdg.Periodic(at(1, k), lambda x, k=k: x - np.eye(3)[:, [k]]) for k in (0, 1)]
    problem = hdg.Problem(hdg.systems.advection(mesh, (1, 0.5)), sides)
    u = ufl.exp(ufl.sin(2 * np.pi * (x[0] - t)) + ufl.cos(2 * np.pi * (x[1] - t / 2)))
    check(problem, u, [0, 0.5], t, u, 1e-3)


@pytest.mark.parametrize("nu", [0.5, 0.3])
@pytest.mark.cases(1)
def test_a_solid_in_a_viscous_bed(nu):
    mesh, x, t = domain("triangle", 2)
    shape = ufl.as_vector([ufl.sin(2 * x[1]), ufl.exp(x[0])])  # It keeps the volume.
    source = ufl.cos(t) * shape - ufl.sin(t) * ufl.div(stress(shape, 1.3 / (1 + nu), 0.3))
    system, u = hdg.systems.elasticity(mesh, 1, nu, source), ufl.sin(t) * shape
    check(hdg.Problem(system, [hdg.Dirichlet(u)]), 0, [0, 1], t, u, 1e-4)


def test_an_eigenstrain_and_slip():
    """Between rollers, a uniform eigenstrain only adds a pressure."""
    mesh, x, t = domain("quadrilateral", 2)
    system = hdg.systems.elasticity(mesh, 1, 0, plane="stress", eigenstrain=t)
    u = ufl.exp(-(np.pi**2) * t) * ufl.as_vector([ufl.sin(np.pi * x[0]), 0])
    problem = hdg.Problem(system, [hdg.Dirichlet(0, component="normal")])
    result = check(problem, u, [0, 0.2], t, u, 1e-5)
    assert result.solution.eval([[0.3, 0.4]], "sigma")[0, 1, 1] == pytest.approx(-0.2, abs=1e-4)


def test_eddy_currents():
    mesh, x, t = domain("triangle", 2)
    u = ufl.exp(-(np.pi**2) * t / 2) * ufl.as_vector([ufl.sin(np.pi * x[1]), ufl.sin(np.pi * x[0])])
    problem = hdg.Problem(hdg.systems.maxwell(mesh, conductivity=0), [hdg.Dirichlet(0)])
    check(problem, u, [0, 0.3], t, u, 1e-4, capacity=2)


def test_sound_has_its_own_capacity():
    mesh, x, t = domain("interval", 8)
    p = ufl.exp(-(((x[0] - 0.3 - 340 * t) / 0.05) ** 2))
    u = ufl.as_vector([p, p / (1.2 * 340)])
    check(hdg.Problem(hdg.systems.acoustics(mesh, 0, 340, 1.2)), u, [0, 1e-3, 3e-3], t, u, 1e-4)


def test_a_matrix_capacity_in_a_general_system():
    mesh, x, t = domain("interval", 3)
    capacity, A = np.array([[2, 1], [1, 3.0]]), np.array([[1, 2], [2, -1.0]])
    variable = ufl.variable(t)
    u = ufl.as_vector([ufl.sin(3 * x[0] - variable), ufl.exp(variable * x[0])])
    f = ufl.as_matrix(capacity) * ufl.diff(u, variable) + ufl.as_matrix(A) * u.dx(0)
    problem = hdg.Problem(hdg.OneField(mesh, [A], 0, f), [hdg.Inflow(u)])
    check(problem, u, [0, 1], t, u, 1e-5, capacity=capacity)


@pytest.mark.parallel(2)
def test_own_forms():
    mesh, x, t = domain("triangle", 2)
    u = ufl.exp(-5 * t) * ufl.sin(x[0] + 2 * x[1])
    problem = interior_penalty(mesh, t, [hdg.Dirichlet(u + t**2 / 2)])
    check(problem, u, [0, 0.4], t, u + t**2 / 2, 1e-4)


def test_a_part_without_capacity_behind_a_contact():
    """It and the contact act on the other part like a Robin condition."""
    mesh, x, t = domain("interval", 4)
    tags, k = tags_by(mesh, 1, lambda x: 1 + (x[0] > 0.5)), np.pi / 2
    resistance = 1 / k - 0.5
    conditions = [hdg.Interface(resistance, at(0.5)), hdg.Dirichlet(0, at(1))]
    problem = hdg.Problem(hdg.systems.diffusion(mesh), conditions, cell_tags=tags)
    parts = {1: ufl.cos(k * x[0]), 2: k * np.sin(k / 2) * (1 - x[0])}
    exact = {tag: ufl.exp(-(k**2) * t) * part for tag, part in parts.items()}
    check(problem, {1: parts[1], 2: 7}, [0, 0.5], t, exact, 1e-6, capacity={1: 1, 2: 0})


@pytest.mark.parallel(2)
def test_a_point_source_and_fluxes_heat_an_insulated_body():
    mesh, _, t = domain("triangle", 2)
    conditions = [hdg.PointSource((0.5, 0.5), 2 * t), hdg.Neumann(3 * t**2, at(0))]
    problem = hdg.Problem(hdg.systems.diffusion(mesh), conditions)
    result = hdg.evolve(problem, 0, [0, 1], time=t, atol=1e-3, capacity=4, progress=False)
    assert result.converged
    assert result.solution.integrate(4 * problem.system.u * problem.dx) == pytest.approx(2, 1e-11)


def test_the_steady_solution_is_the_limit():
    mesh, x, t = domain("triangle", 3)
    system = hdg.systems.convection_diffusion(mesh, (1, x[0]), 0.3, 1)
    problem = hdg.Problem(system, [hdg.Robin(2, x[1], at(1)), hdg.TotalFlux(-1, at(0))])
    result = hdg.evolve(problem, 0, [0, 400], dt=20, adapt=False, degree=3, progress=False)
    steady = problem.solve(3)
    assert result.solution.l2_error(steady.as_data()) < 1e-9
    assert result.solution.l2_error(steady.as_data("sigma"), "sigma") < 1e-8
