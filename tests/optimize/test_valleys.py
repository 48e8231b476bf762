"""Flat and bent valleys, and random bodies against SciPy."""

from pathlib import Path

import numpy as np
import pytest
from optimize.sweep import MOST_REDUCED_EVALUATIONS, Body, judge

import trrbml


def test_a_bent_valley_is_followed_to_its_end():
    result = trrbml.minimize(trrbml.load(Path(__file__).with_name("valley.toml")))
    assert result.certified and result.fun < 207.29  # What a dense SciPy fit reaches.
    assert result.evaluations["rb"] <= MOST_REDUCED_EVALUATIONS


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.long
def test_a_random_body_is_fitted_as_well_as_scipy_can(seed):
    assert judge(Body(seed)).faults == []


def test_the_sweep_would_notice_a_false_certificate():
    body = Body(0)
    result = trrbml.minimize(body.problem())
    here, polished = body.scipy_fit(np.clip(1.05 * result.x, *bounds(body)))
    assert here > polished + 1 and polished == pytest.approx(result.fun, abs=0.1)


def bounds(body):
    return ([each[key] for each in body.ranges.values()] for key in ("min", "max"))
