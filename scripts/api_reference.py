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
    "Time": ["evolve", "Dt", "Evolution", "TimeStep", "Snapshot"],
    "Indicators and strategies": ["JumpIndicator", "AdjointIndicator", "Dolejsi", "HOnly", "POnly"],
    "Errors and warnings": ["SolverError", "SolverWarning", "AssumptionWarning"],
}
NOT_CONSTRUCTED = {"Solution", "Result", "Cycle", "Step", "Indicator", "Strategy"}
NOT_CONSTRUCTED |= {"Evolution", "TimeStep", "Snapshot", *SECTIONS["Errors and warnings"]}


def signature(function: Any) -> str:
    """The parameters without their annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<mpi4py.*?>", "MPI.COMM_WORLD", str(inspect.Signature(bare)))


def outcome(match: re.Match) -> str:
    """A "Returns:" or "Raises:" entry as a paragraph of its own."""
    return f"\n\n*{match[1]}:* " + match[2].replace("\n    ", "\n")


def text(thing: Any) -> str:
    """A docstring as Markdown: lists of arguments, paragraphs for results, and code blocks."""
    doc, prompt, example = inspect.cleandoc(thing.__doc__).partition("\n>>> ")
    doc = doc.replace("``", "`")
    doc = re.sub(r"\n+(Returns|Raises): (.*(\n    .*)*)", outcome, doc)
    doc = re.sub(r"(?m)^(Args|Attributes):$", r"\1:\n", doc)
    doc = re.sub(r"(?m)^    (\w[\w, ]*): ", r"- `\1`: ", doc)
    doc = re.sub(r"(?m)^ {8}", "  ", doc)
    # Not "python": these are sessions with output, and the tests run them as doctests.
    return f"{doc}\n```pycon{prompt}{example}\n```" if example else doc


def members(thing: Any) -> dict[str, Any]:
    """What a class defines, and the methods that it inherits in this package."""
    if not inspect.isclass(thing):
        return {}
    methods = inspect.getmembers(thing, inspect.isfunction)
    return vars(thing) | {k: m for k, m in methods if m.__module__.startswith(hdg.__name__)}


def entry(name: str) -> list[str]:
    """The paragraphs for one public name."""
    thing = getattr(hdg.systems if "." in name else hdg, name.split(".")[-1])
    is_constructed = name not in NOT_CONSTRUCTED
    paragraphs = [f"### {name}"]
    if is_constructed:
        paragraphs.append(textwrap.fill(f"`hdg.{name}{signature(thing)}`", 100))
    paragraphs.append(text(thing))
    for key, member in members(thing).items():
        if key.startswith("_") and not (key == "__call__" and not is_constructed):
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
        text(hdg),
        "[Stating problems](problems.md) explains *data* and `on`. Bad input raises `ValueError` "
        "or\n`TypeError` on every rank.",
    ]
    for title, names in SECTIONS.items():
        paragraphs += [f"## {title}", *(paragraph for name in names for paragraph in entry(name))]
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
