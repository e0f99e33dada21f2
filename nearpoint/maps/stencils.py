"""A map as runs of equal entries along its diagonals, which is what a stencil on a grid comes to.

A run needs no memory for each entry. Cut into tiles, runs let a kernel finish one piece of an array while it is cached.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array
from nearpoint.maps.algebra import Product, Stack, Sum
from nearpoint.maps.base import LinearMap
from nearpoint.maps.diagonals import SHORTEST
from nearpoint.maps.matrices import Gather
from nearpoint.maps.structured import Along

TILE = 4096  # entries, of which a few arrays fit in the first or second cache
MOST_LISTED = 3e7  # entries of a map whose runs its structure does not show


class Runs(NamedTuple):
    """Run k has the entry weights[k] at (rows[k] + i, columns[k] + i), for each i below lengths[k]."""

    rows: Array
    columns: Array
    lengths: Array
    weights: Array

    def moved(self, rows: int = 0, columns: int = 0, factor: float = 1.0) -> Runs:
        return Runs(self.rows + rows, self.columns + columns, self.lengths, factor * self.weights)

    @property
    def T(self) -> Runs:
        return Runs(self.columns, self.rows, self.lengths, self.weights)


NO_RUNS = Runs(*(np.zeros(0, kind) for kind in (np.intp, np.intp, np.intp, float)))


class Tiles(NamedTuple):
    """Runs that each lie in one tile of the rows. Those of tile t are from pointers[t] on."""

    pointers: Array
    rows: Array
    columns: Array
    lengths: Array
    weights: Array


def together(parts: list[Runs]) -> Runs:
    return Runs(*map(np.concatenate, zip(*parts)))


def runs_of(operator: LinearMap, planes: int = 1) -> Runs | None:
    """None unless they are long. With `planes`, row k·planes + c is moved to place k of the c-th plane."""
    found = _structural(operator) if planes == 1 else _listed(operator, planes)
    return found if found is not None and found.lengths.sum() >= SHORTEST * len(found.lengths) > 0 else None


def _structural(operator: LinearMap) -> Runs | None:
    if isinstance(operator, Gather) and operator.contiguous and operator.uniform:
        return Runs(
            *(np.array([part]) for part in (0, operator.index.start, operator.shape[0], operator.weight))
        )
    if isinstance(operator, Along) and (inner := _structural(operator.inner)) is not None:
        slices, (m, n), after = np.arange(operator.before)[:, None], operator.inner.shape, operator.after
        starts = (
            (slices * size + part).ravel() * after for size, part in ((m, inner.rows), (n, inner.columns))
        )
        return Runs(
            *starts, *(np.tile(part, operator.before) for part in (after * inner.lengths, inner.weights))
        )
    if isinstance(operator, Stack | Sum):
        parts, edges = (
            (operator.parts, operator.edges) if isinstance(operator, Stack) else (operator.terms, None)
        )
        each = [_structural(part) for part in parts]
        found = [one.moved(edges[k] if edges else 0) for k, one in enumerate(each) if one is not None]
        return together(found) if len(found) == len(parts) else None
    if isinstance(operator, Product):
        factors, shift, scale = list(operator.factors), 0, 1.0
        while isinstance(first := factors[0], Gather) and first.diagonal and first.uniform and factors[1:]:
            scale *= factors.pop(0).weight  # type: ignore[attr-defined]
        if isinstance(last := factors[-1], Gather) and last.contiguous and last.uniform and factors[1:]:
            factors, shift, scale = factors[:-1], last.index.start, scale * last.weight
        if len(factors) == 1 and (inner := _structural(factors[0])) is not None:
            return inner.moved(0, shift, scale)
    return _listed(operator, 1)


def _listed(operator: LinearMap, planes: int) -> Runs | None:
    if not (operator.explicit and 0 < operator.entries <= MOST_LISTED) or operator.kind == "dense":
        return None
    rows, columns, values = operator.triplets()
    rows = rows % planes * (operator.shape[0] // planes) + rows // planes if planes > 1 else rows
    order = np.argsort((columns - rows) * np.int64(operator.shape[0]) + rows, kind="stable")
    rows, columns, values = rows[order], columns[order].astype(np.intp), values[order]
    is_new = (np.diff(rows, prepend=-2) != 1) | (np.diff(columns, prepend=-2) != 1)
    starts = np.flatnonzero(is_new | (np.diff(values, prepend=np.nan) != 0))
    return Runs(rows[starts], columns[starts], np.diff(starts, append=len(rows)), values[starts])


def tiled(runs: Runs, height: int) -> Tiles:
    """The rows may come in several planes of this `height`, whose tiles at the same place then count as one."""
    for period in (height, TILE):
        places = runs.rows % height if period == TILE else runs.rows
        counts = (places + runs.lengths - 1) // period - places // period + 1
        owners = np.arange(len(counts)).repeat(counts)
        edges = (np.arange(len(owners)) - (counts.cumsum() - counts - places // period)[owners]) * period
        skipped = np.maximum(edges - places[owners], 0)
        lengths = np.minimum(edges + period - places[owners], runs.lengths[owners]) - skipped
        runs = Runs(
            runs.rows[owners] + skipped, runs.columns[owners] + skipped, lengths, runs.weights[owners]
        )
    tiles = runs.rows % height // TILE
    order = np.argsort(tiles, kind="stable")
    return Tiles(
        tiles[order].searchsorted(np.arange(-(-height // TILE) + 1)), *(part[order] for part in runs)
    )
