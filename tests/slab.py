"""The slab of the examples, with changes."""

import tomllib
from pathlib import Path

import trrbml

FOLDER = Path(__file__).resolve().parents[1] / "examples" / "slab"


def slab(step=1.0, data=None, **changes):
    """State the slab on fixed grids, with some entries replaced, and perhaps other data."""
    sections = tomllib.loads((FOLDER / "slab.toml").read_text())
    sections["data"]["file"] = str(FOLDER / "slab.csv")
    sections["data"], sections["time"] = data or sections["data"], {"step": step}
    sections["version"], sections["mesh"]["layers"][0]["cells"] = 1, 40
    return trrbml.heat_problem(
        **sections | {name: sections.get(name, {}) | part for name, part in changes.items()}
    )
