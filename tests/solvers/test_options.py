"""A user's PETSc options work, or are refused; none gives a wrong solution in silence."""

import sys
import warnings

import exact
import pytest
from meshes import WORLD, unit

import dolfinx_hphdg as hdg
from dolfinx_hphdg._base import memory
from dolfinx_hphdg._solvers import matrix


def solve(create=exact.poisson, **options):
    mesh = unit("triangle", 8)
    u = exact.polynomial(mesh, 2)
    solution = create(mesh, u, petsc_options=options).solve(2)
    return solution.l2_error(u), solution.iterations


@pytest.mark.parallel(2)
@pytest.mark.parametrize("create", [exact.poisson, exact.convection_diffusion])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "mg", "mg_levels_pc_type": "jacobi", "ksp_type": "gmres"},
        {"pc_type": "mg", "mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"},
        {"pc_type": "mg", "mg_levels_pc_type": "bjacobi", "ksp_type": "fgmres"},
        {"pc_type": "mg", "mg_levels_up_ksp_max_it": 2, "ksp_type": "gmres"},
        {"pc_type": "mg", "mg_coarse_pc_type": "gamg", "ksp_type": "bcgs"},
        {"pc_type": "sor", "ksp_type": "tfqmr"},
        {"pc_type": "jacobi", "ksp_type": "bicg"},
        {"pc_type": "gamg"},
    ],
)
def test_ordinary_choices_work(options, create):
    assert solve(create, **options)[0] < 1e-8


def test_the_relaxation_factor_is_heeded():
    assert len({solve(pc_type="sor", pc_sor_omega=omega)[1] for omega in (1.0, 1.5)}) == 2


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_norm_type": "none"},
        {"ksp_type": "cg", "ksp_max_it": 3, "ksp_convergence_test": "skip"},
        {"ksp_type": "none"},
        {"ksp_atol": 1e9},
    ],
)
def test_a_false_success_is_an_error(options):
    with pytest.raises(hdg.SolverError, match="does not solve"):
        solve(pc_type="jacobi", **options)


def test_a_loose_tolerance_is_the_users_right():
    assert 1e-9 < solve(pc_type="jacobi", ksp_rtol=1e-4)[0] < 1e-2


def test_mumps_names_its_failure():
    mesh = unit("triangle", 48)
    problem = exact.poisson(mesh, exact.smooth(mesh), petsc_options={"mat_mumps_icntl_23": 1})
    with pytest.raises(hdg.SolverError, match=r"mat_mumps_icntl_(23|14).*INFOG\(1\) = -"):
        problem.solve(3)


@pytest.mark.parallel(2)
def test_ranks_on_one_machine_share_its_memory(monkeypatch):
    """The matrix takes 2.4 MB in all."""
    mesh = unit("triangle", 32)
    monkeypatch.setattr(matrix, "usable_memory", lambda: 4e6)
    with pytest.raises(ValueError, match="too large"):
        exact.poisson(mesh, exact.smooth(mesh)).solve(3)


@pytest.mark.parametrize(
    ("line", "limited"),
    [("0::/jobs/one", "jobs/memory.max"), ("4:memory:/one", "memory/one/memory.limit_in_bytes")],
)
def test_a_control_group_limits_the_memory(line, limited, tmp_path):
    files = {"proc/self/cgroup": f"3:cpu:/\n{line}\n", f"sys/fs/cgroup/{limited}": "123456\n"}
    for name, text in (files | {"sys/fs/cgroup/jobs/one/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.usable_memory(tmp_path) == 123456


@pytest.mark.parallel(3)
def test_a_warning_is_printed_once(capsys, monkeypatch):

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        monkeypatch.setattr(warnings, "showwarning", lambda text, *_: print(text, file=sys.stderr))
        system = hdg.systems.diffusion(unit("triangle", 3), reaction=-1)
        hdg.Problem(system, [hdg.Dirichlet(1)]).solve()
    assert WORLD.allreduce(len(capsys.readouterr().err.splitlines())) == 1
