"""The memory that MUMPS will need, and what its error codes INFOG(1) mean, after its manual."""

from petsc4py import PETSc

from .._base.errors import SolverError
from .._base.memory import check_fits, shortage

_SINGULAR = (-6, -10)  # The codes for a structurally and a numerically singular matrix
_NO_ROOM = (-8, -9, -11, -12, -14, -15, -17, -20)  # Those for a work space that is too small
_AMPLE = 60  # In 3D, factors take fewer bytes than this times n^(4/3) (entries in a row)^(2/3).
_CAUSES = {
    _NO_ROOM: (
        "MUMPS's work space is too small for the fill that pivoting adds. Raise mat_mumps_icntl_14 "
        "in petsc_options"
    ),
    (-5, -7, -13): (
        "MUMPS could not allocate the factors of the trace system. Use fewer unknowns, an "
        "iterative solver, or more machines"
    ),
    (-19,): "The factors need more memory than mat_mumps_icntl_23 allows. Raise or remove it",
    (-40,): "MUMPS was told that the trace system is positive definite, but it is not",
    (-51, -52): "The trace system is too large for MUMPS's 32-bit indices. Use fewer unknowns",
    (-90,): "MUMPS could not use its out-of-core files. Check MUMPS_OOC_TMPDIR",
}


class WorkSpaceError(SolverError):
    """Pivoting has added more fill than MUMPS has left room for."""


def check_factors(pc: PETSc.PC) -> None:
    """Raise if a preconditioner is MUMPS, and has failed for another reason than singularity."""
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return
    factors = pc.getFactorMatrix()
    code, detail = factors.getMumpsInfog(1), factors.getMumpsInfog(2)
    if code < 0 and code not in _SINGULAR:
        causes = (text for codes, text in _CAUSES.items() if code in codes)
        cause = next(causes, "MUMPS failed on the trace system. Its manual explains the code")
        error = WorkSpaceError if code in _NO_ROOM else SolverError
        raise error(f"{cause} (INFOG(1) = {code}, INFOG(2) = {detail}).")


def check_coarse_factors_fit(matrix: PETSc.Mat, is_symmetric: bool) -> None:
    """Raise `TooLargeError` if MUMPS's analysis shows that its factors would not fit in memory."""
    comm, size = matrix.comm.tompi4py(), matrix.getSize()[0]
    in_row = matrix.getInfo()["nz_used"] / max(size, 1)
    if not shortage(comm, _AMPLE * size ** (4 / 3) * in_row ** (2 / 3)):
        return
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType("cholesky" if is_symmetric else "lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    factors.setMumpsIcntl(23, 1)  # With one megabyte, it stops after the analysis.
    pc.setUp()
    check_fits(comm, 1e6 * factors.getMumpsInfo(15), "the preconditioner's coarse system", size)
