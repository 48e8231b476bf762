"""The sentences that warn of a doubtful posterior."""

from collections.abc import Mapping

import numpy as np

from trrbml.posterior.drawing import MOST_R_HAT, Run
from trrbml.posterior.ladder import MOST_ERROR
from trrbml.runs.result import Result
from trrbml.uncertainty.fit import Fit

NO_BASIS = (
    "The draws are from the full model. Each value of an uncertain constant states the model anew, "
    "so a reduced one would save nothing."
)


def about_fit(result: Result, fit: Fit, is_noiseless: bool) -> list[str]:
    """Word what the fit itself gives reason to doubt."""
    sentences = []
    if not result.success:
        sentences.append(
            "The fit did not converge, so the posterior's model of the noise is provisional, and "
            "its chains may have missed the best region."
        )
    if is_noiseless:
        sentences.append(
            "The readings have no noise to speak of, so the posterior's width only shows the "
            "model's resolution. Give each sensor the `sigma` that a real one would have."
        )
    elif any(each.misfit and each.misfit.is_plain for each in fit.experiments):
        sentences.append(
            "The model does not fit the readings, and the posterior takes it for right. See the "
            "warnings of the fit."
        )
    return sentences


def kernel_failed(error: float, unsolved: float) -> str:
    reason = (
        "the model has no solution in a part of it"
        if unsolved
        else f"its log density was off by up to {error:.2g}"
    )
    return f"The kernel model could not learn this posterior, as {reason}. A slower tier drew it."


def basis_failed(error: float) -> str:
    return f"The reduced model's log density was off by up to {error:.2g}, so the full one drew."


def about_run(
    run: Run, wanted: int, quantities: Mapping[str, np.ndarray], error: float, unsolved: float
) -> list[str]:
    """Word what is doubtful about the chains, their tier and their draws."""
    sentences = []
    if not run.suffices(wanted):
        name, worst = min(run.effective, key=run.effective.__getitem__), max(run.r_hat.values())
        disagree = f", and the chains disagree (R-hat {worst:.2f})" * (worst > MOST_R_HAT)
        sentences.append(
            f"The sampler has not converged: {name!r} has {run.effective[name]:,.0f} effective "
            f"draws, where {wanted:,} were asked for{disagree}. Narrow the ranges, or make a "
            "constant of a parameter that the data hardly fix."
        )
    if error > MOST_ERROR:
        sentences.append(
            f"The log density of the draws is off by up to {error:.2g} against the full model, so "
            'they may be wrong. With tier="auto", a slower tier would take over.'
        )
    if unsolved:
        sentences.append(f"The model has no solution at about {unsolved:.0%} of the draws.")
    for name, values in quantities.items():
        if share := float(np.mean(~np.isfinite(values))):
            sentences.append(
                f"{name!r} is undefined at {100 * share:.2g}% of the draws, which its interval "
                "leaves out."
            )
    return sentences
