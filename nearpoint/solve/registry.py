"""The methods by name: ours, and those that installed packages register."""

from __future__ import annotations

import functools
import importlib
from typing import Any, TypeAlias

from nearpoint.backends.method import Method, one_of
from nearpoint.backends.outside import Backend, method_of
from nearpoint.errors import ModelError

GROUP = "nearpoint.methods"  # of entry points
Asked: TypeAlias = str | Backend  # a method as the user names it

# Each is imported from `nearpoint.backends` when it is first asked for.
METHODS = {
    "dykstra": "sweeps.dykstra:Dykstra",
    "simultaneous": "sweeps.simultaneous:Simultaneous",
    "accelerated": "sweeps.accelerated:Accelerated",
    "shqp": "sweeps.shqp:Shqp",
    "admm": "sweeps.admm:Admm",
    "working_set": "newton.working_set:WorkingSet",
    "dual_newton": "newton.dual_newton:DualNewton",
    "bregman": "entropy.bregman:Bregman",
    "proximal_newton": "newton.proximal:ProximalNewton",
    "qp": "engines.qp:Qp",
    "condensed": "engines.condensed:Condensed",
    "conic": "engines.conic:Conic",
    "few_rows": "engines.few_rows:FewRows",
    "separate": "engines.separate:Separate",
    "pivoting": "engines.pivoting:Pivoting",
    "augmented": "newton.augmented:Augmented",
    "distributed": "distributed.method:Distributed",
    "newton_shqp": "nonconvex.newton_shqp:NewtonShqp",
    "douglas_rachford": "nonconvex.douglas_rachford:DouglasRachford",
    "rounding": "nonconvex.rounding:Rounding",
    "augmented_lbfgs": "nonconvex.descent:Descent",
    "rescaled_lbfgs": "nonconvex.rescaled:Rescaled",
    "sqp": "nonconvex.sqp:Sqp",
    "palm_i": "palm.method:PalmI",
    "palm_e": "palm.method:PalmE",
    "palm_f": "palm.method:PalmF",
    "alternating": "nonconvex.alternating:Alternating",
    "averaged": "nonconvex.alternating:Averaged",
}


@functools.cache
def _ours(name: str) -> type[Method]:
    module, _, attribute = METHODS[name].partition(":")
    found: type[Method] = getattr(importlib.import_module(f"nearpoint.backends.{module}"), attribute)
    return found


def _installed() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=GROUP)}


def names() -> list[str]:
    """All that can be asked for by name. A package cannot replace a method of ours."""
    return list(dict.fromkeys(["auto", *METHODS, *_installed()]))


def method_named(asked: Asked) -> type[Method]:
    """The method for a name or a generator function."""
    if callable(asked):
        return method_of(asked)
    if isinstance(asked, str) and asked in METHODS:
        return _ours(asked)
    entry = _installed()[one_of(asked, "method", *names())]
    try:
        return method_of(entry.load(), asked)
    except Exception as error:
        raise ModelError(f"the method {asked} cannot be imported from {entry.value}: {error!r}") from error


def options_of(name: str) -> tuple[str, ...]:
    """The keyword options of a method."""
    return method_named(name).options()
