"""The two streams: results on standard output, everything else on standard error."""

import io
import json
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from trrbml.errors import InputError
from trrbml.runs.tables import Table, printable, text_table

_PATIENCE = 2.0
"""Seconds after which a run is long, and shows its progress."""


def say(text: str = "") -> None:
    print(printable(text))


def tell(text: str) -> None:
    sys.stdout.flush()
    print(printable(text), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        tell(f"warning: {message}")


def say_json(record: dict[str, Any], indent: int | None = 2) -> None:
    print(json.dumps(record, indent=indent, allow_nan=False))


def say_table(table: Table) -> None:
    """Print a table after an empty line, with a bold header if the output is a terminal."""
    from rich.console import Console
    from rich.text import Text

    header, _, body = text_table(table).partition("\n")
    say()
    Console().print(Text(header, style="bold"), soft_wrap=True)
    print(body)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    with redirect_stdout(_forgiving(sys.stdout)), redirect_stderr(_forgiving(sys.stderr)):
        yield


@contextmanager
def progress(task: str) -> Iterator[None]:
    """Hold back ``task`` and what follows on standard error, unless the block takes long."""
    stream = sys.stderr
    held = _Held(stream, f"{printable(task)} ...\n")
    timer = threading.Timer(_PATIENCE, held.release)
    timer.daemon = True
    timer.start()
    try:
        with redirect_stderr(cast(TextIO, held)), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {printable(str(message))}", file=stream
            )
            yield
    finally:
        timer.cancel()
        timer.join()


class _Relay:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # Or a library would write past this object.
            raise AttributeError(name)
        return getattr(self._stream, name)


class _Held(_Relay):
    def __init__(self, stream: TextIO, text: str) -> None:
        super().__init__(stream)
        self._texts, self._open, self._lock = [text], False, threading.Lock()

    def write(self, text: str) -> int:
        with self._lock:
            if self._open:
                return self._stream.write(text)
            self._texts.append(text)
            return len(text)

    def release(self) -> None:
        with self._lock:
            self._open = True
            self._stream.write("".join(self._texts))
            self._stream.flush()


class _Forgiving(_Relay):
    """Escapes what the encoding lacks, and lets a run finish after its reader has left."""

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError("this stream takes text")
        encoding = self._stream.encoding or "utf-8"
        with self._guarded():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._guarded():
            self._stream.flush()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not isinstance(error, BrokenPipeError):
                raise InputError(f"the output cannot be written: {error.strerror}") from None


def _forgiving(stream: TextIO | None) -> TextIO:
    """A stream that was closed before the start is None."""
    return cast(TextIO, _Forgiving(stream or io.StringIO()))
