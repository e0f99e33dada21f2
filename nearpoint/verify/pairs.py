"""Turning one block's multiplier into an exact normal, and measuring what that costs."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from nearpoint.data import EPS, TINY, Array, norm
from nearpoint.forms import Block, Cut
from nearpoint.functions.catalogue import RelativeEntropy
from nearpoint.functions.pieces import Interval, Member, Piece, Term
from nearpoint.functions.sublevel import Sublevel
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.sets import ExpCone, PowerCone

ROUNDING = 64 * EPS  # the error of a sum, relative to the magnitudes of its terms
SPILL = 4 * EPS  # the error that the largest entry of x leaves in the others
SPECK = 1e-100  # the size of a problem whose point and target are both 0; its square does not underflow
FAINT = 1e-2  # of what a row's terms would be if every entry were the largest
MANY_ROWS = 5000
# Terms may cancel, as those of a line through timestamps do. So a constraint's error is relative to at most
# this many times its own side.
SIDES = 10.0
APEX = 1e-4  # and at a cone's apex, where it has none, to this share of its terms
STEEP_ROUNDING = 8 * EPS  # of a function's operand, where the function's own value is judged
STEEP_NOISE = 1e-13  # and the most that other entries add to it; a faint weight would make that large
STEEPEST = 1e3  # times the distance that this value counts for, since an inequality's terms may all vanish
SAME_POINT = 1e-11  # relative distance, within which a multiplier is a gradient at the image
UNMOVED = 1e-2  # of the tolerance: the change that a kept multiplier may undergo
LONGEST = 1e5  # the most that a step grows to keep it so
IDLE = 1e-4  # a row is idle if its share of the multipliers is below this times its relative slack
SHARP_CUT = 1e4  # a minorant's gap is held this far below the tolerance, since it bounds a square

# A dual bound takes the multipliers as they are given, wherever they are normals, or as exact pairs near the point.
Bound: TypeAlias = Literal["given", "paired"]


class Scales(NamedTuple):
    """What errors are relative to."""

    extent: Array  # |x|
    noise: Array  # a floor under the extent
    top: Array  # the largest entry of x, in each entry's unit
    force: float  # the size of the objective's gradient
    distance: float  # from the target; infinite when the objective is not a distance
    tol: float
    grain: float = ROUNDING  # the error that a sum is allowed, relative to its terms
    units: Array = None  # those of x, in which `force` is measured, where the objective has no metric
    # How far x has room to move, in those units. Unlike x's size, it stays the same when an axis is shifted.
    room: float = math.inf
    bound: Bound | None = None

    def allowance(self, size: Array, noise: Array, reach: Array) -> Array:
        """What an error in a sum of terms of this `size` is divided by before it is compared with `tol`.

        It is small beside the terms and beside the move from the target, but never below rounding.
        """
        return np.minimum(size, reach) + (self.grain / self.tol) * size + noise

    def rounding(self, size: Array, top: Array) -> Array:
        """The rounding error of such a sum, divided by `tol`. `top` is the sum of `self.top`'s terms.

        The gap is allowed this and no more: a multiplier may be huge, and would magnify any other floor.
        """
        return (self.grain * size + SPILL * top) / self.tol


class Pair(NamedTuple):
    """One block's share of a verdict."""

    y: Array
    error: float  # relative distance between Ax and the point z at which y is a normal
    gap: float  # |⟨y, Ax − z⟩|, or its like for a term
    work: float  # the rounding error of that gap, divided by the tolerance
    value: float = 0.0
    cut: Cut | None = None
    pressure: float = 0.0  # where y is a mean of subgradients, their mean length


def pair(
    block: Block, metric_map: LinearMap, x: Array, y: Array, cut: Cut | None, scales: Scales, sharp: bool
) -> Pair:
    """The exact pair nearest to (Ax, y). `metric_map` is the block's map in the objective's metric."""
    image, piece = block.map.matvec(x), block.piece
    if isinstance(piece, Interval):
        return _rows(block.map, piece, metric_map, image, y, scales, sharp)
    size, noise, top = _magnitudes(block.map, scales)
    reach = scales.distance * metric_map.rough_norm if scales.distance < math.inf else math.inf
    total, floor = norm(size) + piece.extent, norm(noise)
    at_origin, at_apex = not total, False
    if at_origin:  # only the multiplier has a size
        total = (reach or SPECK) if reach < math.inf else norm(y) or 1.0
    if piece.is_set:
        own = norm(piece.inside(image)) + piece.own_extent
        if reach < math.inf:  # a faint weight makes for a long reach, though nothing has moved far
            reach = min(reach, max(SIDES * own, APEX**0.5 * reach))
        else:
            at_apex = own <= APEX**3 * total
            reach = APEX * total if at_apex else SIDES * own
    allowed = float(scales.allowance(total, floor, min(reach, piece.radius)))
    least = float(scales.rounding(total, norm(top)))
    if not piece.has_prox:
        return _minorant(piece, image, y, cut, allowed, least, scales, sharp)
    if isinstance(piece, Term) and (found := _as_given(piece, image, y, allowed, size, scales)):
        return found
    # A multiplier far below the objective's pull is noise, which must not be blown up into a normal.
    pressure = norm(y)
    if isinstance(piece, Term):
        pressure = max(pressure, norm(np.nan_to_num(piece.gradient(image), posinf=0.0, neginf=0.0)))
    if piece.is_set or not pressure:
        stretch = (
            metric_map.rough_norm if scales.units is None else norm(block.map.column_norms * scales.units)
        )
        pressure = max(pressure, scales.force / (stretch or 1.0))
    step = allowed / (pressure or 1.0)
    if not 0 < step < math.inf or not math.isfinite(pressure):
        return Pair(np.zeros_like(y), math.inf, math.inf, 0.0)
    z, excess = piece.split(image + step * y, step)
    kept, y, shift = y, excess / step, image - z
    gap, value, error = abs(float(y @ shift)), piece.value(z), norm(shift) / allowed
    if scales.bound == "given" and error > UNMOVED * scales.tol and math.isfinite(piece.value(image)):
        stretch = min(error / (UNMOVED * scales.tol), LONGEST)
        y, gap, outside = _dual_bound(piece, image, kept, step, stretch)
        value, error, z, at_apex = piece.value(image), outside / allowed, image, False
    if at_apex:  # nearly every multiplier is a normal there, so this one does not price the violation
        gap = max(gap, norm(y) * norm(piece.split(image, step)[1]))
    if at_origin:  # an image of 0 is exact, and only z was rounded
        least = float(scales.rounding(norm(z), norm(top)))
    if not piece.is_set and z is not image and math.isfinite(at_x := piece.value(image)):
        gap, value = max(at_x - value - float(y @ shift), 0.0), at_x
    if isinstance(piece, Sublevel) and error <= scales.tol:  # a steep function magnifies a small distance
        slack = (STEEP_ROUNDING / scales.tol) * size + np.minimum(noise, (STEEP_NOISE / scales.tol) * size)
        error = max(error, min(piece.relative_excess(image, slack), STEEPEST * error))
    if _has_wide_entries(piece):
        least = min(least, _by_entry(piece, image, y, size, scales) / (norm(y) or 1.0))
    terms = max(abs(value), piece.magnitude(image) / 8 if isinstance(piece, Term) else 0.0)
    return Pair(y, error, gap, norm(y) * least + terms * ROUNDING / scales.tol, value)


def _has_wide_entries(piece: Piece) -> bool:
    """Whether its entries may be orders of magnitude apart, so that a huge one leaves no error in the others."""
    if isinstance(piece, Term):
        return isinstance(piece.function, RelativeEntropy)
    return isinstance(piece, Member) and isinstance(piece.set, ExpCone | PowerCone)


def _by_entry(piece: Piece, image: Array, y: Array, size: Array, scales: Scales) -> float:
    """The rounding error of ⟨y, image⟩, over the tolerance."""
    return SIDES * float(np.abs(y) @ scales.rounding(size + np.abs(piece.inside(image)), 0.0))


def _as_given(term: Term, image: Array, y: Array, allowed: float, size: Array, scales: Scales) -> Pair | None:
    """An entropy's pair with y itself, if the point at which y is the gradient is the image but for rounding."""
    z = term.function.with_gradients(term.rows(y) / term.weights[:, None])
    if z is None:
        return None
    inside, z = term.inside(image), z.ravel()
    if not (np.abs(inside - z) <= SAME_POINT * z + TINY**0.5 * allowed).all():
        return None
    # The gap is of the second order in that distance, where a difference of two values would be all rounding.
    value, terms = term.value(image), term.magnitude(image)
    slopes = np.where(inside > 0, term.gradient(image), y)
    gap = float(np.abs(slopes - y) @ np.abs(inside - z) + term.weights @ np.where(inside > 0, 0.0, z))
    work = _by_entry(term, image, y, size, scales) + max(abs(value), terms / 8) * ROUNDING / scales.tol
    return Pair(y, 0.0, gap, work, value) if math.isfinite(value) else None


def _dual_bound(
    piece: Piece, image: Array, y: Array, step: float, stretch: float
) -> tuple[Array, float, float]:
    """A multiplier very near y, its share of the duality gap, and the distance from the image to a set.

    An interior point's multiplier is a normal only at a point about √gap away. The support function finds
    the gap without that point, as does a norm's dual ball. Else a prox with a long step hardly moves the multiplier.
    """
    if isinstance(piece, Member) and (found := piece.hooks.support_function(y.reshape(piece.batch))):
        y = found[0].ravel()
        gap = abs(float(found[1].sum() - y @ piece.inside(image)))
    elif isinstance(piece, Term) and piece.function.homogeneous:
        y = y - piece.own_prox(y, 1.0)  # the nearest subgradient at 0, by Moreau's identity
        gap = abs(piece.value(image) - float(y @ piece.inside(image)))
    else:
        far = image + stretch * step * y
        z, excess = piece.split(far, stretch * step)
        y = excess / (stretch * step)
        gap = abs(piece.value(image) - piece.value(z) - float(y @ (image - z)))
        gap += 2 * EPS * float(np.abs(y) @ np.abs(far - image))  # the long step's rounding is not excused
    if not piece.is_set:
        return y, gap, 0.0
    outside = piece.split(image, step)[1]
    return y, gap + 2 * float(np.abs(y) @ np.abs(outside)), norm(outside)


def _magnitudes(inner: LinearMap, scales: Scales) -> tuple[Array, Array, Array]:
    """The size of each row's terms at the extent of x, at its noise, and at its largest entry."""
    absolute = inner.absolute
    top = absolute.matvec(scales.top) if np.ndim(scales.top) else scales.top * inner.row_sums
    size, noise = absolute.matvec(scales.extent), absolute.matvec(scales.noise)
    if scales.units is None:
        return size, noise, top
    faint = is_faint(size, top)
    return size, np.where(faint, noise, 0.0), np.where(faint, top, 0.0)


def is_faint(size: Array, top: Array) -> Array:
    """Which rows have terms so small that what spills over from the largest entry outweighs their rounding."""
    return size < FAINT * top


def _rows(
    inner: LinearMap,
    rows: Interval,
    metric_map: LinearMap,
    image: Array,
    y: Array,
    scales: Scales,
    sharp: bool,
) -> Pair:
    nearest = rows.clip(image)
    reach = scales.distance * metric_map.row_norms if scales.distance < math.inf else np.full(1, math.inf)
    if len(y) > MANY_ROWS and type(inner) is Matrix:
        busy = np.flatnonzero((y != 0) | (nearest != image))
        if 2 * len(busy) < len(y):  # a row that holds and has no multiplier adds nothing to any residual
            few = Interval(rows.lower[busy], rows.upper[busy])
            part = _row_pair(
                Matrix(inner.matrix[busy]),
                few,
                image[busy],
                y[busy],
                np.broadcast_to(reach, len(y))[busy],
                scales,
                sharp,
            )
            return part._replace(y=Gather(busy, len(y)).scatter(part.y))
    return _row_pair(inner, rows, image, y, reach, scales, sharp)


def _row_pair(
    inner: LinearMap, rows: Interval, image: Array, y: Array, reach: Array, scales: Scales, sharp: bool
) -> Pair:
    nearest, (size, noise, top) = rows.clip(image), _magnitudes(inner, scales)
    size = size + np.abs(nearest)
    if scales.units is not None:
        reach = np.where(nearest == 0, math.inf, SIDES * np.abs(nearest))
        if scales.room < math.inf:
            room = scales.room * inner.absolute.matvec(np.broadcast_to(scales.units, inner.shape[1]))
            reach = np.minimum(reach, room)
    allowed = scales.allowance(size, noise, reach) + TINY
    slack = np.abs(np.where(y > 0, rows.upper, rows.lower) - image)
    kept = slack <= scales.tol * allowed if sharp else np.isfinite(slack)
    if scales.bound and scales.units is not None:  # what an interior point leaves on idle rows has no leeway
        work = np.abs(y) * allowed
        kept &= work * allowed >= IDLE * work.max(initial=0.0) * slack
    # A violated row keeps its multiplier: feasibility reports it.
    kept |= (image - nearest) * y > 0
    y, slack = np.where(kept, y, 0.0), np.where(kept, slack, 0.0)
    pressure = np.abs(y)
    error = float((np.abs(image - nearest) / allowed).max(initial=0.0))
    return Pair(y, error, float(pressure @ slack), float(pressure @ scales.rounding(size, top)))


def _minorant(
    piece: Piece,
    image: Array,
    y: Array,
    cut: Cut | None,
    allowed: float,
    least: float,
    scales: Scales,
    sharp: bool,
) -> Pair:
    """For a function known by subgradients, the pair is an affine minorant, and the gap is its error.

    The subgradient at the point itself is used when it agrees with y. Otherwise the method's cut is made
    anew from the function, at the points that it names: nothing else of it is believed.
    """
    level, slope = cut_of(piece, image)
    weight = 1.0 if not piece.is_set else 0.0 if cut is None or not y.any() else max(cut.weight, 0.0)
    exact, pressure = weight * slope, 0.0
    if piece.is_set and y.any() and (square := float(slope @ slope)):
        exact = max(float(y @ slope), 0.0) / square * slope
    sources = [] if cut is None else [(share, at) for share, at in cut.sources if share > 0]
    if not sources or norm(y - exact) <= scales.tol * norm(y) / 4:
        weight = norm(exact) / (norm(slope) or 1.0) if piece.is_set else 1.0
        y, below, sources = exact, weight * level, [(1.0, image)]
    else:
        y, below, total = np.zeros_like(y), 0.0, sum(share for share, _ in sources)
        for share, at in sources:
            (height, tangent), part = cut_of(piece, at), weight * share / total
            y, pressure = y + part * tangent, pressure + part * norm(tangent)
            below += part * (height + float(tangent @ (image - at)))
    cut = Cut(weight, float(y @ image) - below, sources)
    shortfall = abs(weight * level - below) * (SHARP_CUT if sharp else 1.0)
    work = ((pressure or norm(y)) * least + abs(weight * level) * ROUNDING / scales.tol) * (
        SHARP_CUT if sharp and shortfall else 1.0
    )
    if not piece.is_set:
        return Pair(y, 0.0, shortfall, work, level, cut, pressure)
    error = max(level, 0.0) / (norm(slope) * allowed + TINY)
    return Pair(y, error, shortfall + abs(weight * level), work, 0.0, cut, pressure)


def cut_of(piece: Piece, point: Array) -> tuple[float, Array]:
    """The value and a subgradient of the function behind a term or a level set."""
    if isinstance(piece, Sublevel):
        return piece.cut(point)
    assert isinstance(piece, Term)
    return piece.value(point), piece.gradient(point)
