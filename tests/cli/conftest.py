import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from trrbml.cli import main, terminal


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code in (0, 1), self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def refuses(self, *words):
        assert (self.code, self.out) == (2, "")
        assert len(self.err.splitlines()) <= 2, self.err
        return all(word in self.err for word in words) or pytest.fail(self.err)


@pytest.fixture
def run(capsys, monkeypatch):
    """Run a command in this process, with no progress however busy the machine is."""
    monkeypatch.setattr(terminal, "_PROGRESS_DELAY", 600.0)
    return lambda *words: Outcome(main(list(map(str, words))), *capsys.readouterr())


@pytest.fixture
def slab(tmp_path):
    """A copy of the 1D example, whose log was simulated with k = 1.4, rho_c = 2e6 and h = 9."""
    example = Path(__file__).resolve().parents[2] / "examples" / "slab"
    return shutil.copytree(example, tmp_path / "slab") / "slab.toml"


@pytest.fixture
def edit(slab):
    def replace(old, new):
        text = slab.read_text(encoding="utf-8")
        assert old in text
        slab.write_text(text.replace(old, new), encoding="utf-8")

    return replace
