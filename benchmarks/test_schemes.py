"""The adaptive scheme against implicit Euler at the data's own spacing, on the same mesh."""

import tomllib
from pathlib import Path

import jobs
import measure
import pytest

import trrbml

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
ALLOWANCE = 0.1
"""The adaptive fit may take twice as long, or this many seconds more."""
FILES = {
    "slab": lambda folder, samples: EXAMPLES / "slab" / "slab.toml",
    "floor": lambda folder, samples: EXAMPLES / "floor" / "floor.toml",
    "block": lambda folder, samples: EXAMPLES / "block" / "block.toml",
    "measured wall": lambda folder, samples: samples / "measured" / "wall.toml",
    "10,000 rows": lambda folder, samples: jobs.wall(folder, rows=10_000, cells=200, sensors=10),
    "10,000 noisy rows": lambda folder, samples: jobs.wall(folder, 10_000, 200, 10, gusts=0.1),
}


def seconds(path, scheme):
    sections = tomllib.loads(path.read_text(encoding="utf-8")) | {"time": {"scheme": scheme}}
    for section in (sections["mesh"], sections["data"]):
        if "file" in section:
            section["file"] = path.parent / section["file"]
    for layer in sections["mesh"].get("layers", ()):
        layer.setdefault("cells", 40)
    problems = iter([trrbml.heat_problem(**sections) for _ in range(5)])

    def fit():
        assert trrbml.minimize(next(problems)).certified

    return measure.seconds(fit, rounds=5)


@pytest.mark.parametrize("name", FILES)
def test_the_cost_of_the_adaptive_scheme(record, samples, tmp_path, name):
    path = FILES[name](tmp_path, samples)
    euler, adaptive = (seconds(path, scheme) for scheme in ("euler", "adaptive"))
    allowed, detail = max(2 * euler, euler + ALLOWANCE), f"{adaptive:.3f} s against {euler:.3f} s"
    record(f"Adaptive fit over its allowance: {name}", adaptive / allowed, "x", detail, at_most=1)
