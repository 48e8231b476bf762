"""A user's program, written against release 0.1.0, that uses every public name.

`numbers.json` and `stored/` hold what commit 607396a computed and wrote when this file was run as
a script. Neither they nor the calls below may change: later releases add a program of their own.
"""

import contextlib
import io
import json
import pickle
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import trrbml
from trrbml.cli import main

HERE = Path(__file__).parent
SLAB, FLOOR = HERE / "problems" / "slab.toml", HERE / "problems" / "floor.toml"
METHODS = ["auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"]
SIZE, STEPS = 30, 240
FEW_STEPS = trrbml.Options(max_iterations=4, max_inner_iterations=1)


def rod(**changes):
    """The arguments of a rod that is heated by a switching source and loses heat along it."""
    loss = trrbml.Coefficient(value=lambda mu: mu[1] ** 2, gradient=lambda mu: [0, 2 * mu[1]])
    laplacian = SIZE**2 * sp.csr_matrix(2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))
    return {
        "parameters": [
            trrbml.Parameter("k", 0.01, 10),
            trrbml.Parameter(name="fin", lower=0, upper=5, start=1),
        ],
        "mass": np.eye(SIZE),
        "stiffness": [("k", laplacian), (loss, sp.csc_array(np.eye(SIZE)))],
        "sources": [(100.0, np.linspace(0, 1, SIZE), np.sin(np.arange(STEPS) / 20) > 0)],
        "dt": 5e-3,
        "steps": STEPS,
        "initial": np.hanning(SIZE),
    } | changes


def measured(gaps=False, **keywords):
    """The rod with three noisy sensors. The noise is a formula, which no library can change."""
    observe = np.eye(SIZE)[[4, 15, 26]]
    states = trrbml.FullOrderModel(trrbml.Problem(**rod()), solver="march").solve([0.4, 2.0])
    count = np.arange(3.0 * STEPS).reshape(STEPS, 3)
    target = states[1:] @ observe.T + 0.2 * ((count**2 * 0.6180339887 + 0.3) % 1 - 0.5)
    if gaps:
        target[count % 7 == 0] = np.nan
    objective = trrbml.Tracking(target=target, observe=observe, **keywords)
    penalty = trrbml.Tikhonov(weight=1e-5, centre=[0.5, 2.5])
    return trrbml.Problem(**rod(objective=objective, penalty=penalty))


PROBLEMS = {
    "rod": measured,
    "gaps": lambda: measured(gaps=True, product=np.eye(3) + 0.3),
    "huber": lambda: measured(product=np.diag([1, 2, 3]), loss="huber", loss_scale=0.05),
    "building": lambda: trrbml.examples.building(cells=12, steps=1500),
    "slab": lambda: trrbml.load(SLAB),
    "floor": lambda: trrbml.load(str(FLOOR)),
}
CHECKPOINTS = [("rod", method) for method in METHODS] + [
    (name, "auto") for name in PROBLEMS if name != "rod"
]


def outcome(result):
    return {
        "x": result.x,
        "parameters": result.parameters,
        "fun": result.fun,
        "verdict": [result.success, result.certified, result.status, result.method],
        "stderr": result.stderr,
        "correlation": result.correlation,
        "rms": result.rms,
    }


def models():
    problem, mu, found = measured(), {"k": 0.45, "fin": 1.6}, {}
    found["problem"] = [problem.dt, problem.steps, problem.size]
    found["parameters"] = [[p.name, p.lower, p.upper, p.start] for p in problem.parameters]
    for solver in ("march", "krylov"):
        full = trrbml.FullOrderModel(problem=problem, solver=solver)
        reduced = trrbml.ReducedModel(full=full)
        empty = reduced.size
        reduced.extend(mu=[0.5, 1.5])
        learned = trrbml.KernelModel(reduced=reduced)
        learned.train(points=[[0.4, 1.4], [0.6, 1.5], [0.5, 1.8]])
        states, exact = full.solve(mu=mu), full.evaluate(mu=mu)
        found[solver] = {
            "names": [full.solver, full.backend in ("cholmod", "superlu"), empty, reduced.size > 0],
            "states": [len(states), states[0], states[-1], states[10:40:15]],
            "outputs": full.outputs(mu=mu)[::60],
            "full": [exact.value, exact.gradient],
        }
        for name, model in (("reduced", reduced), ("kernel", learned)):
            at, bound = model.evaluate(mu=mu), model.estimate(mu=mu)
            holds = abs(at.value - exact.value) <= bound.value < np.inf
            holds &= all(abs(at.gradient - exact.gradient) <= bound.gradient)
            found[solver][name] = [at.value, at.gradient, holds]
    return found


def fits():
    found = {name: outcome(trrbml.minimize(PROBLEMS[name]())) for name in ("gaps", "huber")}
    for method in METHODS:
        steps = []
        result = trrbml.minimize(
            problem=measured(), x0={"k": 2.0}, method=method, callback=steps.append, progress=False
        )
        last = steps[-1]
        found[method] = outcome(result) | {
            "step": [last.nit == result.nit == len(result.history), last.x, last.fun],
            "more": [last.accepted in (True, False), last.basis_size >= 0, last.seconds > 0],
            "keys": [sorted(last.evaluations), sorted(result.evaluations), sorted(result.timings)],
            "items": [result["x"], len(result.jac), result.warnings, bool(result.message)],
            "ran": [result.solver in ("march", "krylov"), result.problem.size],
        }
    for forcing, unknown in (("ramp", "paper"), ("thermostat", "all")):
        building = trrbml.examples.building(20, 200, forcing=forcing, parameters=unknown)
        middle = [(p.lower + p.upper) / 2 for p in building.parameters]
        at = trrbml.FullOrderModel(building).evaluate(middle)
        found[forcing] = [at.value, at.gradient]
    return found


def options():
    given = {
        "solver": "krylov", "tolerance": 1e-7, "max_iterations": 90, "max_inner_iterations": 300,
        "scaled": True, "error_radius": 0.2, "offset": 1.0, "shrink": 0.6, "first_step": 0.2,
        "max_step": 0.3, "min_step": 1e-10, "backtracking": 0.4, "armijo": 1e-5, "check_every": 20,
        "warmup": 4,
    }  # fmt: skip
    chosen, paper = trrbml.Options(**given), trrbml.Options.paper(tolerance=1e-6)
    return {
        "fields": [[getattr(o, name) for name in given] for o in (trrbml.Options(), chosen, paper)],
        "chosen": trrbml.minimize(measured(), method="tr-rb-ml", options=chosen).x,
        "paper": trrbml.minimize(measured(), [0.45, 1.9], method="tr-rb", options=paper).x,
    }


def files():
    found = {name: outcome(trrbml.minimize(PROBLEMS[name]())) for name in ("slab", "floor")}
    times = np.arange(0.0, 600, 10)
    problem = trrbml.heat_problem(
        mesh={"layers": [{"name": "wall", "thickness": 0.01, "cells": 10}]},
        data={"t": times, "hot": 20 + np.sqrt(times)},
        parameters={"k": {"min": 0.1, "max": 10}},
        regions={"wall": {"conductivity": "k", "capacity": 2e6}},
        boundaries={"left": {"temperature": {"column": "hot"}}},
        initial={"temperature": 20},
        sensors={"back": {"at": [0.01]}, "heat": {"flux": "left"}},
    )
    full = trrbml.FullOrderModel(pickle.loads(pickle.dumps(problem)))
    return found | {
        "outputs": full.outputs([1.0])[::10],
        "temperatures": problem.temperatures(full.solve([1.0]), 30, [1.0]),
        "about": [problem.sensor_kinds, list(problem.warnings), problem.mesh.points[:, 0]],
    }


def many_runs():
    with ThreadPoolExecutor(2) as pool, tempfile.TemporaryDirectory() as folder:
        search = trrbml.multistart(
            problem=measured(), starts=3, seed=1, method="auto", options=None, executor=pool,
            scheduler=None, checkpoint=folder, resume=False, progress=False,
        )  # fmt: skip
        results = trrbml.minimize_many(
            problems=[measured(), PROBLEMS["slab"]()], method="auto", options=None,
            executor=pool, scheduler=None,
        )  # fmt: skip
    return {
        "best": search.best.x,
        "minima": [[minimum.result.x, minimum.count] for minimum in search.minima],
        "results": [len(search.results), search.warnings, [result.x for result in results]],
    }


def checks():
    wrong = trrbml.Coefficient(lambda mu: mu[0] ** 2, lambda mu: [mu[0], 0])
    problem = trrbml.Problem(**rod(stiffness=[(wrong, np.eye(SIZE))]))
    test = trrbml.taylor_test(problem=problem, mu=[2.0, 1.0], solver="auto")
    failure = test.failures[0]
    try:
        trrbml.Parameter("k", 2, 1)
    except trrbml.InputError as error:
        refused = isinstance(error, ValueError)
    return {
        "passed": [trrbml.taylor_test(measured()).passed, test.passed, round(test.orders["k"])],
        "failure": [failure.term, failure.parameter, round(failure.order), failure.given],
        "difference": failure.difference,
        "refused": refused,
    }


def pictures():
    result, plot = trrbml.minimize(PROBLEMS["floor"]()), trrbml.plot
    axes = Figure().subplots(6)
    drawn = [
        plot.sensors(result, axes[0], names=["surface"]),
        plot.residuals(result=result, ax=axes[1], names="ground"),
        plot.field(result, axes[2], time=600, cut=None),
        plot.correlations(result, axes[3]),
        plot.convergence(result, axes[4]),
        plot.sensors(trrbml.minimize(measured()), axes[5], names=["output 0"]),
    ]
    with tempfile.TemporaryDirectory() as folder:
        trrbml.write_report(result=result, path=f"{folder}/report.html", title="Floor 7")
        page = Path(folder, "report.html").read_text()
        written = trrbml.export_fields(
            problem=result.problem, mu=result.x, path=f"{folder}/field.pvd", times=[60, 600]
        )
    return {
        "axes": [a is b for a, b in zip(drawn, axes, strict=True)],
        "curves": [ax.lines[-1].get_ydata()[-1] for ax in (axes[0], axes[5])],
        "files": ["Floor 7" in page, [path.name for path in written]],
    }


def command_line():
    def run(*words):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            code = main([*map(str, words), "--json"])
        return json.loads(out.getvalue() or "{}") | {"code": code}

    with tempfile.TemporaryDirectory() as folder:
        fit = ["fit", SLAB, "--method", "auto", "--max-iterations", 50, "--out", folder]
        first = run(*fit, "--export", f"{folder}/a.vtu", "--at", 60)
        runs = [first, run(*fit, "--resume"), run("fit", SLAB, "--starts", 2)]
        simulated = run("simulate", SLAB, "--set", "k=1.4", "--csv", f"{folder}/b.csv")
        names = sorted(path.name for path in Path(folder).iterdir())
    mesh = run("inspect", FLOOR.with_suffix(".msh"), "--scale", 2)
    keys = "code", "success", "status", "parameters", "stderr", "objective", "rms"
    return {
        "fit": [{key: record[key] for key in keys} for record in runs],
        "minima": [minimum["count"] for minimum in runs[2]["minima"]],
        "simulate": [simulated["times"][-1], simulated["sensors"]["top"][::1000]],
        "inspect": {key: mesh[key] for key in ("dimension", "nodes", "regions", "boundaries")},
        "files": names,
        "missing": run("fit", "missing.toml")["code"],
    }


PARTS = [models, fits, options, files, many_runs, checks, pictures, command_line]


def plain(value):
    return json.loads(json.dumps(value, default=lambda entry: entry.tolist()))


def interrupted_search(folder, **keywords):
    return trrbml.multistart(measured(), [[0.4, 2.0], [9, 0.1]], checkpoint=folder, **keywords)


def store(folder):
    """Write what a user may have kept, and return what the release makes of it."""
    resumed, short = {}, trrbml.Options(max_iterations=1, max_inner_iterations=1)
    for name, method in CHECKPOINTS:
        path = folder / f"{name}-{method}.npz"
        trrbml.minimize(PROBLEMS[name](), method=method, options=short, checkpoint=path)
        resumed[path.name] = {
            "steps": [vars(step) for step in trrbml.load_checkpoint(path)],
            "x": trrbml.minimize(PROBLEMS[name](), method=method).x,
        }
    result = trrbml.minimize(PROBLEMS["slab"]())
    result.save(folder / "result.json")
    (folder / "result.pickle").write_bytes(pickle.dumps(result))
    search = interrupted_search(folder / "search", options=FEW_STEPS)
    (folder / "search.pickle").write_bytes(pickle.dumps(search))
    resumed["search"] = [[r.status, r.x, r.timings] for r in search.results]
    return resumed


if __name__ == "__main__":
    target = Path(sys.argv[1])
    (target / "stored").mkdir()
    numbers = {part.__name__: part() for part in PARTS} | {"stored": store(target / "stored")}
    lines = [f" {json.dumps(name)}: {json.dumps(plain(part))}" for name, part in numbers.items()]
    (target / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
