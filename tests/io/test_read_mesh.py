"""Mesh files as users bring them. The tests write their own."""

import struct

import exact
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import io
from meshes import WORLD, side_tags, tags_by, unit

import dolfinx_hphdg as hdg

# The unit square in two triangles, stored in 3D with an unused node. The left side is in the groups
# 1 and 2, the right in 2, the top in none; both triangles are in 7 and the first also in 8.
NODES = [(0, 0, 0), (1, 0, 0), (9, 9, 9), (1, 1, 0), (0, 1, 0)]
BLOCKS = [  # dimension, Gmsh type, groups, nodes
    (1, 1, [1, 2], (5, 1)),
    (1, 1, [2], (2, 4)),
    (1, 1, [], (4, 5)),
    (2, 2, [7, 8], (1, 2, 4)),
    (2, 2, [7], (1, 4, 5)),
]
NAMES = (
    '$PhysicalNames\n4\n1 1 "left"\n1 2 "both ends"\n2 7 "Körper"\n2 8 "lower"\n$EndPhysicalNames\n'
)


def gmsh(version, binary=False, nodes=NODES, blocks=BLOCKS, names=NAMES):
    def row(layout, *numbers):
        if binary:
            return struct.pack(f"={layout}", *numbers)
        return " ".join(map(str, numbers)).encode() + b"\n"

    def section(name, rows):
        return b"$%b\n%b%b$End%b\n" % (name, b"".join(rows), b"\n" * binary, name)

    text = b"$MeshFormat\n%b %d 8\n" % (version.encode(), binary)
    text += (row("i", 1) + b"\n") * binary + b"$EndMeshFormat\n" + names.encode()
    count = len(nodes)
    if version == "2.2":
        rows = [row("i3d", k + 1, *x) for k, x in enumerate(nodes)]
        text += section(b"Nodes", [b"%d\n" % count, *rows])
        rows = []
        for k, (_, kind, groups, cell) in enumerate(blocks):
            for group in groups or [0]:
                head = (kind, 1, 2, len(rows) + 1) if binary else (len(rows) + 1, kind, 2)
                rows.append(row(f"{6 + len(cell)}i", *head, group, k + 1, *cell))
        return text + section(b"Elements", [b"%d\n" % len(rows), *rows])
    rows = [row("4Q", *(sum(block[0] == dim for block in blocks) for dim in range(4)))]
    for k, (_, _, groups, _) in enumerate(blocks):
        rows.append(row(f"i6dQ{len(groups)}iQ", k + 1, *[0.0] * 6, len(groups), *groups, 0))
    text += section(b"Entities", rows)
    rows = [row("4Q", 1, count, 1, count), row("3iQ", blocks[-1][0], len(blocks), 0, count)]
    text += section(
        b"Nodes", rows + [row("Q", k + 1) for k in range(count)] + [row("3d", *x) for x in nodes]
    )
    rows = [row("4Q", len(blocks), len(blocks), 1, len(blocks))]
    for k, (dim, kind, _, cell) in enumerate(blocks):
        rows += [row("3iQ", dim, k + 1, kind, 1), row(f"{1 + len(cell)}Q", k + 1, *cell)]
    return text + section(b"Elements", rows)


def saved(path, content):
    if WORLD.rank == 0:
        path.write_bytes(content)
    return path


def problem_on(data, system, *bcs):
    tags = {name: getattr(data, name) for name in ("cell_tags", "facet_tags", "physical_groups")}
    return hdg.Problem(system, bcs, **tags)


SPELLINGS = {
    "plain": lambda text: text,
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b" \r\n"),
    "code page": lambda text: text.decode().encode("cp1252"),
}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("spelling", ["binary", *SPELLINGS])
def test_gmsh_with_overlapping_groups(version, spelling, folder):
    content = SPELLINGS.get(spelling, bytes)(gmsh(version, spelling == "binary"))
    data = hdg.read_mesh(saved(folder / "square.msh", content), WORLD)
    assert data.mesh.geometry.dim == 2
    x = ufl.SpatialCoordinate(data.mesh)[0]
    problem = problem_on(
        data, hdg.systems.diffusion(data.mesh, {"Körper": 2}), hdg.Dirichlet(1 + x, "both ends")
    )
    solution = problem.solve(
        hp_mesh=hdg.HpMesh(data.mesh).refine([0] * len(hdg.HpMesh(data.mesh).degrees))
    )
    u = problem.system.u
    measures = [problem.ds(1), problem.ds(2), problem.dx(7), problem.dx(8)]
    assert [solution.integrate(u * m) for m in measures] == pytest.approx([1, 3, 1.5, 5 / 6])
    assert [
        exact.integral(solution.u * m) for m in (solution.ds(2), solution.dx(7))
    ] == pytest.approx([3, 1.5])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("kind", ["triangle6", "quad8", "quad9", "tetra10", "hexahedron20"])
def test_second_order_cells_without_groups(version, kind, folder):
    """Gmsh's node orders, under a map that each of these cells holds exactly."""
    square = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    dim, code, corners, edges = {
        "triangle6": (2, 9, square[:2] + square[3:], "01 12 20"),
        "quad8": (2, 16, square, "01 12 23 30"),
        "quad9": (2, 10, square, "01 12 23 30 02"),
        "tetra10": (3, 11, [*square[:2], square[3], (0, 0, 1)], "01 12 20 30 32 31"),
        "hexahedron20": (
            3,
            17,
            square + [(x, y, 1) for x, y, _ in square],
            "01 03 04 12 15 23 26 37 45 47 56 67",
        ),
    }[kind]
    nodes = np.array(corners, dtype=float)
    nodes = np.vstack([nodes, [nodes[[int(a), int(b)]].mean(axis=0) for a, b in edges.split()]])
    nodes[:, 0] += 0.3 * nodes[:, 1] ** 2 + 0.2 * nodes[:, 2] ** 2
    blocks = [(dim, code, [], range(1, len(nodes) + 1))]
    data = hdg.read_mesh(
        saved(folder / "cell.msh", gmsh(version, False, nodes.tolist(), blocks, "")), WORLD
    )
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
    expected = {
        "triangle6": 1 / 6 + 0.3 / 12,
        "tetra10": 1 / 24 + 0.5 / 60,
        "hexahedron20": 0.5 + 0.5 / 3,
    }.get(kind, 0.6)
    assert exact.integral(ufl.SpatialCoordinate(data.mesh)[0] * ufl.dx) == pytest.approx(expected)
    u = exact.smooth(data.mesh)
    assert (
        hdg.adapt(exact.poisson(data.mesh, u), atol=1e-2, progress=False).solution.l2_error(u)
        < 2e-2
    )


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_xdmf_with_any_grid_name(cell, folder):
    mesh = unit(cell, 2)
    mesh.name, dim = "Grid", mesh.topology.dim
    cells, facets = tags_by(mesh, dim, lambda x: 1 + (x[0] > 0.5)), side_tags(mesh)
    cells.name, facets.name = "materials", "walls"
    with io.XDMFFile(WORLD, folder / "box.xdmf", "w") as file:
        file.write_mesh(mesh)
        for tags in (facets, cells):
            file.write_meshtags(tags, mesh.geometry, "/Xdmf/Domain/Grid[@Name='Grid']/Geometry")
    data = hdg.read_mesh(folder / "box.xdmf", WORLD)
    system = hdg.systems.diffusion(data.mesh, {1: 1, 2: 3})
    problem = problem_on(data, system, hdg.Dirichlet(0, 1), hdg.Dirichlet(4, 2))
    assert problem.solve(1).eval([[0.5, 0.2, 0.2][:dim]]) == pytest.approx([3])


XDMF = """<Xdmf Version="3.0"><Domain><Grid Name="part">
<Geometry GeometryType="XYZ"><DataItem Dimensions="5 3" Format="XML">
0 0 0  1 0 0  5 5 0  1 1 0  0 1 0</DataItem></Geometry>
<Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem DataType="Int" Dimensions="2 3" Format="XML">0 1 3  0 3 4</DataItem></Topology>
<Attribute Name="region" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="XML">4 5</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


@pytest.mark.parallel(2)
@pytest.mark.parametrize("inline", [True, False])
def test_flat_xdmf_with_an_unused_node(inline, folder):
    if inline:
        saved(folder / "flat.xdmf", XDMF.encode())
    elif WORLD.rank == 0:
        x, cells = np.array(NODES) * [1.0, 1, 0], [("triangle", [[0, 1, 3], [0, 3, 4]])]
        meshio.write_points_cells(folder / "flat.xdmf", x, cells, cell_data={"region": [[4, 5]]})
    data = hdg.read_mesh(folder / "flat.xdmf", WORLD)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    assert data.mesh.geometry.dim == 2
    assert exact.integral(ufl.SpatialCoordinate(data.mesh)[0] * dx(4)) == pytest.approx(1 / 3)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", None, "does not exist"),
        ("a.msh", b"", "is empty"),
        ("a.vtk", b"x", "only .msh and .xdmf"),
        ("a.msh", b"hello", "not a Gmsh file"),
        ("a.msh", gmsh("4.1")[:-30], "cut off"),
        ("a.msh", gmsh("2.2", True)[:300], "cut off"),
        ("a.msh", gmsh("4.1").replace(b"9 9 9", b"9 nine"), "damaged"),
        ("a.msh", gmsh("4.1").replace(b"4.1 0", b"4 0"), "save it as 4.1"),
        ("a.msh", gmsh("4.1", blocks=[*BLOCKS, (2, 3, [], (1, 2, 4, 5))]), "mixed cell types"),
        ("a.msh", gmsh("2.2", nodes=[*NODES[:4], (0, 1, 1)]), "manifold"),
        ("a.msh", gmsh("4.1", blocks=[(1, 1, [1], (2, 5)), *BLOCKS[3:]]), "not a facet"),
        ("a.xdmf", XDMF[:200].encode(), "cut off"),
        ("a.xdmf", XDMF.replace("0 3 4", "0 3").encode(), "damaged"),
        ("a.xdmf", XDMF.replace("0 3 4", "0 3 7").encode(), "does not define"),
        ("a.xdmf", XDMF.replace("Triangle", "Mixed").encode(), "mixed cell types"),
        ("a.xdmf", XDMF.replace('"XML">4 5', '"HDF">gone.h5:/tags').encode(), "gone.h5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(name, content, message, folder):
    with pytest.raises(ValueError, match=message):
        hdg.read_mesh(folder / name if content is None else saved(folder / name, content), WORLD)
