"""Read the JSON file that `Result.save` writes."""

import codecs
import os
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from trrbml.errors import InputError, file_errors
from trrbml.limits import check_memory
from trrbml.optimize.history import Step
from trrbml.problem.parameters import History
from trrbml.runs.result import FORMAT, VERSION, Result
from trrbml.uncertainty.assessment import Assessment
from trrbml.uncertainty.histories import FittedHistory

JSON_MEMORY_PER_BYTE = 10.0
"""Parsed JSON takes about this many times the size of its file."""

_Size = Annotated[float, msgspec.Meta(ge=0)]


class _Header(msgspec.Struct):
    format: str
    version: Annotated[int, msgspec.Meta(ge=1)]


class _Step(msgspec.Struct):
    nit: int
    x: list[float]
    fun: float | None
    accepted: bool
    evaluations: dict[str, int]
    basis_size: int
    seconds: float


class _Grid(msgspec.Struct):
    description: str
    effect: dict[str, float | None] | None


class _History(msgspec.Struct):
    times: list[float]
    values: list[float]
    stderr: list[_Size | None]


class _Record(msgspec.Struct):
    objective: float | None
    jac: list[float | None]
    success: bool
    status: str
    message: str
    nit: int
    parameters: dict[str, float]
    evaluations: dict[str, int]
    certified: bool
    timings: dict[str, float]
    history: list[_Step]
    method: str
    solver: str
    backend: str
    stderr: dict[str, _Size | None]
    correlation: list[list[float | None]]
    warnings: list[str]
    rms: dict[str, _Size]
    grid: dict[str, _Grid] = {}
    derived: dict[str, float | None] = {}
    units: dict[str, str] = {}
    weights: dict[str, _Size] = {}
    histories: dict[str, _History] = {}
    intervals: dict[str, tuple[float | None, float | None]] = {}
    budget: dict[str, dict[str, _Size | None]] = {}


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` or ``trrbml fit --out`` wrote.

    The file is plain JSON, so reading it runs no code. Unknown keys are ignored.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    Result
        The result, with its standard errors and warnings. Its ``problem`` is None.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, or has the format of a newer release.

    Examples
    --------
    >>> import trrbml
    >>> result = trrbml.minimize(trrbml.examples.building(cells=10, steps=20))
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/result.json")
    ...     again = trrbml.load_result(f"{folder}/result.json")
    >>> again.parameters == result.parameters, again.problem
    (True, None)
    """
    path = Path(path)
    with file_errors(path, "read"):
        check_memory(str(path), JSON_MEMORY_PER_BYTE * path.stat().st_size)
        content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    try:
        header = msgspec.json.decode(content, type=_Header)
        if header.format != FORMAT:
            raise InputError(f"its format is {header.format!r}")
        if header.version <= VERSION:
            return _result(msgspec.json.decode(content, type=_Record))
    except (msgspec.DecodeError, UnicodeDecodeError, InputError, RecursionError) as error:
        raise InputError(f"{path}: is damaged, or is not a result: {error}") from None
    raise InputError(
        f"{path}: the result has format version {header.version}, and this release reads up to "
        f"{VERSION}; upgrade trrbml"
    )


def _result(record: _Record) -> Result:
    names = list(record.parameters)
    sizes = {len(record.jac), len(record.correlation), *map(len, record.correlation)}
    sizes |= {len(step.x) for step in record.history}
    if list(record.stderr) != [*names, *record.derived] or sizes != {len(names)}:
        raise InputError("its entries disagree about the parameters")
    values = msgspec.structs.asdict(record)
    stderr = {name: np.inf if e is None else e for name, e in values.pop("stderr").items()}
    correlation = np.array(values.pop("correlation"), dtype=float)
    grid = msgspec.to_builtins(values.pop("grid"))
    derived = {name: _number(value) for name, value in values.pop("derived").items()}
    plain = {key: values.pop(key) for key in ("warnings", "rms", "units", "weights")}
    plain["histories"] = {
        name: _history(name, each, record.parameters)
        for name, each in values.pop("histories").items()
    }
    plain["intervals"] = {
        name: (-np.inf if low is None else low, np.inf if high is None else high)
        for name, (low, high) in values.pop("intervals").items()
    }
    plain["budget"] = {
        name: {source: np.inf if share is None else share for source, share in shares.items()}
        for name, shares in values.pop("budget").items()
    }
    if any(plain[key] and list(plain[key]) != list(stderr) for key in ("intervals", "budget")):
        raise InputError("its intervals or its budget are not those of its parameters")
    assessment = Assessment(stderr, correlation, grid=grid, derived=derived, **plain)
    values.update(
        x=np.array(list(record.parameters.values())),
        fun=_number(values.pop("objective")),
        jac=np.array(record.jac, dtype=float),
        history=[
            Step.from_json(msgspec.structs.asdict(step) | {"fun": _number(step.fun)})
            for step in record.history
        ],
    )
    return Result(**values, _assessment=assessment)


def _history(name: str, stored: _History, parameters: dict[str, float]) -> FittedHistory:
    history = History(name, tuple(stored.times), smoothed=False)
    knots = [parameters.get(history.knot(index)) for index in range(len(stored.times))]
    if len(knots) < 2 or knots != stored.values or len(stored.stderr) != len(knots):
        raise InputError(f"its entries disagree about the history {name!r}")
    stderr = [np.inf if error is None else error for error in stored.stderr]
    return FittedHistory(np.array(stored.times), np.array(stored.values), np.array(stderr))


def _number(value: float | None) -> float:
    return np.nan if value is None else value
