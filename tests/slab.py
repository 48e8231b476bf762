"""The slab of the examples, with changes."""

import tomllib
from pathlib import Path

import trrbml

FOLDER = Path(__file__).resolve().parents[1] / "examples" / "slab"


def slab(step=1.0, data=None, **changes):
    """State the slab, with the entries of some sections replaced, and perhaps other data."""
    sections = tomllib.loads((FOLDER / "slab.toml").read_text())
    sections["data"]["file"] = str(FOLDER / "slab.csv")
    sections["data"], sections["time"] = data or sections["data"], {"step": step}
    return trrbml.heat_problem(
        **sections | {name: sections.get(name, {}) | part for name, part in changes.items()}
    )
