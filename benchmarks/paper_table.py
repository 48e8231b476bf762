"""Prints the paper's table for our four methods, beside the published one."""

import argparse

import cases
import numpy as np

import trrbml

PUBLISHED = {  # Seconds, and evaluations of the FOM, the RB model and the ML model.
    "fom": (2550.2, 68.4, 0, 0),
    "tr-rb": (911.65, 7.5, 154.6, 0),
    "relaxed-tr-rb": (406.42, 4.4, 90.7, 0),
    "tr-rb-ml": (304.5, 5.1, 30.9, 108),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--solver", default="auto", help="'march' steps in time, as the paper does")
    arguments = parser.parse_args()
    problem, options = trrbml.examples.building(), trrbml.Options.paper(solver=arguments.solver)
    columns = f"{'seconds':>9}{'gain':>6}{'FOM':>7}{'RB':>7}{'ML':>7}"
    print(f"{'':14}{'trrbml':^36}{'':11} |{'Klein and Ohlberger':^36}")
    print(f"{'method':14}{columns}{'error':>11} |{columns}")
    slowest = None
    for method, published in PUBLISHED.items():
        starts = cases.starts(problem, arguments.starts)
        results = [trrbml.minimize(problem, x, method=method, options=options) for x in starts]
        assert all(result.certified for result in results), method
        ours = np.mean([[r.timings["total"], *r.evaluations.values()] for r in results], axis=0)
        error, slowest = max(np.abs(r.x - 0.05).max() for r in results), slowest or ours[0]
        rows = _row(ours, slowest), _row(published, PUBLISHED["fom"][0])
        print(f"{method:14}{rows[0]}{error:11.1e} |{rows[1]}", flush=True)


def _row(figures, slowest: float) -> str:
    seconds, *counts = figures
    cells = "".join(f"{count:7.1f}" if count else f"{'':7}" for count in counts)
    return f"{seconds:9.2f}{slowest / seconds:6.1f}{cells}"


if __name__ == "__main__":
    main()
