"""`Dt`, and data that are narrow in u."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, meshtags
from transient import check, domain

import dolfinx_hphdg as hdg

QUIET = {"progress": False}
FIXED = {"adapt": False, "progress": False}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [{"dt": 0.1, **FIXED}, {"rtol": 1e-4, **QUIET}])
def test_dt_of_u_is_the_capacity(options):
    mesh, x, t = domain("triangle", 2)
    u, source, wall = hdg.Unknown(mesh), ufl.sin(3 * t + x[0]), [hdg.Dirichlet(t * x[1])]
    stated, added = (
        hdg.evolve(
            hdg.Problem(hdg.systems.diffusion(mesh, 1, f), wall),
            0,
            [0, 1],
            time=t,
            capacity=c,
            **options,
        ).solution
        for f, c in ((source - (2 + x[0]) * hdg.Dt(u), 0), (source, 2 + x[0]))
    )
    assert stated.l2_error(added.as_data()) < (1e-11 if "dt" in options else 1e-4)


def test_a_steady_solve_takes_dt_for_zero():
    mesh, x, _ = domain("interval", 2)
    u = hdg.Unknown(mesh)
    system = hdg.systems.diffusion(mesh, 1, 2 - hdg.Dt(u**3) + hdg.Dt(u).dx(0))
    assert hdg.Problem(system, [hdg.Dirichlet(0)]).solve(2).l2_error(x[0] * (1 - x[0])) < 1e-13


@pytest.mark.parallel(2)
def test_gradients_time_and_traces_under_dt():
    mesh, x, t = domain("interval", 2)
    u, now = hdg.Unknown(mesh), ufl.variable(t)
    exact = ufl.exp(x[0] / 2) * (2 + ufl.sin(3 * now))

    def terms(u, rate):
        return rate((1 + now) * u**2) + 0.1 * u * rate(u.dx(0)) + 0.1 * rate(u).dx(0)

    def by_time(expression):
        return ufl.diff(expression, now)

    source = terms(exact, by_time) - exact.dx(0).dx(0) - terms(u, hdg.Dt)
    wall = hdg.Neumann(exact.dx(0) + by_time(exact) - hdg.Dt(u), lambda x: x[0] > 0.5)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, source), [wall, hdg.Dirichlet(exact)])
    check(problem, exact, [0, 0.5, 1], t, exact, 1e-5, capacity=0)


@pytest.mark.parallel(2)
def test_the_enthalpy_is_conserved_with_any_step():
    mesh, x, _ = domain("interval", 4)
    u = hdg.Unknown(mesh)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, 3 - hdg.Dt(u + u**3)))
    result = hdg.evolve(problem, x[0], [0, 1], capacity=0, dt=0.25, degree=2, **FIXED)
    u = problem.system.u
    assert result.solution.integrate((u + u**3) * problem.dx) == pytest.approx(3.75, abs=1e-11)


PEAKS = {
    "box": lambda u, at, w: ufl.conditional(ufl.And(u > at, u < at + w), 1 / w, 0),
    "bell": lambda u, at, w: ufl.exp(-(((u - at) / w) ** 2)) / (w * np.pi**0.5),
    "steps": lambda u, at, w: (ufl.tanh((u - at) / w * 9) - ufl.tanh((u - at - w) / w * 9)) / 2 / w,
}


@pytest.mark.parametrize("peak", PEAKS)
@pytest.mark.parametrize("width", [3e-2, 1e-5])
def test_a_latent_heat_in_the_capacity(peak, width):
    mesh, x, _ = domain("interval", 2)
    u, weight = ufl.real(hdg.Unknown(mesh)), 1 + x[0]
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 1, 3 * weight))
    capacity = weight * (1 + PEAKS[peak](u, 0.8137, width))
    result = hdg.evolve(problem, 0, [0, 1], capacity=capacity, atol=1e-4, **QUIET)
    assert result.converged and result.solution.l2_error(2) < 1e-4


def test_each_material_melts_at_its_own_temperature():
    mesh, _, _ = domain("interval", 2)
    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    u, tags = ufl.real(hdg.Unknown(mesh)), meshtags(mesh, 1, cells, cells + 1)
    problem = hdg.Problem(hdg.systems.diffusion(mesh, 100, 3), cell_tags=tags)
    capacity = {1: 1 + 2 * PEAKS["bell"](u, 0.8, 0.01), 2: 1}
    result = hdg.evolve(problem, 0, [0, 1], capacity=capacity, atol=1e-3, **QUIET)
    assert result.converged and result.solution.l2_error(2) < 1e-3


@pytest.mark.parallel(2)
@pytest.mark.parametrize("peak", ["bell", "box"])
@pytest.mark.cases(1)
def test_a_source_that_stalls_in_a_narrow_window(peak):
    """With u' = 3 / (1 + peak), the window takes a third of the time."""
    mesh, _, _ = domain("interval", 2)
    source = 3 / (1 + PEAKS[peak](ufl.real(hdg.Unknown(mesh)), 0.8137, 0.01))
    result = hdg.evolve(
        hdg.Problem(hdg.systems.diffusion(mesh, 1, source)), 0, [0, 1], atol=1e-3, **QUIET
    )
    assert result.converged and result.solution.l2_error(2) < 2e-3


def two_species(mesh, reaction):
    """A residual for two diffusing fields of different degrees, with its Functions."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.topology.index_map(dim - 1)
    every = np.arange(facets.size_local + facets.num_ghosts)
    facet_mesh = create_submesh(mesh, dim - 1, every)[0]
    spaces = [fem.functionspace(on, ("DG", p)) for on in (mesh, facet_mesh) for p in (2, 3)]
    functions = [fem.Function(space) for space in spaces]
    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    n, penalty = ufl.FacetNormal(mesh), 8 * (hdg.CellDegree(mesh) + 2) ** 2 / ufl.CellDiameter(mesh)
    F = 0
    for k, rate in enumerate(reaction(*functions[:2])):
        (u, u_bar), (v, v_bar) = functions[k::2], tests[k::2]
        flux = penalty * (u - u_bar) - ufl.dot(ufl.grad(u), n)
        rim = ufl.inner(flux, v - v_bar) - ufl.inner(u - u_bar, ufl.dot(ufl.grad(v), n))
        F += (ufl.inner(hdg.Dt(u) - rate, v) + 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx(
            mesh
        )
        F += 0.01 * rim * ufl.ds(1, domain=mesh)
    return hdg.Problem.from_residual(F, functions, [], cell_boundaries=1), functions


@pytest.mark.parallel(2)
def test_a_residual_with_two_fields_in_time():
    mesh, x, _ = domain("triangle", 2)
    problem, (a, b, *_) = two_species(mesh, lambda a, b: (3 * b, -3 * a))
    a.x.array[:], b.x.array[:] = 0, 0
    b.interpolate(lambda x: x[0] ** 2 * (3 - 2 * x[0]))
    result = hdg.evolve(problem, None, [0, 0.5], atol=1e-4, **QUIET)
    result = hdg.evolve(problem, result.solution, [0.5, 1], atol=1e-4, **QUIET)
    waves = (k * np.pi for k in range(1, 14, 2))
    shape = 0.5 - sum(48 / k**4 * np.exp(-0.01 * k**2) * ufl.cos(k * x[0]) for k in waves)
    assert result.converged
    assert result.solution.l2_error(np.sin(3) * shape) < 2e-4
    assert result.solution.l2_error(np.cos(3) * shape, "field_1") < 2e-4


def test_bad_uses_are_named():
    mesh, _, _ = domain("interval", 2)
    u, problem = hdg.Unknown(mesh), hdg.Problem(hdg.systems.diffusion(mesh))
    with pytest.raises(ValueError, match="cannot be nested"):
        hdg.Dt(hdg.Dt(u))
    with pytest.raises(TypeError, match="takes a UFL expression"):
        hdg.Dt(lambda x: x[0])
    for options, text in [
        ({"velocity": 1}, "give both"),
        ({"inertia": 1 + u**2}, "must not depend on the Unknown"),
        ({"inertia": -1}, "inertia must not be negative"),
        ({"initial": None}, "only for Problem.from_residual"),
    ]:
        with pytest.raises(ValueError, match=text):
            hdg.evolve(problem, **{"initial": 0, "times": [0, 1], "atol": 1} | options)
