"""A user's program that uses the names which came with version 2 of problem files and results.

`version2/` holds its problem files, and what it computed and wrote when it was run as a script.
Neither they nor the calls below may change.
"""

import json
import pickle
from pathlib import Path

import numpy as np

import trrbml

HERE = Path(__file__).parent / "version2"


def experiments(*names):
    return trrbml.joint([trrbml.load(HERE / f"{name}.toml") for name in names])


def everything():
    """A linear experiment with a noisy input, a nonlinear one, and one with a history."""
    return experiments("heated", "cooled", "driven")


def fitted():
    result = trrbml.minimize(everything())
    history = result.histories["q"]
    return {
        "values": result.parameters | result.derived,
        "history": [history.times.tolist(), history.values.tolist()],
    }, result


def uncertainty(result):
    posterior = trrbml.sample(trrbml.minimize(experiments("heated", "cooled")), 20_000, seed=1)
    return {
        "stderr": result.stderr,
        "intervals": {name: list(ends) for name, ends in result.intervals.items()},
        "gain": result.budget["C"]["gain"],
        "band": result.histories["q"].stderr.tolist(),
        "spread": {name: float(np.std(posterior.draws[name])) for name in ("C", "G")},
    }


def by_multigrid():
    problem = trrbml.load(HERE.parent / "problems" / "floor.toml")
    result = trrbml.minimize(problem, options=trrbml.Options(solver="multigrid"))
    slopes = trrbml.FullOrderModel(problem, solver="multigrid").sensitivities(result.x)
    return {"x": result.x.tolist(), "slopes": np.linalg.norm(slopes, axis=(0, 1)).tolist()}


if __name__ == "__main__":
    numbers, result = fitted()
    numbers = {"fitted": numbers, "uncertainty": uncertainty(result), "multigrid": by_multigrid()}
    (HERE / "numbers.json").write_text(json.dumps(numbers) + "\n")
    result.save(HERE / "result.json")
    (HERE / "result.pickle").write_bytes(pickle.dumps(result))
    short = trrbml.Options(max_iterations=3)
    trrbml.minimize(everything(), options=short, checkpoint=HERE / "checkpoint.npz")
