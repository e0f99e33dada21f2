"""What rounding may excuse: a loss that is 0 but for it, and nothing that a needlessly large point brings."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from nearpoint.data import EPS, Array, largest, norm
from nearpoint.forms import Program, Quadratic
from nearpoint.functions.pieces import Interval, Term
from nearpoint.maps import Gather, LinearMap, Matrix, compose, diagonal
from nearpoint.verify.pairs import SPILL, Scales, is_faint

WILD = 1e5  # a point this many times larger than all the data has rounding errors that matter
HOPELESS = 1e11  # and one this many times larger leaves the data fewer than five digits
TAMED_ENTRIES = 2e7  # of the rows that are written out in the search for a smaller point
FAR_ROW = 1e-3  # a row whose slack exceeds its side and this share of its terms does not hold the point


def _error(inner: LinearMap, data: Array, scales: Scales) -> Array:
    """The rounding error of each entry of inner @ x − data."""
    size, top = (
        inner.absolute.matvec(part + np.zeros(inner.shape[1])) for part in (scales.extent, scales.top)
    )
    return scales.grain * (size + np.abs(data)) + np.where(is_faint(size, top), SPILL * top, 0.0)


def quadratic_rounding(objective: Quadratic, scales: Scales) -> float:
    """By how much rounding alone can keep a quadratic above its least value.

    A square's error counts only in the second order, since the bound on it is that exact.
    """
    extent, error = scales.extent, scales.grain * scales.extent + SPILL * scales.top
    total = float(objective.weights @ (error + scales.grain * np.abs(objective.center)) ** 2) / 2
    if objective.linear is not None:
        total += float(np.abs(objective.linear) @ error)
    if objective.factor is not None:
        total += norm(_error(objective.factor, objective.observed, scales)) ** 2 / 2
    if objective.matrix is not None:
        size = objective.matrix.absolute
        total += scales.grain * float(extent @ size.matvec(extent)) + float(error @ size.matvec(error)) / 2
    return total


def is_at_floor(program: Program, x: Array, scales: Scales) -> bool:
    """Whether the objective is a sum of parts that are never negative, each within rounding of 0."""
    objective = program.objective
    if objective.linear is not None or not sum(objective.parts(x)) <= quadratic_rounding(objective, scales):
        return False
    for block in program.blocks:
        if isinstance(term := block.piece, Term):
            if term.function.infimum != 0 or term.function.values(np.zeros((1, term.run)))[0] != 0:
                return False
            error = _error(block.map, term._inside(np.zeros(term.size)), scales)
            if not term.value(block.map.matvec(x)) <= term.weights @ term.function.values(term.rows(error)):
                return False
    return True


def _holders(program: Program, x: Array) -> Iterator[tuple[LinearMap, Array]]:
    """The rows through which the objective and the nearby constraints see x, each with the size of its data."""
    objective, n = program.objective, len(x)
    weighted = np.flatnonzero(objective.weights)
    yield Gather(weighted, n), objective.center[weighted]
    if objective.linear is not None:
        yield Matrix(objective.linear[None, :]), np.zeros(1)
    if objective.factor is not None:
        yield objective.factor, objective.observed
    if objective.matrix is not None:
        yield objective.matrix, np.zeros(n) if objective.linear is None else objective.linear
    for block in program.blocks:
        piece = block.piece
        if isinstance(piece, Interval):
            image = block.map.matvec(x)
            side: Array = np.where(image - piece.lower < piece.upper - image, piece.lower, piece.upper)
            reach = np.maximum(np.abs(side), FAR_ROW * block.map.absolute.matvec(np.abs(x)))
            near = np.isfinite(side) & ((np.abs(image - side) <= reach) | (piece.clip(image) != image))
            yield compose(diagonal(piece.size, near.astype(float)), block.map), np.where(near, side, 0.0)
        else:
            yield block.map, np.full(piece.size, piece.extent / max(piece.size, 1) ** 0.5)


def needed_extent(program: Program, x: Array, units: Array) -> tuple[Array | None, float]:
    """The magnitudes of a far smaller point that is as good as x, if there is one, and its size over the data's."""
    holders, scaling = list(_holders(program, x)), diagonal(len(x), units)
    lengths = [compose(inner, scaling).row_norms for inner, _ in holders]
    data = max(largest(d / np.where(own > 0, own, np.inf)) for (_, d), own in zip(holders, lengths))
    ratio = largest(x / units) / (data or math.inf)
    if ratio <= WILD or sum(map(len, lengths)) * len(x) > TAMED_ENTRIES:
        return None, ratio
    rows = np.vstack(
        [(a.dense() * units)[own > 0] / own[own > 0, None] for (a, _), own in zip(holders, lengths)]
    )
    least = scipy.linalg.lstsq(rows, rows @ (x / units), cond=2 * EPS, check_finite=False)[0]
    if not norm(least) < norm(x / units) / 10:
        return None, ratio
    return np.minimum(np.abs(x), largest(least) * units), largest(least) / data
