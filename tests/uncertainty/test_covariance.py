"""The linear-time products against the dense correlation matrix."""

import numpy as np
import pytest

from trrbml.uncertainty.covariance import NoiseCovariance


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
