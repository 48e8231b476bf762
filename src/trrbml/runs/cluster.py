"""Connect to a Dask cluster. Only a run with a scheduler's address imports this module.

A problem that several fits need travels as a worker plugin. Unlike scattered data, a plugin is kept
by the scheduler, which hands it once to every worker, also to one that joins later. So no task
depends on any one worker, and those of a lost worker simply run again elsewhere.
"""

import re
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial

from trrbml.errors import InputError
from trrbml.problem.problem import Problem

try:
    from distributed import Client, Worker, WorkerPlugin, get_worker
except ImportError as error:
    raise InputError(
        f'scheduler: needs Dask ({error}); install it with: pip install "trrbml[dask]"'
    ) from None

_CONNECT_SECONDS = 5.0
"""The scheduler must answer a request within this time."""
_WORKER_WAIT_SECONDS = 30.0
"""A cluster may be without workers for this long, while they start or restart."""
_ADDRESS = re.compile(r"(\w+://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>\d{1,5})")


class Cluster:
    """This is a client of the Dask scheduler at ``address``, with an ``executor`` for fits."""

    def __init__(self, address: str) -> None:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match["port"]) < 2**16:
            raise InputError(f"scheduler: expected an address as tcp://HOST:PORT, got {address!r}")
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError:
            raise InputError(
                f"scheduler: no Dask scheduler answers at {address} within {_CONNECT_SECONDS:g} s"
            ) from None
        except Exception as error:  # An unknown protocol, missing certificates, another version.
            raise InputError(f"scheduler: cannot connect to {address}: {error}") from None
        self._address = address
        self._shared: list[str] = []
        self._workers_last_seen = time.monotonic()
        self.executor: Executor = self._client.get_executor(pure=False)

    def share(self, loader: Callable[[], Problem]) -> Callable[[], Problem]:
        """Send a loader to every worker once, and return a small one that refers to that copy."""
        name = f"trrbml-problem-{uuid.uuid4().hex}"
        self._shared.append(name)
        try:
            try:
                self._client.register_plugin(_ProblemPlugin(loader), name=name)
            except OSError:  # A worker was lost just then.
                self._client.register_plugin(_ProblemPlugin(loader), name=name)
        except Exception as error:
            raise InputError(
                f"scheduler: the workers of {self._address} cannot take the problem ({error}); "
                "each needs the same versions of Python and trrbml as this machine"
            ) from None
        return partial(_problem_from_plugin, name)

    def timeout_reason(self) -> str | None:
        """Return an error message if the cluster has been without workers for too long."""
        with suppress(Exception):  # A scheduler that is gone has no workers either.
            if self._client.sync(self._client.scheduler.ncores, callback_timeout=_CONNECT_SECONDS):
                self._workers_last_seen = time.monotonic()
        if time.monotonic() - self._workers_last_seen < _WORKER_WAIT_SECONDS:
            return None
        return (
            f"scheduler: {self._address} has had no workers for {_WORKER_WAIT_SECONDS:g} s; "
            f"start one with: dask worker {self._address}"
        )

    def close(self) -> None:
        """Remove the shared problems from the workers, and disconnect. The cluster runs on."""
        try:
            for name in self._shared:
                with suppress(Exception):  # A scheduler that is gone holds no plugin.
                    self._client.sync(
                        self._client.scheduler.unregister_worker_plugin,
                        name=name,
                        callback_timeout=_CONNECT_SECONDS,
                    )
        finally:
            self._client.close()


class _ProblemPlugin(WorkerPlugin):
    """This plugin keeps a problem on a worker, and unpickles it once, on first use."""

    def __init__(self, loader: Callable[[], Problem]) -> None:
        self._loader = loader
        self._problem: Problem | None = None

    def setup(self, worker: Worker) -> None:
        self._lock = threading.Lock()

    def problem(self) -> Problem:
        with self._lock:
            if self._problem is None:
                self._problem = self._loader()
            return self._problem


def _problem_from_plugin(name: str) -> Problem:
    plugin = get_worker().plugins[name]
    assert isinstance(plugin, _ProblemPlugin)
    return plugin.problem()
