"""Second-order cones in light-cone coordinates.

A product is written as ‖(2x, a − b)‖ ≤ a + b. If a is 1e8 and b is 1e-8, both sums have lost b before the cone sees
them. Adding and subtracting the two rows of the map, where that cancels exactly, gives a and b back.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.recognise import Lowered, Share
from nearpoint.core.data import EPS, Array, SparseArray
from nearpoint.core.forms import Block
from nearpoint.functions.minorants import Oracle
from nearpoint.functions.pieces import Member
from nearpoint.maps import Gather, Matrix
from nearpoint.sets import NormCone
from nearpoint.sets.interface import RotatedCone, Rows, turned

SAME = 4 * EPS  # coefficients that differ by less are one number, scaled in two ways


def rotated(lowered: Lowered) -> Lowered:
    """The constraint with each such cone rotated. Its multipliers and readings are turned back."""
    found = [_rotated(part) for part in lowered.parts]
    if not any(found):
        return lowered

    def back(k: int, entries: Array) -> Array:
        return entries if (rotation := found[k]) is None else rotation[1].T @ entries

    def stated(shares: Sequence[Share]) -> list[Share]:
        return [share._replace(y=back(k, share.y)) for k, share in enumerate(shares)]

    restate = lowered.restated
    return lowered._replace(
        parts=[part if rotation is None else rotation[0] for part, rotation in zip(lowered.parts, found)],
        dual=lambda shares: lowered.dual(stated(shares)),
        slopes=lambda shares: lowered.slopes(stated(shares)),
        restated=restate and (lambda readings: restate([back(*one) for one in enumerate(readings)])),
        rewrite="recognised a rotated cone",
    )


def _rotated(part: Rows | Block) -> tuple[Block, SparseArray] | None:
    """The new block, and the orthogonal matrix that takes the old rows to its own."""
    if not (
        isinstance(part, Block) and isinstance(piece := part.piece, Member) and type(piece.set) is NormCone
    ):
        return None
    (count, width), operator = piece.batch, part.map
    if (
        not piece.set.euclidean
        or width < 2
        or not operator.explicit
        or (isinstance(operator, Gather) and operator.distinct)
    ):
        return None
    if (partners := _partners(operator.sparse, piece.inside(np.zeros(piece.size)), width)) is None:
        return None
    order, cones = np.arange(piece.size).reshape(count, width), np.arange(count)
    order[cones, partners], order[:, -2] = order[:, -2].copy(), order[cones, partners]
    mixing = sp.kron(sp.eye_array(count), sp.block_diag([sp.eye_array(width - 2), turned(np.eye(2))]), "csr")
    turn = mixing @ Gather(order.ravel(), piece.size).sparse
    whole = sp.hstack(
        [operator.sparse, sp.csr_array(piece.inside(np.zeros(piece.size))[:, None])], format="csr"
    )
    rows = turn @ whole
    rows = sp.csr_array(rows.multiply(abs(rows) > SAME * (abs(turn) @ abs(whole))))
    rows.eliminate_zeros()
    new = Matrix(rows[:, :-1])
    member = Member(RotatedCone(), count, (width,), rows[:, -1].toarray())
    if (level := piece.level) is not None:
        member.level = functools.partial(_level, level, turn)
    return dataclasses.replace(part, map=maps.as_gather(new) or new, piece=member), turn


def _level(level: Oracle, turn: SparseArray, point: Array) -> tuple[float, Array]:
    value, slope = level(turn.T @ point)
    return value, turn @ slope


def _partners(matrix: SparseArray, offset: Array, width: int) -> Array | None:
    """In each cone, the row that shares the most coefficients with the bound, up to their signs.

    None unless some row shares all of the bound's, or two, of which the constant may be one.
    """
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    places, sizes = rows // width * matrix.shape[1] + matrix.indices, np.abs(matrix.data)
    if not (in_bound := rows % width == width - 1).any():
        return None
    at = np.flatnonzero(in_bound)[np.minimum(np.searchsorted(places[in_bound], places), in_bound.sum() - 1)]
    is_shared = (places[at] == places) & (np.abs(sizes[at] - sizes) <= SAME * sizes)
    shared = np.bincount(rows[is_shared], minlength=len(offset)).reshape(-1, width)
    constants = np.abs(offset).reshape(-1, width)
    scores = shared + (shared > 0) * (constants > 0) * (
        np.abs(constants - constants[:, -1:]) <= SAME * constants
    )
    is_product = (scores[:, :-1] >= 2) | ((shared[:, :-1] == shared[:, -1:]) & (shared[:, :-1] > 0))
    return scores[:, :-1].argmax(axis=1) if is_product.any() else None
