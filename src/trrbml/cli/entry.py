"""Run a command, and turn whatever ends it into an exit code and a message."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from trrbml.cli import INTERRUPTED, terminal
from trrbml.cli.commands import app
from trrbml.errors import FitCrashedError, InputError

BAD_INPUT, FAULT = 2, 3
"""These are the exit codes for an `InputError` or a usage error, and for a bug in trrbml."""

# Typer brings its own Click in some releases and not in others, and exports only a subclass.
_UsageError: Any = next(
    kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "UsageError"
)


def run_command(words: list[str]) -> int:
    """Run the command in ``words``, print any error, and return the exit code."""
    with terminal.safe_streams():
        try:
            with _missing_resources():
                code = _run(words or ["--help"])
        except KeyboardInterrupt:
            code = INTERRUPTED
        except Exception as error:
            if isinstance(error, InputError) and not isinstance(error, FitCrashedError):
                terminal.print_message(f"error: {error}")
                return BAD_INPUT
            traceback.print_exc()
            terminal.print_message(
                "error: this is a fault in trrbml; please report the lines above"
            )
            return FAULT
        if code == INTERRUPTED:
            terminal.print_message(f"Interrupted.{_how_to_resume(words)}")
        return code


def _run(words: list[str]) -> int:
    try:
        code = typer.main.get_command(app).main(words, "trrbml", standalone_mode=False)
    except _UsageError as error:
        context = getattr(error, "ctx", None)
        terminal.print_message(f"error: {error.format_message()}")
        terminal.print_message(f"See '{context.command_path if context else 'trrbml'} --help'.")
        return BAD_INPUT
    sys.stdout.flush()
    return code or 0


@contextmanager
def _missing_resources() -> Iterator[None]:
    """Turn a lack of memory or of a package, which can strike anywhere, into an `InputError`."""
    try:
        yield
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        raise InputError(f"out of memory{cause}; use fewer cells, steps or sensors") from None
    except ImportError as error:
        module = error.name or ""
        if module.partition(".")[0] == "trrbml" and module != "trrbml._kernels":
            raise  # One of our Python modules imports another wrongly.
        raise InputError(f"{error}; install the missing package, or reinstall trrbml") from None


def _how_to_resume(words: list[str]) -> str:
    if words[:1] not in (["fit"], ["demo"]):
        return ""
    if any(word.partition("=")[0] == "--out" for word in words):
        return " Run the same command with --resume to go on from the checkpoint."
    return " With --out DIR a fit keeps a checkpoint, from which --resume goes on."
