"""Programs that are solved in place of the user's: with huge costs capped, or with a slight clash absorbed."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nearpoint.backends.scaling import typical_sizes
from nearpoint.data import Array
from nearpoint.equilibration import column_units
from nearpoint.forms import Candidate, Convex, Program, Quadratic
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.memo import Memo

# A cost that is this many times all the smaller ones is taken to forbid an entry. Below it, methods lose few digits.
FORBIDDING = 1e4
CAP = 1e3  # times the largest of the others: more than the multipliers of most problems ever reach


class Capped(NamedTuple):
    """A cost that holds an entry at its bound is an exact penalty: past the multiplier, its size does not matter.

    So an answer to `form` that has those entries at their bounds is one to the user's problem.
    """

    form: Convex
    entries: Array
    bounds: Array

    def outward(self, candidate: Candidate) -> Candidate:
        x = np.array(candidate.x)
        x[self.entries] = self.bounds
        return candidate._replace(x=x)


def capped(form: Convex) -> Iterator[Capped]:
    """One for each leap in the sizes of the costs, from the lowest.

    No scaling of rows or columns serves here: beside a cost of 1e20, any method's multipliers lose the others.
    """
    program, goal, box = form.program, form.program.objective, form.program.box
    if box is None or program.any_point:
        return
    linear = 0.0 if goal.linear is None else goal.linear
    sizes = np.abs(linear) + goal.weights * np.abs(goal.center)
    positive = sizes[sizes > 0]
    if not len(positive) or (
        len(positive) == len(sizes) and not positive.max() > FORBIDDING * positive.min()
    ):
        return
    at_lower, at_upper = (goal.weights * (side - goal.center) + linear for side in (box.lower, box.upper))
    pulls = np.fmax(
        np.fmax(
            np.where(np.isfinite(box.lower), at_lower, 0.0), np.where(np.isfinite(box.upper), -at_upper, 0.0)
        ),
        0.0,
    )
    if not pulls.max() > FORBIDDING * sizes[pulls == 0].max(initial=0.0) or not len(
        _leaps(program, pulls, sizes, 1.0)
    ):
        return
    units = column_units(program, by_objective=False)
    for level in _leaps(program, pulls, sizes, units):
        entries = np.flatnonzero(pulls * units > CAP * level)
        signs = np.where((at_lower > 0) & np.isfinite(box.lower), 1.0, -1.0)[entries]
        bounds = np.where(signs > 0, box.lower[entries], box.upper[entries])
        milder = _with_slopes(goal, entries, bounds, signs * CAP * level / units[entries])
        own = dataclasses.replace(program, objective=milder)
        yield Capped(dataclasses.replace(form, program=own, _built={}), entries, bounds)


def _leaps(program: Program, pulls: Array, sizes: Array, units: Array) -> Array:
    """The sizes just below each leap, among those above which all entries are pulled against a bound."""
    goal, ordinary = program.objective, [(sizes * units)[pulls == 0].max(initial=0.0)]
    for block in program.blocks:
        if isinstance(block.piece, Term):
            ordinary.append(block.piece.weights.max() * (block.map.column_norms * units).max())
    coupled = dataclasses.replace(goal, weights=0 * pulls, linear=None)
    ordinary.append((np.abs(coupled.gradient(0 * pulls)) * units).max())
    if not max(ordinary) and (goal.weights.any() or goal.factor is not None or goal.matrix is not None):
        length = typical_sizes(program, 0 * pulls, units + 0 * pulls)[0]
        ordinary.append((np.abs(goal.curvature(length * units + 0 * pulls)) * units).max())
    ladder = np.sort(np.r_[max(ordinary), (pulls * units)[pulls * units > max(ordinary)]])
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


def absorbed(form: Convex, point: Array) -> Convex:
    """The form with each row's sides moved just far enough to admit a point that nearly meets them all."""
    program, blocks = form.program, []
    for k, block in enumerate(program.blocks):
        if isinstance(rows := block.piece, Interval) and k != program.bounds:
            image = block.map.matvec(point)
            shift = image - rows.clip(image)
            block = dataclasses.replace(
                block, piece=Interval(rows.lower + shift, rows.upper + shift, rows.label)
            )
        blocks.append(block)
    return dataclasses.replace(
        form, program=dataclasses.replace(program, blocks=blocks, memo=Memo()), _built={}
    )
