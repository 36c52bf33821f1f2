"""Lists the public interface. A release records it with `python interface.py > interface.json`."""

import inspect
import json
import re

from mpi4py import MPI

from dolfinx.mesh import create_unit_square

import dolfinx_hphdg as hdg


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, re.sub(r" at 0x\w+", "", repr(p.default))] for p in found]


def members(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def describe():
    """The parameters of every function, and the members of every class and object."""
    things = {name: getattr(hdg, name) for name in hdg.__all__ if name != "systems"}
    things |= {f"systems.{name}": getattr(hdg.systems, name) for name in hdg.systems.__all__}
    mesh, steps = create_unit_square(MPI.COMM_SELF, 1, 1), []
    problem = hdg.Problem(hdg.systems.diffusion(mesh, source=1), [hdg.Dirichlet(0)])
    result = hdg.adapt(problem, strategy=lambda step, _: steps.append(step), progress=False)
    objects = [problem, result, result.history[0], result.solution, result.solution.hp_mesh, *steps]
    attributes = {type(thing).__name__: members(thing) for thing in objects}
    attributes["TwoField"] = members(problem.system)
    attributes["OneField"] = members(hdg.systems.advection(mesh, (1, 0)))
    calls = {}
    for name, thing in things.items():
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            attributes[name] = [base.__name__ for base in thing.__mro__]
        elif name not in ("Solution", "Result", "Step", "Indicator", "Strategy"):
            calls[name] = parameters(thing)
        for key in [*attributes.get(name, ()), "__call__"] if inspect.isclass(thing) else ():
            if inspect.isfunction(
                getattr(getattr(thing, key, 0), "__func__", getattr(thing, key, 0))
            ):
                calls[f"{name}.{key}"] = parameters(getattr(thing, key))
    return {"names": sorted(things), "calls": calls, "attributes": attributes}


if __name__ == "__main__":
    print(re.sub(r"\n {3,}|\n  (?=\])", " ", json.dumps(describe(), indent=1)))
