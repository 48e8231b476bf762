"""The gains and offsets that turn what the model computes into what the sensors read."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from trrbml.fem.dirichlet import Matrices
from trrbml.fem.profiles import Profile
from trrbml.fem.statement import Sensor
from trrbml.fem.sums import MatrixSum, VectorSum, VectorTerm
from trrbml.problem.coefficients import Product
from trrbml.problem.expressions import Expression


class Calibration:
    """A sensor reads gain * (reference + change) + offset, where a flux has no reference.

    Its *level* is what it reads without a change. The known part of that is kept out of the model's
    outputs, so that a small change from a large level keeps its digits.
    """

    def __init__(self, sensors: Mapping[str, Sensor], reference: float) -> None:
        self._gains = [sensor.gain for sensor in sensors.values()]
        self._rows: dict[Product, np.ndarray] = defaultdict(lambda: np.zeros(len(sensors)))
        """The gains are the sum of these coefficients times vectors."""
        self.known_levels = np.zeros(len(sensors))
        self._levels = list[tuple[int, Product]]()
        """The terms of the levels that depend on parameters, each with its sensor."""
        for row, sensor in enumerate(sensors.values()):
            self._rows[sensor.gain.varying][row] = sensor.gain.factor
            for term in (sensor.gain * Product(reference * (sensor.flux is None)), sensor.offset):
                if term.parameters:
                    self._levels.append((row, term))
                else:
                    self.known_levels[row] += term.factor
        self._rows = dict(self._rows)

    def matrices(self, terms: Matrices) -> Matrices:
        """Apply the gains to terms that act on the state."""
        if not terms or all(gain == Product() for gain in self._gains):
            return terms
        scaled = MatrixSum(*terms[0][1].shape)
        for gain, factors in self._rows.items():
            for coefficient, matrix in terms:
                rows = sp.diags_array(factors, format="csr") @ matrix
                rows.eliminate_zeros()
                scaled.add(gain * coefficient, rows)
        return scaled.terms()

    def vectors(self, terms: list[VectorTerm]) -> list[VectorTerm]:
        """Apply the gains to the terms that bypass the state, and add the unknown levels."""
        scaled = VectorSum(len(self._gains))
        for gain, factors in self._rows.items():
            for coefficient, vector, profile in terms:
                scaled.add(gain, [(coefficient, profile)], factors * vector)
        for row, term in self._levels:
            scaled.add(term, [(Product(), Profile())], np.ones(1), np.array([row]))
        return scaled.terms()

    def expressions(self) -> tuple[list[Expression], list[Expression]]:
        """Return the same as ``at``, for any parameters."""
        levels = [Expression.of(0.0)] * len(self._gains)
        for row, term in self._levels:
            levels[row] += term.expression()
        return [gain.expression() for gain in self._gains], levels

    def at(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return each sensor's gain, and the part of its level that the outputs hold."""
        levels = np.zeros(len(self._gains))
        for row, term in self._levels:
            levels[row] += term.at(parameters)
        return np.array([gain.at(parameters) for gain in self._gains]), levels
