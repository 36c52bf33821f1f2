"""Bad input raises on every rank, with the cause in the message."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from meshes import WORLD, from_arrays, side_tags, tags_by, unit

import dolfinx_hphdg as hdg
from dolfinx_hphdg.systems import advection, convection_diffusion, diffusion, elasticity, maxwell

ZERO = hdg.Dirichlet(0)


def solve(system, *bcs, degree=1, **options):
    return hdg.Problem(system, bcs or [ZERO], **options).solve(degree)


def tagged(mesh):
    halves = tags_by(mesh, 2, lambda x: 1 + (x[0] > 0.5))
    return {"cell_tags": halves, "facet_tags": side_tags(mesh), "physical_groups": {"a": (2, 1)}}


def in_corner(value, otherwise=1):
    """Bad on one rank only."""
    return lambda x: np.where((x[0] > 0.9) & (x[1] > 0.9), value, otherwise)


def failing(x):
    if np.any((x[0] > 0.95) & (x[1] > 0.95)):
        raise ValueError("the user's own error")
    return x[0]


def function(mesh, value=0.0, element=("P", 1)):
    result = fem.Function(fem.functionspace(mesh, element))
    result.x.array[: WORLD.rank == 0] = value
    return result


def goal(mesh, make):
    problem = hdg.Problem(diffusion(mesh), [ZERO], **tagged(mesh))
    return problem.solve().integrate(make(problem.system, problem))


def left(x):
    return np.isclose(x[0], 0)


def triangles(*points, cells=((0, 1, 2), (1, 2, 3))):
    return diffusion(from_arrays("triangle", cells, np.array(points, dtype=float)))


def adapt(mesh, **options):
    return hdg.adapt(
        hdg.Problem(diffusion(mesh, 1, 1), [ZERO]), **({"atol": 1e-9, "progress": False} | options)
    )


CASES = {
    "shape of the velocity": lambda m: advection(m, (1, 2, 3)),
    "shape of the diffusivity": lambda m: diffusion(m, np.eye(3)),
    "shape of the source": lambda m: diffusion(m, 1, lambda x: x),
    "last axis": lambda m: diffusion(m, 1, lambda x: x.T),
    "shape of the Dirichlet value": lambda m: solve(elasticity(m, 1, 0.3), hdg.Dirichlet(1)),
    "one square matrix for each": lambda m: hdg.OneField(m, [np.eye(2)] * 3),
    "num_sigma": lambda m: hdg.TwoField(m, [np.eye(2)] * 2, 1, num_sigma=2),
    "Expected numbers for the source": lambda m: diffusion(m, 1, "one"),
    "the source is NaN or infinite": lambda m: diffusion(m, 1, np.nan),
    r"the source is NaN or infinite at \(0.9": lambda m: solve(diffusion(m, 1, in_corner(np.inf))),
    "Dirichlet value is NaN": lambda m: solve(diffusion(m), hdg.Dirichlet(in_corner(np.nan))),
    "function .* NaN": lambda m: solve(diffusion(m, 1, function(m, np.nan))),
    "the user's own error": lambda m: solve(diffusion(m, 1, failing)),
    "diffusivity must be positive, but it is zero": lambda m: diffusion(m, 0),
    "diffusivity must be positive, but this": lambda m: diffusion(m, -1),
    r"diffusivity must be positive.*\(0.9": lambda m: solve(diffusion(m, in_corner(0))),
    "diffusivity must be positive definite": lambda m: diffusion(m, [[1, 2], [2, 1]]),
    "Young's modulus must be positive": lambda m: elasticity(m, -1, 0.3),
    "Poisson ratio must lie": lambda m: elasticity(m, 1, 0.51),
    "plane must be": lambda m: elasticity(m, 1, 0.3, plane="shear"),
    "permeability must be positive": lambda m: solve(maxwell(m, -1, 0)),
    "stabilization must be": lambda m: diffusion(m, stabilization="big"),
    "stabilization must not be negative": lambda m: solve(diffusion(m, stabilization=-1)),
    "cell block is singular": lambda m: solve(advection(m, (0, 0)), hdg.Inflow(0)),
    "function .* another mesh": lambda m: solve(diffusion(m, 1, function(unit("triangle", 4)))),
    "SpatialCoordinate .* another mesh": lambda m: solve(
        diffusion(m, 1, ufl.SpatialCoordinate(unit("triangle", 4))[0])
    ),
    "not a polynomial": lambda m: solve(
        diffusion(m, 1, function(m, 1, basix.ufl.quadrature_element("triangle", degree=2)))
    ),
    "facet_tags belong to another mesh": lambda m: solve(
        diffusion(m), facet_tags=side_tags(unit("triangle", 4))
    ),
    "cell_tags must tag": lambda m: solve(diffusion(m), cell_tags=side_tags(m)),
    "hp_mesh comes from another": lambda m: hdg.Problem(diffusion(m)).solve(
        hp_mesh=hdg.HpMesh(unit("triangle", 2))
    ),
    r"tag 9 matches nothing.*\[1, 2, 3, 4\]": lambda m: solve(
        diffusion(m), hdg.Dirichlet(0, 9), **tagged(m)
    ),
    "needs facet_tags": lambda m: solve(diffusion(m), hdg.Dirichlet(0, 1)),
    "no group named 'b'": lambda m: solve(diffusion(m), hdg.Dirichlet(0, "b"), **tagged(m)),
    "group 'a' has dimension 2": lambda m: solve(diffusion(m), hdg.Dirichlet(0, "a"), **tagged(m)),
    "marker matches no": lambda m: solve(diffusion(m), hdg.Dirichlet(0, lambda x: x[0] > 2)),
    "marker must return": lambda m: solve(diffusion(m), hdg.Dirichlet(0, lambda x: x[0])),
    "interior facet": lambda m: solve(
        diffusion(m), hdg.TotalFlux(0, 1), facet_tags=tags_by(m, 1, lambda x: x[0] > 0.4)
    ),
    "has no entry for the cell": lambda m: solve(diffusion(m, {1: 1}), **tagged(m)),
    "in the dict .* overlap": lambda m: solve(diffusion(m, {1: 1, "a": 2, 2: 3}), **tagged(m)),
    "Dirichlet and Neumann overlap": lambda m: solve(
        diffusion(m), hdg.Dirichlet(0, 1), hdg.Neumann(1, left), **tagged(m)
    ),
    "Dirichlet and Dirichlet overlap": lambda m: solve(diffusion(m), ZERO, hdg.Dirichlet(1)),
    "only Inflow conditions, not Dirichlet": lambda m: solve(advection(m, (1, 0))),
    "conditions, not Inflow": lambda m: solve(diffusion(m), hdg.Inflow(0)),
    "A condition must be": lambda m: solve(diffusion(m), 0),
    "component must be": lambda m: solve(elasticity(m, 1, 0.3), hdg.Dirichlet(0, component=2)),
    "is flat": lambda m: solve(triangles((0, 0), (1, 0), (0, 1), (0.5, 0.5))),
    "one of them is inverted": lambda m: solve(triangles((0, 0), (1, 0), (0, 1), (0.2, 0.2))),
    "partly inverted": lambda m: solve(
        diffusion(
            from_arrays(
                "quadrilateral", [[0, 1, 3, 2]], np.array([[0, 0], [1, 0], [0, 1], [1.2, 1]])
            )
        )
    ),
    "manifold": lambda m: triangles((0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1)),
    "single precision": lambda m: diffusion(create_unit_square(WORLD, 2, 2, dtype=np.float32)),
    "Expected a dolfinx": lambda m: diffusion("mesh.msh"),
    "degree 17 is outside": lambda m: solve(diffusion(m), degree=17),
    "degree -1 is outside": lambda m: hdg.HpMesh(m).with_degrees(-1 if WORLD.rank == 0 else 1),
    "must be an integer": lambda m: solve(diffusion(m), degree=2.5),
    "one for each of this rank": lambda m: solve(diffusion(m), degree=[1] * 99),
    "too large": lambda m: solve(elasticity(unit("hexahedron", 20), 1, 0.3), degree=10),
    "quadrature_degree": lambda m: solve(diffusion(m), quadrature_degree=10**6),
    "indices must lie": lambda m: hdg.HpMesh(m).refine([1000] * (WORLD.rank == 0)),
    "refinement must be": lambda m: hdg.HpMesh(m).refine([], "red"),
    r"point \(1.5, 0.5\) is outside": lambda m: solve(diffusion(m)).eval([[0.5, 0.5], [1.5, 0.5]]),
    r"point \(0.5, 0.5, 1\) is outside": lambda m: solve(diffusion(m)).eval([[0.5, 0.5, 1]]),
    "Points need the shape": lambda m: solve(diffusion(m)).eval(np.zeros((2, 5))),
    "no field 'sigma'": lambda m: solve(advection(m, (1, 0)), hdg.Inflow(0)).sigma,
    "only for two-field": lambda m: solve(advection(m, (1, 0)), hdg.Inflow(0)).postprocess(),
    "has a trace field": lambda m: goal(m, lambda s, p: s.u_hat * p.dx),
    "symbols of another system": lambda m: goal(
        m, lambda s, p: convection_diffusion(m, (1, 0)).u * p.dx
    ),
    "cell tag 5 matches nothing": lambda m: goal(m, lambda s, p: s.u * p.dx(5)),
    "A goal is a form": lambda m: goal(m, lambda s, p: s.u),
    "so there is no 1": lambda m: goal(m, lambda s, p: hdg.PointValue((0, 0), 1)),
    "Name an accuracy": lambda m: adapt(m, atol=None),
    "rtol must be": lambda m: adapt(m, rtol=-1),
    "degree 30 is outside": lambda m: adapt(m, max_degree=30),
    "An indicator must": lambda m: adapt(m, indicator=lambda step: [1]),
    "A strategy must": lambda m: adapt(m, strategy=lambda step, eta: 1),
    "callable instance": lambda m: adapt(m, indicator=hdg.JumpIndicator),
}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("message", CASES)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message](unit("triangle", 4))


@pytest.mark.parallel(2)
def test_a_number_must_be_the_same_on_all_ranks():
    mesh = unit("triangle", 2)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            diffusion(mesh, source=WORLD.rank)
    problem = hdg.Problem(diffusion(mesh, source=WORLD.size), [ZERO])
    assert problem.solve().integrate(problem.system.flux * ufl.ds) == pytest.approx(WORLD.size)
