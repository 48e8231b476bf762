"""These are the exceptions for bad input, and helpers that word their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_NAMES_SHOWN = 12


class InputError(ValueError):
    """The input is invalid, or cannot be handled on this machine.

    The message names the argument, or the file and the place in it, and then the cause. It is
    also raised for a file that cannot be read or written, a job that exceeds the limits on size
    or memory, and a missing optional package. As it is a `ValueError`, either may be caught.

    Examples
    --------
    >>> import trrbml
    >>> try:
    ...     trrbml.examples.building(cells=5)
    ... except trrbml.InputError as error:
    ...     print(error)
    cells: must be even, got 5
    """


class NotDefiniteError(InputError):
    """The model has no solution here, as where a matrix that has to be definite is not."""


class NoGradientError(InputError):
    """A coefficient's gradient is not finite, such as that of a square root at zero."""


class FitCrashedError(InputError):
    """Every start of a search failed, the first with an unexpected exception.

    From Python, the likely cause is one of the user's coefficient functions. The command line runs
    no code of the user's, so it reports this as a bug. The original traceback is added as a note.
    """


@contextmanager
def file_errors(path: object, action: str) -> Iterator[None]:
    """Turn an `OSError` from the block into the `InputError` "PATH: cannot be ACTION: cause"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be {action}: {error.strerror or error}") from None


@contextmanager
def prefix_errors(place: object) -> Iterator[None]:
    """Begin the message of an `InputError` from the block with ``place``, such as a file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """End a message about an unknown name with the nearest match, or else with the choices."""
    by_lower = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean {by_lower[close[0]]!r}?"
    names = [repr(name) for name in by_lower.values()]
    if not names:
        return "there are none"
    more = ", ..." if len(names) > _NAMES_SHOWN else ""
    return f"the choices are {', '.join(names[:_NAMES_SHOWN])}{more}"
