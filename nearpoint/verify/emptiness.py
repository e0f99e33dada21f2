"""Proof that convex sets have no common point.

Normals yᵢ at points zᵢ of the sets, with Σ Aᵢᵀyᵢ = 0 and Σ⟨yᵢ, zᵢ⟩ < 0, are such a proof. The point that
comes nearest to all the sets supplies them. They are accepted only when the sum vanishes to rounding, since
constraints that are merely close to parallel do meet, far away.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.data import Array, largest, norm
from nearpoint.forms import Block, Candidate, Program
from nearpoint.functions.pieces import Interval, Member
from nearpoint.numerics.factorisation import solve_saddle
from nearpoint.verify.pairs import cut_of
from nearpoint.verify.units import column_units

EXACT = 1e-12  # how nearly the normals of rows must cancel in each entry, relative to their sizes
CURVED = 1e-10  # the same for normals that come from a projection
CLEARANCE = 1e3  # the gap must outweigh what is left of the sum, at the nearest point, this many times
# A normal is found by a projection from so far out, over the sets' size; 0 stands for the support function.
REACHES = (1.0, 1e3, 1e6, 0.0)
POLISH_STEPS = 8


class Sums(NamedTuple):
    """What normals add up to. Sums add up too, so each part of a problem can give its own."""

    total: Array  # Σ Aᵀy
    allowed: Array  # what rounding may leave of that
    support: float  # Σ ⟨y, z⟩
    size: float  # of its terms
    owners: frozenset[int]

    def plus(self, other: Sums) -> Sums:
        return Sums._make((*(a + b for a, b in zip(self[:4], other[:4])), self.owners | other.owners))


NO_NORMALS = Sums(0.0, 0.0, 0.0, 0.0, frozenset())


def certified(program: Program, candidate: Candidate) -> set[int] | None:
    """Try the multipliers as they are, and then polished, leaving out ever more of the small ones."""
    if conflict := verify(program, candidate.x, list(candidate.y)):
        return conflict
    if not all(block.map.explicit for block in program.blocks) or not _points_the_right_way(
        program, candidate
    ):
        return None
    for cutoff in (1e-6, 1e-10):
        if conflict := verify(program, candidate.x, _polished(program, candidate, cutoff)):
            return conflict
    return None


def _points_the_right_way(program: Program, candidate: Candidate) -> bool:
    pairs = list(zip(program.blocks, candidate.y))
    total = sum(block.map.rmatvec(y) for block, y in pairs)
    return bool(pairs) and norm(total) < 1e-3 * norm(
        sum(block.map.absolute.rmatvec(np.abs(y)) for block, y in pairs)
    )


def _polished(program: Program, candidate: Candidate, cutoff: float) -> list[Array]:
    """The multipliers after the least relative change that makes them cancel exactly."""
    blocks = program.blocks
    matrix = sp.vstack([block.map.sparse for block in blocks], format="csr")
    edges = np.cumsum([block.piece.size for block in blocks])[:-1]
    y = np.concatenate(candidate.y)
    is_row = np.concatenate([np.full(b.piece.size, isinstance(b.piece, Interval)) for b in blocks])
    whole = np.concatenate(
        [np.full(b.piece.size, largest(part) * b.piece.has_prox) for b, part in zip(blocks, candidate.y)]
    )
    lengths = np.sqrt(matrix.power(2) @ column_units(program) ** 2)
    forces = np.where(is_row, np.abs(y), np.maximum(whole, np.abs(y))) * lengths
    y[(forces < cutoff * forces.max()) & (lengths > 0)] = 0.0
    whole[forces < cutoff * forces.max()] = 0.0
    for _ in range(POLISH_STEPS):
        freedom = np.where(is_row, np.abs(y), whole)
        support = np.flatnonzero(freedom)
        weighted = (sp.diags_array(freedom[support]) @ matrix[support]).T.tocsr()
        terms = abs(weighted) @ np.ones(len(support))
        used = np.flatnonzero(terms)
        error = (matrix.T @ y)[used] / terms[used]
        if largest(error) <= EXACT / 100:
            break
        rows = sp.diags_array(1 / terms[used]) @ weighted[used]
        change = solve_saddle(
            sp.eye_array(len(support)), rows, np.full(len(used), 1e12), np.zeros(len(support)), -error
        )
        before = y.copy()
        y[support] += freedom[support] * np.nan_to_num(change[: len(support)])
        y[is_row & (y * np.sign(before) < 1e-3 * np.abs(before))] = 0.0  # these were noise
    return np.split(y, edges)


def verify(program: Program, x: Array, multipliers: list[Array]) -> set[int] | None:
    """The constraints that these multipliers prove to clash, if they do. x only says where to look."""
    curved = not all(isinstance(block.piece, Interval) for block in program.blocks)
    for reach in REACHES if curved else (1.0,):
        each = (
            sums_of(b, x, y, reach)
            for k, (b, y) in enumerate(zip(program.blocks, multipliers))
            if k != program.bounds
        )
        box = None if program.bounds is None else program.blocks[program.bounds]
        if (owners := proved(functools.reduce(Sums.plus, each, NO_NORMALS), box, x)) is not None:
            return owners
    return None


def sums_of(block: Block, x: Array, y: Array, reach: float) -> Sums:
    """For an exact normal near y."""
    y, value, terms, blamed = _normal(block, x, y, reach)
    spread = EXACT * np.abs(y) if isinstance(block.piece, Interval) else np.full_like(y, CURVED * largest(y))
    return Sums(block.map.rmatvec(y), block.map.absolute.rmatvec(spread), value, terms, frozenset(blamed))


def proved(sums: Sums, box: Block | None, x: Array) -> set[int] | None:
    """The owners of normals that are a proof, once the bounds have cancelled whatever they can."""
    if box is not None:
        y = np.where(np.abs(sums.total) > sums.allowed, -sums.total, np.zeros(len(x)))
        sums = sums.plus(sums_of(box, x, y, 1.0))
    gap = -sums.support - 10 * EXACT * sums.size - CLEARANCE * float(np.sum(np.abs(sums.total) * np.abs(x)))
    return set(sums.owners) if gap > 0 and np.all(np.abs(sums.total) <= sums.allowed) else None


def _normal(block: Block, x: Array, y: Array, reach: float) -> tuple[Array, float, float, set[int]]:
    """An exact normal near y, its support value, the size of that value's terms, and whose it is."""
    piece = block.piece
    if isinstance(piece, Interval):
        z = np.where(y > 0, piece.upper, piece.lower)
        used = np.isfinite(z) & (y != 0)
        owners = np.broadcast_to(block.owners, (2, piece.size))[(y > 0).astype(int), np.arange(piece.size)]
        terms = y[used] * z[used]
        return (
            np.where(used, y, 0.0),
            float(terms.sum()),
            float(np.abs(terms).sum()),
            set(owners[used].tolist()),
        )
    if not norm(y):
        return 0 * y, 0.0, 0.0, set()
    image = block.map.matvec(x)
    if (
        not reach
        and isinstance(piece, Member)
        and (found := piece.hooks.support_function(y.reshape(piece.batch)))
    ):
        y, z = found[0].ravel(), piece.inside(np.zeros(piece.size))
        value = float(found[1].sum() - y @ z)
    elif piece.has_prox:
        reach = reach or 1.0
        step = reach * (norm(image) + piece.extent or norm(y)) / norm(y)
        z, excess = piece.split(piece.split(image, step)[0] + step * y, step)
        y = excess / step
        value = float(y @ z)
    else:
        level, slope = cut_of(piece, image)
        weight = max(float(y @ slope), 0.0) / (float(slope @ slope) or 1.0)
        y, z = weight * slope, image
        value = float(y @ z) - weight * level
    return (
        y,
        value,
        norm(y) * (norm(z) + piece.extent + 1e-3 * reach * norm(image)),
        {int(block.owners)} if y.any() else set(),
    )
