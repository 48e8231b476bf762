"""The command line parses arguments, calls the library and prints the outcome."""

import gc
import sys
from collections.abc import Sequence

__all__ = ["main"]

INTERRUPTED = 130
"""Shells report a process that Ctrl-C ended with this exit code."""
_GC_THRESHOLD = 200_000
"""The garbage collector runs after this many allocations, instead of Python's 700."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code.

    The code is 0 when done, 1 if a fit did not converge, 2 for bad input, 3 for a bug in trrbml and
    130 after Ctrl-C.
    """
    own_process = arguments is None
    if own_process:
        # Searching the libraries' objects for cycles, while they load and again at the exit,
        # would be a good part of a small fit's time.
        gc.set_threshold(_GC_THRESHOLD)
    try:
        from trrbml.cli.entry import run_command  # A Ctrl-C while this loads is caught too.

        return run_command(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    finally:
        if own_process:
            gc.freeze()
