"""Linear experiments in the disguise of general ones, which must give the same numbers."""

import numpy as np
import pytest
from fem.dense_twin import END, Experiment
from fem.test_combinations import seeds
from numpy.testing import assert_allclose

import trrbml
from trrbml.models.general import layout

DISGUISES = "({}) + 0 * T", "({}) * (1 + 0 * t)", "exp(0 * T) * (1 + 0 * t) * ({})"
MIXED = "({}) * exp(0 * T * t)"


def disguised(sections, rng):
    def law(value, more=(MIXED,)):
        if isinstance(value, list):
            return [law(each) for each in value]
        if rng.random() < 0.2:
            return {"T": [-1.0, 0.5, 2.0], "values": [value] * 3}
        return rng.choice([*DISGUISES, *more]).format(value)

    for group in ("regions", "boundaries", "nodes"):
        for part in sections.get(group, {}).values():
            for key in ("conductivity", "capacity"):
                if key in part:
                    part[key] = law(part[key], ()) if key == "capacity" else law(part[key])
            for key in ("loss", "convection"):
                if key in part:
                    part[key]["coefficient"] = law(part[key]["coefficient"])
    for link in sections.get("links", {}).values():
        if link["conductance"] not in (np.inf, "inf"):
            link["conductance"] = DISGUISES[1].format(link["conductance"])
    return sections


@seeds(40, 400)
def test_outputs_and_derivatives_are_those_of_the_linear_model(seed, monkeypatch):
    compare(seed, monkeypatch)


def test_a_derivative_that_is_solved_at_once_waits_for_the_others(monkeypatch):
    """Here one parameter acts on a lone node. More iterations would only fit rounding errors."""
    compare(195, monkeypatch)


def compare(seed, monkeypatch):
    if seed % 4 > 1:  # These go the way of a large mesh.
        monkeypatch.setattr(layout, "_WIDEST_BAND", -1)
        monkeypatch.setattr(layout, "_SMALL_BAND", -1)
    twin, time = Experiment(seed), {"step": END / 40, "scheme": ["euler", "adaptive"][seed % 2]}
    linear = trrbml.heat_problem(**twin.stated(**time))
    general = trrbml.heat_problem(**disguised(twin.stated(**time), np.random.default_rng(seed)))
    general = trrbml.problem.problem.with_experiment(
        general, general.experiment.on(linear.experiment.scheme)
    )
    mu = linear.box.point("mu", twin.point())
    ours, theirs = (trrbml.FullOrderModel(problem)._model for problem in (general, linear))
    assert ours.solver == "march" and type(ours) is not type(theirs)
    for ask in ("outputs", "output_derivatives"):
        expected = getattr(theirs, ask)(mu)
        assert_allclose(getattr(ours, ask)(mu), expected, atol=1e-8 * abs(expected).max())
    found, expected = ours.at(mu), theirs.at(mu)
    assert found.value == pytest.approx(expected.value, rel=1e-8)
    assert_allclose(found.gradient, expected.gradient, atol=1e-7 * abs(expected.gradient).max())
    curvature = expected.gauss_newton()
    assert_allclose(found.gauss_newton(), curvature, atol=1e-7 * curvature.max())
    if linear.mesh:
        fields = [
            p.temperatures(m.trajectory(mu), 7, mu) for p, m in ((general, ours), (linear, theirs))
        ]
        assert_allclose(*fields, atol=1e-8 * abs(fields[1]).max())
