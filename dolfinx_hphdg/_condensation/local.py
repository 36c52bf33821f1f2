"""The cell matrices of a bilinear form, worked on by the C kernels."""

from typing import Any

import numpy as np

from .._base.arrays import Array, offsets_of
from .._base.errors import SingularCellError, point_text
from .._base.parallel import collective
from .._compiler.integrals import Integral
from .._compiler.layout import Layout
from .._kernels import Struct, call, lib
from .assembler import Table
from .space import Space

_WORTH_KEEPING = 400  # Cell unknowns. Smaller cells are factored faster than memory is obtained.
_KEPT_BYTES = 1 << 30  # On each rank. A laptop can spare that.
_SINGULAR = 2e-14  # A scaled pivot within a hundred round-offs of zero


class LocalOperator:
    """Condenses, recovers and applies cell by cell. ``hdg_sweep`` gives the formulas.

    A cell's matrix is built and factored again in each sweep, which for most cells is as fast as
    reading it from memory, unless `keep_factors` has made room for it.
    """

    def __init__(
        self, space: Space, tables: list[Table], smallest_pivot: float = _SINGULAR
    ) -> None:
        self.space, self.tables = space, tables
        integrals = [table.integral for table in tables]
        self._space = space.struct_for(integrals)
        stages = elimination_stages(space.layout, integrals)
        first = [component for stage in stages for component in stage]
        rest = [c for c in range(space.layout.num_cell_components) if c not in first]
        self._members: dict[str, Any] = {
            "num_tables": len(tables),
            "num_stages": len(stages),
            "tables": Struct("hdg_table[]", *(table.struct(space) for table in tables)),
            "sequence": np.array(first + rest, dtype=np.int32),
            "stage_start": offsets_of(np.array([len(s) for s in stages])).astype(np.int32),
            "smallest_pivot": smallest_pivot,
        }

    def keep_factors(self) -> None:
        """From now on keep the factors of the largest cells, because more solves will follow."""
        large = np.flatnonzero(np.diff(self.space.cell_offset) >= _WORTH_KEEPING)
        if "store" in self._members or len(large) == 0:
            return
        sizes = np.empty(len(self.space.degrees), dtype=np.int64)
        call("hdg_store_sizes", self._space, sizes)
        by_size = large[np.argsort(-sizes[large], kind="stable")]
        starts = offsets_of(sizes[by_size])
        count = int(np.searchsorted(starts, _KEPT_BYTES // 8, "right")) - 1
        offsets = np.full(len(sizes), -1, dtype=np.int64)
        offsets[by_size[:count]] = starts[:count]
        store = np.zeros(starts[count] + 8)
        aligned = store[-store.ctypes.data // 8 % 8 :]
        self._members |= {"store": aligned, "store_offset": offsets}

    def condense(
        self, load: Array, state: Array, transposed: bool = False, **matrix: Any
    ) -> tuple[Array, float]:
        """The residual of a state's traces in the condensed system, as a load.

        `matrix` holds the members of ``hdg_sweep`` that fill the trace matrix. The asymmetry of
        that matrix is returned too.
        """
        out = np.zeros(self.space.size)
        out[self.space.traces] = load[self.space.traces]
        sweep = self._sweep(lib.HDG_CONDENSE, transposed, load=load, state=state, out=out, **matrix)
        return out, sweep.c.asymmetry

    def recover(self, load: Array, state: Array, transposed: bool = False) -> None:
        """Compute a state's cell unknowns from its traces, in place."""
        self._sweep(lib.HDG_RECOVER, transposed, load=load, state=state, out=state)

    def residual(self, load: Array, state: Array) -> Array:
        """The load less the uncondensed operator times the state."""
        out = load.copy()
        self._sweep(lib.HDG_RESIDUAL, False, state=state, out=out)
        return out

    def _sweep(self, action: int, transposed: bool, **members: Any) -> Struct:
        sweep = Struct("hdg_sweep", action=action, transposed=transposed, **members)
        with collective(self.space.comm):
            status = call(
                "hdg_run_sweep", self._space, Struct("hdg_operator", **self._members), sweep
            )
            if status == lib.HDG_SINGULAR:
                where = point_text(self.space.forest.geometry.centres[sweep.c.failed_cell])
                raise SingularCellError(
                    f"The cell block is singular at {where}, so it cannot be condensed: "
                    "the cell's unknowns are not determined by its traces. Check that the "
                    "stabilisation is positive, and that velocity and reaction do not both vanish."
                )
        return sweep


def elimination_stages(layout: Layout, integrals: list[Integral]) -> list[list[int]]:
    """Groups of cell components, like σ, that couple among themselves only by mass matrices."""
    count = layout.num_cell_components
    mass, other = np.zeros((2, count, count), dtype=bool)
    for integral in integrals:
        terms = integral.terms[(integral.terms["test"] < count) & (integral.terms["trial"] < count)]
        plain = (terms["test_derivative"] == 0) & (terms["trial_derivative"] == 0)
        plain &= not integral.domain.on_sides
        mass[terms["test"][plain], terms["trial"][plain]] = True
        other[terms["test"][~plain], terms["trial"][~plain]] = True
    mass, other = mass | mass.T, other | other.T
    offsets = layout.offsets[:count]
    other |= mass & (offsets != offsets[:, None])
    chosen: list[int] = []
    for c in range(count):
        if mass[c, c] and not other[c, [c, *chosen]].any():
            chosen.append(c)
    stages: list[list[int]] = []
    for c in chosen:
        joined = [stage for stage in stages if mass[c, stage].any()]
        stages = [stage for stage in stages if stage not in joined]
        stages.append(sorted([c, *(k for stage in joined for k in stage)]))
    return stages
