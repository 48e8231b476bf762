"""Everything in the reference is documented with its parameters, and its examples run."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
NAMES = re.findall(r"^::: (\S+)", REFERENCE.read_text(), re.MULTILINE)
MAIN = [
    "minimize",
    "Problem",
    "Options",
    "Result",
    "load",
    "heat_problem",
    "multistart",
    "FullOrderModel",
]


def entries(item):
    """The names in a docstring's sections Parameters and Attributes."""
    pattern = r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+$|\Z)"
    text = "".join(re.findall(pattern, inspect.getdoc(item), re.DOTALL | re.MULTILINE))
    heads = [line.partition(" :")[0] for line in text.splitlines() if line[:1].strip()]
    return {name.strip("* ") for head in heads for name in head.split(",")}


def assert_documented(item, name, with_arguments=True):
    assert item.__doc__, f"{name} has no docstring"
    assert inspect.getdoc(item).partition("\n\n")[0].endswith("."), name
    if with_arguments:
        arguments = set(inspect.signature(item).parameters) - {"self"}
        assert {a for a in arguments if not a.startswith("_")} <= entries(item), name


@pytest.mark.parametrize("name", NAMES)
def test_parameters_are_documented(name):
    item = pkgutil.resolve_name(name)
    is_class = inspect.isclass(item)
    only_returned = is_class and (name.count(".") > 1 or issubclass(item, Exception))
    assert_documented(item, name, with_arguments=not only_returned)
    for key, member in vars(item).items() if is_class else ():
        if not key.startswith("_") and isinstance(member, property):
            assert_documented(member, f"{name}.{key}", with_arguments=False)
        elif not key.startswith("_") and callable(getattr(item, key)):
            assert_documented(getattr(item, key), f"{name}.{key}")


@pytest.mark.parametrize("name", NAMES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for test in doctest.DocTestFinder().find(pkgutil.resolve_name(name), name, globs={}):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries or name.removeprefix("trrbml.") not in MAIN
