"""The user's sets in the user's order, for the modes that give a paper's own iterates.

The compiler stacks the rows of all constraints and joins their bounds in one box. That would change the
order of a sweep and the number of sets, so it is undone here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from nearpoint.data import Array
from nearpoint.forms import OBJECTIVE, Approximation, Block, Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.maps import Matrix


class _Share(NamedTuple):
    """One constraint's part of a block: these rows, or all of it."""

    owner: int
    block: int
    rows: Array | None = None


def as_stated(form: Convex, rows_by: Literal["row", "constraint", "run"] = "row") -> Approximation:
    """The projection with one block for each row, each constraint's bounds, and each other set; terms last.

    For a step that takes rows in turn, those of one constraint, or of a run of constraints, can stay one block.
    """
    whole, box = form.projection(False), form.program.bounds
    found = (share for k, block in enumerate(whole.blocks) for share in _shares(block, k))
    ordered = sorted(found, key=lambda share: math.inf if share.owner == OBJECTIVE else share.owner)
    shares: list[_Share] = []
    for k, group in itertools.groupby(ordered, key=lambda share: share.block):
        run = list(group)
        if k == box or run[0].rows is None or rows_by == "constraint":
            shares += run
        elif rows_by == "row":
            shares += [share._replace(rows=row) for share in run for row in np.reshape(share.rows, (-1, 1))]
        else:
            shares.append(run[0]._replace(rows=np.concatenate([share.rows for share in run])))
    blocks = [_part(whole.blocks[share.block], share, share.block == box) for share in shares]

    def recover(u: Array, multipliers: Sequence[Array]) -> list[Array]:
        joined = [np.zeros(block.piece.size) for block in whole.blocks]
        for share, y in zip(shares, multipliers):
            joined[share.block][slice(None) if share.rows is None else share.rows] += y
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
    yield from (_Share(owner, k, own) for owner, own in zip(names.tolist(), np.split(rows, firsts[1:])))


def _part(block: Block, share: _Share, is_box: bool) -> Block:
    piece, rows = block.piece, share.rows
    if rows is None:
        return block
    assert isinstance(piece, Interval)
    # The two bounds of an entry may come from two constraints.
    own = (np.broadcast_to(block.owners, (2, piece.size))[:, rows] == share.owner) | (not is_box)
    sides = np.where(own, [piece.lower[rows], piece.upper[rows]], [[-np.inf], [np.inf]])
    inner = block.map if np.array_equal(rows, np.arange(piece.size)) else Matrix(block.map.sparse[rows])
    return Block(inner, Interval(sides[0], sides[1]), share.owner, block.name)


def _held(y: Array, share: _Share, part: Block) -> Array:
    """The share of a block's multiplier that presses on this part's sides."""
    if share.rows is None:
        return y
    assert isinstance(part.piece, Interval)
    own = y[share.rows]
    return np.where(np.isfinite(np.where(own > 0, part.piece.upper, part.piece.lower)), own, 0.0)
