"""A program in which each set that is known by its cuts is replaced by some of them. Its optimum is no higher."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nearpoint import maps
from nearpoint.core.forms import Block, Candidate, Pool, Program
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval


def pools_of(candidate: Candidate) -> dict[int, Pool]:
    return {k: cut for k, cut in candidate.cuts.items() if isinstance(cut, Pool)}


def rows_of(block: Block, pool: Pool) -> Block:
    """The pool's rows on x. With none, there is one that always holds, since a block is never empty."""
    (matrix, sides), offset = pool.rows, block.piece.offset
    if not len(sides):
        return dataclasses.replace(
            block, map=maps.zero(1, block.map.shape[1]), piece=Interval(np.full(1, -math.inf), np.ones(1))
        )
    sides = sides if offset is None else sides - matrix @ offset
    rows = Interval(np.broadcast_to(-math.inf, sides.shape), sides)
    return dataclasses.replace(block, map=maps.compose(maps.Matrix(matrix), block.map), piece=rows)


def relaxed(program: Program, pools: Mapping[int, Pool]) -> Program:
    blocks = [rows_of(block, pools[k]) if k in pools else block for k, block in enumerate(program.blocks)]
    return dataclasses.replace(program, blocks=blocks, memo=Memo())


def inward(candidate: Candidate, pools: Mapping[int, Pool]) -> Candidate:
    """As a candidate of the relaxed program."""
    y = [pools[k].padded if k in pools else part for k, part in enumerate(candidate.y)]
    return Candidate(candidate.x, y, {k: cut for k, cut in candidate.cuts.items() if k not in pools})


def outward(candidate: Candidate, pools: Mapping[int, Pool]) -> Candidate:
    """A candidate of the relaxed program as one of the whole, which keeps its multipliers by row too."""
    y, cuts = list(candidate.y), dict[int, Any](candidate.cuts)
    for k, pool in pools.items():
        cuts[k] = pool.taking(y[k])
        y[k] = cuts[k].normal
    return Candidate(candidate.x, y, cuts)
