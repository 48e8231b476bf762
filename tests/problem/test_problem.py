import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from twin import TRUTH, Twin

import trrbml
from trrbml import Coefficient, Parameter, Problem, Tikhonov, Tracking
from trrbml.problem.coefficients import Product, Weights
from trrbml.problem.parameters import Box

A = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
INDEFINITE = np.array([[1.0, 3, 0], [3, 1, 0], [0, 0, 1]])


def problem(**changes):
    arguments = {
        "parameters": [Parameter("k", 0.1, 10)],
        "mass": np.eye(3),
        "stiffness": [("k", A)],
        "sources": [(1.0, np.ones(3), np.ones(4))],
        "dt": 0.1,
        "steps": 4,
        "objective": Tracking(np.ones((4, 3))),
    }
    return Problem(**arguments | changes)


def damaged():
    matrix = sp.csr_matrix(A)
    matrix.indices[-1] = 10**6
    return matrix


BAD = [
    (lambda: Parameter("k", 1, 1), "'k': the range is empty"),
    (lambda: Parameter("k", 0, np.inf), "'k', upper: must be finite"),
    (lambda: Parameter("k", "0", 1), "'k', lower: expected a real number"),
    (lambda: Parameter("k", 0, 1, start=2), "start: 2 lies outside the bounds"),
    (lambda: Parameter("", 0, 1), "parameter name"),
    (lambda: problem(parameters=[Parameter("k", 0, 1)] * 2), "'k' is a duplicate"),
    (lambda: problem(parameters=[("k", 0, 1)]), r"parameters\[0\]: expected a Parameter"),
    (lambda: problem(parameters=[Parameter(f"p{i}", 0, 1) for i in range(1001)]), "limit of 1,000"),
    (lambda: problem(mass=np.ones((3, 2))), "mass: must be square"),
    (lambda: problem(mass=np.ones(3)), "mass: expected a matrix"),
    (lambda: problem(mass=None), "mass: expected real numbers"),
    (lambda: problem(mass=np.eye(3) * (1 + 0j)), "mass: expected real numbers, got complex"),
    (lambda: problem(mass=sp.eye(3) * np.nan), r"mass: must be finite, but entry \[0, 0\] is NaN"),
    (lambda: problem(mass=-np.eye(3)), "mass: is indefinite or negative"),
    (lambda: problem(mass=INDEFINITE), "mass: is indefinite"),
    (lambda: problem(mass=damaged()), "mass: the sparse matrix is damaged"),
    (lambda: problem(stiffness=[("k", np.eye(4))]), r"stiffness\[0\]: has shape \(4, 4\)"),
    (lambda: problem(stiffness=[("k", np.triu(A))]), r"stiffness\[0\]: is not symmetric"),
    (lambda: problem(stiffness=[("k", INDEFINITE)]), "stiffness: is indefinite"),
    (lambda: problem(stiffness=[(-1, A)]), r"stiffness\[0\] has a negative coefficient"),
    (lambda: problem(stiffness=[("kk", A)]), "unknown parameter 'kk'; did you mean 'k'"),
    (lambda: problem(stiffness=[(np.nan, A)]), r"stiffness\[0\], coefficient: must be finite"),
    (lambda: problem(stiffness=[(lambda mu: 1, A)]), "a function needs its gradient"),
    (lambda: problem(stiffness=[sp.csr_matrix(A)]), r"expected a term \(coefficient, matrix\)"),
    (lambda: problem(stiffness=[]), "stiffness: needs at least one term"),
    (lambda: problem(mass=np.diag([1, 1, 0]), stiffness=np.diag([1, 1, 0])), "empty row 2"),
    (
        lambda: problem(stiffness=[(Coefficient(np.sum, lambda mu: [1, 2]), A)]),
        "gradient.*length 1",
    ),
    (lambda: problem(stiffness=[(Coefficient(lambda mu: np.nan, np.sign), A)]), "value.*NaN"),
    (lambda: Coefficient(1.0, np.sign), "value must be a function"),
    (lambda: problem(sources=[(1, np.ones(2), np.ones(4))]), r"sources\[0\], vector.*length 3"),
    (lambda: problem(sources=[(1, np.ones(3), np.ones(5))]), "time profile: expected length 4"),
    (lambda: problem(sources=[(1, np.ones(3), [1, np.inf, 1, 1])]), r"entry \[1\] is infinite"),
    (lambda: problem(sources=[(1, np.ones(3))]), r"sources\[0\]: expected \(coefficient"),
    (lambda: problem(dt=0), "dt: must be positive"),
    (lambda: problem(steps=2.5), "steps: must be a whole number"),
    (lambda: problem(steps=10**12), "steps: .* more than the limit"),
    (lambda: problem(initial=[1, 2]), "initial: expected length 3"),
    (lambda: problem(initial=[1, 2, np.nan]), "initial: must be finite"),
    (lambda: problem(objective=np.ones((4, 3))), "objective: expected Tracking"),
    (lambda: problem(objective=Tracking(np.ones((5, 3)))), r"target: has shape \(5, 3\)"),
    (lambda: Tracking([[1, np.inf]]), "target: must be finite"),
    (lambda: Tracking([[1, 2], [3]]), "target: expected a rectangular array"),
    (lambda: problem(objective=Tracking(np.ones((4, 1)), np.ones(2))), "observe: .* 3 columns"),
    (lambda: problem(objective=Tracking(np.ones((4, 3)), product=np.eye(2))), "product: has shape"),
    (lambda: Tracking(np.ones((4, 3)), product=INDEFINITE), "product: is indefinite"),
    (lambda: Tracking(np.ones((4, 3)), product=A, loss="huber"), "needs a diagonal product"),
    (lambda: Tracking(np.ones(4), loss="hubert"), "did you mean 'huber'"),
    (lambda: Tracking(np.ones(4), loss_scale=1), "loss_scale: has no effect"),
    (lambda: Tikhonov(-1, [1]), "penalty weight: must not be negative"),
    (lambda: problem(penalty=Tikhonov(1, [1, 2])), "penalty centre: expected length 1"),
    (lambda: trrbml.FullOrderModel(problem(), "krylow"), "did you mean 'krylov'"),
    (lambda: trrbml.FullOrderModel(problem(objective=None)).evaluate([1]), "objective"),
    (lambda: trrbml.ReducedModel(problem()), "full: expected a FullOrderModel"),
]


@pytest.mark.parametrize(("build", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("solver", ["march", "krylov"])
def test_a_singular_pencil_is_refused(solver):
    singular = problem(mass=np.ones((3, 3)), stiffness=[("k", np.ones((3, 3)))])
    with pytest.raises(ValueError, match="singular or indefinite"):
        trrbml.FullOrderModel(singular, solver).evaluate([1])


def test_a_target_trajectory_must_share_the_grid():
    target = trrbml.FullOrderModel(problem(dt=0.2)).solve([1])
    with pytest.raises(ValueError, match=r"has dt = 0\.2"):
        problem(objective=Tracking(target))


def scrambled(matrix):
    """Compressed rows with duplicates, unsorted, 64-bit and read-only."""
    csr = sp.csr_matrix(matrix)
    order = np.concatenate(
        [
            np.tile(np.arange(a, b)[::-1], 2)
            for a, b in zip(csr.indptr, csr.indptr[1:], strict=False)
        ]
    )
    csr.data, csr.indices, csr.indptr = (
        csr.data[order] / 2,
        csr.indices[order].astype(np.int64),
        2 * csr.indptr.astype(np.int64),
    )
    for array in (csr.data, csr.indices, csr.indptr):
        array.flags.writeable = False
    return csr


def strided(array):
    wide = np.repeat(np.asarray(array), 2, axis=-1)[..., ::-1].copy()
    wide.flags.writeable = False
    return wide[..., ::-2]


FORMS = [sp.coo_array, sp.csc_matrix, sp.lil_matrix, sp.dok_array, sp.dia_matrix, sp.bsr_matrix]
FORMS += [scrambled, strided, np.asfortranarray, np.ndarray.tolist, lambda a: a.astype(">f8")]
FORMS += [lambda a: a.astype(np.float32), lambda a: sp.csr_array(a.astype(np.int8))]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_the_same_answer_and_stays_untouched(form):
    target, weights, given = np.arange(12.0).reshape(4, 3), A + np.eye(3), form(A)
    before = pickle.dumps(given)
    expected = problem(mass=weights, objective=Tracking(target, A, weights))
    found = problem(
        mass=form(weights),
        stiffness=[("k", given)],
        sources=[(np.float32(1), strided(np.ones(3, np.float32)), [1, 1, 1, 1])],
        objective=Tracking(strided(target), given, form(weights)),
    )
    for solver in ("march", "krylov"):
        a, b = (trrbml.FullOrderModel(p, solver).evaluate(strided([2])) for p in (found, expected))
        assert_allclose([a.value, *a.gradient], [b.value, *b.gradient], rtol=1e-13)
    assert pickle.dumps(given) == before


def test_a_problem_is_a_frozen_copy():
    stiffness, profile, target = sp.csr_matrix(A), np.ones(4), np.ones((4, 3))
    stated = problem(
        stiffness=[("k", stiffness)], sources=[(1, np.ones(3), profile)], objective=Tracking(target)
    )
    stiffness.data[:] = profile[:] = target[:] = 7
    values = [
        trrbml.FullOrderModel(p).evaluate([1]).value
        for p in (stated, pickle.loads(pickle.dumps(stated)), problem())
    ]
    assert values[0] == values[1] == values[2]
    with pytest.raises(AttributeError):
        stated.dt = 1


def test_masked_readings_are_gaps():
    twin = Twin(size=6, steps=9, gaps="cells")
    masked = np.ma.array(np.nan_to_num(twin.target, nan=99), mask=np.isnan(twin.target))
    found = trrbml.FullOrderModel(twin.problem(objective=Tracking(masked))).evaluate(TRUTH / 2)
    assert found.value == pytest.approx(twin.value(TRUTH / 2))


def test_the_box_is_logarithmic_across_decades_and_exact_at_its_faces():
    box = Box([Parameter("a", 1e-3, 10), Parameter("b", -1, 3), Parameter("c", 2, 4, start=2.5)])
    assert_allclose(box.start, [0.1, 1, 2.5])
    assert_array_equal(box.from_unit(np.array([1.0, 0, 1])), [10, -1, 4])
    x = np.array([0.3, 0.6, 0.1])
    assert_allclose(box.to_unit(box.from_unit(x)), x)
    slopes = (box.from_unit(x + 1e-6) - box.from_unit(x - 1e-6)) / 2e-6
    assert_allclose(box.slopes(box.from_unit(x)), slopes, rtol=1e-8)


def test_products_of_parameters_and_their_gradients():
    box = Box([Parameter("a", 0, 9), Parameter("b", 0, 9)])
    weights = Weights([("", Product(2.0, ("a", "a", "b"))), ("", Product(5.0))], box)
    assert_allclose(weights.values(np.array([3.0, 4])), [72, 5])
    assert_allclose(weights.gradients(np.array([3.0, 0])), [[0, 18], [0, 0]])
