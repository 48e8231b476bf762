"""This is the building of Klein and Ohlberger, on the floor plan of Keil et al. (2021)."""

import json
from collections.abc import Iterable
from importlib.resources import files

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.examples.grid import CrossedGrid
from trrbml.limits import MAX_CELLS, MAX_STEPS, check_count, check_memory
from trrbml.models.tiers import FullOrderModel
from trrbml.problem import checks
from trrbml.problem.objective import Tracking
from trrbml.problem.parameters import Parameter
from trrbml.problem.prior import Tikhonov
from trrbml.problem.problem import Problem
from trrbml.problem.terms import Semidefinite

_PIXELS = 200, 100
"""The plan's rectangles lie on a grid of hundredths."""
_AIR, _ENVELOPE, _HEATER = 0.5, 5e-3, 80.0
"""These are the conductivities of the air and of the fixed parts, and the heaters' power."""
_CONDUCTIVITY_RANGE, _POWER_RANGE = (0.01, 0.1), (10, 100)
"""The unknown conductivities and heater powers lie within these bounds."""
_MISFIT_WEIGHT, _PENALTY_WEIGHT = 500, 5e-4
"""These weigh the squared L² misfit of each step, and the Tikhonov penalty."""
_BYTES_PER_TRIANGLE = 2000.0
"""Building the problem takes about this much memory for each triangle."""
_WALLS = [f"wall_{i}" for i in range(1, 10)]
_DOORS = [f"door_{i}" for i in (1, 2, 3, 4, 5, 6, 7, 10)]
_HEATERS = [f"heater_{i}" for i in range(1, 13)]


def floor_plan() -> dict[str, list[list[int]]]:
    """Return each part's rectangles [x0, x1, y0, y1], in hundredths."""
    return json.loads(files(__package__).joinpath("floor.json").read_text())


def building(
    cells: int = 100, steps: int = 10_000, forcing: str = "ramp", parameters: str = "paper"
) -> Problem:
    """Build the paper's example: one floor of a building, with unknown conductivities.

    The target is the whole temperature field, simulated without noise from known parameters.
    The floor is the rectangle (0, 2) x (0, 1), with zero temperature on its boundary.

    Parameters
    ----------
    cells : int, default 100
        The even number of squares along the long side. Each square has four linear triangles,
        and the default gives 9,851 unknowns.
    steps : int, default 10_000
        The number of implicit Euler steps.
    forcing : {"ramp", "thermostat"}, default "ramp"
        How the heaters run. The paper's "ramp" soon reaches a steady state. "thermostat"
        switches them on and off, and never settles.
    parameters : {"paper", "all"}, default "paper"
        With "paper", the unknowns are the conductivities "walls" and "doors", both truly 0.05.
        With "all", there are 29: each wall's and door's conductivity, and each heater's power.

    Returns
    -------
    Problem
        The problem, with its objective and a Tikhonov penalty centred on the true values.

    Raises
    ------
    InputError
        If an argument is invalid, or the problem would be too large for the memory.

    Examples
    --------
    >>> import trrbml
    >>> result = trrbml.minimize(trrbml.examples.building(cells=10, steps=20))
    >>> {name: round(value, 3) for name, value in result.parameters.items()}
    {'walls': 0.05, 'doors': 0.05}
    """
    cells, steps = checks.count("cells", cells, least=2), checks.count("steps", steps)
    if cells % 2:
        raise InputError(f"cells: must be even, got {cells}")
    check_count("cells", 2 * cells**2, MAX_CELLS, "triangles")
    check_count("steps", steps, MAX_STEPS, "steps")
    check_memory("cells", _BYTES_PER_TRIANGLE * 2 * cells**2)
    dt, profile = _forcing(forcing, steps)
    unknowns = _unknowns(parameters)
    grid, plan = CrossedGrid(cells), floor_plan()
    fixed = np.where(_indicator(plan, plan.keys() - set(_HEATERS)), _ENVELOPE, _AIR)
    fixed[_indicator(plan, _WALLS + _DOORS) > 0] = 0
    stiffness: list[tuple[float | str, Semidefinite]] = [(1.0, grid.stiffness(fixed))]
    sources: list[tuple[float | str, np.ndarray, np.ndarray]] = []
    for name, (parts, _) in unknowns.items():
        covered = _indicator(plan, parts)
        if name in _HEATERS:
            sources.append((name, grid.load(covered), profile))
        else:
            stiffness.append((name, grid.stiffness(covered)))
    sources = sources or [(_HEATER, grid.load(_indicator(plan, _HEATERS)), profile)]
    ranges = [
        Parameter(n, *(_POWER_RANGE if n in _HEATERS else _CONDUCTIVITY_RANGE)) for n in unknowns
    ]
    truth, mass = [value for _, value in unknowns.values()], grid.mass()
    model = ranges, mass, stiffness, sources
    target = FullOrderModel(Problem(*model, dt=dt, steps=steps)).solve(truth)
    objective = Tracking(target, product=_MISFIT_WEIGHT / dt * mass.matrix)
    return Problem(
        *model, dt=dt, steps=steps, objective=objective, penalty=Tikhonov(_PENALTY_WEIGHT, truth)
    )


def _forcing(forcing: str, steps: int) -> tuple[float, np.ndarray]:
    """Return the time step, and the factor on the heaters' power at each step."""
    k = np.arange(1.0, steps + 1)
    if forcing == "ramp":
        return 0.1, np.minimum(0.2 * k, 1)
    if forcing == "thermostat":
        return 0.001, (np.sin(2 * np.pi * k / 1440) > -0.2) * (1 + 0.5 * np.sin(1e-4 * k**2))
    hint = suggestion(str(forcing), ["ramp", "thermostat"])
    raise InputError(f"forcing: {forcing!r} is unknown; {hint}")


def _unknowns(parameters: str) -> dict[str, tuple[list[str], float]]:
    """Return, for each parameter, the parts of the plan that it governs and its true value."""
    if parameters == "paper":
        return {"walls": (_WALLS, 0.05), "doors": (_DOORS, 0.05)}
    if parameters == "all":
        series = (_WALLS, 0.02, 0.007), (_DOORS, 0.09, -0.006), (_HEATERS, 40.0, 4.0)
        return {
            name: ([name], base + step * int(name.split("_")[1]))
            for names, base, step in series
            for name in names
        }
    hint = suggestion(str(parameters), ["paper", "all"])
    raise InputError(f"parameters: {parameters!r} is unknown; {hint}")


def _indicator(plan: dict[str, list[list[int]]], parts: Iterable[str]) -> np.ndarray:
    """Return an image that is one on the pixels of these parts, and zero elsewhere."""
    pixels = np.zeros(_PIXELS)
    for part in parts:
        for x0, x1, y0, y1 in plan[part]:
            pixels[x0:x1, y0:y1] = 1
    return pixels
