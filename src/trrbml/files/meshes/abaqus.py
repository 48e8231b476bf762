"""Read the nodes, elements, sets and surfaces of Abaqus and CalculiX input files.

The reader is our own because meshio 5.3 knows no heat-transfer elements, surfaces or instances.
"""

from collections.abc import Iterator
from pathlib import Path

from trrbml.errors import InputError
from trrbml.files.meshes.abaqus_cards import KEYWORDS, Card, read_cards
from trrbml.files.meshes.abaqus_model import Model, Scope, known_name
from trrbml.files.meshes.abaqus_surfaces import add_surfaces
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES
from trrbml.files.text import utf8_or_cp1252

_NOT_READ = {
    **dict.fromkeys(
        ["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"],
        "write the file with every node and element listed",
    ),
    "TIE": "merge the nodes of the tied parts instead",
}
_MESHIO_QUAD = "CAX4P"
_VARYING = ("NODAL THICKNESS", "SHELL THICKNESS", "MEMBRANE THICKNESS")
"""With one of these parameters, a section takes its thickness from a field."""
_WITHOUT_EFFECT = ("HEADING", "PREPRINT", "END")
"""Keywords that begin like this hold nothing that could be missed."""


def read(path: Path) -> Contents:
    cards, model = read_cards(path), Model()
    contents, scopes = model.contents, _read_scopes(model, cards)
    with_section = {c.options.get("ELSET", "").upper() for c in cards if "SECTION" in c.keyword}
    hidden = [name for scope in scopes for name in model.export_sets(scope, with_section)]
    if contents.dimension == 2:
        _set_symmetry(contents, model.plane_types, cards)
    if contents.dimension < 3 and not contents.symmetry:
        contents.check_thickness({place: size for s in scopes for place, size in _sizes(model, s)})
    add_surfaces(model, scopes)
    contents.notes += left_out("internal sets", hidden)
    contents.notes += left_out("keywords that do not describe the mesh", _skipped(cards))
    return contents


def _read_scopes(model: Model, cards: list[Card]) -> list[Scope]:
    """Read each instance, and then all that is outside the parts."""
    top, parts, instances = _split(cards)
    scopes, unplaced = [], {name: None for name in parts if instances}
    for instance, *own in instances:
        if (part := known_name(instance.option("PART").upper(), parts)) is None:
            raise InputError(f"{instance.place}: there is no part {instance.option('PART')!r}")
        name = instance.option("NAME")
        prefix = f"{name}." if len(instances) > 1 else ""
        scopes.append(model.read_scope(parts[part] + own, instance, prefix))
        model.instances[name.upper()] = scopes[-1]
        unplaced.pop(part, None)
    if not instances and parts:
        if len(parts) > 1:
            raise InputError(f"there are {len(parts)} parts, but no *INSTANCE places them")
        top = [*parts.popitem()[1], *top]
    model.contents.notes += left_out("parts without an instance", unplaced)
    return [*scopes, model.read_scope(top, None, "")]


def _split(cards: list[Card]) -> tuple[list[Card], dict[str, list[Card]], list[list[Card]]]:
    """Return the cards outside any part, those of each part, and each instance with its own."""
    top: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[list[Card]] = []
    current, opened = top, []
    for card in cards:
        if card.keyword in _NOT_READ:
            raise InputError(f"{card.place} is not supported; {_NOT_READ[card.keyword]}")
        if card.keyword == "SYSTEM" and card.numbers(float).any():
            raise InputError(f"{card.place} is not supported; give global coordinates")
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            opened.append(card)
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            instances.append(current := [card])
        elif opened and card.keyword == f"END {opened[-1].keyword}":
            opened.pop()
            current = top
        else:
            current.append(card)
    if opened:
        raise InputError(f"{opened[-1].place} has no *END; the file is cut short")
    return top, parts, instances


def _set_symmetry(contents: Contents, types: set[str], cards: list[Card]) -> None:
    """Take the symmetry from the element types, unless they only stand for shapes."""
    headings = b"".join(card.data for card in cards if card.keyword == "HEADING")
    if _MESHIO_QUAD in types and b"written by meshio" in headings:
        types = types - {_MESHIO_QUAD}
        contents.notes.append(
            f"the type {_MESHIO_QUAD} is not taken as axisymmetric, because meshio writes it for "
            "every quadrilateral; set `symmetry` if the body is round"
        )
    axisymmetric = {name for name in types if "AX" in name}
    contents.set_symmetry(axisymmetric, types - axisymmetric)


def _sizes(model: Model, scope: Scope) -> Iterator[tuple[str, str]]:
    """Yield the place of each section of the body, and its thickness or cross-section as text."""
    for card in scope.cards:
        if card.keyword not in KEYWORDS or "SECTION" not in card.keyword:
            continue
        owner, key = model.locate(scope, card.options.get("ELSET", ""))
        sets = owner.numbered["ELSET"].sets
        if (name := known_name(key, sets)) and not any(
            SHAPES[kind].dimension == model.contents.dimension
            for kind, _ in (model.by_kind(sets[name]) if sets[name] else ())
        ):
            continue
        for option in card.options.keys() & _VARYING:
            raise InputError(f"{card.place}: {option} is not supported; mesh the body in 3D")
        yield card.place, _size(card)


def _size(card: Card) -> str:
    """Return a section's first number, which is 1 by default; a beam's is its whole profile."""
    lines = [line.split(",") for line in utf8_or_cp1252(card.data).split("\n") if line.strip()]
    if card.keyword.startswith("BEAM"):
        profile = [_number(word) for line in lines[:1] for word in line if word.strip()]
        return " ".join([card.options.get("SECTION", "").upper(), *map(str, profile)]).strip()
    layers = [_number(line[0].strip() or "1") for line in lines] or [1.0]
    if "COMPOSITE" in card.options and all(isinstance(layer, float) for layer in layers):
        return f"{sum(map(float, layers)):.9g}"
    return f"{layers[0]:.9g}" if isinstance(layers[0], float) else layers[0]


def _number(word: str) -> float | str:
    """Parse a number. Other text, such as the name of a parameter, stands for itself."""
    try:
        return float(word.upper().replace("D", "E"))
    except ValueError:
        return word.strip()


def _skipped(cards: list[Card]) -> Iterator[str]:
    """Yield the keywords that are not read, and the parameters of sets that are not known."""
    for card in cards:
        if card.keyword not in KEYWORDS and not card.keyword.startswith(_WITHOUT_EFFECT):
            yield f"*{card.keyword}"
        elif card.keyword in ("NSET", "ELSET"):
            unknown = (option for option in card.options if option not in KEYWORDS[card.keyword])
            yield from (f"*{card.keyword}, {option}" for option in unknown)
