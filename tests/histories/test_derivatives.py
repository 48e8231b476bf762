"""The models of a problem with histories, against a dense twin."""

from dataclasses import replace

import numpy as np
import pytest
from heated_rod import Rod

import trrbml
from trrbml.models.hierarchy import hierarchy, linear_model
from trrbml.problem.problem import with_experiment
from trrbml.schemes.galerkin import Galerkin

RODS = {
    "plain": {},
    "uneven": {"uneven": True, "conductivity": True},
    "all at once": {"conductivity": True, "steady": True, "extras": True, "film": 3.0},
    "two knots from a steady start": {"knots": 2, "steady": True},
    "held by a huge film coefficient": {"film": 1e20, "conductivity": True},
}


def somewhere(rod, seed=1):
    return rod.truth + np.random.default_rng(seed).uniform(0, 0.5, len(rod.truth))


@pytest.mark.parametrize("solver", ["march", "krylov"])
@pytest.mark.parametrize("kind", RODS)
def test_outputs_and_their_derivatives_match_the_twin(kind, solver):
    rod = Rod(noise=0.01, **RODS[kind])
    mu, problem = somewhere(rod), rod.problem()
    full, jacobian = trrbml.FullOrderModel(problem, solver), rod.jacobian(mu)
    assert full.outputs(mu) == pytest.approx(rod.outputs(mu), abs=1e-10)
    assert full.sensitivities(mu) == pytest.approx(jacobian, abs=1e-10)
    residuals, flat = (rod.outputs(mu) - rod.readings).ravel(), jacobian.reshape(-1, len(mu))
    assert full.evaluate(mu).gradient == pytest.approx(2 * residuals @ flat, abs=1e-8)
    curvature = hierarchy(problem, solver).full.at(mu).gauss_newton()
    assert curvature == pytest.approx(2 * flat.T @ flat, abs=1e-8)


def test_on_an_uneven_grid_the_knots_share_one_solve_without_losing_digits():
    rod = Rod(uneven=True, extras=True, steady=True)
    problem, mu = rod.problem(), somewhere(rod)
    edges = np.union1d(rod.knot_times, np.geomspace(1e-4, 1, 60))
    experiment = replace(problem.experiment, output_grid=problem.experiment.scheme)
    problem = with_experiment(problem, experiment.on(Galerkin(edges, 2)))
    solution = linear_model(problem, "auto").at(mu)
    apart = linear_model(problem, "march").at(mu)
    for index, field in enumerate(solution.output_derivatives()):
        expected = apart.output_derivative(index, apart.sensitivity(index)).dense()
        assert field.dense() == pytest.approx(expected, abs=1e-9)


def test_knots_share_their_vector():
    sources = Rod(film=3.0).problem().experiment.sources
    assert sources.vectors.shape == (2, 41)
    assert sources.owners.tolist() == [0] * 21 + [1] * 3


@pytest.mark.parametrize("kind", ["plain", "all at once"])
def test_one_snapshot_serves_all_values_of_the_knots_and_the_bounds_hold(kind):
    rod = Rod(size=101, noise=0.01, **RODS[kind])
    problem = rod.problem()
    full = trrbml.FullOrderModel(problem)
    reduced = trrbml.ReducedModel(full)
    snapshot = np.where(problem.box.is_knot, 0.0, 0.7)
    reduced.extend(snapshot)
    assert reduced.size < 80
    for mu in (np.where(problem.box.is_knot, somewhere(rod), 0.7), somewhere(rod, 2) * 3):
        exact, cheap, bound = full.evaluate(mu), reduced.evaluate(mu), reduced.estimate(mu)
        assert abs(exact.value - cheap.value) <= bound.value
        assert np.all(np.abs(exact.gradient - cheap.gradient) <= bound.gradient)
        if not rod.conductivity or mu[0] == 0.7:
            assert bound.value < 1e-6 * exact.value
