"""A nonconvex problem's constraints as the feasibility methods see them from a point.

Each gives its distance, a step towards it, and linear constraints on a step d that model it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.data import Array, norm
from nearpoint.forms import Block, Curve, Nonconvex
from nearpoint.functions.pieces import Interval, Member
from nearpoint.maps import LinearMap, Matrix, MatrixFree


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


def unit_factors(inner: LinearMap) -> Array:
    """Factors that bring a map's rows to unit length. A row that vanishes is treated as the longest."""
    lengths = np.nan_to_num(inner.row_norms, posinf=0.0)
    return 1 / np.where(lengths > 0, lengths, lengths.max(initial=0.0) or 1.0)


class Sight:
    """One constraint from one point: `gap` is image − projection, scaled so that it is a length in x."""

    gap: Array

    def __init__(self, region: Region, x: Array) -> None:
        self.region, self.x = region, x

    def inner(self) -> LinearMap:
        return self.region.map

    def toward(self) -> Array:
        """The projection's step; under a map, the longest step along its pull that is sure to gain."""
        inner = self.inner()
        return inner.rmatvec(self.gap / -(inner.norm**2 or 1.0))

    def model(self) -> list[Linear]:
        raise NotImplementedError


class Region:
    """A block or a curve, with its map scaled by `factor`."""

    map: LinearMap
    whole = False  # it is polyhedral, so it enters every step as it is

    def __init__(self, source: Block | Curve, x: Array) -> None:
        self.source, self.name = source, source.name
        if isinstance(source, Curve):
            self.piece, self.owners = source.rows, {source.owner}
            self.factor = unit_factors(source.function.jacobian(x))
            self.factor = np.minimum(self.factor, 10 * np.median(self.factor))  # a slope may be 0 by chance
            return
        self.piece, self.owners = source.piece, set(np.unique(source.owners).tolist())  # type: ignore[assignment]
        self.whole = isinstance(source.piece, Interval)
        self.factor = unit_factors(source.map) if self.whole else 1 / (source.map.norm or 1.0)
        self.map = maps.compose(maps.diagonal(source.piece.size, self.factor), source.map)

    def seen_from(self, x: Array, modelled: bool = True) -> Sight:
        return _Rows(self, x) if isinstance(self.piece, Interval) else _Projected(self, x, modelled)


class _Rows(Sight):
    def __init__(self, region: Region, x: Array) -> None:
        super().__init__(region, x)
        source = region.source
        self.image = source.function.values(x) if isinstance(source, Curve) else source.map.matvec(x)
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
        inner, gap, local = self.region.map, self.gap, self.local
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
            found.append(Linear(maps.compose(projector, inner), side, side))
        return found

    def _rows(self, rows: LinearMap, equal: bool) -> Linear:
        side = -rows.matvec(self.gap)
        lower = side if equal else np.full_like(side, -np.inf)
        if not equal and self.local is not None and self.local.room is not None:
            side = side + self.region.factor * self.local.room
        return Linear(maps.compose(rows, self.region.map), lower, side, support=not equal)


def regions_of(form: Nonconvex, x: Array) -> list[Region]:
    """The constraints, in the order in which they were stated."""
    regions = [Region(block, x) for block in form.blocks if block.piece.is_set]
    regions += [Region(curve, x) for curve in form.curves]
    return sorted(regions, key=lambda region: min((k for k in region.owners if k >= 0), default=0))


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
        """The step to the mean of the projections. It cannot raise the merit, but for curves."""
        return sum((sight.toward() for sight in self.sights), np.zeros_like(self.x)) / max(
            len(self.sights), 1
        )
