"""Keeps the models of a thread's latest fit for its errors, then its linearisation for `sample`.

They are large, so they go when the result does, or when the next fit begins.
"""

import threading
import weakref
from typing import Any

_slot = threading.local()


def keep(owner: object, kind: str, value: Any) -> None:
    """Hold one value for as long as ``owner`` lives, in place of any earlier one."""
    held = _slot.held = {kind: value}
    _slot.owner = weakref.ref(owner, lambda _: held.clear())


def find(owner: object, kind: str) -> Any:
    """Return what is held for this owner, or None."""
    known = getattr(_slot, "owner", None)
    return _slot.held.get(kind) if known and known() is owner else None


def release() -> None:
    """Let go of whatever this thread holds."""
    vars(_slot).clear()
