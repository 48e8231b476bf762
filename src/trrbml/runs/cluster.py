"""Connect to a Dask cluster. Only a run with a scheduler's address imports this module.

What several tasks need travels as a worker plugin. Unlike scattered data, a plugin is kept
by the scheduler, which hands it once to every worker, also to one that joins later. So no task
depends on any one worker, and those of a lost worker simply run again elsewhere.
"""

import re
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from trrbml.errors import InputError

try:
    import dask.config
    from distributed import Client, KilledWorker, Worker, WorkerPlugin, get_worker
except ImportError as error:
    raise InputError(
        f'scheduler: needs Dask ({error}); install it with: pip install "trrbml[dask]"'
    ) from None

_CONNECT_SECONDS = 5.0
"""The scheduler must answer a request within this time."""
_WORKER_WAIT_SECONDS = 30.0
"""A cluster may be without workers for this long, while they start or restart."""
_POLL_SECONDS = 1.0
"""While a task has not ended, the cluster is checked for workers at this interval."""
_MOST_AT_ONCE = 256
"""At most so many experiments wait for their tasks at the same time."""
_NO_SIZE_WARNING = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
"""A task carries its loads on purpose, so that it can run again. Dask would advise against that."""
_CONFIG_LOCK = threading.Lock()
_ADDRESS = re.compile(r"(\w+://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>\d{1,5})")


_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


class Cluster:
    """This is a client of the Dask scheduler at ``address``.

    It has an ``executor`` for whole fits, and serves a single fit as its ``Workers``.
    """

    def __init__(self, address: str) -> None:
        match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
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
        self._threads = ThreadPoolExecutor(_MOST_AT_ONCE)

    def share(self, value: _Item) -> Callable[[], _Item]:
        """Send a value to every worker, and return a function that gives a task its copy."""
        try:
            loader = partial(cloudpickle.loads, cloudpickle.dumps(value))
        except Exception as error:
            raise InputError(
                f"scheduler: the problem cannot be sent to another process: {error}"
            ) from None
        return self.share_loader(loader)

    def run(self, slot: int, task: Callable[[], _Outcome]) -> _Outcome:
        """Run a task and wait for it. The slots are dealt out to the workers in turn."""
        workers = self._workers()
        preferred = [workers[slot % len(workers)]] if workers else None
        try:
            with _CONFIG_LOCK, dask.config.set(_NO_SIZE_WARNING):
                future = self._client.submit(
                    _call, task, pure=False, workers=preferred, allow_other_workers=bool(preferred)
                )
        except Exception as error:  # Dask raises a plain Exception once its connection is lost.
            raise self._lost(error) from None
        while True:
            try:
                outcome = future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if reason := self.timeout_reason():
                    raise InputError(reason) from None
            except (CancelledError, KilledWorker, OSError) as error:
                raise self._lost(error) from None
            else:
                if isinstance(outcome, InputError):
                    raise outcome
                return outcome

    def side_by_side(
        self, function: Callable[[_Item], _Outcome], items: Sequence[_Item]
    ) -> list[_Outcome]:
        """Call a function for all items, each in a thread. All end before any error is raised."""
        calls = [self._threads.submit(function, item) for item in items]
        wait(calls)
        return [call.result() for call in calls]

    def share_loader(self, loader: Callable[[], _Item]) -> Callable[[], _Item]:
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
        self._workers()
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
            self._threads.shutdown(wait=False, cancel_futures=True)

    def _workers(self) -> list[str]:
        """Return the workers' addresses, and note the time if there are any."""
        with suppress(Exception):  # A scheduler that is gone has no workers either.
            ask = self._client.scheduler.ncores
            if workers := self._client.sync(ask, callback_timeout=_CONNECT_SECONDS):
                self._workers_last_seen = time.monotonic()
                return sorted(workers)
        return []

    def _lost(self, error: BaseException) -> InputError:
        cause = "the cluster was lost"
        if isinstance(error, KilledWorker):
            cause = "it ended every worker that tried it, perhaps for lack of memory"
        return InputError(f"scheduler: a solve on {self._address} failed, as {cause}")


class _ProblemPlugin(WorkerPlugin):
    """This plugin keeps a problem on a worker, and unpickles it once, on first use."""

    def __init__(self, loader: Callable[[], Any]) -> None:
        self._loader = loader
        self._problem: Any = None

    def setup(self, worker: Worker) -> None:
        self._lock = threading.Lock()

    def problem(self) -> Any:
        with self._lock:
            if self._problem is None:
                self._problem = self._loader()
            return self._problem


def _call(task: Callable[[], _Outcome]) -> _Outcome | InputError:
    """Return an input error as a copy, without the causes that may not be fit to pickle."""
    try:
        return task()
    except InputError as error:
        return type(error)(str(error))


def _problem_from_plugin(name: str) -> Any:
    plugin = get_worker().plugins[name]
    assert isinstance(plugin, _ProblemPlugin)
    return plugin.problem()
