"""Rewriting a convex program as a projection: change of metric, rows of unit length, fused sets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nearpoint import maps
from nearpoint.core.data import Array, with_entries
from nearpoint.core.forms import Approximation, Block, Candidate, Program
from nearpoint.functions.pieces import Interval
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.reductions.fuse import fusion
from nearpoint.reductions.metric import Metric, metric_of

DENSE_ROWS = 4e6  # rows in a dense metric are written out, for exact row steps, up to this many entries


def _unit_rows(operator: LinearMap) -> tuple[LinearMap, Array]:
    lengths = operator.row_norms
    scale = maps.diagonal(len(lengths), 1 / np.where(lengths > 0, lengths, 1.0))
    if type(operator) is Matrix and not operator.is_dense:
        data = operator.matrix.data * np.repeat(scale.weights, np.diff(operator.matrix.indptr))
        return Matrix(with_entries(operator.matrix, data)), scale.weight
    return maps.compose(scale, operator), scale.weight


def _rewritten(program: Program, k: int, block: Block, to_user: LinearMap) -> tuple[Block, Array]:
    """A block in the new variables, and the factor that its rows were multiplied by."""
    piece, memo = block.piece, program.memo

    def pulled_back() -> LinearMap:
        if program.objective.scaling is not None:
            return program.scaled_map(k)
        small = block.map.shape[0] * program.size <= DENSE_ROWS and block.map.explicit
        if isinstance(piece, Interval) and to_user.kind == "dense" and small:
            return Matrix(block.map.matmat(to_user.dense()))
        return maps.compose(block.map, to_user)

    if k == program.bounds and isinstance(to_user, Gather):
        operator, scale = block.map, 1 / to_user.weight
    elif isinstance(piece, Interval):
        operator, scale = memo.get(("rewritten", k), (block.map, to_user), lambda: _unit_rows(pulled_back()))
    else:
        operator, scale = memo.get(("rewritten", k), (block.map, to_user), lambda: (pulled_back(), 1.0))
    if isinstance(piece, Interval) and not (isinstance(scale, float) and scale == 1):
        box = piece
        piece = memo.get(
            ("scaled", k),
            (box, operator, to_user),
            lambda: Interval(box.lower * scale, box.upper * scale, box.label),
        )
    return Block(operator, piece, block.owners, block.name), scale


def as_projection(program: Program, fuse: bool) -> Approximation:
    """The program in BA-MSF form. Without `fuse`, its blocks are the program's, in the same order."""
    metric = metric_of(program)
    inputs = (*program.blocks, *metric.terms, metric.to_user)
    shape = program.memo.get(
        ("projection", fuse), inputs, lambda: _projection(program, metric, fuse), metric.gain
    )
    return (
        shape
        if shape.target is metric.target
        else shape._replace(target=metric.target, retarget=metric.retarget)
    )


def _projection(program: Program, metric: Metric, fuse: bool) -> Approximation:
    count = len(program.blocks)
    both = [_rewritten(program, k, b, metric.to_user) for k, b in enumerate([*program.blocks, *metric.terms])]
    blocks, factors = [block for block, _ in both], [metric.gain * scale for _, scale in both[:count]]
    rewrites = list(metric.rewrites)
    if any(isinstance(b.piece, Interval) and k != program.bounds for k, b in enumerate(blocks)):
        rewrites.append("scaled rows to unit length")

    def recover(u: Array, multipliers: Sequence[Array]) -> list[Array]:
        return [factor * y for factor, y in zip(factors, multipliers)]

    def restate(candidate: Candidate) -> list[Array]:
        scaled_y = [y / factor for factor, y in zip(factors, candidate.y)]
        return scaled_y + [np.zeros(block.piece.size) for block in blocks[count:]]

    origins = [k if k < count else None for k in range(len(blocks))]
    plain = Approximation(
        metric.target,
        blocks,
        metric.to_user,
        metric.gain,
        recover,
        restate,
        origins,
        metric.retarget,
        rewrites,
    )
    return _fused(program, plain) if fuse else plain


def _fused(program: Program, plain: Approximation) -> Approximation:
    found = fusion(program, plain.blocks, plain.to_user)
    if found is None:
        return plain
    members = found.members
    kept = [k for k in range(len(plain.blocks)) if k not in members]

    def recover(u: Array, multipliers: Sequence[Array]) -> list[Array]:
        each = dict(
            zip([*kept, *members], [*multipliers[: len(kept)], *found.separate(u, multipliers[len(kept) :])])
        )
        return plain.recover(u, [each[k] for k in range(len(each))])

    def restate(candidate: Candidate) -> list[Array]:
        each = plain.restate(candidate)
        return [*(each[k] for k in kept), *found.combine([each[k] for k in members])]

    # The fused set comes last, so that each sweep ends inside it.
    return plain._replace(
        blocks=[*(plain.blocks[k] for k in kept), *found.blocks],
        recover=recover,
        restate=restate,
        origins=[*(plain.origins[k] for k in kept), *[None] * len(found.blocks)],
        rewrites=[*plain.rewrites, found.note],
    )
