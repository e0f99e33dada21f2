"""Programs that are solved in place of the user's: with huge costs capped, or with a slight clash absorbed."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Block, Candidate, Convex, Program, Quadratic
from nearpoint.core.memo import Memo
from nearpoint.core.sizes import typical_sizes
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import eigh, lstsq
from nearpoint.linalg.gram import weighted_gram

# A cost that is this many times all the smaller ones is taken to forbid an entry. Below it, methods lose few digits.
FORBIDDING = 1e4
CAP = 1e3  # times the largest of the others: more than the multipliers of most problems ever reach
MOST_EQUATIONS = 2000  # whose dependences are found at once; more are left to the search for a clash
DEPENDENT = 1e-13  # an eigenvalue of their Gram matrix below this share of the largest is rounding error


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
    bound_multipliers = np.fmax(
        np.fmax(
            np.where(np.isfinite(box.lower), at_lower, 0.0), np.where(np.isfinite(box.upper), -at_upper, 0.0)
        ),
        0.0,
    )
    if not bound_multipliers.max() > FORBIDDING * sizes[bound_multipliers == 0].max(initial=0.0) or not len(
        _leaps(program, bound_multipliers, sizes, 1.0)
    ):
        return
    scaling = column_scaling(program, by_objective=False)
    for level in _leaps(program, bound_multipliers, sizes, scaling):
        entries = np.flatnonzero(bound_multipliers * scaling > CAP * level)
        signs = np.where((at_lower > 0) & np.isfinite(box.lower), 1.0, -1.0)[entries]
        bounds = np.where(signs > 0, box.lower[entries], box.upper[entries])
        milder = _with_slopes(goal, entries, bounds, signs * CAP * level / scaling[entries])
        milder_program = dataclasses.replace(program, objective=milder)
        yield Capped(dataclasses.replace(form, program=milder_program, _built={}), entries, bounds)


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


def absorbed(form: Convex, point: Array) -> Convex:
    """The form with each row's sides moved just far enough to admit a point that nearly meets them all."""
    images = ((k, block.map.matvec(point), rows) for k, block, rows in _rows(form.program))
    return _shifted(form, {k: image - rows.clip(image) for k, image, rows in images})


def consistent(form: Convex, rounding: float) -> Convex:
    """The form with dependent equations made to agree, if that moves no side by more than this share of itself.

    Margins in float32 never agree, and a layer cannot wait at every step for a method to fail on them. With a basis N
    of the dependences, the sides b move by −WN(NᵀWN)⁺Nᵀb, where W = diag |b|.
    """
    program = form.program
    parts = [(k, b.map, rows, np.flatnonzero(rows.lower == rows.upper)) for k, b, rows in _rows(program)]
    parts = [part for part in parts if len(part[3]) and part[1].explicit]
    if not 1 < sum(len(index) for *_, index in parts) <= MOST_EQUATIONS:
        return form

    def dependences() -> Array:
        matrix = sp.vstack([operator.sparse[index] for _, operator, _, index in parts], format="csr")
        gram = weighted_gram(matrix.T, np.ones(program.size))
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
        values, vectors = eigh(gram / lengths / lengths.T)
        return vectors[:, values <= DEPENDENT * values[-1]] / lengths

    places = [index.tobytes() for *_, index in parts]
    basis = program.memo.get("dependences", [part[1] for part in parts], dependences, places)
    sides = np.concatenate([rows.lower[index] for _, _, rows, index in parts])
    if not basis.size or not np.isfinite(sides).all():
        return form
    weighted = np.abs(sides)[:, None] * basis
    moves = -weighted @ lstsq(basis.T @ weighted, sides @ basis)
    if not (np.abs(moves) <= rounding * np.abs(sides)).all():
        return form
    by_block = np.split(moves, np.cumsum([len(index) for *_, index in parts]))
    return _shifted(
        form, {k: np.bincount(index, move, rows.size) for (k, _, rows, index), move in zip(parts, by_block)}
    )


def _rows(program: Program) -> list[tuple[int, Block, Interval]]:
    each = enumerate(program.blocks)
    return [(k, b, b.piece) for k, b in each if isinstance(b.piece, Interval) and k != program.bounds]


def _shifted(form: Convex, shifts: Mapping[int, Array]) -> Convex:
    blocks = list(form.program.blocks)
    for k, block, rows in _rows(form.program):
        if k in shifts:
            moved = Interval(rows.lower + shifts[k], rows.upper + shifts[k], rows.label)
            blocks[k] = dataclasses.replace(block, piece=moved)
    return dataclasses.replace(
        form, program=dataclasses.replace(form.program, blocks=blocks, memo=Memo()), _built={}
    )
