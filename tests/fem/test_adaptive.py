"""With no `cells` and no `step`, the answer is that of the differential equation."""

import pickle

import numpy as np
import pytest
from fem.closed_forms import CASES, MODES, heated_slab, laser_flash, line_source, stated, wide
from numpy.testing import assert_allclose
from scipy.special import erfc, exp1, j0, jn_zeros

import trrbml
from trrbml.files.snapshots import Snapshots
from trrbml.report.traces import traces


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_a_closed_form_gives_its_parameters(case):
    result, truth = trrbml.minimize(stated(case)), case()[0]
    assert result.certified
    assert result.parameters == pytest.approx(truth, rel=2e-3)
    assert not any("coarse" in warning for warning in result.warnings)
    assert list(result.grid) == ["time", "mesh"]
    for grid in result.grid.values():
        assert all(abs(grid["effect"][name]) < 1e-3 * truth[name] for name in truth)


@pytest.mark.parametrize("method", ["fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"])
def test_the_paper_s_methods_work_over_nine_decades(method):
    result = trrbml.minimize(stated(line_source), method=method)
    assert result.certified and result.parameters == pytest.approx(line_source()[0], rel=2e-3)


@pytest.mark.parametrize("tolerance", [1e-2, None, 1e-6])
def test_outputs_meet_the_tolerance_far_from_the_start(tolerance):
    truth, sections = heated_slab()
    ranges = {"k": {"min": 0.1, "max": 1e4}, "c": {"min": 1e3, "max": 1e7}}
    problem = stated(heated_slab, parameters=ranges, time={"tolerance": tolerance})
    outputs = trrbml.FullOrderModel(problem).outputs(truth)
    for found, name in zip(outputs.T, ("front", "inside"), strict=True):
        exact = sections["data"][name]
        assert np.abs(found - exact).max() < (tolerance or 1e-4) * np.ptp(exact)


def test_the_effect_of_the_grids_is_what_separates_a_fit_from_the_truth():
    result = trrbml.minimize(stated(laser_flash, time={"tolerance": 2e-2}))
    effect = sum(grid["effect"]["k"] for grid in result.grid.values())
    assert abs(effect) > 1e-5 * 20
    assert result.parameters["k"] + effect == pytest.approx(20, abs=0.3 * abs(effect))


def test_the_field_is_refined_too_and_given_at_the_problem_s_own_points():
    truth = {"k": 0.02, "c": 2e6}
    problem = stated(heated_slab, parameters={"k": {"min": 0.01, "max": 90}, "c": wide(truth)["c"]})
    states = trrbml.FullOrderModel(problem).solve(truth)
    assert states.shape[1] > problem.size
    depth = problem.mesh.points[:, 0] / (2 * np.sqrt(1e-8 * 100))
    exact = 2e3 / 0.02 * 1e-3 * (np.exp(-(depth**2)) / np.sqrt(np.pi) - depth * erfc(depth))
    assert_allclose(problem.temperatures(states, 10, truth), 20 + exact, atol=0.02)


def test_a_range_that_only_says_positive_needs_no_cells_either():
    ranges = {name: {"min": 0, "max": 1e20} for name in "kc"}
    for case in (heated_slab, laser_flash):
        result = trrbml.minimize(stated(case, parameters=ranges))
        assert result.certified and result.problem.size < 300
        assert result.parameters == pytest.approx(case()[0], rel=2e-3)


def test_a_sensor_that_the_heat_never_reaches_is_satisfied():
    for sensor, expected in (({"flux": "right"}, 0), ({"at": [0.29]}, 20)):
        outputs = probe(
            mesh={"layers": [{"name": "wall", "thickness": 0.3}]},
            time={"end": 600},
            regions={"wall": {"conductivity": 0.7, "capacity": 1.2e6}},
            boundaries={"left": {"flux": 1000}, "right": {"temperature": 20}},
            initial={"temperature": 20},
            sensors={"far": sensor},
        )
        assert outputs.shape == (101, 1) and np.abs(outputs - expected).max() < 1e-5


def probe(**sections):
    return trrbml.FullOrderModel(trrbml.heat_problem(version=2, **sections)).outputs([])


def test_a_steady_fit_needs_only_one_row():
    problem = trrbml.heat_problem(
        version=2,
        mesh={
            "layers": [{"name": "bath", "thickness": 1e3}],
            "start": 1e-7,
            "symmetry": "cylindrical",
        },
        data={"t": [5.0], "q": [1e6], "T": [np.log(1e3 / 1e-3) / 5]},
        parameters={"k": {"min": 0.1, "max": 10}},
        regions={"bath": {"conductivity": "k", "capacity": 1}},
        boundaries={"left": {"flux": {"column": "q"}}, "right": {"temperature": 0}},
        initial={"temperature": "steady"},
        sensors={"probe": {"at": [1e-3], "column": "T"}},
    )
    assert trrbml.minimize(problem).parameters["k"] == pytest.approx(0.5, rel=2e-4)


def test_a_layer_whose_cells_cause_the_misfit_is_named():
    layers = [{"name": "slab", "thickness": 0.03, "cells": 1}, {"name": "slab", "thickness": 0.01}]
    result = trrbml.minimize(stated(heated_slab, mesh={"layers": layers}))
    assert any(w.startswith("The mesh (") and "partly graded" in w for w in result.warnings)


@pytest.mark.parametrize(
    ("name", "times"),
    [("t [ks]", range(9)), ("time (0.1 s)", range(9)), ("clock", [95940, 95950, 100000, 100010])],
)
def test_times_that_are_no_seconds_draw_a_warning(name, times):
    table = {name: list(times), "front": np.ones(len(times)), "inside": np.ones(len(times))}
    (warning,) = stated(heated_slab, data={"file": table, "time": name}).warnings
    assert "but the times are read as seconds" in warning


def test_nafems_t3():
    t = np.linspace(0, 32, 641)
    outputs = probe(
        mesh={"layers": [{"name": "steel", "thickness": 0.1}]},
        data={"t": t, "T": 100 * np.sin(np.pi * t / 40)},
        regions={"steel": {"conductivity": 35, "capacity": 7200 * 440.5}},
        boundaries={"left": {"temperature": 0}, "right": {"temperature": {"column": "T"}}},
        initial={"temperature": 0},
        sensors={"probe": {"at": [0.08]}},
    )
    assert outputs[-1, 0] == pytest.approx(36.60, abs=0.005)


def test_nafems_t4():
    cooled = {"convection": {"coefficient": 750, "ambient": 0}}
    outputs = probe(
        mesh={"layers": [{"name": "plate", "thickness": 0.6}], "y": {"length": 1.0}},
        regions={"plate": {"conductivity": 52, "capacity": 3e6}},
        boundaries={"bottom": {"temperature": 100}, "right": cooled, "top": cooled},
        initial={"temperature": "steady"},
        sensors={"probe": {"at": [0.6, 0.2]}},
    )
    assert_allclose(outputs, 18.25, atol=0.01)


def quenched(x, fourier):
    """What is left at x of a plate from 0 to 1, with its face at 1 held at zero."""
    roots = (MODES - 0.5) * np.pi
    return (2 * np.sin(roots) / roots * np.cos(roots * x) * np.exp(-(roots**2) * fourier)).sum(
        axis=0
    )


@pytest.mark.long
def test_a_quenched_cylinder_and_box():
    t, held = np.linspace(0, 0.4, 9)[1:], {"temperature": 0}
    common = {
        "time": {"step": 0.05, "end": 0.4, "tolerance": 3e-3},
        "regions": {"body": {"conductivity": 1, "capacity": 1}},
        "initial": {"temperature": 1},
    }
    body = {"layers": [{"name": "body", "thickness": 1}], "y": {"length": 2}}
    roots = jn_zeros(0, 200)[:, None]
    slopes = (j0(roots - 1e-6) - j0(roots + 1e-6)) / 2e-6
    radial = (2 / (roots * slopes) * j0(0.3 * roots) * np.exp(-(roots**2) * t)).sum(axis=0)
    cylinder = probe(
        mesh=body | {"symmetry": "cylindrical"},
        boundaries={"right": held, "top": held},
        sensors={"s": {"at": [0.3, 1.4]}},
        **common,
    )
    assert_allclose(cylinder[1:, 0], radial * quenched(0.7, t / 4), atol=2e-3)
    box = probe(
        mesh=body | {"z": {"length": 1.5}},
        boundaries={"right": held, "top": held, "front": held},
        sensors={"s": {"at": [0.3, 1.4, 1.2]}},
        **common,
    )
    expected = quenched(0.3, t) * quenched(0.7, t / 4) * quenched(0.2, t / 1.5**2)
    assert_allclose(box[1:, 0], expected, atol=2e-3)


@pytest.mark.parametrize("cells", [None, 3])
def test_the_sides_of_a_box_have_their_names_and_areas(cells):
    names = "left", "right", "bottom", "top", "front", "back"
    layers = [{"name": name, "thickness": 0.5, "cells": cells} for name in "ab"]
    outputs = probe(
        mesh={"layers": layers, "y": {"length": 2, "cells": 2}, "z": {"length": 3, "cells": 1}},
        regions={
            "a": {"conductivity": 1, "capacity": 1},
            "rest": {"conductivity": 3, "capacity": 1},
        },
        boundaries={"left": {"temperature": 0}, "right": {"temperature": 4}},
        initial={"temperature": "steady"},
        sensors={name: {"mean": name} for name in names} | {"through": {"flux": "right"}},
    )
    assert_allclose(outputs[0], [0, 4, 2.5, 2.5, 2.5, 2.5, 6], atol=1e-9)


def test_a_flux_follows_the_noise_of_a_held_face():
    """For a face that is linear between the rows, the half-space's flux is a sum over its kinks."""
    t, rng = 60.0 * np.arange(200), np.random.default_rng(0)
    face = np.append(0, 3 * np.sin(t[1:] / 2000) + rng.normal(0, 0.05, 199))
    kinks = np.diff(np.diff(face) / 60, prepend=0)
    exact = 2 * np.sqrt(0.7 * 1.2e6 / np.pi * np.maximum(t[:, None] - t[:-1], 0)) @ kinks
    outputs = probe(
        mesh={"layers": [{"name": "wall", "thickness": 1.0}]},
        data={"t": t, "face": face},
        regions={"wall": {"conductivity": 0.7, "capacity": 1.2e6}},
        boundaries={"left": {"temperature": {"column": "face"}}},
        initial={"temperature": 0},
        sensors={"q": {"flux": "left"}},
    )
    assert np.abs(outputs[:, 0] - exact).max() < 1e-4 * np.ptp(exact)


def aquifer(cells=None, **changes):
    """Theis's drawdown at 30 and 90 m from a well, in 50 km of aquifer."""
    t, rng, truth = np.geomspace(6, 5e4, 40), np.random.default_rng(0), {"T": 5e-3, "S": 2e-4}
    wells = {
        f"r{r}": 0.009 / (4 * np.pi * 5e-3) * exp1(r**2 * 2e-4 / (4 * 5e-3 * t)) for r in (30, 90)
    }
    layer = {"name": "aquifer", "thickness": 5e4, "cells": cells}
    sections = {
        "version": 2,
        "mesh": {"layers": [layer], "start": 0.2, "symmetry": "cylindrical"},
        "data": {"t": t} | {name: rng.normal(values, 0.002) for name, values in wells.items()},
        "time": {"start": 0},
        "parameters": wide(truth),
        "regions": {"aquifer": {"conductivity": "T", "capacity": "S"}},
        "boundaries": {"left": {"flux": 0.009 / (2 * np.pi * 0.2)}},
        "initial": {"temperature": 0},
        "sensors": {name: {"at": [float(name[1:])], "column": name} for name in wells},
    }
    return trrbml.heat_problem(**sections | changes)


def test_a_well_needs_no_cells_and_even_ones_draw_a_warning():
    graded, even = (trrbml.minimize(aquifer(cells)) for cells in (None, 3000))
    assert graded.warnings == []
    assert graded.parameters == pytest.approx({"T": 5e-3, "S": 2e-4}, rel=0.01)
    (warning,) = [text for text in even.warnings if "too coarse" in text]
    assert warning.startswith("The mesh (3,000 cells in 1D")
    bias = even.parameters["S"] - graded.parameters["S"]
    assert even.grid["mesh"]["effect"]["S"] == pytest.approx(-bias, rel=0.3)


def test_readings_between_the_steps_are_drawn_and_exported_at_their_own_times():
    result = trrbml.minimize(stated(line_source))
    (trace,) = traces(result.problem, result.x, [0])
    assert trace.rms == pytest.approx(result.rms["probe"], rel=1e-6) and trace.rms < 1e-3
    field, radii = Snapshots(result.problem, result.x)(0.01), result.problem.mesh.points[:, 0]
    assert_allclose(field, exp1(radii**2 * 4e6 / (4 * 0.6 * 0.01)) / (4 * np.pi * 0.6), atol=1e-3)


def test_a_checkpoint_resumes_on_the_refined_grids(tmp_path):
    problem, path = stated(laser_flash), tmp_path / "run.npz"
    whole = trrbml.minimize(problem, checkpoint=path)
    assert whole.problem.size > problem.size
    again = trrbml.minimize(stated(laser_flash), checkpoint=path, resume=True)
    assert (again.nit, again.evaluations["fom"]) == (whole.nit, whole.evaluations["fom"])
    assert again.x.tolist() == whole.x.tolist() and again.certified
    assert np.array_equal(again.problem.mesh.points, whole.problem.mesh.points)
    assert np.array_equal(*(r.problem.experiment.scheme.edges for r in (again, whole)))


def test_the_grids_are_stored_and_reported(tmp_path):
    result = trrbml.minimize(pickle.loads(pickle.dumps(stated(heated_slab))))
    result.save(tmp_path / "result.json")
    assert trrbml.load_result(tmp_path / "result.json").grid == result.grid
    trrbml.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(grid["description"] in page for grid in result.grid.values())
    assert "Effect of the mesh" in page


def test_several_starts_agree_on_one_minimum():
    search = trrbml.multistart(stated(laser_flash), 4)
    assert [minimum.count for minimum in search.minima] == [4]
    assert search.best.grid["mesh"]["effect"]["k"] == pytest.approx(0, abs=2e-3)


def test_a_tolerance_that_cannot_be_met_is_no_quiet_answer():
    problem = stated(heated_slab, time={"tolerance": 1e-15})
    result = trrbml.minimize(problem)
    assert (result.success, result.certified, result.status) == (False, False, "too-coarse")
    assert "[time] tolerance: cannot be met" in result.message
    assert result.parameters == pytest.approx(heated_slab()[0], rel=2e-3)
    with pytest.raises(trrbml.InputError, match=r"tolerance: cannot be met.*'(front|inside)' at"):
        trrbml.FullOrderModel(problem).outputs(result.x)


def test_version_1_keeps_euler_and_points_to_the_new_scheme():
    layers = {"layers": [{"name": "slab", "thickness": 0.04, "cells": 200}]}
    sensors = {
        name: given | {"sigma": 0.005} for name, given in heated_slab()[1]["sensors"].items()
    }
    old, same = (
        trrbml.minimize(
            stated(
                heated_slab, mesh=layers, version=version, time={"step": 10} | key, sensors=sensors
            )
        )
        for version, key in ((1, {}), (2, {"scheme": "euler"}))
    )
    assert old.x.tolist() == same.x.tolist() and abs(old.x[0] / 1.4 - 1) > 1e-3
    assert any('scheme = "adaptive"' in warning for warning in old.warnings)
    new = trrbml.minimize(stated(heated_slab, version=1, time={"scheme": "adaptive", "step": 90}))
    assert new.x[0] == pytest.approx(1.4, rel=1e-4) and new.problem.steps == 20


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mesh": {"layers": [{"name": "slab", "thickness": 1}], "z": {"length": 1}}}, "needs `y`"),
        ({"mesh": {"file": "a.msh", "y": {"length": 1}}}, r"\[mesh\] y: goes with `layers`"),
        ({"time": {"scheme": "adaptiv"}}, "did you mean 'adaptive'"),
        ({"time": {"tolerance": 2}}, "between 0 and 1"),
        (
            {
                "mesh": {"layers": [{"name": "slab", "thickness": 1, "cells": 3}]},
                "time": {"scheme": "euler", "tolerance": 1e-3},
            },
            "tolerance: has no effect",
        ),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(trrbml.InputError, match=message):
        stated(heated_slab, **changes)
