"""The two sides between which Douglas–Rachford steps reflect: the sets, and the images that agree with some x."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from nearpoint import maps
from nearpoint.backends.nonconvex.regions import unit_factors
from nearpoint.core.data import Array, norm
from nearpoint.core.forms import Block, Nonconvex
from nearpoint.functions.pieces import Interval, Member
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.kkt import Kkt, Rows
from nearpoint.maps import Gather
from nearpoint.maps.cost import fill_of

# The weight of an equation, which so holds on both sides: with a factorisation, and with conjugate gradients.
DIRECT_PENALTY, ITERATIVE_PENALTY = 1e6, 30.0
ANCHOR = 1e-8  # the weight that ties x to its last value, where the maps leave it free
MOST_WORK = 1e11  # of a factorisation
CG_ACCURACY, CG_STEPS = 1e-2, 50  # from the last x


class Consensus:
    """A vector holds each block's image in turn. Simple bounds hold on x itself where they can be clipped to."""

    def __init__(self, form: Nonconvex) -> None:
        box = None if form.bounds is None else form.blocks[form.bounds]
        blocks = [_unfolded(block) for block in form.blocks if block.piece.is_set and block is not box]
        self.is_diagonal = all(isinstance(block.map, Gather) for block in blocks)
        self.box = (
            box.piece if box is not None and isinstance(box.piece, Interval) and self.is_diagonal else None
        )
        self.blocks = blocks = blocks if box is None or self.is_diagonal else [*blocks, box]
        edges = np.cumsum([0, *(block.piece.size for block in blocks)]).tolist()
        self.spans = [slice(*pair) for pair in itertools.pairwise(edges)]
        coupling = [block.map for block in blocks if not isinstance(block.map, Gather)]
        direct = all(operator.explicit for operator in coupling)
        direct = direct and (
            not coupling or form.size**3 <= MOST_WORK or fill_of(coupling, form.size).work <= MOST_WORK
        )
        self.scales = np.concatenate([[], *map(_scales, blocks)])
        is_equation = np.concatenate([np.zeros(0, bool), *map(_equations, blocks)])
        self.weights = self.scales**2 * np.where(
            is_equation, DIRECT_PENALTY if direct else ITERATIVE_PENALTY, 1.0
        )
        self.diagonal = np.full(form.size, ANCHOR)  # of the system, but for the maps that couple entries
        parts = []
        for block, span in zip(blocks, self.spans):
            if isinstance(block.map, Gather):
                self.diagonal += block.map.squared.rmatvec(self.weights[span])
            elif direct:
                used = self.weights[span] > 0
                rows = block.map.dense() if block.map.kind == "dense" else block.map.sparse
                parts.append(Rows(rows if used.all() else rows[used], self.weights[span][used]))
        self.solve: Callable[[Array], Array] | None = Kkt(self.diagonal, parts).factor() if direct else None

    def images(self, x: Array) -> Array:
        return np.concatenate([[], *(block.map.matvec(x) for block in self.blocks)])

    def projected(self, z: Array) -> Array:
        return np.concatenate(
            [[], *(b.piece.split(z[span], 1.0)[0] for b, span in zip(self.blocks, self.spans))]
        )

    def _aty(self, z: Array, x: Array) -> Array:
        weighted = self.weights * z
        return sum((b.map.rmatvec(weighted[span]) for b, span in zip(self.blocks, self.spans)), ANCHOR * x)

    def nearest(self, z: Array, last: Array) -> Array:
        """The x whose images are nearest to z."""
        if self.is_diagonal:
            x = self._aty(z, last) / self.diagonal
            return x if self.box is None else self.box.clip(x)
        # As a step from the last point, so that the solve's error shrinks with the step.
        right = self._aty(z - self.images(last), 0.0)
        if self.solve is not None:
            return last + self.solve(right)
        return last + conjugate_gradients(
            lambda d: self._aty(self.images(d), d), right, CG_ACCURACY, CG_STEPS
        )

    def length(self, z: Array) -> float:
        """In the units of x."""
        return norm(self.scales * z)

    def size(self, z: Array) -> float:
        """Of images in the sets, each seen from its set's own origin."""
        both = zip(self.blocks, self.spans)
        return self.length(np.concatenate([[], *(block.piece.inside(z[span]) for block, span in both)]))


def _scales(block: Block) -> Array:
    """Factors that make each entry of the image a length in x. A set takes one for all, and a free row none."""
    if isinstance(rows := block.piece, Interval):
        return unit_factors(block.map) * (np.isfinite(rows.lower) | np.isfinite(rows.upper))
    lengths = block.map.row_norms
    return np.full(block.piece.size, len(lengths) ** 0.5 / (norm(lengths) or 1.0))


def _equations(block: Block) -> Array:
    rows = block.piece
    return rows.lower == rows.upper if isinstance(rows, Interval) else np.zeros(rows.size, bool)


def _unfolded(block: Block) -> Block:
    """A subspace, such as that of the Toeplitz matrices, as its equations."""
    piece = block.piece
    if isinstance(piece, Member) and piece.traits.polyhedral and piece.set.manifold:
        rows = piece.lifted()
        if not rows.auxiliary.shape[1]:
            return Block(
                maps.compose(maps.Matrix(rows.on_operand), block.map), Interval(rows.lower, rows.upper)
            )
    return block
