"""Chooses and runs a PETSc solver for the trace system, and checks what it returns."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import SolverError, SolverWarning, warn
from .._base.parallel import anywhere, largest
from . import methods
from .matrix import TraceMatrix

_prefixes = itertools.count()


@dataclass
class Settings:
    """A problem's wishes for its solver.

    Attributes:
        options: The user's PETSc options, without the prefix.
        prefix: The user's options prefix.
        only_direct: Set once an automatically chosen iteration has failed on this problem.
    """

    options: Mapping[str, Any]
    prefix: str | None
    only_direct: bool = False


class TraceSolver:
    """Solves with one matrix, or its transpose, any number of times.

    Attributes:
        iterations: Those of the last solve; 1 for the direct solver.
    """

    def __init__(
        self, matrix: TraceMatrix, settings: Settings, anisotropy: Callable[[], float | None]
    ) -> None:
        self._settings, self._tolerance = settings, methods.tolerance(matrix)
        self._matrix, self._comm = matrix, matrix.space.comm
        self._prefix = settings.prefix or f"hphdg_{next(_prefixes)}_"
        self._user = {key.lstrip("-"): value for key, value in settings.options.items()}
        if settings.prefix:
            self._user |= PETSc.Options(self._prefix).getAll()
        automatic = not any(key.startswith(("pc_", "ksp_type", "mat_")) for key in self._user)
        if automatic:
            self._methods = (
                [methods.direct] if settings.only_direct else methods.choose(matrix, anisotropy)
            )
        else:
            self._methods = [
                methods.BY_PC_TYPE.get(self._user.get("pc_type", "lu"), methods.krylov)
            ]
        self._x = PETSc.Vec().createMPI(matrix.sizes[0], comm=self._comm)
        self._b = self._x.duplicate()
        self._solvers: dict[bool, PETSc.KSP] = {}
        self.iterations = 0

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """The owned part of the solution for the owned part of a right-hand side."""
        try:
            return self._solve(rhs, transposed and not self._matrix.symmetric)
        except SolverError as error:
            if len(self._methods) == 1:
                raise
            warn(f"{error} The direct solver takes over.", SolverWarning)
        self._methods, self._solvers, self._settings.only_direct = self._methods[1:], {}, True
        return self.solve(rhs, transposed)

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        # Relaxation follows the flow, so for the transpose it needs a solver of its own.
        own = transposed and self._methods[0] in methods.RELAXING
        try:
            if own not in self._solvers:
                self._solvers[own] = self._set_up(own)
            ksp = self._solvers[own]
            x = self._apply(ksp, rhs, transposed and not own)
            self.iterations = ksp.getIterationNumber()
            if ksp.getType() == "preonly":
                x = self._refine(ksp, rhs, x, transposed and not own)
        except PETSc.Error as error:
            raise SolverError(
                f"PETSc failed on the trace system; check petsc_options. {error}"
            ) from error
        return x

    def _set_up(self, transposed: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        defaults = {"ksp_rtol": self._tolerance} | self._methods[0](ksp, self._matrix, transposed)
        ksp.getOperators()[0].setOptionsPrefix(self._prefix)
        with _options(self._prefix, defaults | self._user):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            if self._methods[0] is methods.direct:
                self._refuse_singular(ksp)
        return ksp

    def _refuse_singular(self, ksp: PETSc.KSP) -> None:
        """Round-off hides a zero pivot, but a singular matrix cannot solve for random data."""
        rhs = self._matrix.magnitude * np.random.default_rng(0).uniform(
            0, 1, len(self._matrix.magnitude)
        )
        residual = self._residual(ksp, rhs, self._apply(ksp, rhs, False), False)
        if largest(self._comm, np.abs(residual) / self._matrix.magnitude) > 0.3:
            raise SolverError(f"The trace system is singular to working precision. {_REMEDY}")

    def _apply(self, ksp: PETSc.KSP, rhs: Array, transposed: bool) -> Array:
        self._b.array[:] = rhs
        (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
        x, reason = self._x.array_r.real.copy(), ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            cause = _name(PETSc.PC.FailedReason, ksp.getPC().getFailedReason())
            raise SolverError(f"PETSc could not factor the trace system ({cause}). {_REMEDY}")
        if reason < 0 or anywhere(self._comm, ~np.isfinite(x)):
            raise SolverError(
                f"The {ksp.getType()} solver for the trace system did not converge "
                f"({_name(PETSc.KSP.ConvergedReason, reason)} after {ksp.getIterationNumber()} "
                'iterations). petsc_options={"pc_type": "lu"} chooses the direct solver.'
            )
        return x

    def _residual(self, ksp: PETSc.KSP, rhs: Array, x: Array, transposed: bool) -> Array:
        self._x.array[:] = x
        matrix = ksp.getOperators()[0]
        (matrix.multTranspose if transposed else matrix.mult)(self._x, self._b)
        return rhs - self._b.array_r.real

    def _refine(self, ksp: PETSc.KSP, rhs: Array, x: Array, transposed: bool) -> Array:
        """Iterative refinement, until the backward error is at round-off."""
        comm = self._comm
        for step in range(4):
            residual = self._residual(ksp, rhs, x, transposed)
            error = largest(comm, np.abs(residual) / self._matrix.magnitude)
            if error <= (1e-14 if step == 0 else 1e-10) * largest(comm, np.abs(x)):
                return x
            x = x + self._apply(ksp, residual, transposed)
        raise SolverError(
            f"One application of the {ksp.getPC().getType()} preconditioner does not solve the trace "
            f"system. Choose an iterative ksp_type, or the direct solver. {_REMEDY}"
        )


_REMEDY = (
    "Check that the conditions determine the solution in every connected piece of the mesh, and "
    "that there is memory for the factors."
)


def _name(constants: type, value: int) -> str:
    return next((name for name, v in vars(constants).items() if v == value), str(value))


@contextmanager
def _options(prefix: str, values: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for a while."""
    database = PETSc.Options(prefix)
    added = [key for key in values if not database.hasName(key)]
    for key in added:
        database[key] = values[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]
