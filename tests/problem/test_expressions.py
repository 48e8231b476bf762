"""Expressions against Python's own arithmetic, finite differences and sampling."""

import math

import numpy as np
import pytest

from trrbml import InputError
from trrbml.problem.coefficients import Product
from trrbml.problem.expressions import Expression, parse
from trrbml.problem.expressions.intervals import enclosure, negative_point
from trrbml.problem.expressions.separation import separated

NAMES = ["a", "b", "t", "q", "lambda", "λ", "k wall"]
FORMULAS = {
    "256 * a": lambda a, b: 256 * a,
    "-a ** 2 / b - +b": lambda a, b: -(a**2) / b - b,
    "a ** b ** 0.5": lambda a, b: a**b**0.5,
    "2 * pi * exp(-a / 4) * log(b)": lambda a, b: 2 * math.pi * math.exp(-a / 4) * math.log(b),
    "sqrt(a) * sin(3 * b) / (2 + cos(a))": lambda a, b: (
        a**0.5 * math.sin(3 * b) / (2 + math.cos(a))
    ),
    "tanh(a - b) + abs(1 - a)": lambda a, b: math.tanh(a - b) + abs(1 - a),
    "min(a, b, 1.5) * max(a, 1e0)": lambda a, b: min(a, b, 1.5) * max(a, 1),
    "(a - 2) ** 2 * (b - 4) ** -3": lambda a, b: (a - 2) ** 2 * (b - 4) ** -3,
}


def read(text):
    return parse(text, lambda n: Expression.of(n) if n in NAMES else None, NAMES, "[parameters]")


@pytest.mark.parametrize("text", FORMULAS)
def test_values_gradients_and_enclosures_are_right(text):
    expression, exact = read(text), FORMULAS[text]
    low, high = enclosure(expression, {"a": (0.2, 3.0), "b": (0.5, 2.0)})
    for a, b in np.random.default_rng(0).uniform([0.2, 0.5], [3, 2], (50, 2)):
        point, h = {"a": a, "b": b}, 1e-6
        assert expression.value(point) == pytest.approx(exact(a, b), rel=1e-13)
        assert Product.of(expression).at(point) == pytest.approx(exact(a, b), rel=1e-13)
        assert low <= exact(a, b) <= high
        slopes = {"a": exact(a + h, b) - exact(a - h, b), "b": exact(a, b + h) - exact(a, b - h)}
        for name, slope in expression.gradient(point).items():
            assert slope == pytest.approx(slopes[name] / (2 * h), rel=1e-6, abs=1e-8)


def test_any_name_that_a_parameter_can_have_is_read():
    assert read("2 * lambda + λ").value({"lambda": 3, "λ": 1}) == 7
    assert read("k wall").names == ("k wall",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "is not allowed"),
        ("a.real", "is not allowed"),
        ("[a][0]", "is not allowed"),
        ("a if b else 1", "is not allowed"),
        ("a < b", "is not allowed"),
        ("a // b", "is not allowed"),
        ("1j", "is not allowed"),
        ("True", "is not allowed"),
        ("exp(x=1)", "is not allowed"),
        ("a ^ 2", r"a power is written \*\*"),
        ("2 a", r"products with \*"),
        ("a +", "is not an expression"),
        ("a\0", "is not an expression"),
        ("ln(a)", "'ln' in 'ln\\(a\\)' is not a known function"),
        ("exp(a, b)", "takes one argument, and has 2"),
        ("min(a)", "two or more arguments"),
        (
            "2 * lamda",
            "'lamda' in '2 \\* lamda' is not among the .parameters.; did you mean 'lambda'",
        ),
        ("9 ** 9 ** 9 ** 9", "has no finite value"),
        ("1 / 0", "has no finite value"),
        ("sqrt(-1)", "has no finite value"),
        ("a + " * 10**5 + "a", "is too long"),
        ("(" * 900 + "a" + ")" * 900, "is not an expression|is too large"),
    ],
    ids=lambda text: text[:20],
)
def test_all_else_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text", ["a - b", "(a - 1.2345) ** 2 - 1e-6", "log(a)", "sqrt(a - 1)", "1 / (a - 1)"]
)
def test_a_point_is_found_where_an_expression_turns_negative(text):
    point = negative_point(read(text), {"a": (0.5, 3.0), "b": (0.1, 0.6)})
    assert not read(text).value(point) >= 0


@pytest.mark.parametrize("text", ["a - b", "a * a - 2 * a + 1.001", "1 - b / a", "a / (a + b)"])
def test_none_is_found_where_it_does_not(text):
    assert negative_point(read(text), {"a": (0.6, 3.0), "b": (0.0, 0.6)}) is None


@pytest.mark.parametrize(
    "text", ["a * exp(-t / 60) + 20", "(a + t) * (b - sin(t)) / a", "-(q - t) * a"]
)
def test_a_signal_is_the_sum_of_its_separated_terms(text):
    point, terms = {"a": 1.3, "b": 0.4, "t": 7.0, "q": 2.0}, separated(read(text), "t", ["q"])
    assert all(set(a.names) <= {"a", "b"} and set(b.names) <= {"t", "q"} for a, b in terms)
    total = sum(factor.value(point) * shape.value(point) for factor, shape in terms)
    assert total == pytest.approx(read(text).value(point), rel=1e-14)
