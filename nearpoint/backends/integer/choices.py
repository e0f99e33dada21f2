"""Sets of choices as rows with columns that are 0 or 1: `Sparse`, `Finite` and unions of boxes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.integer.model import Model
from nearpoint.backends.integer.tighten import activities
from nearpoint.core.data import Array, SparseArray
from nearpoint.core.forms import Block
from nearpoint.functions.pieces import Member
from nearpoint.sets.interface import Choices

# Given a row of x, whether it is to be bounded from above, and its block: the bound. Or else an error.
Farthest = Callable[[SparseArray, bool, Block], float]


def add_choices(model: Model, block: Block, bounds: Array, farthest: Farthest) -> None:
    """`bounds` are those of the model's columns."""
    piece, rows = block.piece, sp.csr_array(block.map.sparse, copy=True)
    choices = piece.hooks.choices(piece.batch[1:]) if isinstance(piece, Member) else None
    assert choices is not None
    rows.eliminate_zeros()
    offset = piece.inside(np.zeros(piece.size))
    ends, start = activities(rows, *bounds) + offset, rows @ model.start[: rows.shape[1]] + offset
    if choices.most is None:
        hull = np.array([choices.lower.min(axis=0), choices.upper.max(axis=0)])
        ends = np.clip(ends, *np.tile(hull, piece.size // hull.shape[1]))
    elif choices.most >= piece.size // piece.slices:
        return
    for side, entry in np.argwhere(np.isinf(ends)).tolist():
        ends[side, entry] = farthest(rows[[entry]], bool(side), block) + offset[entry]
    if choices.most is None:
        _add_boxes(model, rows, offset, ends, start, choices)
        return
    used = model.add_columns(piece.size, 0.0, 1.0, True, np.where(np.isnan(start), math.nan, start != 0))
    model.add_rows(model.widened(rows) - model.picking(used, ends[0]), -offset, math.inf)
    model.add_rows(model.widened(rows) - model.picking(used, ends[1]), -math.inf, -offset)
    model.add_rows(_sums(model, used.reshape(piece.slices, -1)), -math.inf, choices.most)


def _sums(model: Model, columns: Array, weights: Array = 1.0) -> SparseArray:
    """A row for each row of the columns."""
    entries = (
        np.broadcast_to(weights, columns.shape).flatten(),
        columns.flatten(),
        columns.shape[1] * np.arange(len(columns) + 1),
    )
    return sp.csr_array(entries, shape=(len(columns), model.width))


def _add_boxes(
    model: Model, rows: SparseArray, offset: Array, ends: Array, start: Array, choices: Choices
) -> None:
    """Σ zₘ·lowerₘ ≤ u ≤ Σ zₘ·upperₘ with Σ zₘ = 1: for one entry, the hull. Evenly spaced values are a count."""
    (count, size), values = choices.lower.shape, np.unique(choices.lower)
    steps = np.diff(values)
    if (
        size == 1
        and count > 1
        and np.array_equal(choices.lower, choices.upper)
        and np.ptp(steps if len(steps) else [1, 2]) <= 1e-12 * np.ptp(values)
    ):
        step = np.ptp(values) / len(steps)
        counts = model.add_columns(len(offset), 0.0, len(steps), True, np.round((start - values[0]) / step))
        model.add_rows(
            model.widened(rows) - model.picking(counts, step), values[0] - offset, values[0] - offset
        )
        return
    lower, upper = (np.tile(side.T, (len(offset) // size, 1)) for side in (choices.lower, choices.upper))
    lower, upper = np.maximum(lower, ends[0, :, None]), np.minimum(upper, ends[1, :, None])
    misses = np.maximum(lower - start[:, None], start[:, None] - upper).reshape(-1, size, count).max(axis=1)
    chosen = np.where(
        np.isnan(misses), math.nan, np.arange(count) == np.nan_to_num(misses).argmin(axis=1)[:, None]
    )
    # The first box is taken if no other is, so that two boxes have one switch.
    picks = model.add_columns(chosen[:, 1:].size, 0.0, 1.0, True, chosen[:, 1:].ravel()).reshape(
        len(chosen), count - 1
    )
    model.add_rows(_sums(model, picks), -math.inf, 1.0 if count > 2 else math.inf)
    below, above = (
        model.widened(rows) - _sums(model, picks.repeat(size, axis=0), side[:, 1:] - side[:, :1])
        for side in (lower, upper)
    )
    model.add_rows(below, lower[:, 0] - offset, math.inf)
    model.add_rows(above, -math.inf, upper[:, 0] - offset)
