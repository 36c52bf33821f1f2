"""Checks a user's own HDG forms or residual, and makes a `System` of them."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from .._compiler.layout import Field, Kind, Layout, number_entries
from .._compiler.symbols import Expr, SolutionField
from .._reference.cell import reference_cell
from .conditions import Condition, Neumann, Robin
from .data import as_data
from .fields import Arguments
from .inspection import declare_fields
from .system import BoundaryTerms, System, thinnest_resolved


@dataclass(frozen=True, eq=False, kw_only=True)
class UserForms(System):
    """Forms in the arguments of a ``ufl.MixedFunctionSpace`` of cell and facet DG spaces."""

    @property
    def trace_field(self) -> Field:
        return self.layout.trace_fields[0]

    def trace_of(self, condition: Condition) -> Field:
        if condition.field is None:
            return self.trace_field
        for position, field in enumerate(self.layout.fields):
            if isinstance(condition.field, Integral):
                is_named = condition.field == position
            else:
                is_named = condition.field is self.arguments.trials[field.name].ufl_function_space()
            if is_named and field.on_trace:
                return field
        raise ValueError(
            "`field` must be a trace field's space, or its position in the mixed space."
        )

    def boundary_terms(self, condition: Any) -> BoundaryTerms:
        kind = type(condition).__name__
        if not isinstance(condition, Neumann | Robin):
            raise ValueError(
                f"Forms take Dirichlet, Neumann and Robin conditions; write {kind} into the forms."
            )
        name = self.trace_of(condition).name
        trial, test = self.arguments.trials[name], self.arguments.tests[name]
        value = as_data(self.mesh, condition.value, f"the {kind} value", test.ufl_shape)
        a = ufl.zero()
        if isinstance(condition, Robin):
            shapes = [(), test.ufl_shape * 2] if len(test.ufl_shape) == 1 else [()]
            robin = as_data(self.mesh, condition.coefficient, "the Robin coefficient", *shapes)
            a = ufl.inner(robin * trial, test)
        return a, ufl.inner(value, test), []

    def layer_error(self, u: Expr, u_hat: Expr) -> Expr | None:
        if self.field.kind is not Kind.POTENTIAL or len(self.layout.fields) != 2:
            return None
        return thinnest_resolved(self.mesh) / 2 * ufl.inner(u - u_hat, u - u_hat)


def user_forms(a: Any, L: Any, cell_boundaries: int) -> UserForms:
    """The system of the forms a and L, which are checked."""
    if not isinstance(a, ufl.Form):
        raise TypeError(f"a must be one UFL form, not {type(a).__name__}.")
    if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, Integral) and L == 0):
        L = None
    if not isinstance(L, ufl.Form | None):
        raise TypeError(f"L must be one UFL form, not {type(L).__name__}.")
    trials = _arguments(a, 1)
    return replace(_system(a, trials, trials, cell_boundaries), a=a, L=L)


def user_residual(F: Any, functions: Any, cell_boundaries: int) -> UserForms:
    """The system of a residual F in some unknown Functions. Its `a` is None, and its `L` is −F."""
    if not isinstance(F, ufl.Form):
        raise TypeError(f"F must be one UFL form, not {type(F).__name__}.")
    is_list = isinstance(functions, list | tuple)
    if not is_list or not all(isinstance(f, fem.Function) for f in functions):
        raise TypeError("unknowns must be a list of the fem.Functions in F, one for each space.")
    if _arguments(F, 1):
        raise ValueError("F must have no trial function; write it in the unknown Functions.")
    spaces = [test.ufl_function_space() for test in _arguments(F, 0)]
    has_repeats = len(set(map(id, functions))) != len(functions)
    if has_repeats or spaces != [f.function_space for f in functions]:
        raise ValueError(
            "unknowns must hold a different Function for each test function of F, in the same "
            "space and in the same order."
        )
    trials = [ufl.Argument(space, 1, position) for position, space in enumerate(spaces)]
    system = _system(F, trials, list(functions), cell_boundaries)
    pairs = list(zip(functions, system.layout.fields, strict=True))
    aliases = {function: SolutionField.of(system.mesh, field) for function, field in pairs}
    used = {f for i in F.integrals() for f in extract_type(i.integrand(), fem.Function)}
    if missing := [k for k, function in enumerate(functions) if function not in used]:
        raise ValueError(f"The unknown at position {missing[0]} does not appear in F.")
    L = ufl.Form([i.reconstruct(-ufl.replace(i.integrand(), aliases)) for i in F.integrals()])
    guesses = {field.name: function for function, field in pairs if not field.on_trace}
    return replace(system, L=L, aliases=aliases, guesses=guesses)


def _system(
    form: ufl.Form, trials: list[Expr], unknowns: list[Expr], cell_boundaries: int
) -> UserForms:
    """A system with a form's fields and no terms yet. `unknowns` are the fields' symbols in it."""
    if not isinstance(cell_boundaries, Integral):
        raise TypeError("cell_boundaries must be the integer tag of ds over every cell's facets.")
    tests, spaces = _arguments(form, 0), [trial.ufl_function_space() for trial in trials]
    if not spaces or spaces != [test.ufl_function_space() for test in tests]:
        raise ValueError("a must have a test and a trial function in each of the same spaces.")
    if not all(isinstance(space, fem.FunctionSpace) for space in spaces):
        raise TypeError("The spaces of the forms must come from dolfinx.fem.functionspace.")
    mesh, degree = max((s.mesh for s in spaces), key=lambda m: m.topology.dim), _degree(spaces[0])
    fields = _named_fields(mesh, spaces, degree)
    if not any(field.on_trace for field in fields):
        raise ValueError(
            "The forms have no trace field: put the DG spaces on the mesh and on its facet "
            "submesh into one ufl.MixedFunctionSpace."
        )
    layout = Layout.of(declare_fields(form, fields, unknowns, mesh.topology.dim))
    names = [field.name for field in fields]
    is_elliptic = [f.kind for f in layout.trace_fields] in ([Kind.POTENTIAL], [Kind.TANGENTIAL])
    trial_of, test_of = dict(zip(names, trials, strict=True)), dict(zip(names, tests, strict=True))
    return UserForms(
        label="from_forms",
        arguments=Arguments(mesh, layout, trial_of, test_of, {}).declaring("u", mass=1),
        a=None,
        L=None,
        cell_boundaries=int(cell_boundaries),
        default_degree=degree,
        anisotropy=1 if is_elliptic else None,
    )


def _named_fields(mesh: Any, spaces: list[fem.FunctionSpace], degree: int) -> list[Field]:
    """A field for each space: u, field_1, … in the cells, and u_hat, trace_1, … on the facets."""
    fields: list[Field] = []
    for space in spaces:
        on_trace = space.mesh.topology.dim == mesh.topology.dim - 1
        if not on_trace and space.mesh is not mesh:
            raise ValueError("A space of the forms is neither on the mesh nor on its facets.")
        first, stem = ("u_hat", "trace") if on_trace else ("u", "field")
        count = sum(field.on_trace == on_trace for field in fields)
        name = f"{stem}_{count}" if count else first
        components = number_entries(space.value_shape, space.ufl_element().is_symmetric)
        fields.append(Field(name, Kind.OTHER, components, _degree(space) - degree, on_trace))
    return fields


def _arguments(form: ufl.Form, number: int) -> list[Expr]:
    """The form's test (0) or trial (1) functions, by their position in the mixed space."""
    by_position = {}
    for integral in form.integrals():
        for argument in extract_type(integral.integrand(), ufl.Argument):
            if argument.number() == number:
                by_position[argument.part() or 0] = argument
    if sorted(by_position) != list(range(len(by_position))):
        raise ValueError("Every space of the mixed space must appear in the form.")
    return [by_position[position] for position in range(len(by_position))]


def _degree(space: fem.FunctionSpace) -> int:
    """The degree of a space, which must be discontinuous and hold all polynomials of a degree."""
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
