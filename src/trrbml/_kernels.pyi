"""The compiled kernels. Their sources, with their documentation, are in ``src/_ext``."""

from numpy import ndarray

VARIANTS: dict[str, int]
VARIANT: int

class Factor:
    def __init__(self, place: ndarray, runs: ndarray, rows: ndarray, values: ndarray) -> None: ...

class Symmetric:
    def __init__(
        self, starts: ndarray, columns: ndarray, values: ndarray, diagonal: ndarray
    ) -> None: ...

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
def gaussian(x: ndarray, centres: ndarray, shape: float) -> tuple[ndarray, ndarray]: ...
