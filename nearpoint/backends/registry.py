"""The methods by name."""

from __future__ import annotations

import functools
import importlib
import inspect

from nearpoint.backends.method import Method, one_of

# name: (module, class). A module is imported when its method is first asked for.
METHODS = {
    "dykstra": ("dykstra", "Dykstra"),
    "simultaneous": ("simultaneous", "Simultaneous"),
    "accelerated": ("accelerated", "Accelerated"),
    "shqp": ("shqp", "Shqp"),
    "dual_newton": ("dual_newton", "DualNewton"),
    "qp": ("qp", "Qp"),
    "pivoting": ("pivoting", "Pivoting"),
    "augmented": ("augmented", "Augmented"),
    "distributed": ("distributed", "Distributed"),
    "newton_shqp": ("newton_shqp", "NewtonShqp"),
    "palm_i": ("palm", "PalmI"),
    "palm_e": ("palm", "PalmE"),
    "palm_f": ("palm", "PalmF"),
    "alternating": ("alternating", "Alternating"),
    "averaged": ("alternating", "Averaged"),
}


@functools.cache
def _load(name: str) -> type[Method]:
    module, attribute = METHODS[name]
    found: type[Method] = getattr(importlib.import_module(f"nearpoint.backends.{module}"), attribute)
    return found


def method_named(name: str) -> type[Method]:
    return _load(one_of(name, "method", "auto", *METHODS))


@functools.cache
def options_of(name: str) -> tuple[str, ...]:
    """The keyword options of a method."""
    parameters = inspect.signature(method_named(name)).parameters.values()
    return tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)
