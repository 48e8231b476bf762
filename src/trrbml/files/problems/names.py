"""What the names in a problem's expressions stand for: constants, parameters and derived ones."""

import math
from collections.abc import Callable, Collection, Mapping
from graphlib import TopologicalSorter

from trrbml.errors import InputError, prefix_errors
from trrbml.files.problems import schema
from trrbml.problem.expressions import Expression, parse
from trrbml.problem.expressions.parsing import Lookup
from trrbml.problem.quantities import Constant


class _PendingError(Exception):
    """An expression uses the definition with this name, which has not been worked out yet."""


class Names:
    """Parses expressions. A constant becomes its number, and a parameter stays a variable."""

    def __init__(
        self,
        constants: Mapping[str, schema.Constant],
        parameters: list[str],
        derived: list[str],
        shifts: Mapping[str, float] | None = None,
    ) -> None:
        """``shifts`` are added to some constants, and so move all that are defined by them."""
        self._stated = {name: constant.value for name, constant in constants.items()}
        self._parameters, self._derived = dict.fromkeys(parameters), dict.fromkeys(derived)
        declared: dict[str, str] = {}
        sections = {"constants": list(constants), "parameters": parameters, "derived": derived}
        for section, names in sections.items():
            for name in names:
                if (first := declared.setdefault(name, section)) != section:
                    raise InputError(f"[{section}] {name}: is declared in [{first}] too")
        self._numbers = _resolved(
            "constants",
            self._stated,
            lambda text, lookup: parse(
                text, self._without_unknowns(lookup), constants, "[constants]"
            ),
            shifts,
        )
        self.constants = {name: self._constant(name, given) for name, given in constants.items()}

    def number(self, text: str) -> float:
        """Evaluate an expression in the constants."""
        lookup = self._without_unknowns(self._numbers.get)
        number = parse(text, lookup, self._numbers, "[constants]").number
        assert number is not None
        return number

    def expression(self, text: str, others: Lookup, hints: Collection[str] = ()) -> Expression:
        """Parse an expression in constants and parameters, with a lookup for any other name."""

        def lookup(name: str) -> Expression | None:
            if name in self._parameters:
                return Expression.of(name)
            return self._numbers.get(name) or others(name)

        source = "[parameters] or [constants]" if self._numbers else "[parameters]"
        return parse(
            text, lookup, {**self._parameters, **self._numbers, **dict.fromkeys(hints)}, source
        )

    def derived(self, given: Mapping[str, schema.Derived]) -> dict[str, Expression]:
        """Write out the derived quantities, which may use each other, in the parameters alone."""
        texts = {name: entry.value for name, entry in given.items()}
        return _resolved(
            "derived", texts, lambda text, others: self.expression(text, others, texts)
        )

    def definitions(self, derived: Mapping[str, schema.Derived]) -> dict[str, Expression]:
        """Return the constants and derived quantities in each other's names, in a working order."""
        texts = self._stated | {name: entry.value for name, entry in derived.items()}
        declared = texts | self._parameters

        def lookup(name: str) -> Expression | None:
            return Expression.of(name) if name in declared else None

        formulas = {
            name: parse(text, lookup, declared, "")
            if isinstance(text, str)
            else Expression.of(text)
            for name, text in texts.items()
        }
        order = TopologicalSorter({name: each.names for name, each in formulas.items()})
        return {name: formulas[name] for name in order.static_order() if name in formulas}

    def is_derived(self, name: str) -> bool:
        return name in self._derived

    def _without_unknowns(self, lookup: Lookup) -> Lookup:
        def known(name: str) -> Expression | None:
            if name in self._parameters or name in self._derived:
                raise InputError(
                    f"{name!r} is found by the fit, but this number must be known before it: only "
                    "[constants] may be used here"
                )
            return lookup(name)

        return known

    def _constant(self, name: str, given: schema.Constant) -> Constant:
        value, sigma = self._numbers[name].number, given.sigma
        assert value is not None
        with prefix_errors(f"[constants] {name}"):
            if abs(value) > schema.LARGEST:
                raise InputError(f"is {value:g}, and must be at most {schema.LARGEST:g} in size")
            sigma = self.number(sigma) if isinstance(sigma, str) else sigma
            if sigma is not None and not 0 <= sigma < math.inf:
                raise InputError(f"its `sigma` is {sigma:g}, and must not be negative")
        return Constant(value, sigma)


def _resolved(
    section: str,
    texts: Mapping[str, float | str],
    read: Callable[[str, Lookup], Expression],
    shifts: Mapping[str, float] | None = None,
) -> dict[str, Expression]:
    """Work out definitions that may use each other, in any order."""
    done: dict[str, Expression] = {}

    def lookup(name: str) -> Expression | None:
        if name in texts and name not in done:
            raise _PendingError(name)
        return done.get(name)

    for first in texts:
        chain = {} if first in done else {first: texts[first]}
        while chain:
            name, text = next(reversed(chain.items()))
            try:
                with prefix_errors(f"[{section}] {name}"):
                    done[name] = (
                        read(text, lookup) if isinstance(text, str) else Expression.of(text)
                    )
                done[name] += (shifts or {}).get(name, 0.0)
                chain.popitem()
            except _PendingError as pending:
                (needed,) = pending.args
                if needed in chain:
                    circle = " → ".join([*list(chain)[list(chain).index(needed) :], needed])
                    raise InputError(
                        f"[{section}] {needed}: is defined by itself: {circle}"
                    ) from None
                chain[needed] = texts[needed]
    return {name: done[name] for name in texts}
