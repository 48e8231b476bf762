"""Unsymmetric matrices, against dense implicit Euler with complex steps."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import trrbml
from trrbml import InputError

STEPS, DT, TRUTH = 30, 0.05, np.array([0.8, 2.0])


class System:
    def __init__(self, size, spread):
        """The matrices join each unknown to its neighbours, or with ``spread`` to random ones."""
        rng = np.random.default_rng(size)
        others = rng.integers(0, size, size) if spread else (np.arange(size) + 1) % size
        links = np.eye(size) - np.eye(size)[others]
        self.mass, self.stiffness = np.diag(rng.uniform(1, 2, size)), links.T @ links
        self.flow, self.turn = links * rng.uniform(0, 3, (size, 1)), 20 * (links - links.T)
        self.load, self.start = rng.normal(size=(2, size))
        self.profile, self.observe = np.sin(np.arange(STEPS)), rng.normal(size=(3, size))

    def states(self, mu):
        matrix = (
            self.mass / DT + mu[0] * self.stiffness + mu[1] * self.flow + np.sqrt(mu[1]) * self.turn
        )
        states, inverse = [self.start], np.linalg.inv(matrix)
        for factor in self.profile:
            states.append(inverse @ (self.mass @ states[-1] / DT + mu[0] * factor * self.load))
        return np.array(states)

    def problem(self, objective=None, **changes):
        root = trrbml.Coefficient(lambda mu: np.sqrt(mu[1]), lambda mu: [0, 0.5 / np.sqrt(mu[1])])
        stated = {
            "stiffness": [("k", sp.csr_array(self.stiffness))],
            "sources": [("k", self.load, self.profile)],
            "transport": [("v", sp.csr_array(self.flow)), (root, self.turn)],
        }
        parameters = [trrbml.Parameter("k", 0.1, 5), trrbml.Parameter("v", 1.5, 3)]
        return trrbml.Problem(
            parameters,
            self.mass,
            dt=DT,
            steps=STEPS,
            initial=self.start,
            objective=objective,
            **stated | changes,
        )


@pytest.mark.parametrize(("size", "spread"), [(1, False), (40, False), (400, True)])
def test_states_outputs_and_sensitivities(size, spread):
    system = System(size, spread)
    states, full = system.states(TRUTH), trrbml.FullOrderModel(system.problem())
    assert full.backend == ("superlu" if spread else "band")
    assert_allclose(full.solve(TRUTH), states, atol=1e-10)
    assert_allclose(full.outputs(TRUTH), states, atol=1e-10)
    slopes = np.stack([system.states(TRUTH + 1e-30j * unit).imag / 1e-30 for unit in np.eye(2)], 2)
    assert_allclose(full.sensitivities(TRUTH), slopes, atol=1e-8)


@pytest.mark.parametrize("target", ["sensors", "field", "trajectory"])
@pytest.mark.parametrize("spread", [False, True])
def test_a_fit_finds_the_truth(target, spread):
    system = System(200, spread)
    states = system.states(TRUTH)[1:]
    objective = {
        "sensors": trrbml.Tracking(states @ system.observe.T, observe=system.observe),
        "field": trrbml.Tracking(states, product=system.mass),
        "trajectory": trrbml.Tracking(trrbml.FullOrderModel(system.problem()).solve(TRUTH)),
    }[target]
    problem = system.problem(objective, penalty=trrbml.Tikhonov(1e-3, TRUTH))
    result = trrbml.minimize(problem)
    assert result.certified and trrbml.taylor_test(problem).passed
    assert result.x == pytest.approx(TRUTH, rel=1e-6)
    assert max(result.stderr.values()) < 1e-5


def test_mistakes():
    system = System(5, False)
    with pytest.raises(InputError, match=r"stiffness\[0\]: .*symmetric.*`transport`"):
        system.problem(stiffness=[("k", system.flow)])
    with pytest.raises(InputError, match=r"transport\[0\]: has shape \(2, 2\)"):
        system.problem(transport=[(1.0, np.eye(2))])
    with pytest.raises(InputError, match=r"transport\[0\].*'w'"):
        system.problem(transport=[("w", system.flow)])
    objective = trrbml.Tracking(system.states(TRUTH)[1:])
    with pytest.raises(InputError, match="`transport` terms, which are not symmetric"):
        trrbml.minimize(system.problem(objective), method="tr-rb")
    wrong = trrbml.Coefficient(lambda mu: mu[1], lambda mu: [0, 2])
    assert not trrbml.minimize(
        system.problem(objective, transport=[(wrong, system.flow)])
    ).certified
