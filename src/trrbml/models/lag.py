"""Sensors that follow the model with a time constant tau: tau y' + y = what they would read."""

import numpy as np

from trrbml.errors import NotDefiniteError
from trrbml.linalg.field import Field
from trrbml.schemes.protocol import Axis
from trrbml.schemes.start import WithStart


class Lag:
    """The map L = (1 + tau T)^-1 on some outputs, which have settled at the start.

    As T + T' is semidefinite, neither L nor 1 - L lengthens anything. So every bound on the outputs
    of prompt sensors holds for lagging ones.
    """

    def __init__(self, axis: Axis, outputs: np.ndarray, times: np.ndarray) -> None:
        if np.any(times < 0):
            raise NotDefiniteError(f"sensors: a lag of {times.min():g} s is negative")
        self._axis, self._outputs, self._times = axis, outputs, times

    def __call__(self, field: Field, adjoint: bool = False) -> Field:
        """Apply L, or its transpose."""
        if not len(self._outputs):
            return field
        assert isinstance(self._axis, WithStart)
        values, ones = field.rows(slice(None)), np.ones(len(self._times))
        values[1:, self._outputs] = self._axis.rest.solve_modes(
            self._times, ones, values[1:, self._outputs], adjoint
        )
        return Field(None, values)

    def apply_in_place(self, courses: np.ndarray) -> None:
        """Apply L to many courses of each output j, which are the columns of ``courses[j]``."""
        ones = np.ones(courses.shape[2])
        for output, time in zip(self._outputs, self._times, strict=True):
            assert isinstance(self._axis, WithStart)
            later = courses[output, 1:]
            later[:] = self._axis.rest.solve_modes(time * ones, ones, later)

    def change(self, slopes: np.ndarray, outputs: Field) -> Field:
        """Return what L turns into the outputs' derivative, for these derivatives of the taus."""
        factors = np.zeros(outputs.shape[1])
        factors[self._outputs] = -slopes
        return outputs.in_space(lambda rows: rows * factors).in_time(self._axis.derivative)

    def derivative_norm(self, slopes: np.ndarray, fastest_rate: float) -> float:
        """Bound the norm of L's derivative -tau_i L T L, given a bound on that of T."""
        return float(np.max(np.abs(slopes) / np.maximum(self._times, 1 / fastest_rate), initial=0))
