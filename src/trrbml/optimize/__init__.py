"""The optimisers: the paper's algorithms, the Gauss-Newton trust region, and what they share."""

import sys
from importlib import import_module
from types import ModuleType

_PICKLED_HERE = {"result": "Result", "starts": "Search", "minima": "Minimum"}
"""Pickles of release 0.1.0 look for these classes of ``trrbml.runs`` in this package."""


def _forward(module: str, kept: str) -> None:
    def find(name: str) -> type:
        if name != kept:
            raise AttributeError(name)
        return getattr(import_module(f"trrbml.runs.{module}"), name)

    alias = sys.modules[f"{__name__}.{module}"] = ModuleType(f"{__name__}.{module}")
    vars(alias)["__getattr__"] = find


for _module, _kept in _PICKLED_HERE.items():
    _forward(_module, _kept)
