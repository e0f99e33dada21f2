"""Proof that some nodes' constraints have no common point, from sums over the nodes alone.

Newton steps find the point that comes nearest to all the sets. The normals there cancel, and `verify.farkas`
checks their sums as it does in one place.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from nearpoint.core import limits
from nearpoint.core.data import TINY, Array, largest, norm
from nearpoint.core.forms import Block
from nearpoint.core.sizes import row_lengths
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.newton import damped_step
from nearpoint.maps import diagonal
from nearpoint.sets.interface import Derivative, Implicit
from nearpoint.verify import farkas

STEPS, PRODUCTS = 40, 300  # Newton steps, and the products of each
FINEST, COARSEST = 1e-6, 0.1  # bounds on the accuracy of a direction
RIDGE = 1e-6  # times the share of the normals that does not cancel
BALANCED = 1e-3  # a share that is worth an attempt at the proof
MET = 1e-9  # of their first size: normals that are this small mean that the sets meet
CUTOFFS = (1e-6, 1e-10)  # of the largest normal, below which one is taken to be noise
MINIMAL_UP_TO = 8  # nodes, of which each is then left out in turn


class Miss:
    """One node's share of half the squared distance from the sets, at the point of its last `gradients`."""

    def __init__(self, blocks: Sequence[Block], bounds: int | None, scaling: Array) -> None:
        self.box = None if bounds is None else blocks[bounds]
        self.blocks = [block for block in blocks if block.piece.is_set]
        lengths = [row_lengths(block.map, scaling) for block in self.blocks]
        self.lengths = [rows if b.piece.by_entry else rows.max() for b, rows in zip(self.blocks, lengths)]

    def gradients(self, x: Array) -> Array:
        """The gradient, and the size of its terms."""
        self.x, self.y, self.derivatives, total = x, list[Array](), list[Derivative](), np.zeros((2, len(x)))
        for block, length in zip(self.blocks, self.lengths):
            excess, derivative = _excess(block, block.map.matvec(x))
            self.y.append(excess / length**2)
            self.derivatives.append(derivative)
            total += [block.map.rmatvec(self.y[-1]), block.map.absolute.rmatvec(np.abs(self.y[-1]))]
        return total

    def _changes(self, move: Array) -> list[Array]:
        images = [block.map.matvec(move) for block in self.blocks]
        return [
            (a - derivative.apply(a)) / length**2
            for a, derivative, length in zip(images, self.derivatives, self.lengths)
        ]

    def product(self, move: Array) -> Array:
        return sum((b.map.rmatvec(y) for b, y in zip(self.blocks, self._changes(move))), np.zeros(len(move)))

    def normals(self, move: Array, least: float) -> farkas.Sums:
        """As they would be after a move, which keeps the digits that a new projection would lose."""
        sums = farkas.NO_NORMALS
        for block, y, change, length in zip(self.blocks, self.y, self._changes(move), self.lengths):
            sizes = np.abs(y := y + change) * length
            if block is not self.box:
                is_kept = (sizes if block.piece.by_entry else largest(sizes)) > least
                sums = sums.plus(farkas.sums_of(block, self.x, y * is_kept))
        return sums


def _excess(block: Block, image: Array) -> tuple[Array, Derivative]:
    """The way from the set to a point, and the projection's derivative. A cut stands for a set with no projection."""
    if block.piece.traits.has_prox:
        return block.piece.linearize(image, 1.0)[1:]
    level, slope = block.piece.cut(image)
    unit = (level > 0) * slope / (norm(slope) + TINY)
    return unit * (level / (norm(slope) + TINY)), Implicit(lambda d: d - unit * (unit @ d))


Call = Callable[..., list[Any]]  # each shard's answer to one of its methods


def clashing_nodes(call: Call, x: Array, scaling: Array, count: int) -> tuple[int, ...] | None:
    """Without the bystanders, if they are few."""
    found = _search(call, x, scaling, range(count))
    for node in sorted(found, reverse=True) if found and len(found) <= MINIMAL_UP_TO else ():
        if found and node in found and len(found) > 1:
            found = _search(call, x, scaling, found - {node}) or found
    return tuple(sorted(found)) if found else None


def _search(call: Call, x: Array, scaling: Array, among: Collection[int]) -> set[int] | None:
    boxes = np.array(call("begin_search", among, scaling))  # by shard: the tightest sides, and whose they are
    tightest = np.argmax(boxes[:, 0] * [[1], [-1]], axis=0)[None, None]
    (lower, upper), owners = np.take_along_axis(boxes, tightest, 0)[0]
    if (lower > upper).any():
        return set(owners[:, np.argmax(lower > upper)].astype(int).tolist())
    box = Block(diagonal(len(x)), Interval(lower, upper), owners.astype(int))

    def gradients(at: Array) -> Array:
        return scaling * sum(call("miss", at))

    def along(start: Array, direction: Array, t: float) -> tuple[Array, float]:
        return (at := start + t * scaling * direction), float(gradients(at)[0] @ direction)

    def product(ridge: float, direction: Array) -> Array:
        return ridge * direction + (
            0.0 if limits.is_over() else scaling * sum(call("bend", scaling * direction))
        )

    first = 0.0
    for _ in range(STEPS):
        gradient, terms = gradients(x)
        first = first or norm(terms)
        if limits.is_over() or not norm(terms) > MET * first:
            return None
        share = norm(gradient) / norm(terms)
        accuracy = min(max(share, FINEST), COARSEST)
        direction = conjugate_gradients(
            functools.partial(product, RIDGE * share), -gradient, accuracy, PRODUCTS
        )
        for cutoff in CUTOFFS if share < BALANCED else ():
            parts = call("normals", scaling * direction, cutoff * largest(terms))
            if conflict := farkas.proved(functools.reduce(farkas.Sums.plus, parts), box, x):
                return conflict
        if (
            found := damped_step(functools.partial(along, x, direction), float(gradient @ direction))
        ) is None:
            return None
        x = found[1]
    return None
