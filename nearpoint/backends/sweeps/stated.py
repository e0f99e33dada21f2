"""The user's sets in the user's order, for the modes that give a paper's own iterates.

The compiler stacks the rows of all constraints, scales them to unit length, and joins their bounds in one
box. That would change the order of a sweep, the number of sets and the steps, so it is undone here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.core.data import Array
from nearpoint.core.forms import OBJECTIVE, Approximation, Block, Candidate, Convex
from nearpoint.functions.pieces import Interval, Member
from nearpoint.sets import Box

Granularity = Literal["row", "constraint", "run"]


class _Share(NamedTuple):
    """One constraint's part of a block: these rows, or all of it."""

    owner: Array | int  # one for each row, where a run of constraints was joined
    block: int
    rows: Array | None = None
    lengths: Array | None = None  # that the rows were stated with, if they are one box under a map


def as_stated(form: Convex, granularity: Granularity = "row") -> Approximation:
    """The projection with one block for each set, each constraint's bounds and each other row; terms last.

    For a step that takes rows in turn, those of one constraint, or of a run of constraints, can stay one block.
    """
    whole, bounds = form.projection(False), form.program.bounds
    found = (share for k, block in enumerate(whole.blocks) for share in _shares(block, k))
    ordered = sorted(found, key=lambda share: math.inf if share.owner == OBJECTIVE else share.owner)
    if form.boxes:
        scales = whole.recover(whole.target, [np.ones(block.piece.size) for block in whole.blocks])
        for position, (owner, k, rows, _) in enumerate(ordered):
            if owner in form.boxes and k != bounds and isinstance(whole.blocks[k].piece, Interval):
                lengths = whole.gain / scales[k]
                ordered[position] = _Share(owner, k, rows, lengths if rows is None else lengths[rows])
    shares = list(_regrouped(ordered, granularity, bounds))
    blocks = [_part(whole.blocks[share.block], share, share.block == bounds) for share in shares]

    def recover(u: Array, multipliers: Sequence[Array]) -> list[Array]:
        joined = [np.zeros(block.piece.size) for block in whole.blocks]
        for (_, k, rows, lengths), y in zip(shares, multipliers):
            unscaled = y if lengths is None else y * lengths
            if rows is None:
                joined[k] = unscaled
            else:  # a run of bounds may hold an entry twice
                np.add.at(joined[k], rows, unscaled)
        return whole.recover(u, joined)

    def restate(candidate: Candidate) -> list[Array]:
        joined = whole.restate(candidate)
        return [_held(joined[share.block], share, block) for share, block in zip(shares, blocks)]

    origins = [whole.origins[share.block] if share.rows is None else None for share in shares]
    return whole._replace(blocks=blocks, recover=recover, restate=restate, origins=origins)


def _shares(block: Block, k: int) -> Iterator[_Share]:
    piece = block.piece
    if not (isinstance(piece, Interval) and block.map.explicit):
        yield _Share(int(np.max(block.owners)), k)
        return
    sides, rows = np.nonzero(np.isfinite([piece.lower, piece.upper]))
    owners = np.broadcast_to(block.owners, (2, piece.size))[sides, rows]
    owners, rows = np.unique([owners, rows], axis=1)
    names, firsts = np.unique(owners, return_index=True)
    yield from (_Share(owner, k, index) for owner, index in zip(names.tolist(), np.split(rows, firsts[1:])))


def _regrouped(shares: Sequence[_Share], granularity: Granularity, bounds: int | None) -> Iterator[_Share]:
    """The shares, with those that are plain rows cut up or joined."""

    def rows_block(share: _Share) -> int | None:
        return None if share.rows is None or share.lengths is not None else share.block

    for k, group in itertools.groupby(shares, key=rows_block):
        run = list(group)
        if k is None or granularity == "constraint" or (granularity == "row" and k == bounds):
            yield from run
            continue
        each: list[Array] = [share.rows for share in run]
        rows, owners = np.concatenate(each), np.repeat([share.owner for share in run], list(map(len, each)))
        if granularity == "row":
            yield from (_Share(owner, k, row) for owner, row in zip(owners.tolist(), rows[:, None]))
        else:
            yield _Share(owners, k, rows)


def _part(block: Block, share: _Share, is_bounds: bool) -> Block:
    piece, operator, rows, lengths = block.piece, block.map, share.rows, share.lengths
    if rows is None and lengths is None:
        return block
    assert isinstance(piece, Interval)
    rows = np.arange(piece.size) if rows is None else rows
    sides = np.array([piece.lower[rows], piece.upper[rows]])
    if is_bounds:  # the two bounds of an entry may come from two constraints
        is_owned = np.broadcast_to(block.owners, (2, piece.size))[:, rows] == share.owner
        sides = np.where(is_owned, sides, [[-np.inf], [np.inf]])
    if len(rows) != piece.size or (np.diff(rows) != 1).any():
        operator = maps.Matrix(operator.sparse[rows])
    if lengths is None:
        return Block(operator, Interval(sides[0], sides[1]), share.owner, block.name)
    box = Member(Box(*(sides * lengths)), 1, lengths.shape)
    return Block(maps.compose(maps.diagonal(len(lengths), lengths), operator), box, share.owner, block.name)


def _held(y: Array, share: _Share, part: Block) -> Array:
    """The share of a block's multiplier that presses on this part."""
    multiplier = y if share.rows is None else y[share.rows]
    if isinstance(part.piece, Interval):
        return np.where(
            np.isfinite(np.where(multiplier > 0, part.piece.upper, part.piece.lower)), multiplier, 0.0
        )
    return multiplier if share.lengths is None else multiplier / share.lengths
