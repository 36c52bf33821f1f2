"""Writes docs/api.md from the public docstrings."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from typing import Any

import dolfinx_hphdg as hdg

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
SECTIONS = {
    "Systems": ["OneField", "TwoField", *(f"systems.{name}" for name in hdg.systems.__all__)],
    "Conditions": [
        "Dirichlet",
        "Neumann",
        "Robin",
        "TotalFlux",
        "Inflow",
        "Periodic",
        "Interface",
        "PointSource",
    ],
    "Problems and solutions": ["Problem", "CellDegree", "Unknown", "Solution", "PointValue"],
    "Meshes": ["HpMesh", "read_mesh", "curve_mesh"],
    "Adaptation": ["adapt", "Result", "Cycle", "Step", "Indicator", "Strategy"],
    "Time": ["evolve", "Evolution", "TimeStep", "Snapshot"],
    "Indicators and strategies": ["JumpIndicator", "AdjointIndicator", "Dolejsi", "HOnly", "POnly"],
    "Errors and warnings": ["SolverError", "SolverWarning", "AssumptionWarning"],
}
NOT_CONSTRUCTED = {"Solution", "Result", "Cycle", "Step", "Indicator", "Strategy"}
NOT_CONSTRUCTED |= set(SECTIONS["Time"])


def signature(function: Any) -> str:
    """The parameters without their annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<mpi4py.*?>", "MPI.COMM_WORLD", str(inspect.Signature(bare)))


def text(thing: Any) -> str:
    """A Google-style docstring as Markdown."""
    doc = inspect.cleandoc(thing.__doc__).replace("``", "`")
    doc = re.sub(r"(?m)^(Args|Attributes):$", r"\1:\n", doc)
    doc = re.sub(r"(?m)^    (\w[\w, ]*): ", r"- `\1`: ", doc)
    return re.sub(r"(?m)^ {8}", "  ", doc)


def entry(name: str) -> list[str]:
    """The paragraphs for one public name."""
    thing = getattr(hdg.systems if "." in name else hdg, name.split(".")[-1])
    is_plain = name in NOT_CONSTRUCTED or name in SECTIONS["Errors and warnings"]
    paragraphs = [f"### {name}"]
    paragraphs += [] if is_plain else [textwrap.fill(f"`hdg.{name}{signature(thing)}`", 100)]
    paragraphs.append(text(thing))
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        if key.startswith("_") and not (key == "__call__" and is_plain):
            continue
        if isinstance(member, property | cached_property):
            paragraphs.append(f"**`{key}`**: {text(member)}")
        elif inspect.isroutine(member):
            method = getattr(thing, key)
            paragraphs.append(f"**`{key}{signature(method)}`**: {text(method)}")
    return paragraphs


def render() -> str:
    """The whole page."""
    paragraphs = [
        "# API reference",
        "`import dolfinx_hphdg as hdg`. [Stating problems](problems.md) explains *data* and `on`. "
        "Bad input\nraises `ValueError` or `TypeError` on every rank.",
    ]
    for title, names in SECTIONS.items():
        paragraphs += [f"## {title}", *(paragraph for name in names for paragraph in entry(name))]
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
