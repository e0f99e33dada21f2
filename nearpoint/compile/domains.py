"""The domain of an atom's runs that have no weight.

A term or a level set leaves those runs out, but 0·f is the indicator of the closure of dom f, and not 0.
So `[30, 0, 10] @ log(p)` still keeps p[1] ≥ 0. A run that an index drops, as in `log(p)[0]`, is no part of the model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nearpoint import maps, sets
from nearpoint.compile.convexity import Atoms, Edge, Use
from nearpoint.compile.expand import blame
from nearpoint.compile.recognise import Lowered, Share, Slopes, inequality, symmetric_part
from nearpoint.core.data import Array
from nearpoint.core.forms import Block
from nearpoint.functions.pieces import Member
from nearpoint.maps import Gather
from nearpoint.model.atoms import Apply
from nearpoint.sets.interface import Rows

_NOTHING = Lowered([], lambda shares: np.zeros(0))


def closure(atom: Apply, idle: Array, atoms: Atoms) -> Lowered:
    """What confines these runs. Simple bounds go to `atoms.edges`. Multipliers count as the atom's slopes."""
    function, run, width = atom.present().of_runs(idle), atom.run, atoms.width
    limits = function.limits(run)
    if function.traits.needs_sign or (limits is None and not function.traits.definite):
        return _NOTHING
    index = (run * idle[:, None] + np.arange(run)).ravel()
    operand = atoms.expand(atom.operand).under(Gather(index, atom.operand.size))
    if not np.isfinite(operand.offset).all():
        blame(atom.operand, str(atom))
    use = Use(function, run, np.zeros_like(idle), np.zeros(len(idle)), operand, atom, idle)
    if limits is None:
        if operand.atoms:
            return _NOTHING
        shape = 2 * (math.isqrt(run),)
        part, _ = symmetric_part(operand, (len(idle), *shape), width)
        block = Block(part.map(width), Member(sets.PSD(), len(idle), shape, part.offset))
        return _NOTHING._replace(parts=[block], slopes=lambda shares: [(use, shares[0].y)])

    lower, upper = (np.broadcast_to(side, (len(idle), run)).ravel() for side in limits)
    pick = Gather(np.flatnonzero(np.isfinite(lower)), len(index))
    confined = operand.under(pick)
    lower, upper = pick.matvec(lower) - confined.offset, pick.matvec(upper) - confined.offset
    if operand.atoms:
        below = inequality(confined.under(maps.diagonal(len(lower), -1.0))._replace(offset=lower), atoms)

        def slopes(shares: Sequence[Share]) -> Slopes:
            return [(use, -pick.scatter(below.dual(shares))), *below.slopes(shares)]

        return below._replace(slopes=slopes)
    if (entries := maps.as_gather(confined.map(width))) is not None:
        atoms.edges.append(Edge(Rows(entries, lower, upper), use, pick.positions))
        return _NOTHING
    rows = Rows(confined.map(width), lower, upper)
    return _NOTHING._replace(parts=[rows], slopes=lambda shares: [(use, pick.scatter(shares[0].y))])
