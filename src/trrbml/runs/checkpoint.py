"""Checkpoints: a NumPy archive of plain arrays and one JSON record, read without pickle."""

import hashlib
import json
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError, file_errors
from trrbml.limits import check_memory
from trrbml.optimize.history import Step
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.options import Options
from trrbml.optimize.progress import Progress
from trrbml.problem.fingerprint import differences, fingerprint
from trrbml.problem.problem import Problem
from trrbml.runs.atomic import replacing
from trrbml.runs.revisions import state_of

FORMAT = "trrbml checkpoint"
VERSION = 1
_KEYS = {"long_step": "far", "futile": "idle", "identity_left": "patience"}
"""The format's names for these fields of ``Progress``."""


@dataclass(frozen=True)
class Saved:
    """The contents of a checkpoint."""

    progress: Progress
    history: list[Step]
    solver: str
    evaluations: dict[str, int]
    timings: dict[str, float]
    arrays: dict[str, np.ndarray]

    def restore(self, optimiser: Optimiser) -> list[Step]:
        """Bring an optimiser to where the run stood, and return its history."""
        optimiser.tiers.evaluations.update(self.evaluations)
        for task, seconds in self.timings.items():
            optimiser.tiers.timings[task] += seconds
        optimiser.resume(self.progress, self.arrays)
        return list(self.history)


class Checkpoint:
    """The file of one run, which it checks against that run's problem and method."""

    def __init__(self, path: Path, problem: Problem, method: str, options: Options) -> None:
        self._path = path
        # Limits and tolerances may change between runs. These two give the state its meaning.
        self._run = {"method": method, "scaled": options.scaled}
        self._problem = fingerprint(problem)

    def write(self, optimiser: Optimiser, history: list[Step], problem: Problem) -> None:
        """Store a run, whose ``problem`` may by now have finer grids, or other settings."""
        tiers, progress = optimiser.tiers, asdict(optimiser.progress)
        arrays: dict[str, Any] = {
            name: progress.pop(name) for name in ("mu", "hessian")
        } | optimiser.save()
        arrays |= state_of(problem)
        record = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._problem,
            **self._run,
            "solver": tiers.models.full.solver,
            "progress": {_KEYS.get(name, name): value for name, value in progress.items()},
            "history": [step.to_json() for step in history],
            "evaluations": tiers.evaluations,
            "timings": tiers.timings,
        }
        arrays = {name: array for name, array in arrays.items() if array is not None}
        arrays["record"] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
        arrays["digest"] = _digest(arrays)
        with replacing(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    def read(self) -> Saved | None:
        """Return the contents, or None if there is no file yet."""
        with file_errors(self._path, "read"):
            if not self._path.exists():
                return None
        record, arrays = _read(self._path)
        if changed := differences(record["problem"], self._problem):
            raise InputError(
                f"{self._path}: the checkpoint is from a different problem (changed: "
                f"{', '.join(changed)}); start again without resuming"
            )
        for key, value in self._run.items():
            if record[key] != value:
                raise InputError(
                    f"{self._path}: the checkpoint is from a run with {key} {record[key]!r}, "
                    f"not {value!r}"
                )
        return _saved(record, arrays)


def load_checkpoint(path: str | Path) -> list[Step]:
    """Read the finished iterations from a checkpoint, without resuming it.

    Parameters
    ----------
    path : path
        The file that `minimize` or ``trrbml fit --out`` wrote.

    Returns
    -------
    list of Step
        One for each outer iteration.

    Raises
    ------
    InputError
        If the file is missing, damaged, or from a later release.
    """
    return _saved(*_read(Path(path))).history


def _saved(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Saved:
    names = {key: name for name, key in _KEYS.items()}
    progress = {names.get(key, key): value for key, value in record["progress"].items()}
    return Saved(
        Progress(arrays["mu"], hessian=arrays.get("hessian"), **progress),
        [Step.from_json(step) for step in record["history"]],
        record["solver"],
        record["evaluations"],
        record["timings"],
        arrays,
    )


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            check_memory(str(path), sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        record = json.loads(arrays["record"].tobytes())
        if record["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        if record["version"] > VERSION:
            raise InputError(
                f"{path}: the checkpoint has format version {record['version']}, and this "
                f"release reads up to {VERSION}; upgrade trrbml"
            )
        if not np.array_equal(arrays.pop("digest"), _digest(arrays)):
            raise ValueError("its checksum does not match")
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as almost any error of zipfile, NumPy or json.
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"{path}: the checkpoint is damaged or unreadable: {reason}") from None
    return record, arrays


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).data)
    return np.frombuffer(digest.digest(), dtype=np.uint8)
