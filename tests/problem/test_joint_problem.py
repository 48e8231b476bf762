"""What experiments share, what they must agree on, and the tiers of their sum."""

import pickle

import numpy as np
import pytest
from bars import PARAMETERS, Bar
from numpy.testing import assert_allclose

import trrbml
from trrbml import Coefficient, InputError, Parameter, Tikhonov, joint
from trrbml.problem.parameters import History, Knot
from trrbml.problem.parts import with_weights
from trrbml.problem.quantities import Constant

A, B = Bar("kq", noise=0.01), Bar("pk", "p", size=11, steps=45, noise=0.01, seed=1)
POINT = {"k": 0.9, "q": 1.5, "p": 1.0}


def test_names_are_shared_in_the_order_of_their_first_use():
    first, second = A.problem(title="a.toml"), B.problem()
    both = joint([first, second])
    assert isinstance(both, trrbml.Problem) and both.size == 19
    assert [parameter.name for parameter in both.parameters] == ["k", "q", "p"]
    assert dict(both.experiments) == {"a.toml": first, "experiment 2": second}
    assert list(joint([both, joint([first])]).experiments.values()) == [first, second, first]
    assert list(joint(iter([first, first])).experiments) == ["a.toml (1)", "a.toml (2)"]
    with pytest.raises(AttributeError, match="each of its `experiments` has its own"):
        _ = both.dt
    with pytest.raises(AttributeError, match="cannot be changed"):
        both.size = 3


def test_what_one_leaves_open_the_other_may_state():
    started = [Parameter("p", 0.5, 3), Parameter("k", 0.05, 5, 0.3)]
    first = A.problem(constants={"L": Constant(1 / 3)}, derived={"d": "2 * k"})
    second = B.problem(
        parameters=started,
        constants={"L": Constant(0.3333333333333, 0.01)},
        derived={"d": "k + k"},
        units={"k": "W"},
    )
    both = joint([first, second])
    assert both.parameters[0].start == 0.3 and both.quantities.units == {"k": "W"}
    assert both.quantities.constants == {"L": Constant(1 / 3, 0.01)}
    other = A.problem(parameters=[Parameter("k", 0.05, 5, 2), PARAMETERS["q"]])
    assert joint([other, second]).parameters[0].start == 2


def with_history(*times, smoothed=True):
    history = History("flux", times, smoothed)
    knots = [Knot(history.knot(i), 0, 1, history=history) for i in range(len(times))]
    return {"parameters": [PARAMETERS["k"], *knots], "stiffness": [("k", A.stiffness)]}


def ranged(*numbers):
    return {"parameters": [Parameter("k", *numbers)]}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, ranged(0.1, 5), "'k'.*ranges: 0.05 to 5 in a.toml, and 0.1 to 5 in b.toml"),
        ({"units": {"k": "W"}}, {"units": {"k": "kW"}}, "'k'.*units: 'W' in a.toml, and 'kW'"),
        ({"constants": {"L": Constant(1)}}, {"constants": {"L": Constant(2)}}, "'L'.*values: 1"),
        ({"constants": {"L": Constant(1, 1)}}, {"constants": {"L": Constant(1, 2)}}, "sigmas"),
        ({"derived": {"d": "k"}}, {"derived": {"d": "1.001 * k"}}, "'d'.*formulas: at k = "),
        (with_history(0, 1), with_history(0, 2), "'flux'.*knots: one at 1 s in a.toml"),
        (with_history(0, 1), with_history(0, 1, 2), "'flux'.*knots: 2 in a.toml, and 3"),
        (with_history(0, 1), with_history(0, 1, smoothed=False), "'flux'.*smoothing"),
        (with_history(0, 1), {"derived": {"flux": "k"}}, "a history in a.toml, and a derived"),
        (with_history(0, 1), {"constants": {"flux": Constant(1)}}, "'flux'.*a constant in b"),
        ({}, {"objective": None}, "b.toml: there are no readings"),
        ({}, {"parameters": [], "stiffness": A.stiffness}, "b.toml: there are no parameters"),
    ],
)
def test_a_contradiction_is_named_with_its_places(first, second, message):
    bar = Bar("k")
    with pytest.raises(InputError, match=message):
        joint([bar.problem(title="a.toml", **first), bar.problem(title="b.toml", **second)])


@pytest.mark.parametrize(
    ("problems", "message"),
    [
        ([], "problems: the list is empty"),
        (A.problem(), "problems: expected a list of Problem"),
        ([A.problem(), "b.toml"], r"problems\[1\]: expected a Problem, got a str; read a file"),
    ],
)
def test_only_a_list_of_problems_is_joined(problems, message):
    with pytest.raises(InputError, match=message):
        joint(problems)


@pytest.fixture(scope="module")
def weighted():
    """Each has a penalty in its own order, and the second counts three times."""
    square = Coefficient(lambda mu: mu[0] ** 2, lambda mu: [2 * mu[0], 0])
    both = joint([A.problem(penalty=Tikhonov(0.5, [1, 2])), B.problem(penalty=square)])
    return with_weights(both, [1, 3])


def objective(x):
    k, q, p = x
    a, b = (bar.residuals({"k": k, "q": q, "p": p}) for bar in (A, B))
    return a @ a + 0.5 * ((k - 1) ** 2 + (q - 2) ** 2) + 3 * (b @ b + p**2)


@pytest.mark.parametrize("solver", ["march", "krylov"])
def test_the_objective_is_the_weighted_sum(weighted, solver):
    x, found = (
        np.array(list(POINT.values())),
        trrbml.FullOrderModel(weighted, solver).evaluate(POINT),
    )
    assert found.value == pytest.approx(objective(x), rel=1e-10)
    differences = [(objective(x + h) - objective(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(found.gradient, differences, rtol=1e-7)
    assert trrbml.taylor_test(weighted, solver=solver)


def test_the_bounds_hold_for_the_sum(weighted):
    full = trrbml.FullOrderModel(weighted)
    reduced = trrbml.ReducedModel(full)
    reduced._model.enrich(full._model.at(np.array([0.4, 1.0, 2.0])), 1e-2, 1e-2)
    learned = trrbml.KernelModel(reduced)
    learned.train([[0.8, 1.4, 1.0], [1.0, 1.5, 1.1], [0.9, 1.7, 0.9]])
    exact = full.evaluate(POINT)
    for model in (reduced, learned):
        found, bound = model.evaluate(POINT), model.estimate(POINT)
        assert 1e-9 < abs(found.value - exact.value) <= bound.value < np.inf
        assert np.all(np.abs(found.gradient - exact.gradient) <= bound.gradient)
        assert bound.state > 0
    reduced.extend(POINT)
    assert reduced.estimate(POINT).value < 1e-7 and reduced.estimate(POINT).adjoint < 1e-5
    learned.train([POINT])
    assert learned.evaluate(POINT).value == pytest.approx(exact.value, rel=1e-5)


@pytest.mark.parametrize("call", ["solve", "outputs", "sensitivities"])
def test_states_and_outputs_belong_to_one_experiment(weighted, call):
    with pytest.raises(InputError, match=r"problem.experiments\[name\].*'experiment 2'"):
        getattr(trrbml.FullOrderModel(weighted), call)(POINT)


def test_faults_name_their_experiment():
    wrong = Coefficient(lambda mu: mu[1], lambda mu: [0, 2])
    both = joint([A.problem(), B.problem(stiffness=[(wrong, B.stiffness)], title="b")])
    assert trrbml.taylor_test(both).failures[0].term == "b: stiffness[0]"
    assert trrbml.minimize(both).status == "wrong-gradient"
    with pytest.raises(InputError, match=r"^experiment 1: "):
        trrbml.FullOrderModel(both).evaluate({"k": -1})


def test_it_can_be_pickled():
    both = joint([trrbml.examples.building(4, 5), trrbml.examples.building(6, 5)])
    values = [
        trrbml.FullOrderModel(p).evaluate({}).value
        for p in (both, pickle.loads(pickle.dumps(both)))
    ]
    assert values[0] == values[1] > 0
