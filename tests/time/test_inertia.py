"""Equations of second order in time, and the walls of acoustics."""

import numpy as np
import pytest
import ufl
from transient import check, domain, errors_of

import dolfinx_hphdg as hdg

PI = np.pi


def test_the_order_with_inertia_and_damping():
    mesh, x, t = domain("interval", 3)
    shape, now = ufl.sin(PI * x[0]), ufl.variable(t)
    u = shape * ufl.sin(3 * now + 1)
    rate = ufl.diff(u, now)
    source = (2 + x[0]) * ufl.diff(rate, now) + rate / 2 + PI**2 * u
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, source), [hdg.Dirichlet(0)])
    options = {"inertia": 2 + x[0], "capacity": 0.5, "velocity": rate, "degree": 10, "adapt": False}
    errors = [errors_of(problem, u, [0, 1], t, u, dt=dt, **options)[1][0] for dt in (0.04, 0.02)]
    assert 3.8 < np.log2(errors[0] / errors[1]) < 4.3


@pytest.mark.parallel(2, 3)
def test_a_standing_wave_its_velocity_and_a_restart():
    mesh, x, t = domain("triangle", 2)
    omega, shape = PI * 5**0.5, ufl.sin(PI * x[0]) * ufl.cos(2 * PI * x[1])
    u, rate = shape * ufl.sin(omega * t) / omega, shape * ufl.cos(omega * t)
    sides = hdg.Dirichlet(0, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    problem = hdg.Problem(hdg.systems.diffusion(mesh), [sides])
    result = check(problem, 0, [0, PI / omega, 2], t, u, 1e-5, inertia=1, velocity=shape)
    assert result.velocity.l2_error(rate) < 2e-4
    assert result.velocity.l2_error(-ufl.grad(rate), "sigma") < 5e-3
    check(problem, result.solution, [2, 3], t, u, 3e-5, inertia=1, velocity=result.velocity)


@pytest.mark.parallel(2)
def test_a_pulse_leaves_through_an_absorbing_wall():
    mesh, x, t = domain("interval", 4)
    now = ufl.variable(t)
    u = ufl.exp(-(((x[0] - 0.5 - 2 * now) / 0.1) ** 2))
    wall = hdg.Neumann(-2 * hdg.Dt(hdg.Unknown(mesh)))
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 4), [wall])
    check(problem, u, [0, 0.25, 0.6], t, u, 1e-3, inertia=1, velocity=ufl.diff(u, now))


def test_a_shear_wave_in_steel():
    mesh, x, t = domain("quadrilateral", 2)
    speed = (210e9 / 2.6 / 7800) ** 0.5
    u = ufl.as_vector([0, 1e-6 * ufl.sin(PI * x[0]) * ufl.cos(PI * speed * t)])
    problem = hdg.Problem(hdg.systems.elasticity(mesh, 210e9, 0.3), [hdg.Dirichlet(u)])
    check(problem, u, [0, 1.3 / speed, 3 / speed], t, u, 1e-10, inertia=7800)


def test_a_cavity_mode_in_si_units():
    mesh, x, t = domain("triangle", 2)
    mu, epsilon = 4e-7 * PI, 8.854e-12
    omega = PI * (2 / mu / epsilon) ** 0.5
    u = ufl.curl(ufl.cos(PI * x[0]) * ufl.cos(PI * x[1])) * ufl.cos(omega * t)
    problem = hdg.Problem(hdg.systems.maxwell(mesh, mu, 0), [hdg.Dirichlet(0)])
    check(problem, u, [0, 4 / omega, 10 / omega], t, u, 1e-3, inertia=epsilon)


@pytest.mark.parametrize("start", [{"initial": 1}, {"initial": 0, "velocity": 300}])
def test_a_fast_swing_is_not_damped_away_unseen(start):
    mesh, _, t = domain("interval", 1)
    u = ufl.cos(300 * t) if start["initial"] else ufl.sin(300 * t)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, reaction=300**2))
    options = {"inertia": 1, "velocity": start.get("velocity", 0)}
    check(problem, start["initial"], [0, 2], t, u, 1e-2, **options)


def test_a_pendulum_falls_from_near_the_top():
    """From 1e-6 below the top it passes the bottom after ln(8e6), at the speed 2."""
    mesh, _, _ = domain("interval", 1)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, ufl.sin(hdg.Unknown(mesh))))
    result = hdg.evolve(problem, 1e-6, [0, np.log(8e6)], inertia=1, atol=1e-2, progress=False)
    assert result.converged and result.solution.l2_error(PI) < 2e-2


def test_a_complex_wave():
    mesh, x, t = domain("interval", 2)
    u = ufl.sin(PI * x[0]) * ufl.exp(1j * PI * t)
    problem = hdg.Problem(hdg.systems.diffusion(mesh), [hdg.Dirichlet(0)])
    check(problem, u, [0, 1.3], t, u, 1e-5, inertia=1, velocity=1j * PI * u)


@pytest.mark.parametrize("wall", ["rigid", "open", "lined"])
def test_the_walls_of_acoustics_in_water(wall):
    mesh, x, t = domain("interval", 2)
    c, Z = 1500, 1.5e6
    right, left = (ufl.sin(3 * (x[0] - sign * c * t)) for sign in (1, -1))
    p, v = 1e3 * (right + left / 2), 1e3 * (right - left / 2) / Z
    speed = v * ufl.FacetNormal(mesh)[0]
    walls = {
        "rigid": hdg.Neumann(-speed),
        "open": hdg.Dirichlet(p),
        "lined": hdg.Robin(2 / Z, 2 * p / Z - speed),
    }
    problem = hdg.Problem(hdg.systems.acoustics(mesh, 0, c, Z / c), [walls[wall]])
    u = ufl.as_vector([p, v])
    assert len(check(problem, u, [0, 3 / c], t, u, 0.1).history) < 200


def test_ringing_about_a_large_load_is_kept_over_many_periods():
    mesh, _, t = domain("interval", 1)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, 1e6, 1e6))
    check(problem, 1.01, [0, 0.4 * PI], t, 1 + 0.01 * ufl.cos(1e3 * t), 2e-3, inertia=1)


def test_a_parametric_resonance_grows_from_below_the_tolerance():
    mesh, _, t = domain("interval", 1)
    now = ufl.variable(t)
    u = 1e-7 * ufl.exp(now / 4 + ufl.sin(2 * now) / 8) * ufl.cos(now)
    sine, cosine = ufl.sin(now), ufl.cos(now)
    # With the exponent's slope g = cos²t / 2, u''/u = g' + g² − 2 g tan t − 1.
    q = 1 + 2 * sine * cosine - cosine**4 / 4
    problem = hdg.Problem(hdg.systems.diffusion(mesh, reaction=q))
    check(problem, u, [0, 16 * PI], t, u, 1e-3, inertia=1, velocity=ufl.diff(u, now))


def test_a_kick_costs_few_steps():
    mesh, x, t = domain("interval", 2)
    mode, kick = ufl.sin(PI * x[0]), ufl.exp(-(((t - 0.4) / 1e-5) ** 2)) / (1e-5 * PI**0.5)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=mode * kick), [hdg.Dirichlet(0)])
    exact = mode * ufl.sin(PI * (t - 0.4)) / PI
    assert len(check(problem, 0, [0, 1], t, exact, 1e-4, inertia=1).history) < 600


def test_a_restart_without_its_velocity_draws_a_warning():
    mesh, _, _ = domain("interval", 1)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=1))
    options = {"inertia": 1, "atol": 1, "progress": False}
    first = hdg.evolve(problem, 0, [0, 1], **options).solution
    with pytest.warns(UserWarning, match="starts at rest"):
        hdg.evolve(problem, first, [1, 2], **options)
