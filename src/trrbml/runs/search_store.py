"""Store the progress of a search from many starts, so that it can be resumed."""

import hashlib
import json
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError, file_errors
from trrbml.limits import check_memory
from trrbml.optimize.history import Step
from trrbml.optimize.options import Options
from trrbml.problem.fingerprint import differences, fingerprint
from trrbml.problem.problem import Problem
from trrbml.runs.atomic import replacing
from trrbml.runs.checkpoint import Checkpoint
from trrbml.runs.result import Result
from trrbml.runs.result_file import JSON_MEMORY_PER_BYTE

FORMAT = "trrbml search"
VERSION = 1
_SAME_START = 1e-12
"""Two starts are the same if they differ by no more than this fraction of each range."""


class SearchStore:
    """A store is a folder whose ``search.json`` identifies the problem, method and starts.

    Each start has a checkpoint ``start-N.npz`` while it runs on this machine, and a result
    ``start-N.json`` once it has ended.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        problem: Problem,
        method: str,
        options: Options,
        points: np.ndarray,
    ) -> None:
        with file_errors(folder, "opened"):
            self._folder = Path(folder).absolute()  # A pool's processes may work elsewhere.
        self._problem, self._method, self._options, self._points = problem, method, options, points

    def checkpoint_path(self, index: int) -> Path:
        return self._folder / f"start-{index + 1}.npz"

    def open(self, resume: bool) -> dict[int, Result]:
        """Return the finished results by index if resuming; otherwise begin an empty store."""
        path = self._folder / "search.json"
        with file_errors(self._folder, "read"):
            files = [
                file
                for file in self._folder.glob("start-*")
                if file.suffix in (".json", ".npz") and file.stem.removeprefix("start-").isdigit()
            ]
            if resume and (path.exists() or files):
                self._search = self._check(path)
                found = {index: self._finished(index) for index in range(len(self._points))}
                return {index: result for index, result in found.items() if result is not None}
        for file in files:
            with file_errors(file, "replaced"):
                file.unlink()
        record = {
            "problem": fingerprint(self._problem),
            "method": self._method,
            "scaled": self._options.scaled,
            "starts": self._points.tolist(),
        }
        self._search = _digest(record)
        _write(path, record)
        return {}

    def save(self, index: int, result: Result) -> None:
        """Store one start's result. Unlike `Result.save`, this computes no standard errors."""
        names = [field.name for field in fields(result) if not field.name.startswith("_")]
        stored = {name: getattr(result, name) for name in names}
        stored |= {
            "x": result.x.tolist(),
            "jac": result.jac.tolist(),
            "history": [step.to_json() for step in result.history],
            "problem": None,
        }
        record = {"search": self._search, "start": index, "options": asdict(self._options)}
        _write(self.checkpoint_path(index).with_suffix(".json"), record | {"result": stored})
        if result.success:
            with file_errors(self.checkpoint_path(index), "removed"):
                self.checkpoint_path(index).unlink(missing_ok=True)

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
        elif np.abs(box.to_unit(starts) - box.to_unit(self._points)).max() > _SAME_START:
            origin = "a search with other starts or another seed"
        else:
            return _digest(record)
        raise InputError(f"{path}: the checkpoint is from {origin}; start again without resuming")

    def _finished(self, index: int) -> Result | None:
        """Return a start's stored result, unless there is none or it had other options."""
        path = self.checkpoint_path(index).with_suffix(".json")
        if path.exists():
            record = _read(path, "result")
            if (record["search"], record["start"]) != (self._search, index):
                raise InputError(f"{path}: the checkpoint is from another search or start")
            if record["options"] == asdict(self._options):
                stored = record["result"]
                stored |= {name: np.array(stored[name], dtype=float) for name in ("x", "jac")}
                history = [Step.from_json(step) for step in stored["history"]]
                return Result(**stored | {"history": history, "problem": self._problem})
        if self.checkpoint_path(
            index
        ).exists():  # Refuse a bad one now, or it would pass for a failed start.
            Checkpoint(
                self.checkpoint_path(index), self._problem, self._method, self._options
            ).read()
        return None


def _digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _write(path: Path, record: dict[str, Any]) -> None:
    whole = {"format": FORMAT, "version": VERSION, "digest": _digest(record), "record": record}
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(whole), encoding="utf-8")


def _read(path: Path, key: str) -> dict[str, Any]:
    """Return the record in a file, which must be of the kind that has ``key``."""
    try:
        check_memory(str(path), JSON_MEMORY_PER_BYTE * path.stat().st_size)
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
