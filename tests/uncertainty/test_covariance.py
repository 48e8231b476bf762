"""The linear-time products against the dense correlation matrix."""

import numpy as np
import pytest

from trrbml._kernels import NOISE_COLUMNS, restrictions
from trrbml.uncertainty.covariance import NoiseCovariance, grams_and_determinants


@pytest.mark.parametrize("white", [0.0, 0.3])
def test_products_match_the_dense_matrix(white):
    times = np.sort(np.random.default_rng(0).uniform(0, 50, 40))
    unit, covariance = np.eye(40), NoiseCovariance(times, 4.0, white)
    dense = (1 - white) * np.exp(-np.abs(times - times[:, None]) / 4) + white * unit
    np.testing.assert_allclose(covariance.multiply(unit), dense, atol=1e-10)
    np.testing.assert_allclose(
        covariance.apply_root_transpose(unit).T @ covariance.apply_root_transpose(unit),
        dense,
        atol=1e-10,
    )
    np.testing.assert_allclose(covariance.whiten(covariance.whiten(dense).T), unit, atol=1e-10)
    np.testing.assert_allclose(covariance.gram(dense), dense, atol=1e-10)
    assert covariance.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
    assert covariance.degrees_of_freedom() == pytest.approx(40**2 / np.sum(dense**2))


SPACINGS = {
    "one": np.zeros(1),
    "even": np.arange(60.0),
    "uneven": np.sort(np.random.default_rng(0).uniform(0, 50, 60)),
    "gap": np.r_[:30.0, 1e6 : 1e6 + 30],
    "close": np.arange(600) / 100,  # The determinant alone would underflow.
}


@pytest.mark.parametrize("times", SPACINGS.values(), ids=SPACINGS)
@pytest.mark.parametrize("count", [1, NOISE_COLUMNS, NOISE_COLUMNS + 1])
def test_the_compiled_pass_matches_the_dense_matrix(times, count, variant):
    columns = np.random.default_rng(1).normal(size=(len(times), count))
    models = [(time, white) for time in (0.0, 0.03, 0.7, 4.0) for white in (0.0, 0.3, 1.0)][1:]
    found = grams_and_determinants(times, models, columns)
    for (time, white), gram, determinant in zip(models, *found, strict=True):
        decays = np.exp(-np.abs(times - times[:, None]) / (time or 1e-9))
        dense = (1 - white) * decays + white * np.eye(len(times))
        expected = columns.T @ np.linalg.solve(dense, columns)
        np.testing.assert_allclose(gram, expected, atol=1e-9 * expected.max())
        assert determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)


@pytest.mark.parametrize("white", [0.0, 0.3])
def test_it_matches_numpy_where_readings_share_a_time(white):
    covariance = NoiseCovariance(np.repeat(np.arange(20.0), 2), 4.0, white)
    columns = np.random.default_rng(1).normal(size=(40, 3))
    (gram,), (determinant,) = grams_and_determinants(covariance.times, [(4.0, white)], columns)
    np.testing.assert_allclose(gram, covariance.gram(columns), atol=1e-6 * gram.max())
    assert determinant == pytest.approx(covariance.log_determinant(), rel=1e-6)


@pytest.mark.parametrize("count", [0, 1, 20])
def test_the_restriction_is_that_of_a_qr_factorisation(count):
    rng = np.random.default_rng(2)
    columns, leverage = rng.normal(size=(50, count + 1)), rng.uniform(size=count)
    triangle = np.linalg.qr(columns, "r")
    ((squares, logarithm),) = restrictions((columns.T @ columns)[None], leverage, 0.0, 1e-300)
    assert squares == pytest.approx(np.append(1 - leverage, 1) @ triangle[:, -1] ** 2, rel=1e-12)
    assert logarithm == pytest.approx(leverage @ np.log(np.diag(triangle)[:-1] ** 2), rel=1e-12)
