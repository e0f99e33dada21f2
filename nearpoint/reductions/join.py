"""Joining rows that are multiples of one another into one row, with the tightest of their sides.

Repeated rows share a multiplier in no definite way, which slows sweeps tenfold and makes an engine run again.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import EPS, Array, scaled_entries
from nearpoint.core.forms import Block, Candidate, Convex
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.maps import LinearMap, Matrix
from nearpoint.reductions.reduction import Reduced

ALIKE = 1e-12  # the relative difference up to which two rows' products with a probe count as equal
SAME = 4 * EPS  # and two of their entries, since a bound from the joined rows must hold for the stated ones
LEAST_SHARE = 0.1  # of a block's sides that must go. A floor beside a cap alone slows no method.


class _Copies(NamedTuple):
    """Row i is factors[i] times row groups[i] of `map`."""

    map: LinearMap
    groups: Array
    factors: Array
    memo: Memo


def join_rows(form: Convex, first: int = 0) -> Reduced | None:
    """In each block from the `first` on."""
    program = form.program
    for k, block in enumerate(program.blocks[first:], first):
        if isinstance(block.piece, Interval) and isinstance(block.map, Matrix):
            copies = program.memo.get(("copies", k), (block.map,), functools.partial(_copies, block.map))
            if copies is not None and (link := _joined(form, k, block.piece, copies)) is not None:
                return link.then(functools.partial(join_rows, first=k + 1))
    return None


def _copies(matrix: Matrix) -> _Copies | None:
    """Such rows have the same ratio of their products with two random vectors. Each entry must then confirm it."""
    height, width = matrix.shape
    a, b = map(matrix.matvec, np.random.default_rng(0).uniform(-1, 1, (2, width)))
    order = np.argsort(a / b)
    ratios = (a / b)[order]
    is_copy = np.r_[False, np.diff(ratios) <= ALIKE * (1 + np.abs(ratios[1:]))]
    if np.count_nonzero(is_copy) < LEAST_SHARE * height:
        return None
    firsts, rows = np.empty(height, np.intp), matrix.sparse
    firsts[order] = np.minimum.reduceat(order, np.flatnonzero(~is_copy))[np.cumsum(~is_copy) - 1]
    tops = abs(rows).max(axis=1).toarray().ravel()
    factors = np.where(firsts == np.arange(height), 1.0, np.sign(b * b[firsts]) * tops / tops[firsts])
    differ = (abs(rows - scaled_entries(rows[firsts], factors, 1.0)) > SAME * abs(rows)).sum(axis=1) > 0
    firsts[differ], factors[differ] = np.flatnonzero(differ), 1.0
    kept, groups = np.unique(firsts, return_inverse=True)
    return _Copies(Matrix(matrix.dense()[kept] if matrix.is_dense else rows[kept]), groups, factors, Memo())


def _joined(form: Convex, k: int, piece: Interval, copies: _Copies) -> Reduced | None:
    """None if the sides cross, since the conflict is then between rows that would be one."""
    program, block, (rows, groups, factors, memo) = form.program, form.program.blocks[k], copies
    sides, owners = (
        np.array([piece.lower, piece.upper]) / factors,
        np.broadcast_to(block.owners, (2, piece.size)),
    )
    sides, owners = (np.where(factors < 0, part[::-1], part) for part in (sides, owners))
    count = np.count_nonzero(np.isfinite(sides))
    if count - sum(len(np.unique(groups[np.isfinite(side)])) for side in sides) <= LEAST_SHARE * count:
        return None
    starts = np.cumsum(np.bincount(groups)) - np.bincount(groups)
    floors, caps = (np.lexsort((side, groups))[starts] for side in (-sides[0], sides[1]))
    if (sides[0, floors] > sides[1, caps]).any():
        return None
    tightest = Interval(sides[0, floors], sides[1, caps], piece.label)
    joined = Block(rows, tightest, np.array([owners[0, floors], owners[1, caps]]), block.name)

    def inward(start: Candidate) -> Candidate:
        return start._replace(y=[*start.y[:k], np.bincount(groups, factors * start.y[k]), *start.y[k + 1 :]])

    def outward(candidate: Candidate) -> Candidate:
        y, taking = np.zeros(piece.size), np.where(candidate.y[k] < 0, floors, caps)
        y[taking] = candidate.y[k] / factors[taking]
        return candidate._replace(y=[*candidate.y[:k], y, *candidate.y[k + 1 :]])

    blocks = [*program.blocks[:k], joined, *program.blocks[k + 1 :]]
    smaller = form.with_program(dataclasses.replace(program, blocks=blocks, memo=memo))
    return Reduced(smaller, inward, outward, (f"joined {piece.size:,} rows into {tightest.size:,}",))
