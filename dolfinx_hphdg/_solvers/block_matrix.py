"""The trace matrix as a PETSc matrix whose product and SOR work mortar by mortar.

PETSc's block formats need one block size, and its AIJ loops are several times slower.
"""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py.PETSc import Mat, Vec

from .._base.arrays import Array, offsets_of
from .._compiler.layout import Kind
from .._kernels import Struct, call, lib
from .matrix import TraceMatrix, is_large

_SOR = Mat.SORType
_FORWARD = _SOR.FORWARD_SWEEP | _SOR.LOCAL_FORWARD_SWEEP
_BACKWARD = _SOR.BACKWARD_SWEEP | _SOR.LOCAL_BACKWARD_SWEEP
# Mortars next to another rank's are relaxed at the same time as those, and undamped they can
# overshoot together. The preconditioner is then indefinite.
_DAMPING = 0.7
_SINGLE_RANGE = 1e-20  # The least ratio of two rows' magnitudes that single precision can hold


def block_matrix(trace: TraceMatrix, transposed: bool) -> Mat:
    """The trace matrix or its transpose."""
    return _wrapped(_Blocks, trace, transposed, downwind=False)


def sweeping_matrix(trace: TraceMatrix, transposed: bool, downwind: bool) -> Mat:
    """The matrix to precondition with. With `downwind`, a forward sweep follows the flow."""
    return _wrapped(_LargeBlocks if is_large(trace.space) else _Blocks, trace, transposed, downwind)


def _wrapped(kind: type, trace: TraceMatrix, transposed: bool, downwind: bool) -> Mat:
    # PETSc loses, and so leaks, any of its objects that die while it destroys the context.
    context = kind(weakref.proxy(trace), transposed, downwind)
    return Mat().createPython(trace.sizes, context, trace.space.comm).setUp()


class _Blocks:
    def __init__(self, trace: TraceMatrix, transposed: bool, downwind: bool) -> None:
        self._trace, self._transposed, self._downwind = trace, transposed, downwind
        self._is_parallel = trace.space.comm.size > 1
        self._sizes = np.diff(trace.members["row_offset"])

    @cached_property
    def _members(self) -> dict[str, Any]:
        return {"matrix": self._trace.oriented(self._transposed), "max_rows": self._trace.max_rows}

    def _add_remote(self, x: Vec, y: Vec) -> None:
        """Add the other ranks' columns times x to y."""
        if self._is_parallel:
            remote = self._trace.remote
            (remote.multTransposeAdd if self._transposed else remote.multAdd)(x, y, y)

    def _sequence(self) -> Array | None:
        """The mortars in the order of a forward sweep, or None for their own order."""
        if not self._downwind or self._trace.is_lower:
            return None
        sequence = np.empty(len(self._sizes), dtype=np.int32)
        call("hdg_downwind_sequence", self._members["matrix"], sequence)
        return sequence

    def _damping(self) -> Array:
        """The fraction of its update that each mortar takes."""
        if not self._is_parallel or self._downwind:
            return np.ones(len(self._sizes))
        return np.where(self._trace.has_remote_columns, _DAMPING, 1.0)

    def _inverses(self) -> dict[str, Array]:
        offsets = offsets_of(self._sizes**2)
        return {"inverses": np.zeros(offsets[-1]), "inverse_offset": offsets}

    @cached_property
    def _sweeps(self) -> Struct:
        room = self._inverses()
        relaxation = Struct("hdg_relaxation", sequence=self._sequence(), **self._members, **room)
        if call("hdg_relax", relaxation, lib.HDG_INVERT_DIAGONAL, None, None):
            room["inverses"][:] = np.nan  # The Krylov solver then fails, on all ranks.
        if self._is_parallel:
            room["inverses"] *= np.repeat(self._damping(), self._sizes**2)
        return relaxation

    def _apply(self, action: int, b: Vec, x: Vec) -> None:
        target = x.array
        real = np.ascontiguousarray(target.real)
        self._run(action, np.ascontiguousarray(b.array_r.real), real)
        if np.iscomplexobj(target):
            target[:] = real

    def _run(self, action: int, b: Array, x: Array) -> None:
        is_product = action == lib.HDG_MULTIPLY
        relaxation = Struct("hdg_relaxation", **self._members) if is_product else self._sweeps
        call("hdg_relax", relaxation, action, b, x)

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self._apply(lib.HDG_MULTIPLY, x, y)
        self._add_remote(x, y)

    def multTranspose(self, matrix: Mat, x: Vec, y: Vec) -> None:
        _Blocks(self._trace, not self._transposed, downwind=False).mult(matrix, x, y)

    def SOR(
        self, _: Mat, b: Vec, omega: float, kind: int, shift: float, its: int, lits: int, x: Vec
    ) -> None:
        """Gauss–Seidel on each rank, with the other ranks' values as they were before the sweep."""
        from_zero = bool(kind & _SOR.ZERO_INITIAL_GUESS)
        if from_zero:
            x.zeroEntries()
        for _sweep in range(its * lits):
            rhs = b
            if self._is_parallel and not from_zero:
                rhs = self._trace.work
                rhs.axpby(-1, 0, b)
                self._add_remote(x, rhs)
                rhs.scale(-1)
            if kind & _FORWARD:
                self._apply(lib.HDG_FORWARD, rhs, x)
            if kind & _BACKWARD:
                self._apply(lib.HDG_BACKWARD, rhs, x)
            from_zero = False


class _LargeBlocks(_Blocks):
    """The preconditioner's view of a large matrix, which reads a third as much memory.

    Its sweeps use a copy in single precision. And a forward sweep from zero leaves its residual, so
    the product that a multigrid cycle asks for next is known.
    """

    _known: tuple[Array, Array] | None = None  # The result of that sweep, and its product

    @cached_property
    def _sweeps(self) -> Struct:
        trace, damping = self._trace, self._damping()
        scale = 1 / trace.magnitude.max(initial=np.finfo(float).tiny)
        # The energy of a gradient in Maxwell's equations can be below single precision.
        has_curl = any(field.kind is Kind.TANGENTIAL for field in trace.space.layout.fields)
        if has_curl or np.any(scale * trace.magnitude < _SINGLE_RANGE):
            room = self._inverses()
        else:
            room = {"singles": np.zeros(len(trace.members["values"]) + 8, dtype=np.float32)}
        room["places"] = np.empty(trace.members["block_start"][-1], dtype=np.uint8)
        order = {"sequence": self._sequence(), "damping": damping, "scale": float(scale)}
        smoother = Struct("hdg_smoother", **self._members, **room, **order)
        if call("hdg_smooth", smoother, lib.HDG_INVERT_DIAGONAL, None, None, None):
            room["places"][:], damping[:] = 0, np.nan  # The Krylov solver then fails, on all ranks.
        return smoother

    def _run(self, action: int, b: Array, x: Array) -> None:
        known, self._known = self._known, None
        if action == lib.HDG_MULTIPLY:
            if known is not None and np.array_equal(known[0], b):
                x[:] = known[1]
            else:
                super()._run(action, b, x)
            return
        residual = np.empty(len(x))
        if action == lib.HDG_BACKWARD:
            call("hdg_smooth", self._sweeps, action, b, x, residual)
            return
        if x.any():
            b = b - self._trace.multiply(x, self._transposed)
        change = np.empty(len(x))
        call("hdg_smooth", self._sweeps, action, b, change, residual)
        x += change
        self._known = change, np.subtract(b, residual, out=residual)
