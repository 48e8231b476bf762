"""Walk an XDMF file's elements, following includes within it and to other local files."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from trrbml.errors import InputError, prefix_errors
from trrbml.files.meshes.text import mesh_bytes, parse_xml
from trrbml.files.text import utf8_or_cp1252

_MAX_DEPTH = 20
"""Includes and grids that are nested deeper than this must include themselves."""
_MAX_INCLUDED = 1_000_000
"""At most this many elements are included, so that a small file cannot take long to walk."""
_REMOTE = re.compile(r"[A-Za-z][\w+.-]+:|[/\\]{2}")
_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")
_ATTRIBUTE_TEST = re.compile(r"""\s*@(\w+)\s*=\s*(["'])(.*)\2\s*""")
_TAG_TEST = re.compile(r"\s*self::\w+(?:\s+or\s+self::\w+)*\s*")


class Source(NamedTuple):
    root: Element
    folder: Path


class Document:
    """A document is an XDMF file together with the files that it includes."""

    def __init__(self, path: Path) -> None:
        self.root = parse_xml(mesh_bytes(path), "Xdmf")
        self.unresolved: list[str] = []
        """These pointers lead nowhere in their own file."""
        self._main = Source(self.root, path.parent)
        self._files = {path.resolve(): self._main}
        self._sources: dict[Element, Source] = {}
        self._included = 0

    def source(self, element: Element) -> Source:
        """Return the root and the folder of the file that holds an element."""
        return self._sources.get(element, self._main)

    def children(self, parent: Element, tag: str) -> Iterator[Element]:
        """Yield the children with this tag, with each include replaced by what it points to."""
        return (child for child in self._expanded(list(parent), 0) if child.tag == tag)

    def child(self, parent: Element, tag: str) -> Element | None:
        return next(self.children(parent, tag), None)

    def grids(self, parent: Element, depth: int = 0) -> Iterator[Element]:
        """Yield the grids below an element; of a series in time, only the first step."""
        _check_depth(depth)
        for child in self._expanded(list(parent), 0):
            if child.tag == "Grid":
                yield child
            if child.tag in ("Xdmf", "Domain", "Grid"):
                yield from self.grids(child, depth + 1)
            if child.tag == "Grid" and parent.get("CollectionType", "").lower() == "temporal":
                return

    def text(self, element: Element) -> str:
        """Return an element's text, with that of the files that it includes as text."""
        pieces = [element.text or ""]
        for child in element:
            if _is(child, "include") and child.get("parse") == "text":
                with prefix_errors(f"the include {child.get('href', '')[:120]!r}"):
                    pieces += [utf8_or_cp1252(mesh_bytes(self._path(child))), child.tail or ""]
        return "".join(pieces).strip()

    def _expanded(self, elements: list[Element], depth: int) -> Iterator[Element]:
        _check_depth(depth)
        for element in elements:
            if not _is(element, "include"):
                yield element
            elif element.get("parse") != "text":
                targets = self._targets(element)
                self._included += 1 + sum(1 + len(target) for target in targets)
                if self._included > _MAX_INCLUDED:
                    raise InputError(f"the includes bring more than {_MAX_INCLUDED:,} elements")
                yield from self._expanded(targets, depth + 1)

    def _targets(self, include: Element) -> list[Element]:
        name, pointer = include.get("href", ""), include.get("xpointer", "")
        try:
            root = (self._load(self._path(include)) if name else self.source(include)).root
            if found := _select(root, pointer) if pointer else [root]:
                return found
            raise InputError(f"{pointer[:80]!r} leads nowhere")
        except InputError as error:
            for fallback in (child for child in include if _is(child, "fallback")):
                return list(fallback)
            if name:
                raise InputError(f"the include {name[:120]!r}: {error}") from None
        self.unresolved.append(pointer)
        return []

    def _path(self, include: Element) -> Path:
        if _REMOTE.match(name := unquote(include.get("href", ""))):
            raise InputError("only the path of a local file can be included")
        return self.source(include).folder / name

    def _load(self, path: Path) -> Source:
        data = mesh_bytes(path)  # This refuses the names on which `resolve` would raise.
        if (key := path.resolve()) not in self._files:
            self._files[key] = source = Source(parse_xml(data), path.parent)
            self._sources.update(dict.fromkeys(source.root.iter(), source))
        return self._files[key]


def _is(element: Element, tag: str) -> bool:
    """Return whether an element is XInclude's. Writers differ in how they spell its namespace."""
    return element.tag.endswith(f"XInclude}}{tag}")


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise InputError("the includes go round in a circle")


def _select(root: Element, pointer: str) -> list[Element]:
    """Return the elements that an XPointer selects; none if it has a form that is not known.

    ElementTree's paths cannot serve, as they lack the tests that FEniCS and meshio write.
    """
    if positions := re.fullmatch(r"\s*element\(((?:/[0-9]{1,9})+)\)\s*", pointer):
        path = re.sub(r"([0-9]+)", r"*[\1]", positions[1])
    else:
        path = pointer.strip().removeprefix("xpointer(").removesuffix(")").strip()
    if _STEP.sub("", path):
        return []
    (top := Element("")).append(root)
    found = [top]
    for slashes, tag, tests in _STEP.findall(path):
        parents = found if slashes == "/" else dict.fromkeys(e for f in found for e in f.iter())
        found = []
        for parent in parents:
            children = [child for child in parent if tag in ("*", child.tag)]
            for test in re.findall(r"\[([^\]]*)\]", tests):
                children = _passing(children, test)
            found += children
    return found


def _passing(elements: list[Element], test: str) -> list[Element]:
    if re.fullmatch(r"\s*[1-9][0-9]{0,8}\s*", test):
        return elements[int(test) - 1 : int(test)]
    if match := _ATTRIBUTE_TEST.fullmatch(test):
        return [element for element in elements if element.get(match[1]) == match[3]]
    tags = re.findall(r"self::(\w+)", test) if _TAG_TEST.fullmatch(test) else []
    return [element for element in elements if element.tag in tags]
