"""Helpers for problems in time."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from meshes import unit

import dolfinx_hphdg as hdg


def domain(cell, n):
    """A unit cube, its coordinates, and the time."""
    mesh = unit(cell, n)
    return mesh, ufl.SpatialCoordinate(mesh), fem.Constant(mesh, default_scalar_type(0))


def heat(mesh, t, exact, capacity=1, diffusivity=1):
    """The problem for a solution that is a function of the time, and that solution."""
    variable = ufl.variable(t)
    u = exact(variable)
    source = capacity * ufl.diff(u, variable) - ufl.div(diffusivity * ufl.grad(u))
    return hdg.Problem(hdg.systems.diffusion(mesh, diffusivity, source), [hdg.Dirichlet(u)]), u


def errors_of(problem, initial, times, t, exact, **options):
    """The result, and the true error at each output time after the first."""
    errors = []

    def measure(state):
        assert state.time == t.value == times[len(errors)]
        errors.append(state.solution.l2_error(exact) if errors else 0)

    result = hdg.evolve(
        problem, initial, times, time=t, callback=measure, progress=False, **options
    )
    return result, np.array(errors[1:])


def check(problem, initial, times, t, exact, atol, **options):
    """The run converges, and rightly so."""
    result, errors = errors_of(problem, initial, times, t, exact, atol=atol, **options)
    assert result.converged, result.reason
    assert len(errors) == len(times) - 1
    assert errors.max() <= atol
    return result


def rigid_walls(mesh):
    """For acoustics."""
    n = ufl.FacetNormal(mesh)
    return hdg.Inflow(0, M=ufl.as_matrix([[0, *-n], *([c, *(2 * c * n)] for c in n)]))
