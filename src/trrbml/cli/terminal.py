"""Results go to standard output, and progress, warnings and errors to standard error."""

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

_PROGRESS_DELAY = 2.0
"""A stage shows its progress once it has run for this many seconds."""


def print_output(text: str = "") -> None:
    """Print a line of the result to standard output."""
    print(printable(text))


def print_message(text: str) -> None:
    """Print a line to standard error, after all output so far."""
    sys.stdout.flush()
    print(printable(text), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print_message(f"warning: {message}")


def print_json(record: dict[str, Any], indent: int | None = 2) -> None:
    print(json.dumps(record, indent=indent, allow_nan=False))


def print_table(table: Table) -> None:
    """Print a table after an empty line, with a bold header if the output is a terminal."""
    from rich.console import Console
    from rich.text import Text

    header, _, body = text_table(table).partition("\n")
    print_output()
    Console().print(Text(header, style="bold"), soft_wrap=True)
    print(body)


@contextmanager
def safe_streams() -> Iterator[None]:
    """Wrap both standard streams in a `_SafeStream` for the duration of the block."""
    with redirect_stdout(_safe_stream(sys.stdout)), redirect_stderr(_safe_stream(sys.stderr)):
        yield


@contextmanager
def progress(task: str) -> Iterator[None]:
    """Hold back ``task`` and what follows on standard error, unless the block takes long."""
    stream = sys.stderr
    delayed = _DelayedStream(stream, f"{printable(task)} ...\n")
    timer = threading.Timer(_PROGRESS_DELAY, delayed.release)
    timer.daemon = True
    timer.start()
    try:
        with redirect_stderr(cast(TextIO, delayed)), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {printable(str(message))}", file=stream
            )
            yield
    finally:
        timer.cancel()
        timer.join()


class _StreamWrapper:
    """This base class passes everything that a subclass does not define on to a stream."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # Or a library would write past this object.
            raise AttributeError(name)
        return getattr(self._stream, name)


class _DelayedStream(_StreamWrapper):
    """This stream buffers its text until `release` is called, and then writes through."""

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


class _SafeStream(_StreamWrapper):
    """This stream escapes characters that its encoding lacks, and ignores a broken pipe."""

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError("this stream takes text")
        encoding = self._stream.encoding or "utf-8"
        with self._write_errors():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._write_errors():
            self._stream.flush()

    @contextmanager
    def _write_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not isinstance(error, BrokenPipeError):
                raise InputError(f"the output cannot be written: {error.strerror}") from None


def _safe_stream(stream: TextIO | None) -> TextIO:
    """Wrap a standard stream, which Python sets to None if it was closed at the start."""
    return cast(TextIO, _SafeStream(stream or io.StringIO()))
