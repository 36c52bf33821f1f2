"""Nonlinear problems through evolve."""

import burgers
import numpy as np
import pytest
import ufl
from transient import check, domain, errors_of

import dolfinx_hphdg as hdg


@pytest.mark.parallel(2)
def test_a_capacity_and_a_conductivity_that_depend_on_u():
    mesh, x, t = domain("interval", 3)
    u, variable = hdg.Unknown(mesh), ufl.variable(t)
    w = ufl.sin(2 * x[0] + 3 * variable)
    source = (2 + w) * ufl.diff(w, variable) - ((1 + w**2) * w.dx(0)).dx(0)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1 + u**2, source), [hdg.Dirichlet(w)])
    check(problem, w, [0, 0.5], t, w, 1e-5, capacity=2 + u)


def test_the_order_where_only_the_capacity_is_not_linear():
    mesh, _, t = domain("interval", 1)
    problem, w = hdg.Problem(hdg.systems.diffusion(mesh, source=ufl.exp(2 * t))), ufl.exp(t)
    options = {"capacity": hdg.Unknown(mesh), "adapt": False}
    errors = [errors_of(problem, 1, [0, 1], t, w, dt=dt, **options)[1][0] for dt in (0.05, 0.025)]
    assert 3.7 < np.log2(errors[0] / errors[1]) < 4.3


def test_the_slope_of_burgers_shock():
    result = burgers.solve(1e-5)
    assert result.converged
    assert burgers.slope(result.solution) == pytest.approx(-152.00516, abs=0.02)


def test_an_inviscid_wave_keeps_its_mass():
    mesh, x, t = domain("interval", 4)
    ends = hdg.Periodic(lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]])
    problem = hdg.Problem(hdg.systems.advection(mesh, (hdg.Unknown(mesh) / 2,)), [ends])

    def exact(x):
        u = 0 * x[0]
        for _ in range(80):
            u = 0.3 + np.sin(2 * np.pi * (x[0] - u * t.value.real))
        return u

    result = check(problem, exact, [0, 0.1], t, exact, 1e-4)
    assert result.solution.integrate(problem.system.u * problem.dx) == pytest.approx(0.3, 1e-11)


def test_a_switch_inside_a_nonlinear_source():
    mesh, _, t = domain("interval", 1)
    is_on = ufl.conditional(ufl.real(t) > 0.377, 1, 0)
    system = hdg.systems.diffusion(
        mesh, source=lambda x: 0 * x[0], reaction=is_on * hdg.Unknown(mesh)
    )
    check(hdg.Problem(system), 1, [0, 1], t, 1 / (1 + is_on * (t - 0.377)), 1e-7)


def test_a_blow_up_is_not_passed():
    mesh, _, t = domain("interval", 1)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=hdg.Unknown(mesh) ** 2))
    with pytest.raises(hdg.SolverError, match="no solution") as caught:
        hdg.evolve(problem, 1, [0, 2], dt=0.25, adapt=False, progress=False)
    assert 0.5 <= caught.value.result.time <= 1
    result = hdg.evolve(problem, 1, [0, 2], rtol=1e-2, progress=False)
    assert not result.converged
    assert "blow up" in result.reason
    assert result.time == pytest.approx(1, abs=0.01)
