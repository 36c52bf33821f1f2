"""Tests marked `parallel` run here on one rank, and again under mpirun from test_parallel.py.

Without `--long`, tests marked `long` are left out. One marked `cases(n)` then runs only n of its
cases. Under mpirun each test runs only one, on the fewest of its ranks.
"""

import os
from itertools import groupby

from mpi4py import MPI

import dolfinx.jit
import pytest


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long tests and all cases too")


def spread(cases, size):
    """A few, from all over the list. Each number of ranks takes others."""
    mark = cases[0].get_closest_marker("cases")
    count = 1 if size > 1 else min(mark.args[0], len(cases)) if mark else len(cases)
    return [cases[(k * len(cases) // count + size - 1) % len(cases)] for k in range(count)]


def ranks_of(item):
    mark = item.get_closest_marker("parallel")
    return sorted(mark.args) if mark else []


def pytest_collection_modifyitems(config, items):
    size, is_long = MPI.COMM_WORLD.size, config.getoption("--long")
    items[:] = [item for item in items if is_long or not item.get_closest_marker("long")]
    # The runs under mpirun take longest, so they start first.
    items.sort(key=lambda item: item.originalname != "test_under_mpirun")
    if size > 1:
        items[:] = [item for item in items if size in ranks_of(item)[: None if is_long else 1]]
    if not is_long:
        tests = groupby(items, lambda item: item.function)
        items[:] = [item for _, cases in tests for item in spread(list(cases), size)]


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(
            2, f"rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n".encode()
        )
        MPI.COMM_WORLD.Abort(1)


def pytest_configure(config):
    """Optimising DOLFINx's forms takes longer than the tests' small meshes gain from it."""
    compile_form = dolfinx.jit.ffcx_jit

    def quickly(comm, form, form_compiler_options=None, jit_options=None):
        options = {"cffi_extra_compile_args": ["-O0", "-g0"]} | (jit_options or {})
        return compile_form(
            comm, form, form_compiler_options=form_compiler_options, jit_options=options
        )

    dolfinx.jit.ffcx_jit = quickly


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
