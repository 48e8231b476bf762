"""This module defines `Result`, which every fit returns."""

import copy
import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.models.protocol import Local
from trrbml.optimize.history import Step
from trrbml.problem.problem import Problem
from trrbml.runs import latest, tables
from trrbml.runs.atomic import replacing
from trrbml.runs.revisions import on_finer_grids
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty.assessment import LATER_ENTRIES, Assessment, assess, stated_entries
from trrbml.uncertainty.fit import Fit
from trrbml.uncertainty.histories import FittedHistory

FORMAT = "trrbml result"
VERSION = 2
"""Version 2 has derived quantities in ``stderr``. A result without any is written as version 1."""
_MAX_SENSORS_PRINTED = 12

MESSAGES = {
    "converged": "The full model confirms a stationary point.",
    "max-iterations": "The limit on iterations was reached before a stationary point.",
    "stalled": (
        "No step lowers the objective, yet the point is not stationary. The objective may not be "
        "smooth here, or the tolerance may be too tight."
    ),
    "wrong-gradient": "A coefficient's gradient does not match its values.",
    "too-coarse": "The fit converged, but on grids that miss the tolerance.",
    "stopped": "The callback ended the run.",
}


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a fit, with SciPy's names where SciPy has them.

    `minimize` and `load_result` return one. ``result["x"]`` is the same as ``result.x``, and
    printing a result gives a table of the parameters with their standard errors.

    The errors, the warnings, ``rms`` and ``grid`` are computed together when one is first used, or
    when the result is printed, saved or pickled. That takes a few solves, two more for each
    uncertain constant, and some forty for each noisy input. On a large problem, ask for them before
    the next fit: they then come from this one's reduced basis, at far less cost.

    Attributes
    ----------
    x : numpy.ndarray
        The fitted parameters, in the problem's order.
    fun : float
        The objective J at ``x``, on the full model, with the roughness penalty of any history.
    jac : numpy.ndarray
        The gradient of J at ``x``, on the full model.
    success : bool
        Whether the full model confirms that ``x`` is a stationary point.
    status : str
        How the run ended: "converged", "max-iterations", "stalled", "stopped" (by the callback),
        "wrong-gradient" (of a coefficient), "too-coarse" (an automatic grid cannot meet its
        tolerance), or "failed" (one of many runs raised an error).
    message : str
        The same as a sentence.
    nit : int
        The number of outer iterations.
    parameters : dict of str to float
        The fitted parameters by name. The knots of a history "q" are "q[0]", "q[1]" and so on.
    evaluations : dict of str to int
        The number of parameter points evaluated on the full-order model ("fom"), the reduced
        basis model ("rb") and the kernel model ("ml").
    certified : bool
        The same as ``success``.
    timings : dict of str to float
        The seconds spent in "setup", "fom", "rb", "ml", "enrichment" and "bounds", and in "total".
    history : list
        A step for each outer iteration, with ``nit``, ``x``, ``fun``, ``accepted``,
        ``evaluations``, ``basis_size`` and ``seconds``.
    method : str
        The optimisation method that ran.
    solver : str
        The solver that ran: "march", "krylov" or "multigrid".
    backend : str
        What was behind the factorisations: "cholmod", "superlu" or "band"; "pyamg" if none ran.
    problem : Problem or None
        The problem, on the grids that the fit chose; None in a result that was loaded or unpickled.
    stderr : dict of str to float
        The standard error of each parameter and derived quantity; infinite if undetermined.
    intervals : dict of str to tuple
        The low and the high end of each one's 95% interval, within its range.
    budget : dict of str to dict
        For each, every source's share of its standard error. The shares add up in squares.
    correlation : numpy.ndarray
        The correlation matrix of the parameters' errors; NaN where it is undefined.
    warnings : list of str
        Reasons to doubt the result.
    rms : dict of str to float
        Each sensor's root mean square residual, in its own units.
    grid : dict
        The "time" grid and any "mesh", each with a "description" and its "effect".
    derived : dict of str to float
        The quantities of a problem file's ``[derived]``, by name.
    units : dict of str to str
        The unit of each parameter, constant and derived quantity that states one.
    weights : dict of str to float
        The factor of each experiment's objective in a `joint` problem; otherwise empty.
    histories : dict of str to FittedHistory
        Each unknown history, with its ``times``, ``values`` and ``stderr``.

    Examples
    --------
    >>> import trrbml
    >>> result = trrbml.minimize(trrbml.examples.building(cells=10, steps=20))
    >>> result.success, result.status
    (True, 'converged')
    >>> round(result.parameters["walls"], 3), result.stderr["walls"] < 1e-3
    (0.05, True)
    """

    x: np.ndarray
    fun: float
    jac: np.ndarray
    success: bool
    status: str
    message: str
    nit: int
    parameters: dict[str, float]
    evaluations: dict[str, int]
    certified: bool
    timings: dict[str, float]
    history: list[Step]
    method: str
    solver: str
    backend: str
    problem: Problem | None = None
    _assessment: Assessment | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.problem is not None:  # It may be another problem or point, by ``replace``.
            self._assessment = None

    @property
    def stderr(self) -> dict[str, float]:
        """The standard error of each parameter and derived quantity is given by name.

        It is infinite if undetermined. A derived quantity has a finite error whenever the data fix
        it, even if they fix none of its parameters.

        It allows for autocorrelated noise and for correlation between sensors. It covers the noise
        in the readings, and each constant and input with a ``sigma``. It leaves out the errors of
        the mesh and the model.
        """
        return self._assessed().stderr

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% interval of each parameter and derived quantity is given by name, as (low, high).

        It keeps within the range, and is uneven where the error is a large part of the value. What
        the data do not determine has its whole range. A result that was saved without intervals
        has none.
        """
        return self._assessed().intervals

    @property
    def budget(self) -> dict[str, dict[str, float]]:
        """Each source's share of the standard error is given by the quantity's name and its own.

        The sources are "noise", which is that of the sensors, and each constant and input column
        with a ``sigma``. The shares have the quantity's unit, and add up in squares to ``stderr``.
        """
        return self._assessed().budget

    @property
    def correlation(self) -> np.ndarray:
        """The correlation matrix of the errors is in the order of ``x``, with NaN if undefined."""
        return self._assessed().correlation

    @property
    def warnings(self) -> list[str]:
        """These sentences give reasons to doubt the result; read them before quoting a number.

        They report parameters that the data do not determine or that end on a bound, residuals that
        do not look like noise, a time step that is too coarse, and a run that did not converge.
        """
        return self._assessed().warnings

    @property
    def rms(self) -> dict[str, float]:
        """Each sensor's root mean square residual is given by name, in the sensor's own units.

        The outputs of `Tracking` are called "output 1" and so on; more than 64 are pooled as "all
        outputs". In a joint fit, each name follows that of its experiment, as in "a.toml: middle".
        """
        return self._assessed().rms

    @property
    def grid(self) -> dict[str, dict[str, Any]]:
        """The "time" grid and any "mesh" each have a "description", and an estimated "effect".

        The effect says, by name, how far an exact solution would move each parameter. It is None
        where it was not estimated. In a joint fit, the keys are "a.toml: time" and so on.
        """
        return self._assessed().grid

    @property
    def derived(self) -> dict[str, float]:
        """Each derived quantity's value at the fitted parameters is given by name."""
        return self._stated("derived")

    @property
    def units(self) -> dict[str, str]:
        """Each unit that the problem states is given by the name of its quantity."""
        return self._stated("units")

    @property
    def weights(self) -> dict[str, float]:
        """The factor of each experiment's objective in ``fun`` is given by the experiment's name.

        All are one, unless experiments without a ``sigma`` differ in their noise by over a factor 4
        in variance. Each of those then gets a weight that is inverse to its variance.
        """
        return self._stated("weights")

    @property
    def histories(self) -> dict[str, FittedHistory]:
        """Each unknown history is given by name, with the standard error at each of its knots."""
        return self._assessed().histories

    def _stated(self, entry: str) -> dict[str, Any]:
        if self.problem is None:
            return getattr(self._assessed(), entry)
        return stated_entries(self.problem, self.x)[entry]

    def _assessed(self) -> Assessment:
        if self._assessment is None:
            notes = []
            if not self.success:
                notes.append(
                    f"The run did not converge, so its values and errors are provisional. "
                    f"{self.message}"
                )
            if self.problem is None:
                notes.append("The errors are unknown, as this result is without its problem.")
                return Assessment.undetermined(tuple(self.parameters), notes)
            problem = assessed_problem(self)
            self._assessment, fit = assess(
                problem, self.x, self.solver, notes, _kept(self, problem)
            )
            latest.keep(self, "fit", fit)
        return self._assessment

    def keys(self) -> list[str]:
        """List the attributes that can be read as ``result[name]``.

        Returns
        -------
        list of str
            Their names. With this method, ``dict(result)`` works.
        """
        stored = [entry.name for entry in fields(self) if not entry.name.startswith("_")]
        return [*stored, *(entry.name for entry in fields(Assessment))]

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        return getattr(self, key)

    def __contains__(self, key: object) -> bool:
        return key in self.keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def to_json(self) -> dict[str, Any]:
        """Convert everything but the problem to plain values that strict JSON can hold.

        Returns
        -------
        dict
            The attributes by name, with a ``format`` and a ``version``. ``fun`` is called
            ``objective``, and ``x`` is left to ``parameters``. None stands for infinity and NaN.
        """
        record = {key: self[key] for key in self if key not in ("problem", "x", "fun")}
        # A result of an earlier release is written as it was read.
        lacking = ("intervals", "budget") if self.grid else LATER_ENTRIES
        record = {key: value for key, value in record.items() if key not in lacking or value}
        if self.histories:
            record["histories"] = {name: vars(each) for name, each in self.histories.items()}
        record["history"] = [step.to_json() for step in self.history]
        header = {"format": FORMAT, "version": VERSION if self.derived else 1}
        return json_value(header | {"objective": self.fun} | record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for `load_result` to read.

        Parameters
        ----------
        path : str or path-like
            The file to write. An earlier one is replaced whole or not at all.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        text = json.dumps(self.to_json(), indent=2, allow_nan=False)
        with replacing(Path(path)) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    def __getstate__(self) -> dict[str, Any]:
        self._assessed()
        return vars(self) | {"problem": None}

    def __copy__(self) -> "Result":
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        duplicate = copy.copy(self)  # A problem cannot change, so copies share it.
        vars(duplicate).update(
            copy.deepcopy(vars(self) | {"problem": None}, memo), problem=self.problem
        )
        return duplicate

    def __repr__(self) -> str:
        blocks = ["\n".join(self._summary()), *map(tables.text_table, self._tables())]
        if self.warnings:
            blocks.append("\n".join(f"Warning: {tables.printable(w)}" for w in self.warnings))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        parts = [tables.html_elements("p", self._summary())]
        parts += map(tables.html_table, self._tables())
        if self.warnings:
            items = tables.html_elements("li", self.warnings)
            parts.append(f"<p><b>Warnings</b></p><ul>{items}</ul>")
        return f"<div>{''.join(parts)}</div>"

    def _summary(self) -> list[str]:
        counts = ", ".join(f"{tier} {count}" for tier, count in self.evaluations.items())
        return [
            f"{self.status}: {self.message}",
            f"objective {self.fun:.7g}; iterations {self.nit}; evaluations {counts}",
        ]

    def _tables(self) -> list[tables.Table]:
        return tables.result_tables(self, _MAX_SENSORS_PRINTED)


def linearised_fit(result: Result) -> Fit:
    """Return the residuals, the sensitivities and the noise behind a result's errors."""
    if (fit := latest.find(result, "fit")) and np.array_equal(fit.mu, result.x):
        return fit
    problem = assessed_problem(result)
    return Fit(problem, result.x, result.solver, _kept(result, problem))


def _kept(result: Result, problem: Problem) -> Sequence[Local | None]:
    """Return what the fit has left of its models, if they are for this problem and point."""
    own, x, models = latest.find(result, "models") or (None, (), ())
    return models if own is problem and np.array_equal(x, result.x) else ()


def assessed_problem(result: Result) -> Problem:
    """Refine the problem again, for a result that came from another process or a search."""
    assert result.problem is not None
    try:
        with one_blas_thread():
            return on_finer_grids(result.problem, result.x) if result.success else result.problem
    except InputError:  # The assessment says what the grids as they are do to the result.
        return result.problem


def json_value(value: Any) -> Any:
    """Convert arrays to lists, and infinity and NaN to None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: json_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
