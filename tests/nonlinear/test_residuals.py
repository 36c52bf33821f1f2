"""Problem.from_residual"""

import cavity
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import random_hp, unit
from transient import check, domain
from ufl import dot, grad, inner

import dolfinx_hphdg as hdg


def at(x, k=0):
    return lambda points: np.isclose(points[k], x)


def interior_penalty(mesh, kappa, source, on_trace=False):
    """−div(κ(u) ∇u) = source(u)"""
    spaces = [fem.functionspace(m, ("DG", 2)) for m in (mesh, cavity.all_facets(mesh)[0])]
    (u, u_bar), (v, v_bar) = (
        map(fem.Function, spaces),
        ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)),
    )
    n, penalty = ufl.FacetNormal(mesh), 8 * (hdg.CellDegree(mesh) + 1) ** 2 / ufl.CellDiameter(mesh)
    around = inner(penalty * (u - u_bar) - dot(grad(u), n), v - v_bar) - inner(
        u - u_bar, dot(grad(v), n)
    )
    F = (kappa(u) * inner(grad(u), grad(v)) - inner(source(u), v)) * ufl.Measure("dx", mesh)
    return F + kappa(u_bar if on_trace else u) * around * ufl.Measure("ds", mesh)(9), [u, u_bar]


def stated(F, unknowns, *conditions):
    return hdg.Problem.from_residual(F, unknowns, conditions, cell_boundaries=9)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("on_trace", [True, False])
def test_a_polynomial_is_exact_on_any_mesh(on_trace):
    mesh = unit("triangle", 2)
    x = ufl.SpatialCoordinate(mesh)
    w = x[0] ** 2 + x[1]
    source = -ufl.div((1 + w**2) * grad(w)) + w**3
    F, unknowns = interior_penalty(mesh, lambda u: 1 + u**2, lambda u: source - u**3, on_trace)
    radiating = hdg.Neumann(2 * (1 + w**2) + w**4 - unknowns[1] ** 4, at(1))
    problem = stated(F, unknowns, radiating, hdg.Dirichlet(w))
    found = problem.solve(hp_mesh=random_hp(mesh, 3, (3, 4), 1))
    assert found.l2_error(w) < 1e-11
    assert found.integrate(unknowns[0] * problem.dx) == pytest.approx(5 / 6)
    assert not unknowns[0].x.array.any()


def test_the_functions_are_the_guess_and_the_sign_is_free():
    mesh = unit("triangle", 3)
    F, unknowns = interior_penalty(mesh, lambda u: 1, lambda u: 6 * ufl.exp(u))
    problem, goal = stated(-F, unknowns, hdg.Dirichlet(0)), hdg.PointValue((0.5, 0.5))
    lower = hdg.adapt(problem, 1e-8, goal=goal, progress=False)
    assert lower.solution.integrate(goal) == pytest.approx(0.797109062752, abs=2e-8)
    unknowns[0].interpolate(lambda x: 2.5 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    assert problem.solve(4).integrate(goal) > 2


def test_periodic_sides_with_a_jump():
    sides = hdg.Periodic(at(1), lambda x: x - [[1], [0], [0]], jump=2)
    mesh = unit("triangle", 2)
    x = ufl.SpatialCoordinate(mesh)[0]
    forms = interior_penalty(
        mesh, lambda u: 1 + grad(u) ** 2, lambda u: 8 * x**3 + 2 * x - u**3 - u
    )
    assert stated(*forms, sides).solve().l2_error(2 * x) < 1e-11
    with pytest.raises(ValueError, match="linear in the trace"):
        stated(*interior_penalty(mesh, lambda u: 1 + u**2, lambda u: u, True), sides)


def test_in_time():
    mesh, x, t = domain("triangle", 2)
    front = 1 / (1 + ufl.exp((x[0] + x[1]) * np.sqrt(3) - 30 * t)) ** 2  # Fisher's equation
    forms = interior_penalty(mesh, lambda u: 1, lambda u: 36 * u * (1 - u))
    check(stated(*forms, hdg.Dirichlet(front)), front, [0, 0.1], t, front, 1e-4)


def test_bad_input():
    mesh = unit("triangle", 2)
    F, (u, u_bar) = interior_penalty(mesh, lambda u: 1 + u**2, lambda u: u)
    for arguments, error, message in (
        ((F, [u_bar, u]), ValueError, "in the same order"),
        ((F, [u]), ValueError, "for each test function"),
        ((F, u), TypeError, "list of the fem.Functions"),
        ((F, [u.copy(), u_bar]), ValueError, "position 0 does not appear"),
        ((ufl.extract_blocks(F), [u, u_bar]), TypeError, "one UFL form"),
    ):
        with pytest.raises(error, match=message):
            stated(*arguments)
