"""What no comparison of runs can show: pulses, growth, hard starts, and runs that crawl."""

import signal

import numpy as np
import pytest
import random_transient
import ufl
from dolfinx import fem
from transient import check, domain, errors_of, heat

import dolfinx_hphdg as hdg
from dolfinx_hphdg._time import pace

QUIET = {"progress": False}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("seed", [1000, 1122, 23, 2054, 35, 2076, 1097, 38, 39, 21])
@pytest.mark.cases(5)
def test_random_problems(seed):
    result, error = random_transient.run(seed)
    assert result.converged and error <= 2


def test_every_pulse_of_a_train_counts():
    mesh, _, t = domain("interval", 2)
    heater = ufl.conditional(ufl.real(ufl.sin(12 * np.pi * t)) > 0.9995, 1, 0)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=heater))
    check(problem, 0, [0, 1], t, np.arccos(0.9995) / np.pi, 1e-6)


@pytest.mark.parallel(2)
def test_a_pulse_whose_time_is_a_function():
    mesh, _, t = domain("interval", 4)
    arrival = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    arrival.interpolate(lambda x: np.where(x[0] < 0.5, 0.2137, 0.4371))
    source = ufl.exp(-(((t - arrival) / 1e-5) ** 2)) / (1e-5 * np.pi**0.5)
    check(hdg.Problem(hdg.systems.diffusion(mesh, 5, source)), 0, [0, 1], t, 1, 1e-3)


def test_a_fixed_step_that_misses_a_pulse_has_not_converged():
    mesh, _, t = domain("interval", 2)
    problem = hdg.Problem(
        hdg.systems.diffusion(mesh, source=1e3 * ufl.exp(-1e8 * (t - 0.613) ** 2))
    )
    assert not hdg.evolve(problem, 0, [0, 1], time=t, dt=0.1, atol=1e-3, **QUIET).converged


@pytest.mark.parallel(2)
def test_a_mode_that_would_overflow_is_not_damped():
    mesh, x, _ = domain("interval", 4)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, reaction=-3e4), [hdg.Dirichlet(0)])
    result = hdg.evolve(problem, 1e-4 * x[0] * (1 - x[0]), [0, 1], atol=1e-2, **QUIET)
    assert not result.converged and "blow up" in result.reason


def test_a_long_step_keeps_to_the_stable_root():
    """The steady flux is 1 − 4u² = u/100 at the wall."""
    mesh, _, _ = domain("interval", 3)
    wall = hdg.Neumann(1 - 4 * hdg.Unknown(mesh) ** 2, lambda x: x[0] < 0.5)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 0.01), [wall, hdg.Dirichlet(0)])
    result = hdg.evolve(problem, 0, [0, 0.5, 3000], rtol=1e-2, **QUIET)
    assert result.converged
    assert result.solution.eval([[0]])[0] == pytest.approx(np.roots([4, 0.01, -1]).max(), rel=2e-2)


@pytest.mark.parallel(2)
def test_the_first_pressure_follows_an_accelerating_wall():
    mesh, x, t = domain("triangle", 2)
    u, errors = ufl.as_vector([1 + 3 * t, 0]), []
    problem = hdg.Problem(hdg.systems.navier_stokes(mesh, 0.1), [hdg.Dirichlet(u)])

    def measure(state):
        errors.append(state.solution.l2_error(1.5 - 3 * x[0], "p"))

    hdg.evolve(problem, u, [0, 0.1], time=t, dt=0.1, adapt=False, callback=measure, **QUIET)
    assert max(errors) < 1e-6


@pytest.mark.parallel(2)
def test_a_restart_is_as_accurate_as_the_whole_run():
    mesh, x, t = domain("interval", 3)
    problem, u = heat(mesh, t, lambda t: ufl.cos(4 * t + 2 * x[0]))
    fixed = {"dt": 0.1, "adapt": False, "degree": 8}
    half, _ = errors_of(problem, u, [0, 0.5], t, u, **fixed)
    whole = errors_of(problem, u, [0, 0.6], t, u, **fixed)[1]
    assert errors_of(problem, half.solution, [0.5, 0.6], t, u, **fixed)[1] == pytest.approx(
        whole, 0.01
    )


def test_an_early_output_costs_few_steps():
    mesh, _, _ = domain("interval", 2)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, 2))
    result = hdg.evolve(problem, 0, [0, 1e-7, 1e5], rtol=1e-5, **QUIET)
    assert len(result.history) < 100 and result.solution.l2_error(2e5) < 2


def test_ctrl_c_in_a_second_pass_keeps_what_the_callback_has_had():
    mesh, x, t = domain("interval", 2)
    seen = [0]

    def wall(x):
        if seen[-1] > 0.2 and 0 < t.value.real < 0.05:
            signal.raise_signal(signal.SIGINT)
            seen.insert(0, seen.pop())
        return 0 * x[0]

    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, 0, -9 - np.pi**2), [hdg.Dirichlet(wall)])
    options = {"time": t, "atol": 1e-4, "callback": lambda state: seen.append(state.time)}
    result = hdg.evolve(problem, ufl.sin(np.pi * x[0]), np.linspace(0, 1, 5), **options, **QUIET)
    assert result.reason == "interrupted"
    assert result.time == max(seen) == result.history[-1].time


@pytest.mark.long
def test_a_shock_ends_the_run_with_advice():
    mesh, x, _ = domain("interval", 10)
    U, start = hdg.Unknown(mesh, (2,)), ufl.as_vector([ufl.conditional(x[0] < 0.5, 3, 1), 0])
    system = hdg.OneField(mesh, [[[0, 1], [U[0] / 2, U[1] / U[0]]]])
    result = hdg.evolve(
        hdg.Problem(system, [hdg.Inflow(start)]), start, [0, 0.2], rtol=3e-3, **QUIET
    )
    assert not result.converged and "viscosity" in result.reason


def test_a_run_that_would_take_too_many_steps_ends(monkeypatch):
    monkeypatch.setattr(pace, "_WINDOW", 300)
    mesh, _, _ = domain("interval", 1)
    system = hdg.OneField(mesh, [np.zeros((2, 2))], G=[[0, 1e7], [-1e7, 0]], f=0)
    result = hdg.evolve(hdg.Problem(system), (1, 0), [0, 1], atol=1e-2, **QUIET)
    assert not result.converged and "crawls" in result.reason
