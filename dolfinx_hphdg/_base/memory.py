"""The memory that this process may use, and sums over the ranks that share it."""

import math
import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from .errors import TooLargeError
from .parallel import all_reduce, anywhere

# Pairs of a communicator and its sub-communicator of the ranks on this machine
_on_machines: list[tuple[MPI.Intracomm, MPI.Intracomm]] = []

_MARGIN = 1.1  # On the memory that a plan foresees
_TRIFLE = 1e7  # Bytes for which the system is not asked how many are free


@cache
def usable_memory(top: Path = Path("/")) -> int:
    """The machine's memory in bytes, or this process's control-group limit if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    lines: list[str] = []
    with suppress(OSError):
        lines = (top / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group_path = Path(group.lstrip("/"))
        for ancestor in (group_path, *group_path.parents):
            with suppress(OSError, ValueError):  # No such file, or "max"
                limits.append(int((top / "sys/fs/cgroup" / folder / ancestor / name).read_text()))
    return min(limits)


def free_memory(comm: MPI.Intracomm) -> tuple[float, float]:
    """The bytes that the ranks on this machine may still take together, and this process alone.

    The second is finite under a limit on its address space, as ``ulimit -v`` sets. Collective.
    """
    mapped = resident = 0
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()[:2]
        mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages)
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    in_process = math.inf if limit == resource.RLIM_INFINITY else limit - mapped
    return usable_memory() - sum_on_machine(comm, resident), in_process


def sum_on_machine(comm: MPI.Intracomm, value: float) -> float:
    """The sum of `value` over the ranks on this machine. `comm` must never be freed."""
    machine = next((machine for known, machine in _on_machines if known is comm), None)
    if machine is None:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)  # type: ignore[assignment]
        _on_machines.append((comm, machine))  # type: ignore[arg-type]
    return all_reduce(machine, value)  # type: ignore[arg-type]


def shortage(comm: MPI.Intracomm, size: float) -> tuple[float, float] | None:
    """The bytes that are needed and free, if a machine lacks them when each rank takes `size`."""
    size = _MARGIN * size
    if not anywhere(comm, size > _TRIFLE):
        return None
    on_machine, in_process = free_memory(comm)
    pairs = [(sum_on_machine(comm, size), on_machine), (size, in_process)]
    lacking = (pair for own in comm.allgather(pairs) for pair in own if pair[0] > pair[1])
    return max(lacking, key=lambda pair: pair[0] - pair[1], default=None)


def check_fits(comm: MPI.Intracomm, size: float, system: str, unknowns: int) -> None:
    """Raise `TooLargeError` unless each rank has room for `size` bytes of a system's factors."""
    if lacking := shortage(comm, size):
        raise TooLargeError(
            f"The factors of {system}, which has {unknowns:,} unknowns, need about "
            f"{lacking[0] / 1e9:.1f} GB on one machine, and {lacking[1] / 1e9:.1f} GB are free. "
            "Lower the degree, coarsen the mesh, use more machines, or name an iterative solver "
            "in petsc_options."
        )
