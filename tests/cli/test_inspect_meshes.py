"""`inspect` says what its tables do not show."""

from pathlib import Path

import pytest

FAULTS = Path(__file__).parents[1] / "files" / "meshes" / "faults"


@pytest.mark.parametrize(
    ("name", "more", "note"),
    [
        ("m1a-cells-in-no-set.inp", {"in_no_region": 1}, "1 cell is in no region (area 1)"),
        ("m1b-saveall-one-group.msh", {"in_no_region": 2}, "(length 2); [regions.rest]"),
        ("a1-axisymmetric.inp", {"symmetry": "cylindrical"}, "the symmetry is cylindrical"),
        ("m3-calculix-named.msh", {}, "node sets that fill the body are left out: 'Nall'"),
    ],
)
def test_notes_in_text_and_json(run, name, more, note):
    record = run("inspect", FAULTS / name, "--json").json
    (found,) = record.pop("notes")
    assert note in found and f"Note: {found}." in run("inspect", FAULTS / name).out
    assert dict(list(record.items())[4:]) == pytest.approx(more)


def test_a_mesh_that_is_read_whole_has_no_notes(run):
    record = run("inspect", FAULTS / "m9-side-set.exo", "--json").json
    assert list(record) == ["dimension", "nodes", "regions", "boundaries"]
