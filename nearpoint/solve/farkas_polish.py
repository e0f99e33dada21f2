"""Polishing a method's multipliers until they are a Farkas certificate, which `verify.farkas` then checks."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import TINY, Array, largest, norm, with_entries
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Candidate, Program
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.kkt import Rows, solve_refined
from nearpoint.verify.farkas import EXACT, Conflict, verify

POLISH_STEPS = 8


def certified(program: Program, candidate: Candidate) -> Conflict | None:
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
        [
            np.full(b.piece.size, largest(part) * b.piece.traits.has_prox)
            for b, part in zip(blocks, candidate.y)
        ]
    )
    lengths = np.sqrt(matrix.power(2) @ column_scaling(program) ** 2)
    weights = np.where(is_row, np.abs(y), np.maximum(whole, np.abs(y))) * lengths
    y[(weights < cutoff * weights.max()) & (lengths > 0)] = 0.0
    whole[weights < cutoff * weights.max()] = 0.0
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
        change = solve_refined(
            np.ones(len(support)), Rows(rows, np.full(len(used), 1e12)), np.zeros(len(support)), -error
        )
        before = y.copy()
        y[support] += freedom[support] * np.nan_to_num(change)
        y[is_row & (y * np.sign(before) < 1e-3 * np.abs(before))] = 0.0  # these were noise
    y[(np.abs(y) * lengths < EXACT * weights.max()) & (lengths > 0)] = (
        0.0  # such an entry cannot cancel itself
    )
    return np.split(y, edges)


def covered(program: Program, multipliers: list[Array]) -> list[Array]:
    """Rough multipliers on rows, raised until the bounds can cancel all of Σ Aᵀy.

    An entry with only a lower bound needs Σ Aᵀy ≥ 0. A row with no negative entry, such as a margin, can make up
    any deficit d by maxⱼ dⱼ/aⱼ. That costs the proof some of its margin, and needs no solve.
    """
    blocks, box, found = program.blocks, program.box, list(multipliers)
    for k, block in enumerate(blocks):
        if (
            box is None
            or k == program.bounds
            or not (isinstance(block.piece, Interval) and block.map.explicit)
        ):
            continue
        total = sum(b.map.rmatvec(y) for b, y in zip(blocks, found))
        deficits, matrix = np.where(box.upper < np.inf, 0.0, np.maximum(-total, 0.0)), block.map.sparse
        needs = with_entries(matrix, deficits[matrix.indices] / np.maximum(matrix.data, TINY))
        is_usable = np.isfinite(block.piece.upper) & (matrix.min(axis=1).toarray() >= 0)
        found[k] = found[k] + np.where(is_usable, needs.max(axis=1).toarray(), 0.0)
    return found
