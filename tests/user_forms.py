"""A user's own HDG forms, for the tests of conditions."""

import cavity
import ufl
from dolfinx import fem

import dolfinx_hphdg as hdg


def interior_penalty(mesh, source, conditions, shape=None, **options):
    """−Δu = source"""
    spaces = [fem.functionspace(m, ("DG", 2, shape)) for m in (mesh, cavity.all_facets(mesh)[0])]
    mixed = ufl.MixedFunctionSpace(*spaces)
    (u, u_bar), (v, v_bar) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    n, penalty = ufl.FacetNormal(mesh), 8 * (hdg.CellDegree(mesh) + 1) ** 2 / ufl.CellDiameter(mesh)
    around = penalty * ufl.inner(u - u_bar, v - v_bar)
    around -= ufl.inner(ufl.dot(ufl.grad(u), n), v - v_bar) + ufl.inner(
        u - u_bar, ufl.dot(ufl.grad(v), n)
    )
    dx, ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + around * ds(99)
    return hdg.Problem.from_forms(
        a, ufl.inner(source, v) * dx, conditions, cell_boundaries=99, **options
    )
