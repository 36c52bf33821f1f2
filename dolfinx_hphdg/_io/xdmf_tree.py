"""The XML of an XDMF file, with its XIncludes and references followed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .files import MissingFileError
from .records import DamageError

_STEP = re.compile(r"""(//?)([\w*]+)((?:\[(?:[^]'"]|'[^']*'|"[^"]*")*])*)""")
_PREDICATE = re.compile(r"""\[((?:[^]'"]|'[^']*'|"[^"]*")*)]""")
_HAS_VALUE = re.compile(r"""@(\w+)\s*=\s*(['"])(.*)\2""", re.S)
_DEEPEST = 20  # References that lead to references


@dataclass(frozen=True)
class Node:
    """An element, and the file that it stands in."""

    element: Element
    document: "Document"

    def get(self, *names: str, default: str = "") -> str:
        """The first of some attributes that it has. Their names may be in any case."""
        attributes = {name.lower(): value for name, value in self.element.items()}
        return next(
            (attributes[n.lower()].strip() for n in names if n.lower() in attributes), default
        )

    @property
    def text(self) -> str:
        """What it holds, with included text files."""
        parts = [self.element.text or ""]
        for child in self.element:
            if _is_include(child) and child.get("parse") == "text":
                parts.append(
                    self.document.beside(child.get("href", "")).read_text(errors="replace")
                )
            parts.append(child.tail or "")
        return " ".join(parts).strip()

    def children(self, tag: str) -> list["Node"]:
        """Those with a tag. A pointer that leads nowhere gives none."""
        nodes = (n for child in self.element for n in Node(child, self.document)._followed(tag, 0))
        return list(dict.fromkeys(nodes))

    def _followed(self, tag: str, depth: int) -> Iterator["Node"]:
        if depth > _DEEPEST:
            raise DamageError("its references go round in a circle")
        document, targets = self.document, None
        if _is_include(self.element) and self.get("parse") != "text":
            document = document.other(self.get("href"))
            targets = document.pointed_at(self.get("xpointer"))
        elif self.element.tag == tag and (path := self.get("Reference")):
            targets = document.select(self.text if path == "XML" else path)[:1]
        elif self.element.tag == tag:
            yield self
        for target in targets or ():
            yield from Node(target, document)._followed(tag, depth + 1)


def _is_include(element: Element) -> bool:
    return element.tag.endswith("XInclude}include")


@dataclass(eq=False)
class Document:
    """One XML file. `opened` has those that were reached from the first."""

    path: Path
    top: Element  # Holds the root
    opened: dict[Path, "Document"]
    _selected: dict[str, list[Element]] = field(default_factory=dict)

    @staticmethod
    def open(path: Path, opened: dict[Path, "Document"]) -> "Document":
        """Parse a file, once."""
        if (key := path.resolve()) not in opened:
            top, data = Element(""), path.read_bytes().lstrip()
            try:
                top.append(ElementTree.fromstring(data))
            except (ElementTree.ParseError, LookupError, ValueError) as error:
                raise ValueError(f"{path} is cut off or is not XDMF: {error}") from error
            opened[key] = Document(path, top, opened)
        return opened[key]

    def beside(self, name: str) -> Path:
        """The file that this one names."""
        path = self.path.parent / name
        if not path.is_file():
            raise MissingFileError(
                f"{self.path} keeps data in {name[:200]!r}, which does not exist."
            )
        return path

    def other(self, name: str) -> "Document":
        """The XML file that this one names, or without a name this one."""
        return Document.open(self.beside(name), self.opened) if name else self

    def pointed_at(self, pointer: str) -> list[Element]:
        """The elements for an XPointer."""
        scheme, _, inside = pointer.removesuffix(")").partition("(")
        if scheme == "element":
            inside = re.sub(r"/(\d+)", r"/*[\1]", inside)
        return self.select(inside or "/*")

    def select(self, path: str) -> list[Element]:
        """The elements for an XPath of names, positions and attributes' values."""
        if path not in self._selected:
            found, position, steps = [self.top], 0, "/" * (path[:1] != "/") + path
            while position < len(steps):
                if (step := _STEP.match(steps, position)) is None:
                    raise DamageError(f"the pointer {path[:200]!r} is not supported")
                if step[1] == "//":
                    found = list(dict.fromkeys(e for parent in found for e in parent.iter()))
                found = [e for parent in found for e in _matching(parent, step[2], step[3])]
                position = step.end()
            self._selected[path] = found
        return self._selected[path]


def _matching(parent: Element, tag: str, predicates: str) -> list[Element]:
    found = [child for child in parent if tag in ("*", child.tag)]
    for test in map(str.strip, _PREDICATE.findall(predicates)):
        if test.isdecimal() or test == "last()":
            found = found[-1:] if test == "last()" else found[int(test) - 1 : int(test)]
        elif wanted := _HAS_VALUE.fullmatch(test):
            found = [element for element in found if element.get(wanted[1]) == wanted[3]]
        elif tags := re.findall(r"self::(\w+)", test):
            found = [element for element in found if element.tag in tags]
        else:
            raise DamageError(f"the pointer [{test[:200]}] is not supported")
    return found
