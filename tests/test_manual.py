"""The manual's examples run, its links lead somewhere, and it covers what is public."""

import pkgutil
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest

import trrbml

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
def test_python_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pages_with("toml")
def test_toml_examples_parse(page):
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in [*trrbml.__all__, *(field.name for field in fields(trrbml.Options))]:
        assert re.search(rf"[`.]{name}\b", reference), name
    assert all(getattr(trrbml, name) for name in trrbml.__all__)


def test_a_fit_from_matrices_loads_no_plotting_mesh_or_cluster_library():
    script = (
        "import sys, trrbml\n"
        "trrbml.minimize(trrbml.examples.building(10, 10)).stderr, trrbml.multistart\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "trrbml.optimize.auto" in loaded
    assert not {"matplotlib", "meshio", "skfem", "h5py", "dask", "distributed"} & set(loaded)


def test_the_table_from_the_paper_names_code_that_exists():
    table = (ROOT / "docs" / "method.md").read_text().split("## From the paper to the code")[1]
    names = re.findall(r"`(\w+(?:\.\w+)+)`", table.split("\n## ")[0])
    assert len(names) > 30
    for name in names:
        assert pkgutil.resolve_name(f"trrbml.{name}").__doc__, name
