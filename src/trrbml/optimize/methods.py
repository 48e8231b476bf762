"""The methods, as settings of one outer and one inner loop."""

from dataclasses import dataclass

from trrbml.errors import InputError, suggestion


@dataclass(frozen=True)
class Method:
    reduced: bool = True
    """Whether the inner loop runs on the reduced model."""
    error_aware: bool = True
    """Whether the error bound draws the trust region. If not, Gauss-Newton steps use a box."""
    strict: bool = False
    """Whether every trial has to lie in the trust region, or only the checkpoints."""
    learned: bool = False


METHODS = {
    "auto": Method(error_aware=False),
    "fom": Method(reduced=False),
    "tr-rb": Method(strict=True),
    "relaxed-tr-rb": Method(),
    "tr-rb-ml": Method(learned=True),
}


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method: {name!r} is unknown; {suggestion(str(name), METHODS)}")
    return METHODS[name]
