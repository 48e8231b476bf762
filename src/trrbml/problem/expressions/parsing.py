"""Turns text into an expression. Python's parser reads it, and nothing is ever executed."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Callable, Collection
from functools import partial, reduce

from trrbml.errors import InputError, suggestion
from trrbml.problem.expressions.expression import Expression

_MOST_CHARACTERS = 2_000
_SHOWN = 60
"""An error quotes at most this many characters."""
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_OF_ONE, _OF_SEVERAL = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"), ("min", "max")
_ALLOWED = f"numbers, names, + - * / **, brackets and {', '.join(_OF_ONE + _OF_SEVERAL)}"
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_MISTAKES = (
    (r"\^", "a power is written **"),
    (r"^[-+]?\d+,\d+$", "the decimal mark is a point"),
    (
        r"^[-+]?[\d.]+(e[-+]?\d+)?\s*[^\d\s.*/+)-]",
        "write a number without units, and products with *",
    ),
)

Lookup = Callable[[str], Expression | None]
"""Gives what a name stands for, or None if it is unknown."""


def parse(text: str, lookup: Lookup, known: Collection[str], source: str) -> Expression:
    """Parse a formula, or a text that is exactly one name, whatever its characters.

    ``known`` are the names to suggest in place of an unknown one, and ``source`` says where they
    are declared. An `InputError` gives the cause, and leaves the place to the caller.
    """
    if text in known and (whole := lookup(text)) is not None:
        return whole
    if len(text) > _MOST_CHARACTERS:
        raise InputError(
            f"the expression is too long: it has {len(text):,} characters, and the limit is "
            f"{_MOST_CHARACTERS:,}"
        )
    # Python would refuse `lambda` as a name, and change the Greek in others.
    words: dict[str, str] = {}

    def disguised(found: re.Match[str]) -> str:
        if keyword.iskeyword(found[0]) and found[0] not in known:
            return found[0]
        words[alias := f"_{len(words)}"] = found[0]
        return alias

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_WORD.sub(disguised, " ".join(text.split())), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError(f"{_shown(text)} is not an expression; {_advice(text, known)}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{_shown(text)} is too large: it is nested too deeply") from None
    return _Translation(text, words, lookup, known, source).of(tree)


class _Translation:
    """Builds the expression for a syntax tree, and refuses every node that it does not know."""

    def __init__(
        self, text: str, words: dict[str, str], lookup: Lookup, known: Collection[str], source: str
    ) -> None:
        self._source = source
        self._text, self._words, self._lookup, self._known = text, words, lookup, known

    def of(self, root: ast.expr) -> Expression:
        nodes, done = [root], dict[ast.expr, Expression]()
        for node in nodes:
            nodes += self._arguments(node)
        for node in reversed(nodes):
            done[node] = self._node(node, [done.pop(each) for each in self._arguments(node)])
            if (number := done[node].number) is not None and not math.isfinite(number):
                raise InputError(
                    f"{_shown(self._text)} has no finite value: it overflows, divides by zero, "
                    "or takes a root or a logarithm where there is none"
                )
        return done[root]

    def _arguments(self, node: ast.expr) -> list[ast.expr]:
        match node:
            case ast.Name():
                return []
            case ast.Constant(value=number) if type(number) in (int, float):
                return []
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return [node.operand]
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return [node.left, node.right]
            case ast.Call(func=ast.Name(), keywords=[]):
                return node.args
        advice = _advice(self._text, self._known)
        raise InputError(f"{_shown(self._text)} is not allowed as an expression; {advice}")

    def _node(self, node: ast.expr, arguments: list[Expression]) -> Expression:
        match node:
            case ast.Name():
                return self._name(self._words.get(node.id, node.id))
            case ast.Constant(value=int() | float() as number):
                return Expression.of(number if abs(number) < 1e308 else math.inf)
            case ast.UnaryOp(op=ast.USub()):
                return Expression.applied("negative", *arguments)
            case ast.BinOp():
                return Expression.applied(_OPERATORS[type(node.op)], *arguments)
            case ast.Call(func=ast.Name(id=alias)):
                return self._call(self._words.get(alias, alias), arguments)
        return arguments[0]

    def _name(self, name: str) -> Expression:
        if (found := self._lookup(name)) is not None:
            return found
        if name == "pi":
            return Expression.of(math.pi)
        inside = "" if name == self._text.strip() else f" in {_shown(self._text)}"
        raise InputError(
            f"{name!r}{inside} is not among the {self._source}; {suggestion(name, self._known)}"
        )

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        text, count = _shown(self._text), len(arguments)
        if name not in _OF_ONE + _OF_SEVERAL:
            hint = suggestion(name, _OF_ONE + _OF_SEVERAL)
            raise InputError(f"{name!r} in {text} is not a known function; {hint}")
        if count < 2 if name in _OF_SEVERAL else count != 1:
            wanted = "two or more arguments" if name in _OF_SEVERAL else "one argument"
            raise InputError(f"{name} in {text} takes {wanted}, and has {count}")
        apply = partial(Expression.applied, name)
        return apply(*arguments) if count == 1 else reduce(apply, arguments)


def _advice(text: str, known: Collection[str]) -> str:
    for pattern, advice in _MISTAKES:
        if re.search(pattern, text.strip()):
            return advice
    if (hint := suggestion(text[:_SHOWN], known)).startswith("did you mean"):
        return hint
    return f"one may have only {_ALLOWED}"


def _shown(text: str) -> str:
    return repr(text if len(text) <= _SHOWN else f"{text[: _SHOWN - 3]}...")
