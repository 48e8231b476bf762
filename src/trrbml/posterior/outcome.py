"""This module defines `Posterior`, which `sample` returns."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.problem.problem import Problem
from trrbml.runs import numbers, tables
from trrbml.runs.minima import Minimum
from trrbml.runs.result import json_value

_TIERS = {"ml": "kernel", "rb": "reduced", "fom": "full"}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from the posterior of a fit. Printing it gives a table of them.

    Attributes
    ----------
    draws : dict of str to numpy.ndarray
        The draws of each parameter, derived quantity and uncertain constant, chain after chain.
        Equal places belong together. Neighbours are correlated, so there are more than
        ``effective``.
    effective : dict of str to float
        How many independent draws each one's are worth, in the bulk and in both tails.
    evaluations : dict of str to int
        The number of points evaluated on the full-order model ("fom"), the reduced basis model
        ("rb") and the kernel model ("ml").
    error : float
        The largest difference in log density that was found between the tier that drew and those
        above it, up to the full model.
    warnings : list of str
        Reasons to doubt the draws. Those of the fit apply as well.
    tier : str
        The tier that drew: "ml", "rb" or "fom".
    chains : int
        The number of chains, which are all of one length.
    units : dict of str to str
        The unit of each quantity that states one.
    intervals : dict of str to tuple
        The 2.5% and 97.5% quantiles of each quantity.
    """

    draws: dict[str, np.ndarray]
    effective: dict[str, float]
    evaluations: dict[str, int]
    error: float
    warnings: list[str]
    tier: str
    chains: int
    units: dict[str, str]

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The central 95% interval of each quantity is given by name, as (low, high)."""
        return {name: _summary(values)[2:] for name, values in self.draws.items()}

    def to_json(self) -> dict[str, Any]:
        """Convert everything but the draws to plain values that strict JSON can hold.

        Returns
        -------
        dict
            The attributes by name, with each quantity's ``median`` and ``deviation``, which is its
            standard deviation.
        """
        found = {name: _summary(values) for name, values in self.draws.items()}
        record: dict[str, Any] = {
            "median": {name: each[0] for name, each in found.items()},
            "deviation": {name: each[1] for name, each in found.items()},
            "intervals": {name: each[2:] for name, each in found.items()},
        }
        stated = "effective", "evaluations", "error", "warnings", "tier", "chains"
        return dict(json_value(record | {name: getattr(self, name) for name in stated}))

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData
            Its group ``posterior`` has each quantity by chain and draw. From ArviZ 1.0 on, it is an
            ``xarray.DataTree``.

        Raises
        ------
        InputError
            If ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz: needs ArviZ; run 'pip install arviz'") from None
        chains = {name: values.reshape(self.chains, -1) for name, values in self.draws.items()}
        with warnings.catch_warnings():  # It takes many short chains for a transposed array.
            warnings.filterwarnings("ignore", "More chains|Found chain dimension")
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=chains)
            return arviz.from_dict({"posterior": chains})

    def __repr__(self) -> str:
        blocks = [summary(self), tables.text_table(table(self))]
        return "\n\n".join(blocks + [f"Warning: {tables.printable(w)}" for w in self.warnings])

    def _repr_html_(self) -> str:
        texts = tables.html_elements("p", [summary(self), *self.warnings])
        return f"<div>{tables.html_table(table(self))}{texts}</div>"


def plain_names(posterior: Posterior) -> list[str]:
    """Return the quantities that are not knots of a history."""
    first_knots = (name for name in posterior.draws if name.endswith("[0]"))
    knots = "|".join(re.escape(name.removesuffix("[0]")) + r"\[\d+\]" for name in first_knots)
    return [name for name in posterior.draws if not re.fullmatch(knots, name)]


def shifts_of(posterior: Posterior, problem: Problem, index: int) -> dict[str, float]:
    """Return what one draw adds to each uncertain constant, beyond those that it is defined by."""
    quantities, shifts = problem.quantities, dict[str, float]()
    for name in filter(posterior.draws.__contains__, quantities.definitions):
        if name in quantities.constants:
            defined = quantities.shifted(problem.box.by_name(problem.box.start), shifts)[name]
            shifts[name] = float(posterior.draws[name][index] - defined)
    return shifts


def missed(posterior: Posterior, minima: Sequence[Minimum]) -> list[str]:
    """Warn of those minima of a search that lie outside all draws."""
    draws = posterior.draws
    outside = [
        str(number)
        for number, minimum in enumerate(minima[1:], 2)
        if any(
            abs(value - np.clip(value, draws[name].min(), draws[name].max())) > draws[name].std()
            for name, value in minimum.result.parameters.items()
        )
    ]
    if not outside:
        return []
    return [
        f"The posterior leaves out the {'minima' if len(outside) > 1 else 'minimum'} numbered "
        f"{', '.join(outside)}. With about as low an objective there, its intervals are too short."
    ]


def table(posterior: Posterior) -> tables.Table:
    """Return each plain quantity's median, standard deviation, interval and effective draws."""
    rows = [["Posterior", "Median", "Standard deviation", "95% interval", "Effective draws"]]
    for name in plain_names(posterior):
        median, deviation, low, high = _summary(posterior.draws[name])
        count = f"{int(posterior.effective[name]):,}"
        rows.append(
            [name, *numbers.with_error(median, deviation)[:2], numbers.interval(low, high), count]
        )
    return tables.with_units(rows, posterior.units)


def summary(posterior: Posterior) -> str:
    """Say in a sentence where the draws come from."""
    counts = ", ".join(f"{tier} {count:,}" for tier, count in posterior.evaluations.items())
    error = f", within {posterior.error:.2g} of the full one in log density"
    return (
        f"Drawn on the {_TIERS[posterior.tier]} model{error * (posterior.tier != 'fom')}; "
        f"evaluations: {counts}"
    )


def _summary(values: np.ndarray) -> tuple[float, float, float, float]:
    """Return the median, the standard deviation and the interval of the finite values."""
    if not len(values := values[np.isfinite(values)]):
        return np.nan, np.nan, np.nan, np.nan
    median, low, high = np.quantile(values, [0.5, 0.025, 0.975]).tolist()
    return median, float(values.std()), low, high
