"""The linear-time products against the dense correlation matrix."""

import numpy as np
import pytest

from trrbml.uncertainty.covariance import Memory


@pytest.mark.parametrize("white", [0.0, 0.3])
def test_products_match_the_dense_matrix(white):
    times = np.sort(np.random.default_rng(0).uniform(0, 50, 40))
    unit, memory = np.eye(40), Memory(times, 4.0, white)
    dense = (1 - white) * np.exp(-np.abs(times - times[:, None]) / 4) + white * unit
    np.testing.assert_allclose(memory.correlate(unit), dense, atol=1e-10)
    np.testing.assert_allclose(memory.gather(unit).T @ memory.gather(unit), dense, atol=1e-10)
    np.testing.assert_allclose(memory.whiten(memory.whiten(dense).T), unit, atol=1e-10)
    np.testing.assert_allclose(memory.gram(dense), dense, atol=1e-10)
    assert memory.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
    assert memory.freedom() == pytest.approx(40**2 / np.sum(dense**2))
