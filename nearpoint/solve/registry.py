"""The methods by name: ours, and those that installed packages register."""

from __future__ import annotations

import functools
import importlib
from typing import Any, TypeAlias

from nearpoint.backends.method import Method, one_of
from nearpoint.backends.outside import Backend, method_of
from nearpoint.errors import ModelError

GROUP = "nearpoint.methods"  # of entry points
Asked: TypeAlias = str | Backend | Method  # as the user names it; or one of ours that is not registered yet

# Each is imported from `nearpoint.backends` when it is first asked for. The automatic choice asks these in order:
# the methods for one structure, then the general ones from the least sure to the surest.
CONVEX = {
    "bregman": "entropy.bregman:BREGMAN",
    "proximal_newton": "newton.proximal:PROXIMAL_NEWTON",
    "pivoting": "engines.pivoting:PIVOTING",
    "stencil": "imaging.method:STENCIL",
    "few_rows": "engines.few_rows:FEW_ROWS",
    "separate": "engines.separate:SEPARATE",
    "dual_newton": "newton.dual_newton:DUAL_NEWTON",
    "dykstra": "sweeps.dykstra:DYKSTRA",
    "shqp": "sweeps.shqp:SHQP",
    "working_set": "newton.working_set:WORKING_SET",
    "admm": "sweeps.admm:ADMM",
    "condensed": "engines.condensed:CONDENSED",
    "qp": "engines.qp:QP",
    "conic": "engines.conic:CONIC",
    "augmented": "newton.augmented:AUGMENTED",
}
SWEEPS, FIRST_ENGINE, CUTS = "dykstra", "qp", "few_rows"
NONCONVEX = {
    "stencil_admm": "imaging.splitting:STENCIL_ADMM",
    "palm_i": "palm.method:PALM_I",
    "douglas_rachford": "nonconvex.douglas_rachford:DOUGLAS_RACHFORD",
    "newton_shqp": "nonconvex.newton_shqp:NEWTON_SHQP",
}
# These are never asked for a bid, unless they are named.
BY_NAME = {
    "primal_dual": "primal_dual.method:PRIMAL_DUAL",
    "simultaneous": "sweeps.simultaneous:SIMULTANEOUS",
    "accelerated": "sweeps.accelerated:ACCELERATED",
    "distributed": "distributed.method:DISTRIBUTED",
    "rounding": "nonconvex.rounding:ROUNDING",
    "augmented_lbfgs": "nonconvex.descent:DESCENT",
    "rescaled_lbfgs": "nonconvex.rescaled:RESCALED",
    "sqp": "nonconvex.sqp:SQP",
    "palm_e": "palm.method:PALM_E",
    "palm_f": "palm.method:PALM_F",
    "alternating": "nonconvex.alternating:ALTERNATING",
    "averaged": "nonconvex.alternating:AVERAGED",
}
BRANCHING = "mixed_integer"
METHODS = CONVEX | NONCONVEX | {BRANCHING: "integer.method:MIXED_INTEGER"} | BY_NAME


@functools.cache
def _ours(name: str) -> Method:
    module, _, attribute = METHODS[name].partition(":")
    found: Method = getattr(importlib.import_module(f"nearpoint.backends.{module}"), attribute)
    return found


def _installed() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=GROUP)}


def names() -> list[str]:
    """All that can be asked for by name. A package cannot replace a method of ours."""
    return list(dict.fromkeys(["auto", *METHODS, *_installed()]))


def method_named(asked: Asked) -> Method:
    """The method for a name or a generator function."""
    if isinstance(asked, Method):
        return asked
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
