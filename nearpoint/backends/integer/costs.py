"""The objective for an engine: as much of it as can be is made linear.

On whole numbers, a convex cost φ of one entry is the largest of its secants through k and k + 1. So the square of a 0
or 1 is linear, and so, piece by piece, is any such cost. The secants near the continuous answer give a lower bound,
which is exact at their ends. Stated as steps, they leave a table's rows totally unimodular.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.integer.model import Model, Squares
from nearpoint.core.data import Array, SparseArray, scaled_entries
from nearpoint.core.forms import Block, Quadratic
from nearpoint.functions.base import Function
from nearpoint.functions.catalogue import Abs
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import eigh, semidefinite_root

# Secants on each side of the guess. With many entries few will move far, and each step is a column.
REACH, FEW_ENTRIES = 4, 2000
DEFINITE = 1e-8  # the least eigenvalue at a unit diagonal, below which a matrix has no diagonal to spare
SPARED = 0.99  # of the diagonal that it has; the rest keeps it definite


class Entrywise(NamedTuple):
    """Σ weights·function(gains·v[columns] + offsets)."""

    function: Function
    columns: Array
    gains: Array
    offsets: Array
    weights: Array


def _on_lattice(model: Model, rows: SparseArray) -> Array:
    """Which rows are a multiple of a signed sum of whole entries, as a margin is."""
    sizes, counts = abs(rows), np.diff(rows.indptr)
    is_even = sizes.max(axis=1).toarray() * counts <= (sizes @ np.ones(rows.shape[1])) * (1 + 1e-14)
    return (counts > 0) & is_even & (sizes @ (1.0 * ~model.whole[: rows.shape[1]]) == 0)


def _as_columns(model: Model, rows: SparseArray, whole: bool) -> tuple[Array, Array]:
    """Columns and gains with rows @ v = gains·v[columns]. Each row has an entry."""
    columns, gains = rows.indices[rows.indptr[:-1]].astype(int), rows.data[rows.indptr[:-1]].copy()
    if (is_long := np.diff(rows.indptr) > 1).any():
        gains[is_long] = abs(rows[is_long]).max(axis=1).toarray()
        matrix = scaled_entries(rows[is_long], 1 / gains[is_long], 1.0)
        columns[is_long] = model.add_image(matrix.sign() if whole else matrix, whole=whole)
    return columns, gains


def _pruned(matrix: SparseArray) -> SparseArray:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    return matrix


def entrywise_of(model: Model, block: Block) -> Entrywise | None:
    """A term that is a cost on whole numbers. A long polyhedral one is as well stated by its rows."""
    if (
        not isinstance(term := block.piece, Term)
        or not (term.run == 1 or term.traits.norm == 1)
        or not term.traits.has_prox
    ):
        return None
    rows = _pruned(block.map.sparse)
    if not _on_lattice(model, rows).all() or (term.traits.polyhedral and rows.nnz > term.size):
        return None
    function, weights = term.function if term.run == 1 else Abs(), np.repeat(term.weights, term.run)
    return Entrywise(function, *_as_columns(model, rows, True), term.inside(np.zeros(term.size)), weights)


def add_squares(model: Model, rows: SparseArray, targets: Array) -> None:
    """½‖rows @ v − targets‖²."""
    rows = _pruned(rows)
    is_empty, is_whole = np.diff(rows.indptr) == 0, _on_lattice(model, rows)
    model.constant += float(targets[is_empty] @ targets[is_empty]) / 2
    for kept, whole in ((is_whole, True), (~is_whole & ~is_empty, False)):
        if kept.any():
            columns, gains = _as_columns(model, rows[kept], whole)
            model.squares = model.squares.joined(Squares(columns, gains**2, targets[kept] / gains))


def add_quadratic(model: Model, goal: Quadratic, guess: Callable[[], Array]) -> None:
    """A factor of few rows stays one. A full matrix is stated about the guess: a diagonal, and the rest's root."""
    n, used = len(goal.center), np.flatnonzero(goal.weights)
    model.squares = Squares(used, goal.weights[used], goal.center[used])
    model.cost[:n] += 0.0 if goal.linear is None else goal.linear
    model.constant += goal.constant
    rows, targets = (
        (sp.csr_array((0, n)), np.zeros(0))
        if goal.factor is None
        else (_pruned(goal.factor.sparse), goal.observed)
    )
    is_long = (np.diff(rows.indptr) > 1) & ~_on_lattice(model, rows)
    support = np.unique(rows[is_long].indices)
    is_inside = np.diff(rows[:, support].indptr) == np.diff(rows.indptr)
    if is_inside.sum() == len(support):  # a triangular root, whose last rows are short
        is_long = is_inside
    if is_long.any() and is_long.sum() >= len(support) and rows[is_long].nnz > len(support) ** 2 / 4:
        tall, center = rows[is_long][:, support].toarray(), guess()[support]
        if (diagonal := _spare_diagonal(gram := tall.T @ tall)).any():
            misfit = tall @ center - targets[is_long]
            _add_about(model, support, center, float(misfit @ misfit) / 2, tall.T @ misfit, gram, diagonal)
            rows, targets = rows[~is_long], targets[~is_long]
    add_squares(model, rows, targets)
    if goal.matrix is not None:
        support = np.unique((matrix := goal.matrix.sparse).indices)
        dense, center = matrix[support][:, support].toarray(), guess()[support]
        _add_about(
            model,
            support,
            center,
            float(center @ dense @ center) / 2,
            dense @ center,
            dense,
            _spare_diagonal(dense),
        )


def _spare_diagonal(matrix: Array) -> Array:
    """A large D with H − D ⪰ 0, in proportion to 1/diag(H⁻¹). For a covariance that is nearly each asset's own risk."""
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = eigh(matrix / units / units[:, None])
    if not values[0] > DEFINITE:
        return np.zeros(len(matrix))
    own = units / np.sqrt(vectors**2 @ (1 / values))
    return SPARED * eigh(matrix / own / own[:, None])[0][0] * own**2


def _add_about(
    model: Model, columns: Array, center: Array, value: float, slope: Array, matrix: Array, diagonal: Array
) -> None:
    """value + slope·d + ½ dᵀ matrix d, for d = v[columns] − center."""
    model.cost[columns] += slope
    model.constant += value - float(slope @ center)
    model.squares = model.squares.joined(Squares(columns, diagonal, center).only(diagonal > 0))
    if np.isnan(root := semidefinite_root(matrix - np.diag(diagonal))).any():
        values, vectors = eigh(matrix - np.diag(diagonal))
        root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    add_squares(model, sp.csr_array(root) @ model.picking(columns), root @ center)


class Steps(NamedTuple):
    """v[owner] = its anchor + the sum of its steps, each between its bounds and with its slope."""

    columns: Array
    anchors: Array
    owners: Array  # of each step, among the `columns`
    lower: Array
    upper: Array
    slopes: Array


class Lattice:
    """Takes the model's costs on whole columns. `secants` has each one's column and its k."""

    def __init__(self, model: Model, terms: list[Entrywise]) -> None:
        self.model, self.terms, is_whole = model, terms, model.whole[model.squares.columns]
        self.squares, model.squares = model.squares.only(is_whole), model.squares.only(~is_whole)
        self.columns = np.unique(np.concatenate([self.squares.columns, *(term.columns for term in terms)]))
        self.secants = np.zeros((2, 0))

    def values(self, columns: Array, points: Array) -> Array:
        """φ of each column at its point."""
        total, asked = np.zeros(len(columns)), self.model.picking(columns)
        parts: list[Squares | Entrywise] = [self.squares, *self.terms]
        for part in parts:
            places, entries = sp.coo_array(asked @ self.model.picking(part.columns).T).coords
            if isinstance(part, Squares):
                values = (points[places] - part.centers[entries]) ** 2 / 2
            else:
                operand = part.gains[entries] * points[places] + part.offsets[entries]
                values = part.function.of_runs(entries).values(operand[:, None])
            total += np.bincount(places, part.weights[entries] * values, len(columns))
        return total

    def keep_to_domains(self) -> None:
        """A bound at which a cost is infinite, as log 0 is, moves in by one."""
        for side, inwards in ((self.model.lower, 1), (self.model.upper, -1)) if self.terms else ():
            columns = self.columns[np.isfinite(side[self.columns])]
            side[columns] += inwards * ~np.isfinite(self.values(columns, side[columns]))

    def linearise(self, guess: Callable[[], Array], wanted: Array) -> Steps:
        """A cost with one secant goes to the model. `wanted` has columns, and points at which to be exact."""
        model, columns = self.model, self.columns
        lower, upper = model.lower[columns], np.maximum(model.upper[columns], model.lower[columns])
        reach = REACH if len(columns) <= FEW_ENTRIES else 1
        is_short = upper - lower <= 2 * reach + 1
        middle = (
            lower + reach if is_short.all() else np.where(is_short, lower + reach, np.floor(guess()[columns]))
        )
        wanted = wanted[:, np.isin(wanted[0], columns)]
        spread = np.arange(-reach, reach + 1)
        owners = np.r_[np.arange(len(columns)), np.searchsorted(columns, wanted[0])].repeat(len(spread))
        k = np.clip(
            np.add.outer(np.r_[middle, wanted[1]], spread).ravel(),
            lower[owners],
            np.maximum(upper - 1, lower)[owners],
        )
        order = np.lexsort((k, owners))
        is_new = np.r_[True, (np.diff(owners[order]) != 0) | (np.diff(k[order]) != 0)][: len(k)]
        owners, k = owners[order[is_new]], k[order[is_new]]
        heights = self.values(columns[owners], k)
        slopes = np.where(k < upper[owners], self.values(columns[owners], k + 1) - heights, 0.0)
        self.secants = np.array([columns[owners], k])
        is_first, is_last = np.diff(owners, prepend=-1) > 0, np.diff(owners, append=len(columns)) > 0
        if (is_alone := is_first & is_last).any():
            model.cost[columns[owners[is_alone]]] += slopes[is_alone]
            model.constant += float((heights - slopes * k)[is_alone].sum())
        owners, k, heights, slopes, is_first, is_last = (
            a[~is_alone] for a in (owners, k, heights, slopes, is_first, is_last)
        )
        # A secant ends where the next one crosses it.
        later, rise = np.roll(k, -1), np.roll(slopes, -1) - slopes
        crossing = later - (np.roll(heights, -1) - heights - slopes * (later - k)) / np.where(
            rise > 0, rise, math.inf
        )
        ends = np.where(
            is_last, upper[owners], np.where(later == k + 1, later, np.clip(crossing, k + 1, later))
        )
        model.constant += float((heights + slopes * (ends - k))[is_first].sum())
        below, above = (
            np.where(is_first, lower[owners] - ends, 0.0),
            np.where(is_first, 0.0, ends - np.roll(ends, 1)),
        )
        return Steps(columns[owners[is_first]], ends[is_first], is_first.cumsum() - 1, below, above, slopes)

    def inexact(self, v: Array) -> Array:
        """The columns at whose values no secant ends, with those values."""
        points, (columns, k) = np.round(v[self.columns]), self.secants
        owners = np.searchsorted(self.columns, columns)
        is_exact = np.bincount(owners, (points[owners] == k) | (points[owners] == k + 1), len(points)) > 0
        return np.array([self.columns, points])[:, ~is_exact]


def add_steps(model: Model, steps: Steps) -> None:
    """As columns of their own, tied to the whole ones by rows."""
    counts = np.bincount(steps.owners, minlength=len(steps.columns))
    places = np.arange(len(steps.owners)) - (counts.cumsum() - counts)[steps.owners]
    climbed = np.cumsum(widths := np.where(np.isfinite(steps.upper), steps.upper, 0.0)) - widths
    ahead = (model.start[steps.columns] - steps.anchors)[steps.owners] - (
        climbed - climbed[np.arange(len(places)) - places]
    )
    columns = model.add_columns(
        len(places), steps.lower, steps.upper, start=np.clip(ahead, steps.lower, steps.upper)
    )
    model.cost[columns] = steps.slopes
    sums = sp.csr_array(
        (np.ones(len(columns)), (steps.owners, columns)), shape=(len(steps.columns), model.width)
    )
    model.add_rows(model.picking(steps.columns) - sums, steps.anchors, steps.anchors)


def in_steps(model: Model, steps: Steps) -> tuple[Model, Callable[[Array], Array]]:
    """The continuous relaxation with the steps in place of their columns, and the way back from its points."""
    others, offset, flat = np.delete(np.arange(model.width), steps.columns), np.zeros(model.width), Model()
    offset[steps.columns], sources = steps.anchors, np.r_[others, steps.columns[steps.owners]]
    flat.add_columns(
        len(sources), np.r_[model.lower[others], steps.lower], np.r_[model.upper[others], steps.upper]
    )
    flat.cost, flat.constant = (
        model.cost[sources] + np.r_[0 * others, steps.slopes],
        model.constant + float(model.cost @ offset),
    )
    shift = model.matrix @ offset
    flat.add_rows(model.matrix @ model.picking(sources).T, model.low - shift, model.high - shift)
    return flat, lambda v: offset + np.bincount(sources, v, model.width)
