"""Word the notes on what a mesh leaves out of its file."""

from collections.abc import Iterable

_NAMES_SHOWN = 12
_NAME_LENGTH = 80


def left_out(what: str, names: Iterable[str]) -> list[str]:
    """Return one sentence that lists these names, or none if there are none."""
    shown = [repr(name[:_NAME_LENGTH]) for name in dict.fromkeys(names)]
    more = f" and {len(shown) - _NAMES_SHOWN:,} more" if len(shown) > _NAMES_SHOWN else ""
    return [f"{what} are left out: {', '.join(shown[:_NAMES_SHOWN])}{more}"] if shown else []
