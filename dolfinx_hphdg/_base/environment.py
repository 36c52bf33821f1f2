"""Checks on import that a usable DOLFINx is installed."""

from .errors import warn

_TESTED = (0, 11)
_REMEDY = (
    "Use an environment that has DOLFINx 0.11 with PETSc (conda, Spack, Docker), or "
    "install this package with its `binary` extra, which needs Linux and Python 3.12 or newer."
)

try:
    # MPI has to be loaded before the libraries that link to it.
    from mpi4py import MPI

    import dolfinx
    import numpy as np
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"dolfinx_hphdg cannot import {error.name}. {_REMEDY}") from error

_version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
if _version > _TESTED:
    _text = f"dolfinx_hphdg is tested with DOLFINx 0.11, not {dolfinx.__version__}."
    warn(_text, UserWarning, MPI.COMM_WORLD)
if _version < _TESTED:
    raise ImportError(f"DOLFINx {dolfinx.__version__} is too old for dolfinx_hphdg. {_REMEDY}")
if np.dtype(PETSc.RealType) != np.float64:
    raise ImportError(
        f"dolfinx_hphdg needs double precision, but this PETSc uses {np.dtype(PETSc.RealType)}. "
        "Use a double-precision build, real or complex."
    )
