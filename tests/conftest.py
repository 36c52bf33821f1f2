"""Tests marked `parallel` run here on one rank, and again under mpirun from test_parallel.py."""

import os

from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(config, items):
    size = MPI.COMM_WORLD.size
    if size > 1:
        marks = [item.get_closest_marker("parallel") for item in items]
        items[:] = [
            item for item, mark in zip(items, marks, strict=True) if mark and size in mark.args
        ]


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(
            2, f"rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n".encode()
        )
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
