"""Rows and bounds whose intersection has a direct projection."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import Array, SparseArray
from nearpoint.core.forms import Block, Program
from nearpoint.core.traits import Traits
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.maps import Gather, LinearMap
from nearpoint.reductions.lines import parted
from nearpoint.sets.interface import knapsack


class Fused(Prox):
    """The intersection of several blocks."""

    traits = Traits(polyhedral=True)

    def separate(self, u: Array, y: Array) -> list[Array]:
        """The members' multipliers, from a point near the set and a normal there."""
        raise NotImplementedError


class Knapsack(Fused):
    """A box, and rows that share no entry: simplices, capped or weighted, and budgets."""

    def __init__(self, matrix: SparseArray, rows: Interval, box: Interval) -> None:
        self.matrix, self.rows, self.box, self.size = matrix, rows, box, box.size
        even = (
            (matrix.data == matrix.data[0]).all() and (rows.lower == rows.upper).all() and not box.lower.any()
        )
        name = "Knapsack" if not even else "CappedSimplex" if np.isfinite(box.upper).any() else "Simplex"
        self.label = name if rows.size == 1 else f"{rows.size} × {name}"
        bounds = (box.lower, box.upper, rows.lower, rows.upper)
        self.bounds = [np.require(bound, requirements=["C", "W"]) for bound in bounds]

    def _solve(self, point: Array) -> tuple[Array, Array]:
        matrix, (lower, upper, least, most) = self.matrix, self.bounds
        return knapsack(point, lower, upper, matrix.indptr, matrix.indices, matrix.data, least, most)

    def unshifted_prox(self, point: Array, step: float) -> Array:
        return self._solve(point)[0]

    def separate(self, u: Array, y: Array) -> list[Array]:
        multipliers = self._solve(u + y)[1]
        return [multipliers, y - self.matrix.T @ multipliers]


class Chain(Fused):
    """Rows that put a run of entries in order."""

    label = "Monotone"

    def __init__(self, size: int, firsts: Array, entries: Array, scaling: Array, rising: bool) -> None:
        # Row i has `entries[i]` in column `firsts[i]`, and ties that entry to the next.
        self.size, self.span = size, slice(int(firsts.min()), int(firsts.max()) + 2)
        self.firsts, self.entries, self.scaling, self.rising = firsts, entries, scaling, rising

    def unshifted_prox(self, point: Array, step: float) -> Array:
        from scipy.optimize import isotonic_regression

        scaling, image = self.scaling[self.span], np.array(point)
        image[self.span] = (
            isotonic_regression(point[self.span] * scaling, weights=scaling**-2, increasing=self.rising).x
            / scaling
        )
        return image

    def separate(self, u: Array, y: Array) -> list[Array]:
        scaling = self.scaling[self.span]
        # Between two pools the running sum is 0 but for rounding, which the checker drops.
        flows = np.cumsum(y[self.span] / scaling)[self.firsts - self.span.start]
        return [flows * self.scaling[self.firsts] / self.entries]


class Fusion(NamedTuple):
    """Blocks that stand for the `members`, with the ways between their multipliers and the members'."""

    members: list[int]
    blocks: list[Block]
    separate: Callable[[Array, Sequence[Array]], list[Array]]
    combine: Callable[[Sequence[Array]], list[Array]]
    note: str


def fusion(program: Program, blocks: Sequence[Block], to_user: LinearMap) -> Fusion | None:
    """Blocks with a joint projection or prox; failing that, a polyhedron's blocks as one list of rows."""

    def found() -> Fusion | None:
        if not isinstance(to_user, Gather):
            return _one_polyhedron(program, blocks)
        return (
            _direct(program, blocks, to_user) or _lines(blocks, to_user) or _one_polyhedron(program, blocks)
        )

    return program.memo.get("fusion", [part for block in blocks for part in (block.map, block.piece)], found)


def _direct(program: Program, blocks: Sequence[Block], to_user: Gather) -> Fusion | None:
    if (found := _intersection(program, blocks, to_user)) is None:
        return None
    members, piece = found
    name = ", ".join(blocks[k].name for k in sorted(members))

    def combine(multipliers: Sequence[Array]) -> list[Array]:
        return [sum(blocks[k].map.rmatvec(y) for k, y in zip(members, multipliers))]

    block = Block(maps.diagonal(program.size), piece, name=name)
    note = f"fused {name} into one set, {piece.label}"
    return Fusion(members, [block], lambda u, y: piece.separate(u, y[0]), combine, note)


def _lines(blocks: Sequence[Block], to_user: Gather) -> Fusion | None:
    found = {k: one for k, block in enumerate(blocks) if (one := parted(block, to_user.weights))}

    def separate(u: Array, multipliers: Sequence[Array]) -> list[Array]:
        pending = iter(multipliers)
        return [one.separate([next(pending) for _ in one.blocks]) for one in found.values()]

    def combine(multipliers: Sequence[Array]) -> list[Array]:
        return [multiplier for one, y in zip(found.values(), multipliers) for multiplier in one.combine(y)]

    made = [block for one in found.values() for block in one.blocks]
    note = "took differences along lines together, by their exact prox"
    return Fusion(list(found), made, separate, combine, note) if found else None


def _one_polyhedron(program: Program, blocks: Sequence[Block]) -> Fusion | None:
    """A sweep repeats the active rows of one block, which pays only if all the active rows are in it."""
    pieces = [block.piece for block in blocks if isinstance(block.piece, Interval) and block.map.explicit]
    if not 1 < len(pieces) == len(blocks):
        return None
    used = [np.flatnonzero(np.isfinite(piece.lower) | np.isfinite(piece.upper)) for piece in pieces]
    rows = [b.map.sparse if len(u) == b.piece.size else b.map.sparse[u] for b, u in zip(blocks, used)]
    lower, upper = (
        np.concatenate([getattr(p, side)[u] for p, u in zip(pieces, used)]) for side in ("lower", "upper")
    )

    def separate(u: Array, y: Sequence[Array]) -> list[Array]:
        shares = np.split(y[0], np.cumsum([len(part) for part in used])[:-1])
        return [Gather(part, piece.size).scatter(share) for piece, part, share in zip(pieces, used, shares)]

    def combine(multipliers: Sequence[Array]) -> list[Array]:
        return [np.concatenate([y[part] for y, part in zip(multipliers, used)])]

    name = ", ".join(block.name for block in blocks)
    block = Block(maps.Matrix(sp.vstack(rows, format="csr")), Interval(lower, upper), name=name)
    return Fusion(
        list(range(len(blocks))), [block], separate, combine, "merged all rows and bounds for one sweep"
    )


def _intersection(
    program: Program, blocks: Sequence[Block], to_user: Gather
) -> tuple[list[int], Fused] | None:
    for k, block in enumerate(blocks):
        rows = block.piece
        if k == program.bounds or not isinstance(rows, Interval) or not block.map.explicit:
            continue
        if program.bounds is not None and rows.size <= program.size:
            matrix, box = block.map.sparse, blocks[program.bounds].piece
            if 0 < matrix.nnz <= program.size and np.bincount(matrix.indices).max() == 1:
                assert isinstance(box, Interval)
                return [k, program.bounds], Knapsack(matrix, rows, box)
        if 1 < rows.size < program.size and block.map.entries <= 2 * rows.size:
            chain = _chain(program.blocks[k].map.sparse, block.map.sparse, rows, to_user.weights)
            if chain is not None:
                return [k], chain
    return None


def _chain(original: SparseArray, scaled: SparseArray, rows: Interval, scaling: Array) -> Chain | None:
    if (np.diff(original.indptr) != 2).any() or scaled.nnz != original.nnz:
        return None
    firsts, values = original.indices[::2], original.data[::2]
    above, below = (rows.upper == 0) & np.isinf(rows.lower), (rows.lower == 0) & np.isinf(rows.upper)
    rising = (values > 0) == above
    neighbours = (original.indices[1::2] == firsts + 1) & (original.data[1::2] == -values) & (values != 0)
    if not ((neighbours & (above | below)).all() and (rising == rising[0]).all()):
        return None
    if (np.diff(np.sort(firsts)) != 1).any():
        return None
    return Chain(len(scaling), firsts, scaled.data[::2], scaling, bool(rising[0]))
