"""The one form in which every model sees the sensors and their readings.

``Tracking`` and ``Readings`` are two ways to state them. Both become ``Observations`` as the
problem is built, and nothing beyond this package tells them apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.field import Field
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.problem.coefficients import Weights
from trrbml.problem.losses import default_scale
from trrbml.problem.terms import VectorTerms
from trrbml.schemes.protocol import Scheme, StepAxis


@dataclass(frozen=True, eq=False)
class OutputOperator:
    """The affine map from the states to the outputs, which generalises the paper's F.

    The outputs are a sum of terms theta C u or theta C u', of ``direct`` terms that bypass the
    state, and of constant ``offsets``. The models leave the offsets out, and so do the tables of
    readings, so that a small change from a large level keeps its digits.
    """

    weights: Weights
    matrices: Sequence[sp.csr_array | None]
    """The matrix C of each term, where None stands for the identity."""
    of_rate: Sequence[bool]
    """Whether each term acts on the rate of the state."""
    direct: VectorTerms
    offsets: np.ndarray
    from_start: bool
    """Whether the model computes the outputs at step 0 too. If not, they equal the offsets."""
    lags: Weights
    lagging: np.ndarray
    """The outputs that follow that sum with a time constant, in the order of the ``lags``."""

    @property
    def size(self) -> int:
        return len(self.offsets)


@dataclass(frozen=True, eq=False)
class Table:
    """The readings of some outputs at common times, with a row for each time."""

    times: np.ndarray
    """The times since the start of the run, in rising order."""
    columns: np.ndarray
    """The output that each column belongs to."""
    values: Field
    """The readings less the offsets, with NaN for gaps."""
    weights: np.ndarray
    """The diagonal of the matrix W that weighs each row's residuals."""
    product: SparseSymmetric | None = None
    """W itself, where it is not diagonal."""
    axis: StepAxis | None = None
    """For simulated readings, the axis on which ``values`` holds their coordinates."""
    scales: np.ndarray | None = None
    """Where the noise differs by row, the factor that brings each row's to the stated sigma."""

    def rows(self) -> Field:
        """Return the readings with a row for each time."""
        return self.values if self.axis is None else self.values.in_time(self.axis.expand)

    def weigh(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by W."""
        return rows * self.weights if self.product is None else self.product.multiply(rows)

    @cached_property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values.space).any())


class Series(NamedTuple):
    """The readings of one output, without gaps."""

    output: int
    times: np.ndarray
    values: np.ndarray
    sampling: sp.csr_array
    """The matrix that takes the output from the steps to these times."""
    weight: float
    sigma: float | None
    """The standard deviation of the noise, where the user gave it."""
    loss_scale: float | None
    """The residual beyond which a robust loss is linear, or None for least squares."""
    scales: np.ndarray | None = None
    """Where each reading has a sigma of its own, ``sigma`` over that one. The misfit multiplies
    each residual by this first, so that all have the same noise."""


@dataclass(frozen=True, eq=False)
class Observations:
    """The outputs of a model, and the readings that they are compared with.

    The misfit sums r' W r over all rows r of residuals, or a robust ``loss`` in its place.
    """

    operator: OutputOperator
    scheme: Scheme
    tables: Sequence[Table] = ()
    """No output is in more than one table, and one without readings may be in none."""
    names: Sequence[str] | None = None
    """The sensors' names. Outputs without names may be a whole field, and are then pooled."""
    sigmas: Sequence[float | None] | None = None
    loss: str = "squares"
    loss_scale: float | None = None
    """The user's scale for a robust loss, in units of each output's sigma if it has one."""
    simulated: bool = False
    """Whether the readings come from this time scheme, and so share its error."""

    @property
    def size(self) -> int:
        """The number of outputs."""
        return self.operator.size

    @property
    def has_all_sigmas(self) -> bool:
        """Whether every reading is weighted by a stated sigma."""
        sigmas = self.sigmas or [None] * self.size
        return all(sigmas[output] for table in self.tables for output in table.columns)

    def name(self, output: int) -> str:
        """Return an output's name. Outputs without names count from 1."""
        return f"output {output + 1}" if self.names is None else self.names[output]

    def noise_variance(self, misfit: float) -> float:
        """Return one reading's share of a misfit, but no more than stated sigmas allow."""
        count = sum(len(table.times) * len(table.columns) for table in self.tables)
        share = misfit / max(count, 1)
        return min(share, 1.0) if self.sigmas and any(self.sigmas) else share

    @property
    def complete_table(self) -> Table | None:
        """The only table, if it is a least-squares target for C u^k without any gaps.

        This is the paper's objective. Its cost need not grow with the number of outputs.
        """
        plain = self.loss == "squares" and not self.operator.from_start and len(self.tables) == 1
        return self.tables[0] if plain and not self.tables[0].has_gaps else None

    def sampling(self, table: Table) -> sp.csr_array:
        """Return the matrix that takes outputs from the model's steps to a table's times."""
        matrix = self.scheme.sampling(table.times)
        return matrix if self.operator.from_start else matrix[:, 1:]

    def scaled_sampling(self, table: Table) -> sp.csr_array:
        """Return the same with each row times its scale, as the misfit takes it."""
        return scaled_rows(self.sampling(table), table.scales)

    def series(self, outputs: Sequence[int] | None = None) -> Iterator[Series]:
        """Yield the readings of these outputs, or of all, in the order of the outputs."""
        wanted = np.arange(self.size) if outputs is None else np.unique(outputs)
        places: dict[int, tuple[Table, sp.csr_array, np.ndarray, float]] = {}
        for table in self.tables:
            if len(used := np.flatnonzero(np.isin(table.columns, wanted))):
                sampling, rows = self.sampling(table), table.rows()
                if len(used) < len(table.columns):
                    rows = Field(rows.time, rows.space[:, used])
                for column, values in zip(used, rows.dense().T, strict=True):
                    weight = float(table.weights[column])
                    places[int(table.columns[column])] = table, sampling, values, weight
        for output, (table, sampling, values, weight) in sorted(places.items()):
            times, scales, known = table.times, table.scales, ~np.isnan(values)
            if not known.all():
                assert scales is None
                times, values, sampling = times[known], values[known], sampling[known]
            if len(values):
                sigma = None if self.sigmas is None else self.sigmas[output]
                scale = self._loss_scale(values, sigma)
                yield Series(output, times, values, sampling, weight, sigma, scale, scales)

    def _loss_scale(self, values: np.ndarray, sigma: float | None) -> float | None:
        if self.loss == "squares":
            return None
        if self.loss_scale is None:
            return default_scale(values, sigma)
        return self.loss_scale * (sigma or 1.0)


def scaled_rows(rows: Any, scales: np.ndarray | None) -> Any:
    """Multiply each row of an array or a sparse matrix by its scale, if there are any."""
    return rows if scales is None else sp.diags_array(scales, format="csr") @ rows
