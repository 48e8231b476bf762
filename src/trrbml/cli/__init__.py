"""The command line: arguments in, text out."""

import gc
import sys
from collections.abc import Sequence

__all__ = ["main"]

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit code is 0 when done, 1 if a fit did not converge, and 2 for bad input."""
    own_process = arguments is None
    if own_process:
        # Searching the libraries' objects for cycles, while they load and again at the exit,
        # would be a good part of a small fit's time.
        gc.set_threshold(200_000)
    try:
        from trrbml.cli.entry import guarded  # Here, so that Ctrl-C is caught while it loads.

        return guarded(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    finally:
        if own_process:
            gc.freeze()
