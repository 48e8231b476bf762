"""The compiled kernels. Their sources, with their documentation, are in ``src/_ext``."""

from collections.abc import Sequence
from typing import Any

from numpy import ndarray

VARIANTS: dict[str, int]
VARIANT: int
NOISE_COLUMNS: int

class Factor:
    def __init__(self, place: ndarray, runs: ndarray, rows: ndarray, values: ndarray) -> None: ...

class Symmetric:
    def __init__(
        self, starts: ndarray, rows: ndarray, values: ndarray, diagonal: ndarray
    ) -> None: ...

class Sites:
    def __init__(
        self, layout: Any, laws: list, coefficients: ndarray, reached: ndarray
    ) -> None: ...
    def weights(self) -> ndarray: ...

class Jacobian: ...

class BandJacobian(Jacobian):
    def __init__(self, sites: Sites, reach: int, positions: ndarray, variant: int) -> None: ...

class KeptJacobian(Jacobian):
    factorisations: int
    solves: int
    def __init__(
        self,
        sites: Sites,
        own_weights: ndarray,
        factorise: Any,
        stages: int,
        lanes: int,
        variant: int,
    ) -> None: ...

class Tangents:
    def __init__(
        self,
        sites: Sites,
        jacobian: Jacobian,
        layout: Any,
        derivatives: Any,
        start: ndarray,
        out: ndarray,
        stages: int,
        tolerance: float,
        variant: int,
    ) -> None: ...

class Stepper:
    amplitude: float
    iterations: int
    def __init__(
        self,
        sites: Sites,
        jacobian: Jacobian,
        tangents: Tangents | None,
        rule: Any,
        outputs: ndarray,
        states: ndarray | None,
        cuts: ndarray,
        tolerance: float,
        level: float,
        variant: int,
    ) -> None: ...
    def run(self, steady: bool, known: int) -> int: ...

def whitened_grams(
    times: ndarray,
    models: Sequence[tuple[float, float]],
    closest: float,
    columns: ndarray,
    variant: int,
) -> tuple[ndarray, ndarray]: ...
def restrictions(
    grams: ndarray, leverage: ndarray, rounding: float, tiny: float
) -> list[tuple[float, float]]: ...
def find_panels(starts: ndarray, rows: ndarray, window: int) -> tuple[ndarray, ndarray]: ...
def pack_rows(starts: ndarray, rows: ndarray, lasts: ndarray, place: ndarray) -> ndarray: ...
def pack_values(
    starts: ndarray,
    values: ndarray,
    pivots: ndarray,
    firsts: ndarray,
    widths: ndarray,
    heights: ndarray,
) -> ndarray: ...
def elimination_tree(starts: ndarray, columns: ndarray) -> ndarray: ...
def postorder(parents: ndarray) -> ndarray: ...
def factor_pattern(
    starts: ndarray,
    columns: ndarray,
    parents: ndarray,
    ends: ndarray,
    rows: ndarray | None,
    most: int,
) -> bool: ...
def eliminate(
    matrix: Symmetric, runs: ndarray, rows: ndarray, least_pivot: float, variant: int
) -> ndarray | None: ...
def workspace(size: int) -> ndarray: ...
def sweep(
    backward: Factor | None,
    matrix: Symmetric | None,
    forward: Factor | None,
    rows: ndarray,
    out: ndarray,
    scratch: ndarray,
    variant: int,
) -> None: ...
def three_term(
    images: ndarray,
    current: ndarray,
    previous: ndarray,
    diagonals: ndarray,
    couplings: ndarray,
    variant: int,
) -> None: ...
def march(
    factor: Factor, mass: Symmetric, state: ndarray, block: ndarray, reverse: bool, variant: int
) -> None: ...
def march_dense(propagator: ndarray, block: ndarray, reverse: bool, variant: int) -> None: ...
def recur(memory: ndarray, gain: ndarray, y: ndarray, reverse: bool) -> None: ...
def recur_cells(
    block: ndarray,
    inflow: ndarray,
    outflow: ndarray,
    rates: ndarray,
    couplings: ndarray,
    m: ndarray,
    a: ndarray,
    y: ndarray,
    reverse: bool,
) -> None: ...
def substitute(t: ndarray, m: ndarray, a: ndarray, y: ndarray) -> None: ...
def dual_norm(
    factor: ndarray,
    representers: ndarray,
    weights: ndarray,
    columns: ndarray,
    coefficients: ndarray,
    variant: int,
) -> float: ...

class Levels:
    workspace: int
    def __init__(self, levels: list[tuple[ndarray, ...]]) -> None: ...
    def solve(
        self,
        rows: ndarray,
        shifts: ndarray,
        place: ndarray,
        reduction: float,
        most: int,
        out: ndarray,
        scratch: ndarray,
        variant: int,
    ) -> list[int]: ...

def local_pattern(cells: ndarray, size: int) -> tuple[ndarray, ndarray, ndarray]: ...
def shape_gradients(corners: ndarray, reference: ndarray) -> tuple[ndarray, ndarray, ndarray]: ...
def gradient_moments(
    cells: ndarray,
    slopes: ndarray,
    weights: ndarray,
    shapes: ndarray,
    factors: ndarray,
    values: ndarray,
    recovered: ndarray | None,
    moments: ndarray,
    load: ndarray | None,
) -> None: ...
def gradient_transposed(
    cells: ndarray,
    slopes: ndarray,
    weights: ndarray,
    shapes: ndarray,
    vectors: ndarray,
    load: ndarray,
) -> None: ...
def gaussians(points: ndarray, centres: ndarray) -> ndarray: ...
def gaussian(x: ndarray, centres: ndarray, shape: float) -> tuple[ndarray, ndarray]: ...
