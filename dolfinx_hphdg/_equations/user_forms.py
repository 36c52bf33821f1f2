"""A user's own HDG forms."""

from numbers import Integral
from typing import Any

import ufl
from dolfinx import fem

from .._compiler.layout import Field, Layout, number_entries
from .._compiler.symbols import Expr
from .._reference.cell import reference_cell
from .assumptions import Assumption
from .conditions import Condition, Neumann, Robin
from .data import as_data
from .system import System


class UserForms(System):
    """Forms in the arguments of a ``ufl.MixedFunctionSpace`` of cell and facet DG spaces."""

    def __init__(self, a: Any, L: Any, cell_boundaries: int) -> None:
        if not isinstance(a, ufl.Form):
            raise TypeError(f"a must be one UFL form, not {type(a).__name__}.")
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, Integral) and L == 0):
            L = None
        if not isinstance(L, ufl.Form | None):
            raise TypeError(f"L must be one UFL form, not {type(L).__name__}.")
        if not isinstance(cell_boundaries, Integral):
            raise TypeError(
                "cell_boundaries must be the integer tag of ds over every cell's facets."
            )
        self._a, self._L, self._cell_boundaries = a, L, int(cell_boundaries)
        self._tests, self._trials = _arguments(a, 0), _arguments(a, 1)
        self._spaces: list[Any] = [trial.ufl_function_space() for trial in self._trials]
        if not self._spaces or self._spaces != [test.ufl_function_space() for test in self._tests]:
            raise ValueError("a must have a test and a trial function in each of the same spaces.")
        if not all(isinstance(space, fem.FunctionSpace) for space in self._spaces):
            raise TypeError("The spaces of the forms must come from dolfinx.fem.functionspace.")
        self.mesh = max((space.mesh for space in self._spaces), key=lambda m: m.topology.dim)
        self._default_degree = _degree(self._spaces[0])
        self._layout = Layout([self._describe(space) for space in self._spaces])
        on_trace = [field.on_trace for field in self._layout.fields]
        if not any(on_trace):
            raise ValueError(
                "The forms have no trace field: put the DG spaces on the mesh and on its facet "
                "submesh into one ufl.MixedFunctionSpace."
            )
        self._names = {"u": on_trace.index(False), "u_hat": on_trace.index(True)}
        self.u, self.u_hat = (self._trials[self._names[name]] for name in ("u", "u_hat"))

    def _describe(self, space: fem.FunctionSpace) -> Field:
        dim = self.mesh.topology.dim
        on_trace = space.mesh.topology.dim == dim - 1
        if not on_trace and space.mesh is not self.mesh:
            raise ValueError("A space of the forms is neither on the mesh nor on its facets.")
        element = space.ufl_element()
        symmetric = element.is_symmetric
        components = number_entries(space.value_shape, symmetric)
        return Field(on_trace, components, _degree(space) - self._default_degree)

    def _trace_of(self, condition: Condition) -> int:
        field = self._names["u_hat"] if condition.field is None else condition.field
        for position, space in enumerate(self._spaces):
            named = position == field if isinstance(field, Integral) else space is field
            if named and self._layout.fields[position].on_trace:
                return position
        raise ValueError(
            "`field` must be a trace field's space, or its position in the mixed space."
        )

    def _boundary_terms(self, condition: Any) -> tuple[Expr, Expr, list[Assumption]]:
        kind = type(condition).__name__
        if not isinstance(condition, Neumann | Robin):
            raise ValueError(
                f"Forms take Dirichlet, Neumann and Robin conditions; write {kind} into the forms."
            )
        position = self._trace_of(condition)
        trial, test = self._trials[position], self._tests[position]
        value = as_data(self.mesh, condition.value, f"the {kind} value", test.ufl_shape)
        a = ufl.zero()
        if isinstance(condition, Robin):
            shapes = [(), test.ufl_shape * 2][: 1 + (len(test.ufl_shape) == 1)]
            robin = as_data(self.mesh, condition.coefficient, "the Robin coefficient", *shapes)
            a = ufl.inner(robin * trial, test)
        return a, ufl.inner(value, test), []

    def _anisotropy(self) -> Expr | None:
        """Forms do not say what they are, so a single scalar trace is taken for elliptic."""
        return 1 if self._layout.num_components == self._layout.num_cell_components + 1 else None

    def _layer_error(self, u: Expr, u_hat: Expr) -> Expr | None:
        if u.ufl_shape != () or u_hat.ufl_shape != () or len(self._spaces) != 2:
            return None  # Only here is it safe to take the trace field for the trace of u.
        return self._thinnest_resolved() / 2 * (u - u_hat) ** 2


def _arguments(form: ufl.Form, number: int) -> list[Expr]:
    """The form's test (0) or trial (1) functions, by their position in the mixed space."""
    found = {}
    for integral in form.integrals():
        for argument in ufl.algorithms.extract_type(integral.integrand(), ufl.Argument):
            if argument.number() == number:
                found[argument.part() or 0] = argument
    if sorted(found) != list(range(len(found))):
        raise ValueError("Every space of the mixed space must appear in the bilinear form.")
    return [found[part] for part in range(len(found))]


def _degree(space: fem.FunctionSpace) -> int:
    """The degree of a space that holds all polynomials of that degree, and joins no two cells."""
    element = space.ufl_element()
    if element.is_mixed:
        raise ValueError("Use a ufl.MixedFunctionSpace of separate spaces, not a mixed element.")
    scalar = element.sub_elements[0] if element.sub_elements else element
    if any(count for entities in scalar.num_entity_dofs[:-1] for count in entities):
        raise ValueError(
            f"The {scalar.family_name} element is continuous: it couples cells, so the forms "
            "cannot be condensed. Use discontinuous Lagrange spaces."
        )
    cell = reference_cell(space.mesh.topology.cell_type.name)
    degree = scalar.embedded_superdegree
    if scalar.is_quadrature or scalar.reference_value_shape or scalar.dim != cell.num_modes(degree):
        raise ValueError(
            f"The {scalar.family_name} element is not supported; use discontinuous Lagrange spaces."
        )
    return degree
