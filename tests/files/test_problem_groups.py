"""A problem may name `all`, `rest`, and the numbers of groups that have names."""

from pathlib import Path

import pytest
from fem.bodies import UNIT, box, readings, steady

from trrbml import InputError, heat_problem

FIXTURES = Path(__file__).parent / "meshes"
FAULTS = FIXTURES / "faults"


def heated(mesh, regions, means, **more):
    """Heat a body that conducts very well for a second, which gives 1 / its mean capacity."""
    problem = heat_problem(
        mesh=mesh,
        time={"step": 1, "end": 1},
        initial={"temperature": 0},
        regions={
            name: {"conductivity": 1e6, "capacity": capacity, "source": 1}
            for name, capacity in regions.items()
        },
        sensors={name: {"mean": name} for name in means},
        **more,
    )
    return problem, [values[-1] for values in readings(problem).values()]


@pytest.mark.parametrize(
    ("name", "capacities", "mean_capacity"),
    [
        ("m1a-cells-in-no-set.inp", {"all": 2}, 2),
        ("m1a-cells-in-no-set.inp", {"rest": 2}, 2),
        ("m1a-cells-in-no-set.inp", {"Edge": 2, "rest": 4}, 3),
        ("m1b-saveall-one-group.msh", {"rest": 4, "core": 1}, 3),
        ("m1c-overlapping-materials.inp", {"insert": 1, "rest": 7}, 4),
        ("m4-netgen-names.vol", {"1": 1, "wool": 3}, 2),
        ("m9-side-set.exo", {"block1": 5}, 5),
        ("x1-set.xdmf", {"all": 5}, 5),
    ],
)
def test_every_cell_gets_its_material(name, capacities, mean_capacity):
    _, found = heated(FAULTS / name, capacities, ["all"])
    assert found == pytest.approx([1 / mean_capacity], rel=1e-5)


def test_rest_is_what_no_material_covers_and_has_a_mean():
    problem = steady(
        mesh=box("triangle+quad", 4),
        regions={"rest": UNIT | {"conductivity": 3}, "near": UNIT, "far": {"source": 0}},
        boundaries={"x0": {"temperature": 0}, "x1": {"flux": 6}},
        sensors={name: {"mean": name} for name in ("rest", "regions.rest", "far")},
    )
    assert [values[0] for values in readings(problem).values()] == pytest.approx([3.5] * 3)


def test_a_group_called_rest_keeps_its_meaning():
    mesh = box("quad", 2)
    mesh.cell_sets["rest"] = mesh.cell_sets.pop("near")
    with pytest.raises(InputError, match=r"\[0.75, 0.25\] has no material; give .*far\] a cond"):
        heated(mesh, {"rest": 1}, [])


def test_a_boundary_called_rest_keeps_its_mean():
    mesh = box("quad", 2)
    mesh.point_sets["rest"] = mesh.point_sets["x1"]
    problem = steady(
        mesh=mesh,
        regions={"rest": UNIT},
        boundaries={"x0": {"temperature": 0}, "rest": {"flux": 2}},
        sensors={name: {"mean": name} for name in ("rest", "regions.rest")},
    )
    assert [values[0] for values in readings(problem).values()] == pytest.approx([2, 1])


def test_rest_without_cells():
    mesh = box("quad", 2)
    problem, found = heated(mesh, {"all": 2, "rest": 1}, [])
    assert found == pytest.approx([0.5])
    assert problem.warnings[0].startswith("[regions.rest]: has no cells")
    with pytest.raises(InputError, match="nothing depends on the parameter 'c'"):
        heated(mesh, {"all": 2, "rest": "c"}, [], parameters={"c": {"min": 1, "max": 2}})
    with pytest.raises(InputError, match="mean: 'rest' has no cells"):
        heated(mesh, {"all": 2}, ["rest"])


@pytest.mark.parametrize(
    ("name", "capacities"),
    [
        ("m1b-saveall-one-group.msh", {"core": 1}),
        ("m1c-overlapping-materials.inp", {"whole": 1, "insert": 1}),
    ],
)
def test_refusals_point_to_rest(name, capacities):
    with pytest.raises(InputError, match=r"\[regions.rest\]"):
        heated(FAULTS / name, capacities, [])


def test_a_number_stands_for_its_part_of_a_named_boundary():
    def inflow(boundary):
        problem = steady(
            mesh=FIXTURES / "netgen-2608.vol",
            regions={"all": UNIT},
            boundaries={"right": {"temperature": 0}, boundary: {"flux": 1}},
            sensors={"q": {"flux": "right"}},
        )
        return -readings(problem)["q"][0]

    assert [inflow("skin"), inflow("1")] == pytest.approx([6, 1])


def test_axisymmetric_elements_run_as_cylindrical():
    def mean(**more):
        """The outer ring has three times the volume of the inner one."""
        mesh = {"file": FAULTS / "a1-axisymmetric.inp", **more}
        return heated(mesh, {"A": 1, "B": 5}, ["all"])[1][0]

    assert [mean(), mean(symmetry="cylindrical")] == pytest.approx([1 / 4] * 2, rel=1e-5)
    for symmetry in ("planar", "spherical"):
        with pytest.raises(InputError, match=f'symmetry: is "{symmetry}", but .* axisymmetric'):
            mean(symmetry=symmetry)
