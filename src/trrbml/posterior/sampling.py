"""This module defines `sample`."""

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.limits import check_memory
from trrbml.models.protocol import without_bounds
from trrbml.posterior import wording
from trrbml.posterior.drawing import Run
from trrbml.posterior.ladder import MOST_ERROR, Ladder
from trrbml.posterior.likelihood import likelihood
from trrbml.posterior.outcome import Posterior
from trrbml.posterior.progress import Progress
from trrbml.posterior.solved import Solvers
from trrbml.posterior.space import Space
from trrbml.runs.result import Result, linearised_fit
from trrbml.solvers.threads import one_blas_thread

_CHOICES = {"tier": ("auto", "fom", "rb", "ml"), "noise": ("auto", "white")}
_BYTES_PER_DRAW = 200
"""The chains and their diagnostics take about so many bytes for each draw and quantity."""


def sample(
    result: Result, draws: int = 10_000, *, seed: int = 0, tier: str = "auto", noise: str = "auto"
) -> Posterior:
    """Draw from the posterior of a fit's parameters, derived quantities and uncertain constants.

    The prior is uniform over each range, or in the logarithm if the range is positive and spans a
    factor of seven. That of a constant is normal. A penalty, and the smoothing of a history, count
    as priors too. The likelihood has the fit's model of the noise. A run that takes over five
    seconds shows its progress on standard error.

    Parameters
    ----------
    result : Result
        A fit, with its problem. The chains begin around its parameters.
    draws : int, optional
        The least number of effective draws of each quantity.
    seed : int, optional
        The same seed gives the same draws, on the same machine.
    tier : {"auto", "ml", "rb", "fom"}, optional
        Where to draw: on the kernel model, the reduced model or the full one. "auto" takes the
        first of these that passes its checks.
    noise : {"auto", "white"}, optional
        "white" takes the sensors' noise as independent, from reading to reading and between them.

    Returns
    -------
    Posterior
        The draws with their intervals. Its ``warnings`` say if the chains have not converged.

    Raises
    ------
    InputError
        If an argument is invalid, the result is without its problem, the noise is unknown, or the
        tier is "rb" and the equations have no reduced model.

    Examples
    --------
    >>> import numpy as np, trrbml
    >>> times = np.arange(1.0, 101)
    >>> rise = 2 * times + np.random.default_rng(0).normal(0, 5, 100)
    >>> problem = trrbml.heat_problem(
    ...     data={"time": times, "T": rise},
    ...     time={"start": 0},
    ...     parameters={"P": {"min": 0, "max": 10}},
    ...     nodes={"tank": {"capacity": 1, "power": "P"}},
    ...     initial={"temperature": 0},
    ...     sensors={"T": {"node": "tank", "column": "T"}},
    ... )
    >>> posterior = trrbml.sample(trrbml.minimize(problem), 1000)
    >>> low, high = posterior.intervals["P"]
    >>> 1.95 < low < high < 2.05, posterior.effective["P"] >= 1000
    (True, True)
    """
    _check(result, draws, seed, tier=tier, noise=noise)
    progress = Progress()
    with one_blas_thread():
        fit = linearised_fit(result)
        space = Space(fit.problem, fit.mu, fit.prior_variance)
        check_memory("draws", float(_BYTES_PER_DRAW * draws * space.size))
        likelihoods = [likelihood(each, space, noise == "white") for each in fit.experiments]
        solvers = Solvers(fit.experiments, space, likelihoods, progress)
        if tier == "rb" and solvers.irreducible:
            raise InputError(
                f"tier: there is no reduced model: {without_bounds(solvers.irreducible)}"
            )
        warnings = wording.about_fit(result, fit, any(each.is_noiseless for each in likelihoods))
        ladder = Ladder(solvers, int(draws), np.random.default_rng(seed), progress)
        used, run = _climb(ladder, tier, solvers.is_reducible, warnings)
    quantities = space.quantities(run.points.transpose(1, 0, 2).reshape(-1, space.size))
    warnings += wording.about_run(run, draws, quantities, ladder.error, ladder.unsolved)
    return Posterior(
        quantities,
        run.effective,
        progress.evaluations,
        ladder.error,
        warnings,
        used,
        run.points.shape[1],
        dict(fit.problem.quantities.units),
    )


def _climb(ladder: Ladder, tier: str, is_reducible: bool, warnings: list[str]) -> tuple[str, Run]:
    """Draw on the tier that was asked for, or on the first that can be trusted."""
    if tier in ("auto", "ml"):
        if run := ladder.on_kernel(insist=tier == "ml"):
            return "ml", run
        warnings.append(wording.kernel_failed(ladder.error, ladder.unsolved))
    if tier != "fom" and is_reducible:
        run = ladder.on_reduced()
        if tier == "rb" or ladder.error <= MOST_ERROR:
            return "rb", run
        warnings.append(wording.basis_failed(ladder.error))
    elif tier == "rb":
        warnings.append(wording.NO_BASIS)
    return "fom", ladder.on_full()


def _check(result: Result, draws: int, seed: int, **choices: str) -> None:
    if not isinstance(result, Result):
        raise InputError(f"result: expected a Result, got a {type(result).__name__}")
    if result.problem is None:
        raise InputError("result: it was loaded without its problem, which sampling needs")
    for name, value, least in (("draws", draws, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name}: expected a whole number of at least {least}, got {value!r}")
    for name, choice in choices.items():
        if not isinstance(choice, str) or choice not in _CHOICES[name]:
            hint = suggestion(str(choice), _CHOICES[name])
            raise InputError(f"{name}: {choice!r} is unknown; {hint}")
