"""Differences along lines of entries, whose penalties or orders have an exact joint prox.

A vector's total variation is one line. That of an image by `diff` is its rows, and then its columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.core.data import EPS, Array
from nearpoint.core.forms import Block
from nearpoint.core.traits import Traits
from nearpoint.functions.catalogue import Abs, Pos
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.functions.term import Term
from nearpoint.linalg.total_variation import along_line
from nearpoint.maps import Gather, Matrix

MOST_STRIDES = 4  # directions of lines that one block is parted into
LEAST_SHARE = 0.2  # of a block's rows that one direction must hold
LEAST_LINKS = 8  # fewer are swept as quickly


class Lines(Prox):
    """Σ max(down·d, up·d), over differences d of the entries units·u that lie `stride` apart."""

    traits = Traits(polyhedral=True)

    def __init__(
        self, scaling: Array, stride: int, firsts: Array, entries: Array, slopes: Array, is_set: bool
    ) -> None:
        # Row k is entries[k]·(x[firsts[k] + stride] − x[firsts[k]]), with the least and the greatest slope given.
        n = self.size = len(scaling)
        self.is_set, self.label = is_set, "Monotone lines" if is_set else "tv(·)"
        self.order = slice(None) if stride == 1 else np.argsort(np.arange(n) % stride, kind="stable")
        self.links = firsts if isinstance(self.order, slice) else np.argsort(self.order)[firsts]
        self.scaling, self.entries = np.array(scaling[self.order]), entries
        self.weights, self.down, self.up = self.scaling**-2, np.zeros(n - 1), np.zeros(n - 1)
        ends = slopes * entries
        self.down[self.links], self.up[self.links] = np.minimum(*ends), np.maximum(*ends)

    def unshifted_prox(self, point: Array, step: float) -> Array:
        image = np.empty(self.size)
        line = along_line(point[self.order] * self.scaling, self.weights, step * self.down, step * self.up)
        image[self.order] = line / self.scaling
        return image

    def value(self, point: Array) -> float:
        rises = np.diff(point[self.order] * self.scaling)
        return 0.0 if self.is_set else float(np.maximum(self.down * rises, self.up * rises).sum())

    def flows(self, y: Array) -> Array:
        """The rows' multipliers, from a subgradient."""
        return -np.cumsum(y[self.order] / self.scaling)[self.links] / self.entries


class Parted(NamedTuple):
    """A block as lines, and at the end its other rows if it has any. Each comes with the rows that it stands for."""

    source: Block
    blocks: list[Block]
    rows: list[Array]

    def separate(self, multipliers: list[Array]) -> Array:
        y = np.zeros(self.source.piece.size)
        for block, rows, multiplier in zip(self.blocks, self.rows, multipliers):
            y[rows] = block.piece.flows(multiplier) if isinstance(block.piece, Lines) else multiplier
        return y

    def combine(self, y: Array) -> list[Array]:
        back = self.source.map.rmatvec
        return [
            back(Gather(rows, len(y)).scatter(y[rows])) if isinstance(block.piece, Lines) else y[rows]
            for block, rows in zip(self.blocks, self.rows)
        ]


def _slopes(piece: Prox) -> Array | None:
    """For each row, the two slopes of its function about 0; NaN where it is no such function."""
    if isinstance(piece, Interval):
        sides = np.array([piece.lower, piece.upper])
        fits = (sides == 0).any(axis=0) & np.isinf(sides).any(axis=0)
        return np.where(fits, np.where(sides == 0, [[-np.inf], [np.inf]], 0.0), np.nan)
    if not isinstance(piece, Term) or len(piece.traits.facets) != 2 or piece.traits.shared_bound:
        return None
    slopes = np.outer(piece.traits.facets, np.repeat(piece.weights, piece.run))
    return slopes if piece.offset is None else np.where(piece.offset == 0, slopes, np.nan)


def parted(block: Block, scaling: Array) -> Parted | None:
    """The lines among the rows of a block on x / units, if there are any."""
    piece, operator = block.piece, block.map
    m, n = operator.shape
    if isinstance(operator, Gather) or m < LEAST_LINKS or not operator.explicit or m > (MOST_STRIDES + 1) * n:
        return None
    if (operator.entries > 4 * m and operator.kind != "dense") or (slopes := _slopes(piece)) is None:
        return None
    if operator.kind == "dense" and np.count_nonzero(operator.dense()) > 2 * m:
        return None
    matrix = operator.sparse
    rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & ~np.isnan(slopes[0]))
    at = matrix.indptr[rows]
    firsts, seconds = matrix.indices[at], matrix.indices[at + 1]
    entries = matrix.data[at + 1] / scaling[seconds]
    opposite = np.abs(matrix.data[at] / scaling[firsts] + entries) < 8 * EPS * np.abs(entries)
    strides = np.where(opposite, seconds - firsts, 0)
    counts, found, left = np.bincount(strides, minlength=1), Parted(block, [], []), np.ones(m, bool)
    for stride in 1 + np.flatnonzero(counts[1:] >= max(LEAST_SHARE * m, LEAST_LINKS)):
        members = np.flatnonzero(strides == stride)
        if np.bincount(firsts[members]).max() == 1:
            lines = Lines(
                scaling,
                int(stride),
                firsts[members],
                entries[members],
                slopes[:, rows[members]],
                piece.is_set,
            )
            found.blocks.append(Block(maps.diagonal(n), lines, name=block.name))
            found.rows.append(rows[members])
            left[rows[members]] = False
    if found.blocks and len(rest := np.flatnonzero(left)):
        others = Matrix(matrix[rest])
        found.blocks.append(Block(maps.as_gather(others) or others, _some(piece, rest), name=block.name))
        found.rows.append(rest)
    return found if found.blocks else None


def _some(piece: Prox, rows: Array) -> Prox:
    if isinstance(piece, Interval):
        return Interval(piece.lower[rows], piece.upper[rows])
    assert isinstance(piece, Term)
    function = Abs() if all(piece.traits.facets) else Pos()
    weights = np.repeat(piece.weights, piece.run)[rows]
    return Term(function, weights, 1, None if piece.offset is None else piece.offset[rows])
