"""One block's share of a step: v = w + τAx, then y = prox of τh* at v, and the next w from y's momentum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nearpoint.backends.imaging import passes
from nearpoint.core import limits
from nearpoint.core.data import Array, largest
from nearpoint.core.forms import Block
from nearpoint.maps import LinearMap
from nearpoint.maps.stencils import NO_RUNS, TILE, Runs, Tiles, tiled

T = TypeVar("T")

THREADED = 3_000_000  # entries, from which a pass no longer fits one core's cache, and gains by more cores
# A Newton step on the level is followed by another if it was this share of the level. Its error is of the second order.
LEVEL_CHANGE, MOST_LEVELS = 1e-2, 60
NORM_MARGIN = 1.1  # on the square of a norm that is estimated from below


def over_tiles(work: Callable[[int, int], T], height: int) -> list[T]:
    """A pass over all tiles, in a range for each thread."""
    count, threads = -(-height // TILE), limits.array_threads() if height >= THREADED else 1
    return limits.in_threads(
        lambda k: work(k * count // threads, (k + 1) * count // threads), range(threads), threads
    )


def in_type(tiles: Tiles, kind: Any) -> Tiles:
    return tiles._replace(weights=tiles.weights.astype(kind))


def squared_norm(operator: LinearMap, runs: Runs | None) -> float:
    """For a stencil, Gershgorin's bound on AᵀA, which is tight for differences and blurs."""
    if runs is None:
        return NORM_MARGIN * operator.norm**2
    return largest(operator.absolute.rmatvec(operator.absolute.matvec(np.ones(operator.shape[1]))))


class Review(NamedTuple):
    """Of one step. The last three are known only for a sum of lengths."""

    length: float = 0.0  # squared, in the units of x
    turn: float = 0.0  # against the momentum
    miss: float = 0.0  # the relative violation
    gap: float = 0.0  # with the price of that
    value: float = 0.0


class Multipliers:
    """`y` and `v` are views of the method's buffers. Between steps v holds w. The objective is `gain`·½‖x − target‖².

    A sum of lengths has its groups in planes, and is cut at a level in place. Any other piece takes its own prox.
    """

    y: Array
    v: Array

    def __init__(self, block: Block, runs: Runs | None, share: float, gain: float) -> None:
        self.map, self.piece, self.runs, self.gain = block.map, block.piece, runs, gain
        self.tau = share / (squared_norm(block.map, runs) or 1.0)
        self.lengths = block.piece.sum_of_lengths
        self.planes = 1 if self.lengths is None else self.lengths.run
        self.height = block.piece.size // self.planes
        self.level = 0.0 if self.lengths is None or self.piece.is_set else self.lengths.weight / gain

    def lay_out(self, y: Array, v: Array) -> None:
        self.y, self.v, offset = y, v, self.piece.offset
        self.numbers = np.array([0.0, 1.0, 0.0, 0.0], y.dtype)
        self.tiles, self.no_tiles = (
            in_type(tiled(runs, self.height), y.dtype)
            for runs in ((self.runs or NO_RUNS).moved(factor=self.tau), NO_RUNS)
        )
        is_shifted = offset is not None and self.lengths is not None
        self.shift = (self.tau * self.in_planes(offset)).astype(y.dtype) if is_shifted else None

    def in_planes(self, rows: Array) -> Array:
        return rows.reshape(-1, self.planes).T.ravel()

    def in_rows(self, planes: Array) -> Array:
        """As doubles, in the block's own order."""
        return np.ascontiguousarray(planes.reshape(self.planes, -1).T, float).ravel()

    def _ascend(self, tiles: Tiles, x: Array, v: Array, level: float) -> tuple[float, float]:
        self.numbers[2] = level

        def work(first: int, last: int) -> tuple[float, float]:
            return passes.ascend(first, last, tiles, x, v, self.height, self.numbers, np.empty(TILE, v.dtype))

        counts, excesses = zip(*over_tiles(work, self.height))
        return sum(counts), sum(excesses)

    def ascend(self, x: Array) -> None:
        """On a ball, y is v cut at the level λ for which Σ max(‖vₖ‖ − λ, 0) = τ·radius. The last one is close to it."""
        if self.runs is None:
            self.v += self.tau * self.in_planes(self.map.matvec(x.astype(float, copy=False)))
        if self.shift is not None:
            self.v += self.shift
        count, excess = self._ascend(self.tiles, x, self.v, self.level)
        for _ in range(MOST_LEVELS if self.lengths is not None and self.piece.is_set else 0):
            assert self.lengths is not None
            before = self.level
            self.level = (
                max(before + (excess - self.tau * self.lengths.radius) / count, 0.0) if count else 0.0
            )
            if not abs(self.level - before) > LEVEL_CHANGE * self.level:
                break
            count, excess = self._ascend(self.no_tiles, x, self.v, self.level)

    def advance(self, weight: float) -> None:
        if self.lengths is None:
            new = (
                self.piece.split(np.divide(self.v, self.tau, dtype=float), 1 / self.tau / self.gain)[1]
                * self.tau
            )
            np.subtract(new, self.y, out=self.v, casting="same_kind")
            self.y[:] = new
            self.v *= weight
            self.v += self.y
            return
        self.numbers[2:] = self.level, weight

        def work(first: int, last: int) -> None:
            passes.advance(
                first, last, self.v, self.y, self.height, self.numbers, np.empty(TILE, self.v.dtype)
            )

        over_tiles(work, self.height)

    def reviewed_step(self, x: Array, weight: float) -> Review:
        start, miss, gap, value = self.v.copy(), 0.0, 0.0, 0.0
        self.ascend(x)
        move = self.v - start  # τ times the block's image
        if self.lengths is not None and self.level:
            total = self._ascend(self.no_tiles, x, move, 0.0)[1] / self.tau
            excess = max(total - self.lengths.radius, 0.0)
            miss, value = excess / self.lengths.radius, 0.0 if self.piece.is_set else self.level * total
            top = total + excess if excess or not self.piece.is_set else self.lengths.radius
            gap = abs(self.level * top - float(self.y @ move) / self.tau)
        move[:] = self.y
        self.advance(weight)
        start -= self.y
        move -= self.y
        return Review(float(start @ start) / self.tau, -float(start @ move) / self.tau, miss, gap, value)
