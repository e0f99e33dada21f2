"""The reductions that every convex solve tries first, in order. Others are asked for by a method's bid."""

from __future__ import annotations

import functools

import numpy as np

from nearpoint.core.forms import Convex, Mixed
from nearpoint.reductions.cap import cap_costs
from nearpoint.reductions.join import join_rows
from nearpoint.reductions.reduction import Reduced, Reduction
from nearpoint.reductions.substitute import substitute_helpers

PRESOLVE: list[Reduction] = [join_rows, substitute_helpers, cap_costs]


@np.errstate(all="ignore")
def presolved(form: Convex) -> Reduced | None:
    """The chain of those that apply; None if none does. Oracles and whole entries leave that to the subproblems."""
    if form.program.oracles or isinstance(form, Mixed):
        return None
    chain = functools.reduce(Reduced.then, PRESOLVE, Reduced(form))
    return None if chain.form is form else chain
