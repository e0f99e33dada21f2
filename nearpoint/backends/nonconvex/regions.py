"""A nonconvex problem's constraints as the feasibility methods see them from a point.

Each gives its distance, a step towards it, and linear constraints on a step d that model it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import EPS, Array, norm
from nearpoint.core.forms import Block, Nonconvex, Nonlinear
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval, Member
from nearpoint.maps import Gather, LinearMap, Matrix, MatrixFree

FLATTEST = 10  # times the median: the most that a nonlinear row is scaled up, as a slope may be 0 by chance
INSIDE = 16 * EPS  # a gap below this share of the point is rounding, and supports no halfspace
ON = EPS**0.5  # below this share a gap has lost half its digits, and a manifold is asked for its normals


class Linear(NamedTuple):
    """lower ≤ map @ d ≤ upper, in the units of x."""

    map: LinearMap
    lower: Array
    upper: Array
    support: bool = False  # halfspaces that came from a projection, and so are worth remembering

    def moved(self, step: Array) -> Linear:
        """The same constraints, for steps from a point that has moved."""
        shift = self.map.matvec(step)
        return self._replace(lower=self.lower - shift, upper=self.upper - shift)


def unit_factors(operator: LinearMap) -> Array:
    """Factors that bring a map's rows to unit length. A row that vanishes is treated as the longest."""
    lengths = np.nan_to_num(operator.row_norms, posinf=0.0)
    return 1 / np.where(lengths > 0, lengths, lengths.max(initial=0.0) or 1.0)


class Sight:
    """One constraint from one point: `gap` is image − projection, scaled so that it is a length in x."""

    gap: Array

    def __init__(self, region: Region, x: Array) -> None:
        self.region, self.x = region, x

    def inner(self) -> LinearMap:
        return self.region.map

    def toward(self) -> Array:
        """The projection's step; under a map, the longest step along Aᵀ(u − P u) that is sure to gain."""
        inner = self.inner()
        return inner.rmatvec(self.gap / -(inner.norm**2 or 1.0))

    def model(self) -> list[Linear]:
        """All that is known of the constraint here: every row, and the whole tangent space."""
        raise NotImplementedError

    def supporting(self) -> list[Linear]:
        """Only what Pang's projections show: for each row or slice, one halfspace or hyperplane at most."""
        raise NotImplementedError


class Region:
    """A block or a nonlinear constraint, with its map scaled by `factor`."""

    map: LinearMap
    linear = False  # it is rows
    whole = False  # it enters every step as it is, as rows do unless they are taken `apart`

    def __init__(self, source: Block | Nonlinear, x: Array) -> None:
        self.source, self.name = source, source.name
        if isinstance(source, Nonlinear):
            self.piece, self.owners = source.rows, {source.owner}
            self.factor = unit_factors(source.function.jacobian(x))
            self.factor = np.minimum(self.factor, FLATTEST * np.median(self.factor))
            if not np.isfinite(norm(self.seen_from(x).gap)):
                raise ModelError(
                    f"the constraint {self.name} is undefined at the start; "
                    "set the variables' values inside its domain"
                )
            return
        self.piece, self.owners = source.piece, set(np.unique(source.owners).tolist())  # type: ignore[assignment]
        self.linear = self.whole = isinstance(source.piece, Interval)
        self.factor = unit_factors(source.map) if self.whole else 1 / (source.map.norm or 1.0)
        self.map = maps.compose(maps.diagonal(source.piece.size, self.factor), source.map)

    def seen_from(self, x: Array, modelled: bool = True) -> Sight:
        return _Rows(self, x) if isinstance(self.piece, Interval) else _Projected(self, x, modelled)


class _Rows(Sight):
    def __init__(self, region: Region, x: Array) -> None:
        super().__init__(region, x)
        source = region.source
        self.image = source.function.values(x) if isinstance(source, Nonlinear) else source.map.matvec(x)
        self.gap = region.factor * (self.image - region.piece.clip(self.image))

    def inner(self) -> LinearMap:
        source = self.region.source
        if isinstance(source, Block):
            return self.region.map
        return maps.compose(
            maps.diagonal(len(self.gap), self.region.factor), source.function.jacobian(self.x)
        )

    def model(self) -> list[Linear]:
        rows, factor = self.region.piece, self.region.factor
        return [Linear(self.inner(), factor * (rows.lower - self.image), factor * (rows.upper - self.image))]

    def supporting(self) -> list[Linear]:
        if self.region.whole or not self.region.linear:
            return self.model()
        (rows,), found = self.model(), []
        equal, least = rows.lower == rows.upper, INSIDE * norm(self.x)
        lower = np.where(equal | (self.gap < 0), rows.lower, -np.inf)
        upper = np.where(equal | (self.gap > 0), rows.upper, np.inf)
        for chosen, support in ((equal, False), (~equal & (np.abs(self.gap) > least), True)):
            if chosen.any():
                found.append(Linear(_chosen(rows.map, chosen), lower[chosen], upper[chosen], support))
        return found


class _Projected(Sight):
    def __init__(self, region: Region, x: Array, modelled: bool) -> None:
        super().__init__(region, x)
        assert isinstance(region.source, Block)
        piece, image = region.source.piece, region.source.map.matvec(x)
        self.local = None
        if modelled and isinstance(piece, Member):
            inside = piece.inside(image)
            self.local = piece.hooks.local(inside.reshape(piece.batch))
            self.gap = region.factor * (inside - self.local.image.ravel())
        else:
            self.gap = region.factor * piece.split(image, 1.0)[1]

    def model(self) -> list[Linear]:
        operator, gap, local = self.region.map, self.gap, self.local
        if local is None:
            normal = Matrix(gap[None, :] / (norm(gap) or 1.0))
            return [self._rows(normal, False)] if gap.any() else []
        found = [
            self._rows(Matrix(rows), rows is local.equal)
            for rows in (local.equal, local.below)
            if rows is not None and rows.shape[0]
        ]
        if local.normal is not None:
            projector, side = MatrixFree((len(gap), len(gap)), local.normal, local.normal), -local.normal(gap)
            found.append(Linear(maps.compose(projector, operator), side, side))
        return found

    def supporting(self) -> list[Linear]:
        piece = self.region.piece
        if not isinstance(piece, Member):
            return self.model()
        gaps, manifold = self.gap.reshape(piece.batch[0], -1), piece.set.manifold
        lengths = np.linalg.norm(gaps, axis=1)
        away = lengths > (ON if manifold else INSIDE) * norm(self.x)
        if manifold and not away.all():
            return self.model()
        if not away.any():
            return []
        scaling, starts = (
            gaps / np.where(away, lengths, 1.0)[:, None],
            gaps.shape[1] * np.arange(len(gaps) + 1),
        )
        normals = Matrix(sp.csr_array((scaling.ravel(), np.arange(gaps.size), starts))[away])
        side = -lengths[away]
        lower = side if manifold else np.full_like(side, -np.inf)
        return [Linear(maps.compose(normals, self.region.map), lower, side, support=not manifold)]

    def _rows(self, rows: LinearMap, equal: bool) -> Linear:
        side = -rows.matvec(self.gap)
        lower = side if equal else np.full_like(side, -np.inf)
        if not equal and self.local is not None and self.local.room is not None:
            side = side + self.region.factor * self.local.room
        return Linear(maps.compose(rows, self.region.map), lower, side, support=not equal)


def _chosen(operator: LinearMap, rows: Array) -> LinearMap:
    return maps.compose(Gather(np.flatnonzero(rows), len(rows)), operator)


def _in_order(regions: list[Region]) -> list[Region]:
    return sorted(regions, key=lambda region: min((k for k in region.owners if k >= 0), default=0))


def regions_of(form: Nonconvex, x: Array) -> list[Region]:
    """The constraints, in the order in which they were stated."""
    regions = [Region(block, x) for block in form.blocks if block.piece.is_set]
    return _in_order(regions + [Region(constraint, x) for constraint in form.nonlinear])


def apart(regions: list[Region], x: Array) -> list[Region]:
    """The same, with the rows that the compiler has stacked given back to their constraints."""
    found = [region for region in regions if not region.linear]
    for block in (region.source for region in regions if region.linear):
        assert isinstance(block, Block) and isinstance(block.piece, Interval)
        sides = np.array([block.piece.lower, block.piece.upper])
        owners = np.broadcast_to(block.owners, sides.shape)
        for owner in np.unique(owners[np.isfinite(sides)]).tolist():
            owned = np.where(owners == owner, sides, [[-np.inf], [np.inf]])
            rows = np.isfinite(owned).any(axis=0)
            found.append(
                Region(Block(_chosen(block.map, rows), Interval(*owned[:, rows]), owner, block.name), x)
            )
            found[-1].whole = False
    return _in_order(found)


class View:
    """All the constraints from one point. `merit` is the sum of the squared distances."""

    def __init__(self, regions: list[Region], x: Array, modelled: bool = True) -> None:
        self.x, self.sights, self.merit = x, [], np.inf
        if np.isfinite(x).all():
            self.sights = [region.seen_from(x, modelled) for region in regions]
            self.merit = float(
                np.nan_to_num(sum(s.gap @ s.gap for s in self.sights), nan=np.inf, posinf=np.inf)
            )

    @property
    def residual(self) -> float:
        return float(self.merit**0.5 / (norm(self.x) or 1.0))

    def averaged(self) -> Array:
        """The step to the mean of the projections. It cannot raise the merit, but for nonlinear constraints."""
        return sum((sight.toward() for sight in self.sights), np.zeros_like(self.x)) / max(
            len(self.sights), 1
        )
