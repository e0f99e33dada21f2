"""Capping huge costs.

A cost that holds an entry at its bound is an exact penalty: past the multiplier, its size does not matter. So an answer
under the capped costs that has those entries at their bounds is one to the user's problem.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Candidate, Convex, Program, Quadratic
from nearpoint.core.sizes import typical_sizes
from nearpoint.functions.term import Term
from nearpoint.reductions.reduction import Reduced

# A cost that is this many times all the smaller ones is taken to forbid an entry. Below it, methods lose few digits.
FORBIDDING = 1e4
CAP = 1e3  # times the largest of the others: more than the multipliers of most problems ever reach


def cap_costs(form: Convex, leap: int = 0) -> Reduced | None:
    """Above one of the leaps in the sizes of the costs. The lowest is tried first.

    No scaling of rows or columns serves here: beside a cost of 1e20, any method's multipliers lose the others.
    """
    program, goal, box = form.program, form.program.objective, form.program.box
    if box is None or program.any_point:
        return None
    linear = 0.0 if goal.linear is None else goal.linear
    sizes = np.abs(linear) + goal.weights * np.abs(goal.center)
    positive = sizes[sizes > 0]
    if not len(positive) or (
        len(positive) == len(sizes) and not positive.max() > FORBIDDING * positive.min()
    ):
        return None
    at_lower, at_upper = (goal.weights * (side - goal.center) + linear for side in (box.lower, box.upper))
    bound_multipliers = np.fmax(
        np.fmax(
            np.where(np.isfinite(box.lower), at_lower, 0.0), np.where(np.isfinite(box.upper), -at_upper, 0.0)
        ),
        0.0,
    )
    if not bound_multipliers.max() > FORBIDDING * sizes[bound_multipliers == 0].max(initial=0.0) or not len(
        _leaps(program, bound_multipliers, sizes, 1.0)
    ):
        return None
    scaling = column_scaling(program, by_objective=False)
    if leap >= len(levels := _leaps(program, bound_multipliers, sizes, scaling)):
        return None
    entries = np.flatnonzero(bound_multipliers * scaling > CAP * levels[leap])
    signs = np.where((at_lower > 0) & np.isfinite(box.lower), 1.0, -1.0)[entries]
    bounds = np.where(signs > 0, box.lower[entries], box.upper[entries])
    milder = _with_slopes(goal, entries, bounds, signs * CAP * levels[leap] / scaling[entries])

    def inward(start: Candidate) -> Candidate:
        return start._replace(x=milder.center) if start.x is goal.center else start

    def outward(candidate: Candidate) -> Candidate:
        x = np.array(candidate.x)
        x[entries] = bounds
        return candidate._replace(x=x)

    note = f"capped the huge costs of {len(entries):,} entries at their bounds"
    capped = form.with_program(dataclasses.replace(program, objective=milder))
    return Reduced(capped, inward, outward, (note,), lambda: cap_costs(form, leap + 1))


def _leaps(program: Program, bound_multipliers: Array, sizes: Array, scaling: Array) -> Array:
    """The sizes just below each leap, among those above which all entries have a positive multiplier at a bound."""
    goal, ordinary = program.objective, [(sizes * scaling)[bound_multipliers == 0].max(initial=0.0)]
    for block in program.blocks:
        if isinstance(block.piece, Term):
            ordinary.append(block.piece.weights.max() * (block.map.column_norms * scaling).max())
    coupled = dataclasses.replace(goal, weights=0 * bound_multipliers, linear=None)
    ordinary.append((np.abs(coupled.gradient(0 * bound_multipliers)) * scaling).max())
    if not max(ordinary) and (goal.weights.any() or goal.factor is not None or goal.matrix is not None):
        length = typical_sizes(program, 0 * bound_multipliers, scaling + 0 * bound_multipliers)[0]
        ordinary.append((np.abs(goal.curvature(length * scaling + 0 * bound_multipliers)) * scaling).max())
    ladder = np.sort(
        np.r_[max(ordinary), (bound_multipliers * scaling)[bound_multipliers * scaling > max(ordinary)]]
    )
    return ladder[:-1][(ladder[1:] / FORBIDDING > ladder[:-1]) & (ladder[:-1] > 0)]


def _with_slopes(goal: Quadratic, entries: Array, bounds: Array, slopes: Array) -> Quadratic:
    """The objective with these slopes at these bounds, and the same value there."""
    center, linear = np.array(goal.center), None if goal.linear is None else np.array(goal.linear)
    if linear is None:
        center[entries] = bounds - slopes / goal.weights[entries]
    else:
        center[entries], linear[entries] = bounds, slopes
    old, new = (
        float(
            goal.weights[entries] @ (bounds - c[entries]) ** 2 / 2
            + (0.0 if a is None else a[entries] @ bounds)
        )
        for c, a in ((goal.center, goal.linear), (center, linear))
    )
    constant = goal.constant + (old - new if math.isfinite(old) else 0.0)
    return dataclasses.replace(goal, center=center, linear=linear, constant=constant)
