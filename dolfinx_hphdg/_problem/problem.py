"""A problem, stated once on its starting mesh."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import MeshTags

from .._base.parallel import anywhere
from .._condensation.assembler import Quadrature
from .._equations.conditions import Condition
from .._equations.system import System
from .._equations.user_forms import UserForms
from .._mesh.geometry import read_nodes
from .._mesh.hp_mesh import HpMesh
from .._mesh.regions import Regions
from .._solvers.operator import Operator
from .._solvers.trace_solver import Settings
from .discretization import Discretization
from .formulation import Formulation
from .solution import Solution

_MAX_QUADRATURE_DEGREE = 100


class Problem:
    """A system with boundary conditions. Its data, tags and conditions follow every refinement.

    Args:
        system: A `OneField`, a `TwoField` or a preset from `systems`.
        bcs: The conditions. A facet without one has zero Neumann data, or zero inflow.
        cell_tags: For dicts of data, and for `dx`.
        facet_tags: For conditions, and for `ds`.
        physical_groups: Maps a name to ``(dimension, tag)``, as `read_mesh` and DOLFINx give it.
        quadrature_degree: Replaces the default of 2p + 4. It is raised to 2p where it is lower.
        petsc_options: For the trace solver, without a prefix.
        petsc_options_prefix: Lets PETSc's options database reach the trace solver too.

    Attributes:
        system: The system.
        dx, ds: Measures with the tags, for goals. `ds` is the true boundary only.
    """

    def __init__(
        self,
        system: System,
        bcs: Iterable[Condition] = (),
        *,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        physical_groups: Mapping[str, Any] | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(
                f"Expected a OneField, a TwoField or a preset, not {type(system).__name__}. "
                "Forms go to Problem.from_forms."
            )
        degree = quadrature_degree
        if degree is not None and not (
            isinstance(degree, Integral) and 0 <= degree <= _MAX_QUADRATURE_DEGREE
        ):
            raise ValueError(
                f"quadrature_degree must be an integer from 0 to {_MAX_QUADRATURE_DEGREE}, "
                f"not {degree!r}."
            )
        self.system = system
        self._regions = Regions(HpMesh(system.mesh, 0), cell_tags, facet_tags, physical_groups)
        conditions = list(bcs) if isinstance(bcs, Iterable) else [bcs]
        self._formulation = Formulation(system, conditions, self._regions)
        self._quadrature = Quadrature(degree)
        self._settings = Settings(dict(petsc_options or {}), petsc_options_prefix)
        self._operator: Operator | None = None
        self.dx = ufl.Measure("dx", system.mesh, subdomain_data=cell_tags)
        self.ds = ufl.Measure("ds", system.mesh, subdomain_data=facet_tags)

    @classmethod
    def from_forms(
        cls,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Iterable[Condition] = (),
        *,
        cell_boundaries: int,
        **options: Any,
    ) -> "Problem":
        """A problem from HDG forms as DOLFINx's own demo writes them.

        Args:
            a, L: Forms in the arguments of a ``ufl.MixedFunctionSpace`` of DG spaces on the mesh
                and on its facet submesh.
            bcs: Conditions on the trace fields. With the trace's test function v̄, `Neumann` adds
                ``value * v̄`` to L, and `Robin` also ``coefficient * ū * v̄`` to a.
            cell_boundaries: The tag for which ``ds`` means the boundary of every cell.
            options: As for `Problem`.
        """
        if "entity_maps" in options:
            raise TypeError("from_forms needs no entity_maps: it finds the facets itself.")
        return cls(UserForms(a, L, cell_boundaries), bcs, **options)

    def solve(self, degree: Any = None, hp_mesh: HpMesh | None = None) -> Solution:
        """Solve with the present values of all data.

        If only sources and boundary values have changed since the last solve, its trace matrix
        and factors are used again.

        Args:
            degree: One degree, or one for each owned cell. The default is that of `hp_mesh`, or
                else 2, or for `from_forms` that of the first space.
            hp_mesh: A refinement of the starting mesh.
        """
        hp = self._hp_mesh(degree, hp_mesh)
        earlier, self._operator = self._operator, None
        if earlier is not None:
            known = earlier.space.hp
            same = known._geometry is hp._geometry and np.array_equal(known.degrees, hp.degrees)
            earlier = None if anywhere(hp._comm, not same) else earlier
        discretization = Discretization(
            self._formulation, hp, self._quadrature, self._settings, earlier
        )
        solution = Solution(discretization, discretization.solve())
        self._operator = discretization.operator
        return solution

    def _hp_mesh(self, degree: Any, hp_mesh: HpMesh | None) -> HpMesh:
        start = self._regions.start
        if anywhere(start._comm, not np.array_equal(read_nodes(start.mesh), start._geometry.nodes)):
            start = self._regions.start = HpMesh(start.mesh, 0)
        if hp_mesh is None:
            return start.with_degrees(self.system._default_degree if degree is None else degree)
        if not isinstance(hp_mesh, HpMesh):
            raise TypeError(f"hp_mesh must be an HpMesh, not {type(hp_mesh).__name__}.")
        hp = hp_mesh._restarted() if hp_mesh.mesh is start.mesh else hp_mesh
        if hp._start is not start.mesh:
            raise ValueError("hp_mesh comes from another mesh than the problem's starting mesh.")
        if anywhere(start._comm, not np.array_equal(hp._start_nodes, start._geometry.nodes)):
            raise ValueError(
                "The starting mesh has moved since hp_mesh was made; make a new HpMesh."
            )
        return hp if degree is None else hp.with_degrees(degree)
