"""Large solids by multigrid: load, fit and errors, each case in a process of its own."""

import pickle

import cases
import jobs
import measure
import numpy as np
import pytest
import skfem

TIMED = """
import pickle, statistics, time
import numpy as np
import trrbml
trrbml.load, trrbml.minimize  # The imports are not timed.
{prepare}
marks = [time.perf_counter()]
problem = {load}
marks.append(time.perf_counter())
result = trrbml.minimize(problem)
marks.append(time.perf_counter())
errors = result.stderr
seconds = np.diff([*marks, time.perf_counter()]).tolist()
assert result.certified and result.solver == "multigrid"
assert not any("skipped" in warning for warning in result.warnings)
for name, value in {truth!r}.items():
    assert abs(result.parameters[name] - value) < 5 * errors[name] + 1e-5 * value, name
"""
MATRICES = """
model, readings, observe = pickle.loads(open({file!r}, "rb").read())
"""


def timed(load, prepare=""):
    run = measure.in_process(TIMED.format(prepare=prepare, load=load, truth=jobs.CUBE))
    return run, "load {:.1f} s, fit {:.1f} s, errors {:.1f} s".format(*run["seconds"])


@pytest.fixture(scope="module")
def cube():
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 51)] * 3)
    model, _ = cases.heated(mesh, skfem.ElementTetP1(), 500)
    return model.pop("objective"), model


@pytest.mark.parametrize(("noise", "label"), [(0.01, "with noise"), (0, "without noise")])
def test_the_cube(cube, noise, label, record, tmp_path):
    (objective, model), file = cube, tmp_path / "cube.pickle"
    readings = np.asarray(objective.target)
    readings = readings + np.random.default_rng(0).normal(0, noise * readings.std(), readings.shape)
    file.write_bytes(pickle.dumps((model, readings, objective.observe)))

    def product():
        vector = np.ones(model["mass"].shape[0])
        return measure.seconds(model["mass"].__matmul__, vector, rounds=200)

    load = "trrbml.Problem(**model, objective=trrbml.Tracking(readings, observe)); del model"
    before, (run, detail) = product(), timed(load, MATRICES.format(file=str(file)))
    (_, fit, errors), each = run["seconds"], min(before, product())
    case, detail = f"Cube, 132,651 nodes, {label}", f"{detail}; a product {1e3 * each:.2f} ms"
    record(case, (fit + errors) / each, "products", detail, at_most=5000)
    record(f"  {label}: peak memory", run["megabytes"], "MB", at_most=900)
    record(f"  {label}: errors", errors / fit, "x the fit", at_most=0.5)


def test_a_million_nodes(record, tmp_path_factory):
    files = [jobs.cube(tmp_path_factory.mktemp("cube"), side) for side in (51, 100)]
    (small, first), (large, second) = (timed(f"trrbml.load({str(file)!r})") for file in files)
    record("132,651 nodes from a file", sum(small["seconds"]), "s", first)
    ratio = sum(large["seconds"]) / sum(small["seconds"])
    record("A million nodes from a file", ratio, "x the time", second, at_most=10)
    record("  a million: peak memory", large["megabytes"], "MB", at_most=6000)
    record(
        "  a million: errors", large["seconds"][2] / large["seconds"][1], "x the fit", at_most=0.5
    )
