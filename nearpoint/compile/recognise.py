"""Recognising the sets in constraints, and how their multipliers give the constraints' dual values."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from nearpoint import maps, sets
from nearpoint.compile.convexity import Atoms, NotConvex, Use, as_term, by_use, grouped, join
from nearpoint.compile.expand import Affine, blame
from nearpoint.core.data import EPS, TINY, Array, concatenated, filled, is_uniform, largest, norm
from nearpoint.core.forms import Block, Cut
from nearpoint.functions import catalogue as f
from nearpoint.functions.pieces import Member
from nearpoint.functions.quadratic import EIGEN_SIDE, QuadraticForm
from nearpoint.functions.sublevel import Sublevel
from nearpoint.linalg.dense import svdvals
from nearpoint.maps import Gather, LinearMap, Row, Stack
from nearpoint.model import tree
from nearpoint.model.constraints import Comparison, Constraint, Membership, Semidefinite
from nearpoint.sets.interface import Rows, hooks, norms, oracle, quadric

VOID = 1e-13  # of one part of a complex number: the rounding that a few products leave in the other
T = TypeVar("T")
View = tuple[LinearMap, Array]
_only = operator.itemgetter(0)


class Share(NamedTuple):
    """What a solve found for one part of a constraint."""

    y: Array
    x: Array
    cut: Cut | None = None


Slopes = list[tuple[Use, Array]]  # the multiplier on each use's operand


class Lowered(NamedTuple):
    """A constraint as rows and sets under maps. `dual` and `slopes` take one share for each part.

    `restated` gives the constraint's expression back from the parts' readings, so that the two can be
    compared. With a `view` (M, c), it gives M @ expression − c.
    """

    parts: Sequence[Rows | Block]
    dual: Callable[[Sequence[Share]], Array]
    rewrite: str | None = None
    restated: Callable[[Sequence[Array]], Array] | None = None
    view: View | None = None
    is_box: bool = False
    slopes: Callable[[Sequence[Share]], Slopes] = lambda shares: []


def side_of(lower: Array, upper: Array) -> Array:
    """What a row's reading is measured from: its upper side if it has one, or else its lower."""
    if np.isfinite(upper).all():
        return upper
    return np.where(np.isfinite(upper), upper, np.where(np.isfinite(lower), lower, 0.0))


def _first(shares: Sequence[Share]) -> Array:
    return shares[0].y


def _never(size: int, width: int) -> Lowered:
    return Lowered([Rows(Row({}, width), -math.inf, -1.0)], lambda shares: np.zeros(size))


def _together(pieces: Sequence[tuple[Lowered, Gather]], size: int, rewrite: str | None = None) -> Lowered:
    """Several lowered inequalities as one. Each comes with the map that took our rows to its own."""

    def dual(shares: Sequence[Share]) -> Array:
        each = (
            selection.rmatvec(lowered.dual(share)) for lowered, selection, share in _dealt(pieces, shares)
        )
        return sum(each, np.zeros(size))

    def slopes(shares: Sequence[Share]) -> Slopes:
        return [found for lowered, _, share in _dealt(pieces, shares) for found in lowered.slopes(share)]

    def restated(readings: Sequence[Array]) -> Array:
        most = np.full(size, np.nan)
        for lowered, selection, reading in _dealt(pieces, readings):
            assert lowered.restated is not None
            np.fmax.at(most, selection.positions, lowered.restated(reading))
        return most

    parts = [part for lowered, _ in pieces for part in lowered.parts]
    rewrite = rewrite or next((lowered.rewrite for lowered, _ in pieces), None)
    can_restate = all(lowered.restated for lowered, _ in pieces)
    return Lowered(parts, dual, rewrite, restated if can_restate else None, slopes=slopes)


def _dealt(
    pieces: Sequence[tuple[Lowered, Gather]], items: Sequence[T]
) -> Iterator[tuple[Lowered, Gather, Sequence[T]]]:
    """Each piece with the items of its own parts."""
    first = 0
    for lowered, selection in pieces:
        yield lowered, selection, items[first : first + len(lowered.parts)]
        first += len(lowered.parts)


def lower(constraint: Constraint, atoms: Atoms, choices: bool = False) -> Lowered:
    """A convex constraint's parts, or with `choices` those of a set of choices. Raises `NotConvex` for any other."""
    if isinstance(constraint, Membership):
        lowered = membership(constraint, atoms.expand(constraint.arranged), atoms.width)
        is_convex = all(isinstance(part, Rows) or part.piece.traits.convex for part in lowered.parts)
        if not (is_convex or (choices and hooks(constraint.bound_set()).choices(constraint.slice_shape))):
            raise NotConvex(f"{constraint.region} is not a convex set")
        return lowered
    assert isinstance(constraint, Comparison)
    equal = constraint.relation == "=="
    if (row := atoms.expand.row(tree.expression(constraint))) is not None:
        return Lowered((Rows(row[0], -row[1] if equal else -math.inf, -row[1]),), _first, None, _only)
    affine = atoms.expand(tree.expression(constraint))
    if affine.atoms:
        if np.isnan(affine.offset).any():
            blame(tree.expression(constraint), constraint.name)
        if equal:
            raise NotConvex("an equation between nonlinear expressions is not convex")
        return inequality(affine, atoms)
    is_one_number = len(affine.offset) == 1 or (is_uniform(affine.offset) and not tree.is_complex(constraint))
    bound = -float(affine.offset[0]) if is_one_number else -affine.offset
    if (~np.isfinite(bound) if equal else np.isnan(bound)).any():
        blame(tree.expression(constraint), constraint.name)
    if tree.is_complex(constraint) and len(affine.offset):
        return _complex_equation(affine.map(atoms.width), bound)
    return Lowered([Rows(affine.map(atoms.width), bound if equal else -math.inf, bound)], _first, None, _only)


def mirror(constraint: Constraint, atoms: Atoms) -> Lowered:
    """X == X.T, which the layout has made true. Its dual value is what the others leave, so only the model knows it."""
    size = tree.expression(constraint).size
    return Lowered(
        [], lambda shares: np.zeros(size), "kept one triangle of a variable that equals its transpose"
    )


def _complex_equation(operator: LinearMap, sides: Array) -> Lowered:
    """The rows of both parts, without those that are only the rounding of the other part.

    The imaginary part of tr(A X) = b is such a row, for Hermitian A and X. Taken as an equation, it would bind.
    """
    lengths = operator.row_norms.reshape(2, -1)
    other = lengths[::-1].ravel()
    is_void = (lengths.ravel() <= VOID * other) & (np.abs(sides) <= VOID * np.maximum(largest(sides), other))
    if not is_void.any():
        return Lowered([Rows(operator, sides, sides)], _first, None, _only)
    kept = Gather(np.flatnonzero(~is_void), len(sides))
    rows = Rows(maps.compose(kept, operator), kept.matvec(sides), kept.matvec(sides))
    return Lowered([rows], lambda shares: kept.scatter(shares[0].y), None, _only, (kept, 0.0))


def lifted(directions: Array, difference: Affine, atoms: Atoms) -> Lowered:
    """The constraints that tie a lifted variable to the operand that it stands for."""
    curved, flat = np.flatnonzero(directions), np.flatnonzero(directions == 0)
    curved_part = inequality(difference.under(Gather(curved, len(directions), directions[curved])), atoms)
    parts = list(curved_part.parts)
    if len(flat):
        rest = difference._replace(atoms={}).under(Gather(flat, len(directions)))
        parts.append(Rows(rest.map(atoms.width), -rest.offset, -rest.offset))
    return Lowered(parts, _first, slopes=curved_part.slopes)


def membership(constraint: Membership, affine: Affine, width: int) -> Lowered:
    """An affine expression in a set, convex or not."""
    if affine.atoms:
        raise NotConvex("within and >> need an affine expression")
    if not np.isfinite(affine.offset).all():
        blame(tree.expression(constraint), constraint.name)
    region, count, shape = constraint.bound_set(), constraint.slices, constraint.slice_shape
    if not tree.expression(constraint).size:
        return Lowered([], lambda shares: np.zeros(0))
    if hooks(region).traits.unfolds:
        return _unfolded(constraint, hooks(region).rows(shape) or [], affine, width)
    if hooks(region).traits.has_oracle:
        return _separated(constraint, region, affine, width)
    sign, view = 1.0, None
    if isinstance(constraint, Semidefinite):
        sign, (affine, view) = -1.0, symmetric_part(affine, (count, *shape), width)
    block = Block(affine.map(width), Member(region, count, shape, affine.offset))
    return Lowered([block], lambda shares: sign * constraint.restore(shares[0].y), None, _only, view)


def _separated(constraint: Membership, region: sets.Set, affine: Affine, width: int) -> Lowered:
    """The set, beside its known rows. Equations that hold for every x, as a symmetric variable's do, are left out."""
    count, shape, operator = constraint.slices, constraint.slice_shape, affine.map(width)
    points = (operator.matvec(np.random.default_rng(0).random(width)), affine.offset)

    def is_void(rows: Rows) -> bool:
        each = (one for point in points for one in point.reshape(count, -1))
        return not (np.any(rows.lower) or np.any(rows.upper) or any(rows.map.matvec(u).any() for u in each))

    known = [rows for rows in oracle(region).known_rows(shape) if not is_void(rows)]
    known_rows = _unfolded(constraint, known, affine, width)
    return Lowered(
        [Block(operator, Member(region, count, shape, affine.offset)), *known_rows.parts],
        lambda shares: constraint.restore(shares[0].y) + known_rows.dual(shares[1:]),
        None,
        _only,
    )


def _unfolded(constraint: Membership, rows: Sequence[Rows], affine: Affine, width: int) -> Lowered:
    count = constraint.slices
    outers = [maps.along(part.map, (count, part.map.shape[1]), 1) for part in rows]
    parts = []
    for part, outer in zip(rows, outers):
        shift = outer.matvec(affine.offset) if affine.offset.any() else 0.0
        lower, upper = (np.tile(bound, count) - shift for bound in (part.lower, part.upper))
        parts.append(Rows(maps.compose(outer, affine.map(width)), lower, upper))

    def dual(shares: Sequence[Share]) -> Array:
        normals = (outer.rmatvec(share.y) for outer, share in zip(outers, shares))
        return constraint.restore(sum(normals, np.zeros(len(affine.offset))))

    if not parts:
        return Lowered(parts, dual)
    sides = np.concatenate([np.tile(side_of(part.lower, part.upper), count) for part in rows])
    return Lowered(parts, dual, None, np.concatenate, (Stack(outers), sides), constraint.region.separable)


def symmetric_part(affine: Affine, batch: tuple[int, ...], width: int) -> tuple[Affine, View | None]:
    """Or the Hermitian part, where each matrix of the batch is a real and an imaginary one."""
    signs = 1.0 if len(batch) == 3 else np.broadcast_to([[[1.0]], [[-1.0]]], batch).ravel()

    def mirrored(flat: Array) -> Array:
        return signs * flat.reshape(batch).mT.ravel()

    offset = (affine.offset + mirrored(affine.offset)) / 2 if affine.offset.any() else affine.offset
    image = affine.map(width).matvec(np.random.default_rng(0).random(width))
    symmetric = norm(image - mirrored(image)) <= 16 * EPS * norm(image)
    if symmetric and np.array_equal(offset, affine.offset):
        return affine, None
    size = len(image)
    average = maps.add(
        [maps.diagonal(size, 0.5), Gather(np.arange(size).reshape(batch).mT.ravel(), size, signs / 2)]
    )
    linear = affine.linear if symmetric else maps.compose(average, affine.map(width))
    return Affine(linear, {}, offset), (average, 0.0)


def inequality(affine: Affine, atoms: Atoms) -> Lowered:
    """affine ≤ 0, for a combination of convex atoms."""
    size, width = len(affine.offset), atoms.width
    uses = atoms.uses(affine, lift=False)
    if not uses:
        return Lowered([Rows(affine.map(width), -math.inf, -affine.offset)], _first, None, _only)
    if (affine.offset == math.inf).any():
        return _never(size, width)
    alone = len(uses) == 1 and np.array_equal(uses[0].rows, np.arange(size))
    if np.isinf(affine.offset).any() or (size > 1 and not all(use.function.traits.has_prox for use in uses)):
        finite = np.flatnonzero(np.isfinite(affine.offset))
        picks = [Gather(part, size) for part in (np.split(finite, size) if len(finite) == size else [finite])]
        return _together([(inequality(affine.under(pick), atoms), pick) for pick in picks], size)
    function = uses[0].function
    entrywise = alone and function.traits.facets and (function.traits.shared_bound or uses[0].run == 1)
    if entrywise and (not uses[0].operand.atoms or function.traits.monotone == "up"):
        return _facets(uses[0], affine._replace(atoms={}), atoms)
    uses = atoms.uses(affine) if any(use.operand.atoms for use in uses) else uses
    if affine.linear is None:
        least = affine.offset + sum(
            np.bincount(u.rows, u.weights * floor, size) for u in uses if (floor := u.function.traits.infimum)
        )
        if (least > 0).any():
            return _never(size, width)
    if size == 1 and not alone and (found := _one_norm(uses, width)):
        merged, scale = found
        whole = _known_set(merged, affine, width) or _level_set([merged], affine, width)
        return whole._replace(slopes=lambda shares: by_use(uses, scale * whole.slopes(shares)[0][1]))
    return (_known_set(uses[0], affine, width) if alone else None) or _level_set(uses, affine, width)


def _facets(use: Use, rest: Affine, atoms: Atoms) -> Lowered:
    """w · max(u) + rest ≤ 0 holds when it does for each entry of u; and likewise for abs and pos."""
    size = len(rest.offset)
    spread = Gather(np.repeat(np.arange(size), use.run), size) if use.run > 1 else maps.diagonal(size)
    pieces, weights = [], np.repeat(use.weights, use.run)
    for sign in use.function.traits.facets:
        row = rest.under(spread)
        if sign:
            row = row.plus(use.operand.under(maps.diagonal(size * use.run, sign * weights)))
        pieces.append((inequality(row, atoms), spread))
    whole = _together(pieces, size, "wrote a bound on abs, pos, max or an inf-norm entry by entry")

    def slopes(shares: Sequence[Share]) -> Slopes:
        each = zip(use.function.traits.facets, _dealt(pieces, shares))
        total = sum(sign * lowered.dual(share) for sign, (lowered, _, share) in each)
        return [(use, weights * total), *whole.slopes(shares)]

    return whole._replace(slopes=slopes)


def _one_norm(uses: Sequence[Use], width: int) -> tuple[Use, Array] | None:
    """A weighted sum of squares, or of magnitudes, as one norm under a weighted map; and the map's weights."""
    function: f.Function
    if all(use.function.traits.is_square for use in uses):
        function, power = f.SumSquares(), 0.5
    elif all(use.function.traits.norm == 1 for use in uses):
        function, power = f.Norm(1.0), 1.0
    else:
        return None
    operand = join([use.operand for use in uses], width)
    scale = concatenated(
        [
            filled(use.run * len(use.weights), use.weights[0] ** power)
            if len(use.weights) == 1 or is_uniform(use.weights)
            else np.repeat(use.weights**power, use.run)
            for use in uses
        ]
    )
    weighted = operand.under(maps.diagonal(len(scale), scale))
    return Use(function, len(scale), np.zeros(1, dtype=np.intp), np.ones(1), weighted), scale


def _level(function: f.Function, bound: float, point: Array) -> tuple[float, Array]:
    """The value and a subgradient of function(point) − bound."""
    return float(function.values(point[None])[0]) - bound, function.gradients(point[None])[0]


def _cone_level(function: f.Function, point: Array) -> tuple[float, Array]:
    """The same where the bound is the point's last entry."""
    level, slope = _level(function, float(point[-1]), point[:-1])
    return level, np.append(slope, -1.0)


def _known_set(use: Use, affine: Affine, width: int) -> Lowered | None:
    """One atom in each row: a ball, a cone or an ellipsoid, if it is."""
    function, size, run, operand = use.function, len(use.rows), use.run, use.operand
    bound = affine._replace(atoms={}).under(maps.diagonal(size, -1 / use.weights))
    if isinstance(function, QuadraticForm):
        return _ellipsoid(function, use, bound, width) if size == 1 else None
    if function.traits.norm and bound.linear is not None:
        order = np.column_stack(
            [np.arange(size * run).reshape(size, run), size * run + np.arange(size)]
        ).ravel()
        both = join([operand, bound], width)
        both = both if size == 1 else both.under(Gather(order, len(order)))
        block = Block(
            both.map(width), Member(sets.NormCone(function.traits.norm), size, (run + 1,), both.offset)
        )
        if size == 1:
            block.piece.level = functools.partial(_cone_level, function)

        def in_cone(readings: Sequence[Array]) -> Array:
            rows = readings[0].reshape(size, run + 1)
            return use.weights * (function.values(rows[:, :run]) - rows[:, run])

        return Lowered(
            [block],
            lambda s: -s[0].y[run :: run + 1] / use.weights,
            "recognised a norm cone",
            in_cone,
            slopes=lambda s: [(use, s[0].y.reshape(size, run + 1)[:, :run].ravel())],
        )
    if isinstance(function, f.LambdaMax):
        return _eigenvalue_bound(use, bound, width)
    squared = function.traits.is_square
    if bound.linear is not None or not (
        p := 2.0 if squared else function.traits.norm or function.traits.schatten
    ):
        return None
    radii = np.sqrt(bound.offset) if squared else bound.offset
    radius, slope = float(radii.max()), use.weights * (2 * radii if squared else 1.0)
    stretch: Array = 1.0
    if radii.min() != radius:
        if not radii.all():
            return None
        stretch = np.repeat(radius / radii, run)
        operand = operand.under(maps.diagonal(size * run, stretch))
        slope = slope * radii / radius
    region: sets.Set
    if isinstance(function, f.Nuclear):
        region = sets.NuclearBall(radius) if p == 1 else sets.SpectralBall(radius)
        shape: tuple[int, ...] = (function.height, run // function.height)
    else:
        region, shape = sets.Ball(radius=radius, p=p), (run,)

    def dual(shares: Sequence[Share]) -> Array:
        y = shares[0].y.reshape(size, *shape)
        entries = svdvals(y) if len(shape) == 2 else y
        return norms(entries, f.Norm(p).dual) / np.maximum(slope, TINY**0.5)

    block = Block(operand.map(width), Member(region, size, shape, operand.offset))
    if size == 1:
        block.piece.level = functools.partial(_level, function, float(bound.offset[0]))

    def restated(readings: Sequence[Array]) -> Array:
        rows = readings[0].reshape(size, run)
        rows = rows if radii.min() == radius else rows * (radii / radius)[:, None]
        return use.weights * (function.values(rows) - bound.offset)

    return Lowered([block], dual, "recognised a ball", restated, slopes=lambda s: [(use, stretch * s[0].y)])


def _eigenvalue_bound(use: Use, bound: Affine, width: int) -> Lowered:
    """λmax(U) ≤ t as t·I − U ⪰ 0."""
    batch = (size := len(use.rows), n := math.isqrt(use.run), n)
    diagonals = Gather(np.repeat(np.arange(size), use.run), size, np.tile(np.eye(n).ravel(), size))
    room = use.operand.under(maps.diagonal(size * use.run, -1.0)).plus(bound.under(diagonals))
    room = symmetric_part(room, batch, width)[0]
    return Lowered(
        [Block(room.map(width), Member(sets.PSD(), size, (n, n), room.offset))],
        lambda shares: -diagonals.rmatvec(shares[0].y) / use.weights,
        "wrote a bound on an eigenvalue as a matrix inequality",
        lambda readings: use.weights * use.function.values(-readings[0].reshape(size, use.run)),
        slopes=lambda shares: [(use, -shares[0].y)],
    )


def _ellipsoid(function: QuadraticForm, use: Use, bound: Affine, width: int) -> Lowered | None:
    """uᵀPu ≤ bound, where the bound is a constant or depends on x through u alone."""
    matrix, operator, offset = function.matrix, use.operand.map(width), use.operand.offset
    if not isinstance(matrix, Gather) and (
        not matrix.explicit or (matrix.kind != "dense" and use.run > EIGEN_SIDE)
    ):
        return None
    slope = np.zeros(use.run)
    if bound.linear is not None:
        row = -bound.linear.rmatvec(np.ones(1))
        if not (isinstance(operator, Gather) and operator.distinct and operator.weights.all()):
            return None
        slope = row[operator.index] / operator.weight
        if np.count_nonzero(slope) != np.count_nonzero(row):
            return None
    level = float(bound.offset[0] + slope @ offset)
    if not level > 0:  # it may be empty, which only a solve can report
        return None
    region = sets.Ellipsoid(
        2 * (matrix.weights if isinstance(matrix, Gather) else matrix.dense()), slope, level
    )

    def dual(shares: Sequence[Share]) -> Array:
        gradient = 2 * matrix.matvec(operator.matvec(shares[0].x) + offset) + slope
        return norm(shares[0].y) / (norm(gradient) + TINY) / use.weights

    def restated(readings: Sequence[Array]) -> Array:
        return use.weights * quadric(region).quadratic(readings[0])[0]

    block = Block(operator, Member(region, 1, (use.run,), offset))
    block.piece.level = quadric(region).quadratic
    return Lowered([block], dual, "recognised an ellipsoid", restated)


def _level_set(uses: Sequence[Use], affine: Affine, width: int) -> Lowered:
    groups = grouped(uses)
    terms, operands = zip(*(as_term(group, width) for group in groups))
    rows = [np.concatenate([use.rows for use in group]) for group in groups]
    operand, free = join(operands, width), affine.linear is not None
    piece = Sublevel(terms, rows, affine.offset, free, operand.offset)
    operator = maps.stack([operand.map(width), affine.map(width)]) if free else operand.map(width)

    def dual(shares: Sequence[Share]) -> Array:
        y, x, cut = shares[0]
        if not piece.traits.has_prox:
            return np.array([0.0 if cut is None else cut.weight])
        if free or not y.any():
            return y[-piece.count :] if free else np.zeros(piece.count)
        image = operator.matvec(x)
        return piece.multipliers(image, y, (norm(image) + piece.extent or 1.0) / norm(y))

    how = "projected exactly through its prox" if piece.traits.has_prox else "handled by cuts"
    restated = (lambda readings: piece.unshifted_excess(readings[0])) if piece.traits.has_prox else None
    note, in_order = f"kept a convex inequality as a level set, {how}", [u for group in groups for u in group]
    return Lowered([Block(operator, piece)], dual, note, restated, slopes=lambda s: by_use(in_order, s[0].y))
