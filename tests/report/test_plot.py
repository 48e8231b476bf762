import subprocess
import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from report.cases import EXAMPLES, HOSTILE, NODES, body, from_matrices, rod, warming

import trrbml
from trrbml.files.snapshots import Snapshots
from trrbml.report import fields, plot, traces, triangles
from trrbml.runs import numbers
from trrbml.runs.result_file import load_result


@pytest.fixture(scope="module")
def result():
    return trrbml.minimize(rod(skip=95.0))


def axes():
    return Figure().subplots()


def drawn(ax):
    FigureCanvasAgg(ax.figure).draw()
    return ax


def test_sensors_show_the_readings_the_model_and_what_was_skipped(result):
    ax = axes()
    assert plot.sensors(result, ax, names="far") is ax
    skipped, readings, model = (line.get_data() for line in ax.lines)
    channel = result.problem.objective.channels[1]
    np.testing.assert_allclose(readings, [channel.times / 60, channel.values])
    np.testing.assert_allclose(skipped[1], result.problem.skipped["far"][1])
    outputs = trrbml.FullOrderModel(result.problem).outputs(result.x)
    np.testing.assert_allclose(model[1], outputs[:, 1])
    assert ax.get_xlabel() == "Time (min)"


def test_residuals_have_the_rms_of_the_result_and_fluxes_their_own_scale(result):
    left, right = plot.residuals(result, axes()).figure.axes
    lines = *left.lines[:2], right.lines[0]
    rms = [np.sqrt(np.mean(line.get_ydata() ** 2)) for line in lines]
    np.testing.assert_allclose(rms, list(result.rms.values()), rtol=1e-6)


def test_correlations_and_convergence_show_the_result(result):
    np.testing.assert_array_equal(
        plot.correlations(result, axes()).images[0].get_array(), result.correlation
    )
    values = plot.convergence(result, axes()).lines[0].get_ydata()
    assert list(values) == [step.fun for step in result.history]


def test_a_profile_is_the_temperature_at_that_time(result):
    x, y = plot.field(result, axes(), time=300.0).lines[0].get_data()
    outputs = trrbml.FullOrderModel(result.problem).outputs(result.x)
    np.testing.assert_allclose(np.interp([0, 0.02, 0.05], x, y), [*outputs[30, :2], 20])


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_not_formulas_and_none_is_hidden():
    name, other = HOSTILE[2], "$x^$"
    result = trrbml.minimize(rod([name, other], [name, other], layer=other))
    for draw in (plot.sensors, plot.residuals):
        key = drawn(draw(result, axes())).figure.axes[-1].get_legend()
        assert [text.get_text() for text in key.get_texts()][:2] == [name, other]
    labels = drawn(plot.correlations(result, axes())).get_xticklabels()
    assert [label.get_text() for label in labels] == [name, other]
    assert drawn(plot.field(result, axes())).texts[0].get_text() == other


def test_a_problem_from_matrices_shows_its_outputs_without_the_gaps():
    result = trrbml.minimize(problem := from_matrices())
    readings, model = plot.sensors(result, axes(), names="output 0").lines
    target = problem.objective.target[:, 0]
    np.testing.assert_allclose(readings.get_ydata(), target[~np.isnan(target)])
    states = trrbml.FullOrderModel(problem).solve(result.x)[:]
    np.testing.assert_allclose(model.get_ydata(), states[:, 0])
    assert len(plot.sensors(trrbml.minimize(from_matrices(500)), axes()).lines) == 8
    with pytest.raises(ValueError, match="no mesh"):
        plot.field(result, axes())


def test_unnamed_outputs_are_counted_from_one():
    result = trrbml.minimize(problem := from_matrices())
    assert traces.output_names(problem)[:2] == ["output 1", "output 2"]
    readings, _ = plot.sensors(result, axes(), names="output 1").lines
    target = problem.objective.target[:, 0]
    np.testing.assert_allclose(readings.get_ydata(), target[~np.isnan(target)])


def test_bad_arguments_are_named(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = load_result(tmp_path / "result.json")
    assert len(plot.convergence(loaded, axes()).lines[0].get_xdata()) == result.nit
    for call, words in [
        (lambda: plot.sensors(result, axes(), names=["neer"]), "did you mean 'near'"),
        (lambda: plot.sensors(loaded, axes()), "without its problem"),
        (lambda: plot.sensors(result.problem, axes()), "expected a Result"),
        (lambda: plot.residuals(result, Figure()), "ax: expected"),
        (lambda: plot.field(result, axes(), time=601), "time: 601 s lies outside"),
        (lambda: plot.field(result, axes(), cut="x"), "3D mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_pyplot_is_used_only_without_axes():
    script = f"""
import sys, matplotlib, trrbml
from matplotlib.figure import Figure
before = dict(dict.items(matplotlib.rcParams))
from trrbml.report import plot
result = trrbml.minimize(trrbml.load({str(EXAMPLES / "slab" / "slab.toml")!r}))
for name in set(plot.__all__) - {{"history", "corner"}}:
    getattr(plot, name)(result, Figure().subplots())
plot.corner(trrbml.sample(result, 100), Figure())
assert "matplotlib.pyplot" not in sys.modules
assert dict(dict.items(matplotlib.rcParams)) == before
matplotlib.use("agg")
print(plot.sensors(result).figure.number)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "1\n", run.stderr


def areas(corners):
    a, b = np.moveaxis(corners[:, 1:] - corners[:, :1], 1, 0)
    a, b = (np.pad(side, ((0, 0), (0, 3 - side.shape[1]))) for side in (a, b))
    return np.linalg.norm(np.cross(a, b), axis=1).sum() / 2


@pytest.mark.parametrize("kind", [kind for kind in NODES if not kind.startswith("line")])
def test_triangles_cover_each_kind_of_cell_and_a_uniform_field_is_drawn(kind):
    problem = warming(body(kind))
    mesh, simplex = problem.mesh, kind.startswith(("tri", "tet"))
    if mesh.dimension == 2:
        cover = mesh.points[triangles.triangles(mesh.cells)]
        assert areas(cover) == pytest.approx(0.5 if simplex else 1)
        length = np.linalg.norm(np.diff(triangles.outlines(mesh), axis=1), axis=2).sum()
        assert length == pytest.approx(2 + 2**0.5 if simplex else 4)
    else:
        surface = mesh.points[triangles.triangles(triangles.outer_sides(mesh.cells))]
        outside, slices = {
            "tet": ((3 + 3**0.5) / 2, [1 / 8] * 3),
            "hex": (6, [1] * 3),
            "wed": (3 + 2**0.5, [1 / 2] * 3),
            "pyr": (2 + 2**0.5, [3 / 8, 3 / 8, 1 / 4]),
        }[kind[:3]]
        assert areas(surface) == pytest.approx(outside)
        for axis in range(3):
            points, cells = triangles.section(mesh, mesh.points @ [3, -2, 5], axis)
            assert areas(points[cells, :3]) == pytest.approx(slices[axis], rel=1e-4)
            np.testing.assert_allclose(points[:, 3], points[:, :3] @ [3, -2, 5], atol=1e-12)
    fields.draw(ax := axes(), Snapshots(problem, [2.0]), None, "x" if mesh.dimension == 3 else None)
    low, high = ax.figure.axes[-1].get_ylim()
    assert low < 320 < high


def test_thinning_keeps_single_spikes():
    values = np.sin(np.arange(1_000_003) / 1e4)
    values[[17, 654_321]] = -9, 7
    times, kept = traces.thin(np.arange(len(values)), values)
    assert len(kept) <= 5000
    assert {0, 17, 654_321, len(values) - 1} <= set(times)
    np.testing.assert_array_equal(kept, values[times])


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.680403, 0.00376, ("0.6804", "0.0038", "0.55%")),
        (1.05721e6, 12_900, ("1.057e6", "0.013e6", "1.2%")),
        (-293.15123, 0.0021, ("-293.1512", "0.0021", "< 0.01%")),
        (9.99996, 25.0, ("10.00", "25", "> 100%")),
        (0.0, 0.5, ("0", "0.50", "")),
        (2.0, np.inf, ("2.000", "undetermined", "")),
    ],
)
def test_values_have_the_digits_that_their_errors_allow(value, error, shown):
    assert numbers.with_error(value, error) == shown
