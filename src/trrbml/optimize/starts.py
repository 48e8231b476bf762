"""A search from many starts, and the distinct minima that it finds."""

import hashlib
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.limits import MAX_STARTS, check_count, check_memory
from trrbml.linalg.threads import one_blas_thread
from trrbml.optimize import batch
from trrbml.optimize.atomic import replacing
from trrbml.optimize.checkpoint import Checkpoint
from trrbml.optimize.history import Step
from trrbml.optimize.minimize import check_fit, minimize
from trrbml.optimize.options import Options
from trrbml.optimize.result import Result
from trrbml.optimize.tiers import Tiers
from trrbml.problem import checks
from trrbml.problem.fingerprint import differences, fingerprint
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem

FORMAT = "trrbml search"
VERSION = 1

_ROWS_SHOWN = 10
_SAME_POINT = 1e-4
"""Relative to a parameter's value."""
_PROBES = (0.45, 0.17, 0.79)
"""Shares of the way between two minima; irregular, so as to miss evenly spaced ones between."""
_MOST_SPLITS = 6


@dataclass(frozen=True, eq=False)
class Minimum:
    """The lowest ``result`` of the ``count`` starts that ended in one minimum or flat valley."""

    result: Result
    count: int


@dataclass(frozen=True, eq=False, repr=False)
class Search:
    """The outcome of ``multistart``."""

    results: list[Result]
    """One for each start, in the order of the starts."""
    minima: list[Minimum]
    """The distinct minima among the converged results, the lowest first."""

    @property
    def best(self) -> Result:
        """The lowest converged result, or the lowest of all if none converged."""
        return self.minima[0].result if self.minima else min(self.results, key=lambda r: r.fun)

    @property
    def warnings(self) -> list[str]:
        """What became of the starts that did not converge. Starts count from 1."""
        reasons: dict[str, list[str]] = {}
        best = self.best.fun
        for number, result in enumerate(self.results, 1):
            if not result.success:
                verb = "failed" if result.status == batch.FAILED else "did not converge"
                if result.fun < best:
                    verb += f", yet reached a lower objective ({result.fun:.7g}) than the best"
                reasons.setdefault(f"{verb}: {result.message}", []).append(str(number))
        return [
            f"Start{'s' * (len(numbers) > 1)} {', '.join(numbers)} {reason}"
            for reason, numbers in reasons.items()
        ]

    def __repr__(self) -> str:
        found, converged = len(self.minima), sum(minimum.count for minimum in self.minima)
        lines = [
            f"{converged} of {len(self.results)} starts converged, "
            f"to {found} distinct {'minimum' if found == 1 else 'minima'}."
        ]
        rows = [["objective", "starts", *self.best.parameters]] if found else []
        for minimum in self.minima[:_ROWS_SHOWN]:
            result = minimum.result
            rows.append([f"{result.fun:.7g}", str(minimum.count), *(f"{v:.6g}" for v in result.x)])
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines += ["".join(map(str.rjust, row, widths)) for row in rows]
        if found > _ROWS_SHOWN:
            lines.append(f"  and {found - _ROWS_SHOWN} more")
        warnings = self.warnings
        lines += warnings[:_ROWS_SHOWN]
        if len(warnings) > _ROWS_SHOWN:
            lines.append(f"There are {len(warnings) - _ROWS_SHOWN} more warnings.")
        return "\n".join(lines)


def multistart(
    problem: Problem,
    starts: int | Iterable[Any],
    *,
    seed: int = 0,
    method: str = "auto",
    options: Options | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Search:
    """Minimise from several starts, and tell the distinct minima apart.

    ``starts`` is a list of points, or a count: the problem's own start, then points spread over
    the bounds as ``seed`` decides. The fits run on ``executor``, which is left open, or on the
    Dask cluster at the address ``scheduler``, or else in turn. ``checkpoint`` names a folder that
    keeps each result as it arrives; with ``resume``, the search goes on from there. ``progress``
    prints each finished start to standard error. A start that raises an error gives a result with
    the status "failed"; only if all do is an error raised.
    """
    options = check_fit(problem, method, options)
    batch.check_place(executor, scheduler)
    points = _points(problem.box, starts, checks.count("seed", seed, least=0))
    if resume and checkpoint is None:
        raise InputError("resume: needs the checkpoint to resume from")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint: expected a folder, got a {type(checkpoint).__name__}")
    store = None if checkpoint is None else _Store(checkpoint, problem, method, options, points)
    results = store.open(resume) if store else {}
    left = [index for index in range(len(points)) if index not in results]
    local = store if batch.shares_files(executor, scheduler) else None
    fits = [batch.Fit(points[i], method, options, local.state(i) if local else None) for i in left]
    with closing(batch.run([(problem, fit) for fit in fits], executor, scheduler)) as arrivals:
        for position, result in arrivals:
            index = left[position]
            results[index] = result
            if store and result.status != batch.FAILED:
                store.keep(index, result)
            if progress:
                detail = result.message if math.isinf(result.fun) else f"J = {result.fun:.7g}"
                line = f"start {index + 1} of {len(points)}  {result.status}  {detail}"
                print(line, file=sys.stderr, flush=True)
    ordered = [results[index] for index in range(len(points))]
    if all(result.status == batch.FAILED for result in ordered):
        raise InputError(f"starts: every one failed; the first: {ordered[0].message}")
    return Search(ordered, _distinct(problem, ordered, method, options))


def _points(box: Box, starts: Any, seed: int) -> np.ndarray:
    if isinstance(starts, np.ndarray) and starts.ndim == 0:
        starts = starts.item()
    if isinstance(starts, str | Mapping | Iterable):
        given = checks.items("starts", starts, "points")
        check_count("starts", len(given), MAX_STARTS, "starts")
        if not given:
            raise InputError("starts: the list is empty")
        return np.array([box.point_inside(f"starts[{i}]", point) for i, point in enumerate(given)])
    count = checks.count("starts", starts)
    check_count("starts", count, MAX_STARTS, "starts")
    spread = _spread(count - 1, box.to_unit(box.start), seed)
    return np.array([box.start, *map(box.from_unit, spread)])


def _spread(count: int, taken: np.ndarray, seed: int) -> np.ndarray:
    """Of some Latin hypercubes, that whose points keep furthest from each other and ``taken``."""
    random = np.random.default_rng(seed)
    slots = np.tile(np.arange(count)[:, None], len(taken))

    def draw() -> np.ndarray:
        return (random.permuted(slots, axis=0) + random.random(slots.shape)) / max(count, 1)

    def clearance(points: np.ndarray) -> float:
        points = np.vstack([taken, points])
        return min(np.square(points[:i] - points[i]).sum(axis=1).min() for i in range(1, count + 1))

    return max((draw() for _ in range(20)), key=clearance) if 0 < count <= 200 else draw()


def _distinct(
    problem: Problem, results: list[Result], method: str, options: Options
) -> list[Minimum]:
    converged = sorted((result for result in results if result.success), key=lambda r: r.fun)
    if not converged:
        return []
    box, landscape = problem.box, _Landscape(problem, converged[0], method, options)
    places = np.array([box.to_unit(result.x) for result in converged])
    # Each result is labelled with the position of the lowest one in its minimum.
    labels = np.arange(len(converged))
    for index, result in enumerate(converged[1:], 1):
        sizes = np.clip(np.abs(result.x) / box.slopes(result.x), 1e-6, 1)
        gaps = np.abs(places[:index] - places[index])
        if (same := np.all(gaps <= _SAME_POINT * sizes, axis=1)).any():
            labels[index] = labels[np.argmax(same)]
            continue
        by_distance = np.argsort(np.linalg.norm(gaps, axis=1), kind="stable")
        for nearest in by_distance[np.unique(labels[by_distance], return_index=True)[1]]:
            if landscape.joins(converged[nearest], result):
                low, high = sorted(labels[[nearest, index]])
                labels[labels == high] = low
    lowest, counts = np.unique(labels, return_counts=True)
    return [Minimum(converged[i], int(count)) for i, count in zip(lowest, counts, strict=True)]


class _Landscape:
    """Tells, on the full model, whether two converged points lie in one flat valley.

    They do if J is the same at both and does not rise between them. A straight path also rises
    where the valley bends. So a fit from halfway looks for the floor, and each half is judged in
    turn: the rise from a bend falls sixteenfold with each split, while that from a ridge stays.
    """

    def __init__(self, problem: Problem, best: Result, method: str, options: Options) -> None:
        self._problem, self._box, self._best = problem, problem.box, best
        self._method, self._options = method, options

    def joins(self, a: Result, b: Result, allowed: float = 0.0, splits: int = 0) -> bool:
        if not self._level(a, b):
            return False
        ends = self._box.to_unit(a.x), self._box.to_unit(b.x)
        top = max(a.fun, b.fun)
        allowed = max(allowed, self._noise(top))
        path = [self._box.from_unit(ends[0] + share * (ends[1] - ends[0])) for share in _PROBES]
        if (rise := max(map(self._value, path)) - top) <= allowed:
            return True
        # A fixed ratio is straight in the parameters themselves, whatever their scaling.
        if self._box.logarithmic.any() and all(
            self._value(self._box.clip(a.x + share * (b.x - a.x))) - top <= allowed
            for share in _PROBES
        ):
            return True
        if splits == _MOST_SPLITS or math.isinf(rise):
            return False
        try:
            middle = minimize(self._problem, path[0], method=self._method, options=self._options)
        except Exception:  # As for a start, whatever the model raises there.
            return False
        furthest = np.linalg.norm(self._box.to_unit(middle.x) - np.array(ends), axis=1).max()
        if not middle.success or furthest > 0.9 * np.linalg.norm(ends[1] - ends[0]):
            return False
        allowed = allowed if splits else max(allowed, rise / 100)
        return all(self.joins(end, middle, allowed, splits + 1) for end in (a, b))

    def _level(self, a: Result, b: Result) -> bool:
        """Whether the gradient that is left at the higher point explains the difference in J."""
        low, high = sorted((a, b), key=lambda result: result.fun)
        held = np.where(high.jac > 0, high.x <= self._box.lower, high.x >= self._box.upper)
        slope = np.where(held, 0, high.jac * self._box.slopes(high.x))
        way = self._box.to_unit(high.x) - self._box.to_unit(low.x)
        explained = 2 * float(np.linalg.norm(slope) * np.linalg.norm(way))
        return high.fun - low.fun <= explained + self._noise(high.fun)

    def _noise(self, value: float) -> float:
        return 1e-8 * abs(value) + 1e-11 * self._signal

    @cached_property
    def _tiers(self) -> Tiers:
        return Tiers(self._problem, self._best.solver, scaled=True)

    @cached_property
    def _signal(self) -> float:
        with one_blas_thread():
            return self._tiers.full_point(self._best.x).signal

    def _value(self, mu: np.ndarray) -> float:
        tiers = self._tiers
        try:
            with one_blas_thread():
                return tiers.full_point(mu).value
        except Exception:  # No valley leads through a point without a solution.
            return math.inf


class _Store:
    """A folder with ``search.json``, which says what is searched, and files for each start:
    ``start-N.npz`` while it runs on this machine, and ``start-N.json`` once it has ended.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        problem: Problem,
        method: str,
        options: Options,
        points: np.ndarray,
    ) -> None:
        self._folder = Path(folder).absolute()  # A pool's processes may work in another folder.
        self._problem, self._method, self._options, self._points = problem, method, options, points

    def state(self, index: int) -> Path:
        return self._folder / f"start-{index + 1}.npz"

    def open(self, resume: bool) -> dict[int, Result]:
        """The results that need no further run."""
        path = self._folder / "search.json"
        files = [
            file
            for file in self._folder.glob("start-*")
            if file.suffix in (".json", ".npz") and file.stem.removeprefix("start-").isdigit()
        ]
        if resume and (path.exists() or files):
            self._search = self._check(path)
            found = {index: self._finished(index) for index in range(len(self._points))}
            return {index: result for index, result in found.items() if result is not None}
        try:
            for file in files:
                file.unlink()
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be replaced: {error.strerror}") from None
        record = {
            "problem": fingerprint(self._problem),
            "method": self._method,
            "scaled": self._options.scaled,
            "starts": self._points.tolist(),
        }
        self._search = _digest(record)
        _write(path, record)
        return {}

    def keep(self, index: int, result: Result) -> None:
        """Unlike ``Result.save``, this does not compute the uncertainty."""
        names = [field.name for field in fields(result) if not field.name.startswith("_")]
        stored = {name: getattr(result, name) for name in names}
        stored |= {
            "x": result.x.tolist(),
            "jac": result.jac.tolist(),
            "history": [step.to_json() for step in result.history],
            "problem": None,
        }
        record = {"search": self._search, "start": index, "options": asdict(self._options)}
        _write(self.state(index).with_suffix(".json"), record | {"result": stored})
        if result.success:
            self.state(index).unlink(missing_ok=True)

    def _check(self, path: Path) -> str:
        record, box = _read(path, "problem"), self._problem.box
        starts = np.array(record["starts"])
        if changed := differences(record["problem"], fingerprint(self._problem)):
            origin = f"a different problem (changed: {', '.join(changed)})"
        elif record["method"] != self._method:
            origin = f"a search with method {record['method']!r}, not {self._method!r}"
        elif record["scaled"] != self._options.scaled:
            origin = f"a search with scaled {record['scaled']}, not {self._options.scaled}"
        elif len(starts) != len(self._points):
            origin = f"a search with {len(starts)} starts, not {len(self._points)}"
        elif np.abs(box.to_unit(starts) - box.to_unit(self._points)).max() > 1e-12:
            origin = "a search with other starts or another seed"
        else:
            return _digest(record)
        raise InputError(f"{path}: the checkpoint is from {origin}; start again without resuming")

    def _finished(self, index: int) -> Result | None:
        """A result under other options, such as a looser tolerance, does not count."""
        path = self.state(index).with_suffix(".json")
        if path.exists():
            record = _read(path, "result")
            if (record["search"], record["start"]) != (self._search, index):
                raise InputError(f"{path}: the checkpoint is from another search or start")
            if record["options"] == asdict(self._options):
                stored = record["result"]
                stored |= {name: np.array(stored[name], dtype=float) for name in ("x", "jac")}
                history = [Step.from_json(step) for step in stored["history"]]
                return Result(**stored | {"history": history, "problem": self._problem})
        if self.state(index).exists():  # Refuse a bad one now, or it would pass for a failed start.
            Checkpoint(self.state(index), self._problem, self._method, self._options).read()
        return None


def _digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _write(path: Path, record: dict[str, Any]) -> None:
    whole = {"format": FORMAT, "version": VERSION, "digest": _digest(record), "record": record}
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(whole), encoding="utf-8")


def _read(path: Path, key: str) -> dict[str, Any]:
    """The record in a file, which must be of the kind that has ``key``."""
    try:
        check_memory(str(path), 10.0 * path.stat().st_size)
        whole = json.loads(path.read_bytes())
        if whole["format"] == FORMAT and whole["version"] > VERSION:
            raise InputError(
                f"{path}: the checkpoint has format version {whole['version']}, and this "
                f"release reads up to {VERSION}; upgrade trrbml"
            )
        if whole["format"] != FORMAT or key not in whole["record"]:
            raise ValueError("it is another kind of file")
        if whole["digest"] != _digest(whole["record"]):
            raise ValueError("its checksum does not match")
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{path}: the checkpoint is damaged or unreadable: {reason}") from None
    return whole["record"]
