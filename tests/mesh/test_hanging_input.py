"""Hanging nodes in a mesh that the package did not make."""

import exact
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dolfinx_mesh
from meshes import SELF, centres, forest_of, from_arrays, random_hp, scrambled, unit

import dolfinx_hphdg as hdg

BIG_AND_TWO = [(0, 0), (1, 0), (0, 1), (1, 1), (1, 0.5), (2, 0), (2, 0.5), (2, 1)]


def between_walls(mesh, length):
    ends = hdg.Dirichlet(
        ufl.SpatialCoordinate(mesh)[0], lambda x: np.isclose(x[0] * (length - x[0]), 0)
    )
    return hdg.Problem(hdg.systems.diffusion(mesh), [ends])


@pytest.mark.parallel(3)
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.cases(3)
def test_a_copy_of_a_refined_mesh_has_the_same_mortars(cell, seed):
    hp = hdg.HpMesh(scrambled(cell, 2, comm=SELF))
    rng = np.random.default_rng(seed)
    for step in range(3):
        direction = rng.normal(size=3) if step == 1 and cell != "tetrahedron" else None
        hp = hp.refine(rng.random(len(hp.degrees)) < 0.3 / (1 + step), "hanging", direction)
    geometry, dim = hp.mesh.geometry, hp.mesh.topology.dim
    copy = from_arrays(cell, geometry.dofmaps[0], geometry.x[:, :dim].copy())
    u = exact.polynomial(copy, 1)
    solution = exact.poisson(copy, u).solve(3)
    assert forest_of(hp).has_hanging_nodes()
    assert (
        solution.num_dofs == exact.poisson(hp.mesh, exact.polynomial(hp.mesh, 1)).solve(3).num_dofs
    )
    assert solution.l2_error(u) < 1e-10
    assert (
        exact.poisson(copy, u).solve(hp_mesh=random_hp(copy, seed, (3, 3), 1)).l2_error(u) < 1e-10
    )


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_submesh_of_a_refined_mesh(cell):
    hp = hdg.HpMesh(unit(cell, 4))
    hp = hp.refine(centres(hp)[:, 0] < 0.5, "hanging")
    part = dolfinx_mesh.locate_entities(hp.mesh, hp.mesh.topology.dim, lambda x: x[1] < 0.501)
    mesh = dolfinx_mesh.create_submesh(hp.mesh, hp.mesh.topology.dim, part)[0]
    assert between_walls(mesh, 1).solve(1).l2_error(ufl.SpatialCoordinate(mesh)[0]) < 1e-12


@pytest.mark.parallel(2)
def test_doubled_vertices_stay_a_slit():
    points = np.array([*BIG_AND_TWO, (1, 0), (1, 1)], dtype=float)
    mesh = from_arrays("quadrilateral", [(0, 1, 2, 3), (8, 5, 4, 6), (4, 6, 9, 7)], points)
    assert between_walls(mesh, 2).solve().eval([[0.9, 0.5], [1.1, 0.5]]) == pytest.approx(
        [0, 2], abs=1e-12
    )


@pytest.mark.parallel(2)
def test_a_node_off_the_middle_is_reported():
    points = np.array(BIG_AND_TWO, dtype=float)
    points[4, 1] = 0.4
    mesh = from_arrays("quadrilateral", [(0, 1, 2, 3), (1, 5, 4, 6), (4, 6, 3, 7)], points)
    with pytest.warns(UserWarning, match=r"overlap at \(1, 0.4\)"):
        between_walls(mesh, 2)
