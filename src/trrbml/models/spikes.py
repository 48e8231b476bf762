"""Measures how much of a robust misfit is due to outliers.

A robust loss bounds an outlier's pull on the fit, but not its share of the objective. So that share
must not pass for noise where the objective serves to estimate its variance.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trrbml.models.joint import solutions
from trrbml.models.protocol import Linearisation, Solution
from trrbml.problem.losses import robust, scatter
from trrbml.problem.observations import Observations
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem

_NEIGHBOURS = 4
"""A residual is compared with the median of so many on either side, and itself."""
_SPIKE = 5.0
"""It is an outlier if it differs by the loss's scale, and by this multiple of the noise."""


def spike_loss(observations: Observations, linear: Linearisation) -> float:
    """Return by how much the misfit would fall if each outlier were like its neighbours."""
    if observations.loss == "squares":
        return 0.0
    outputs, total = linear.outputs.dense(), 0.0
    for series in observations.series():
        course = linear.axis.expand(outputs[:, [series.output]])[:, 0]
        residual = series.sampling @ course - series.values
        if len(residual) <= 2 * _NEIGHBOURS or series.loss_scale is None:
            continue
        residual *= 1.0 if series.scales is None else series.scales
        windows = sliding_window_view(np.pad(residual, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
        usual = np.median(windows, axis=1)
        least = max(series.loss_scale, _SPIKE * scatter(residual))
        # A smooth misfit departs from the median too, but by no more than its own size.
        spikes = np.abs(residual - usual) > np.maximum(least, np.abs(usual))
        own, theirs = (
            robust(observations.loss, each[spikes], np.array(series.loss_scale))[0].sum()
            for each in (residual, usual)
        )
        total += series.weight * max(float(own - theirs), 0.0)
    return total


def total_spike_loss(problem: Problem, solution: Solution) -> float:
    """Sum it over the experiments whose tier has outputs, as the kernel model has none."""
    total = 0.0
    for part, member in zip(parts(problem), solutions(solution), strict=True):
        observations = part.problem.experiment.observations
        if observations.loss != "squares" and hasattr(member, "linearise"):
            total += part.weight * spike_loss(observations, member.linearise())
    return total
