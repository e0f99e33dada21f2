"""Splitting a convex objective into a quadratic and terms."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.compile.convexity import Atoms, Use, as_term, grouped, join
from nearpoint.compile.expand import blame
from nearpoint.core.data import Array, compact
from nearpoint.core.forms import Block, Quadratic
from nearpoint.functions import catalogue as f
from nearpoint.functions.pieces import Interval
from nearpoint.functions.quadratic import QuadraticForm
from nearpoint.linalg.dense import lapack
from nearpoint.maps import Gather, LinearMap
from nearpoint.model import tree
from nearpoint.model.constraints import Objective

LEAST_WIDTH = 100  # with fewer unknowns, a quadratic form is as cheap multiplied out
LARGEST_ROOT = 1000  # the side of a form that is factorised densely
CHEAP_ROOT, FAR_CENTRE = 200, 1e4  # a side that is rooted under any offset; and a larger one's least cᵀ P c


class Split(NamedTuple):
    quadratic: Quadratic
    terms: Sequence[Block] = ()
    squared_norm: Use | None = None  # the ½‖w·e‖² that has replaced w‖e‖, and has the same minimisers
    dropped: float = 0.0  # the constant beside that norm
    groups: Sequence[Sequence[Use]] = ()  # behind each term

    def stated(self, value: float) -> float:
        """The objective before any squaring."""
        return max(2 * value, 0.0) ** 0.5 + self.dropped if self.squared_norm else value

    def value(self, x: Array) -> float:
        terms = sum(block.piece.value(block.map.matvec(x)) for block in self.terms)
        return self.stated(sum(self.quadratic.parts(x)) + self.quadratic.constant + terms)


def distance_from(point: Array) -> Quadratic:
    """½‖x − point‖²."""
    return Quadratic(np.broadcast_to(1.0, point.shape), point, scaling=1.0)


def weighing_fixed(quadratic: Quadratic, box: Interval | None) -> Quadratic:
    """A distance that leaves out only entries which their bounds fix, as a distance in all. It adds 0 to the value."""
    weights, is_diagonal = quadratic.weights, quadratic.factor is None and quadratic.matrix is None
    if box is None or not is_diagonal or not weights.any():
        return quadratic
    if (box.lower != box.upper)[is_left := weights == 0].any():
        return quadratic
    weights, center = (
        np.where(is_left, weights.max(), weights),
        np.where(is_left, box.lower, quadratic.center),
    )
    return dataclasses.replace(quadratic, weights=weights, center=center, scaling=_scaling(weights))


def _scaling(weights: Array) -> Array | float:
    return float(weights[0]) ** -0.5 if weights.min() == weights.max() else weights**-0.5


def split(objective: Objective, atoms: Atoms, whole: bool = True) -> Split | None:
    """The objective to minimise; None if it is constant. Unless `whole`, it is one term of a larger sum."""
    expression, width = tree.expression(objective), atoms.width
    affine = atoms.expand(expression)
    if not np.isfinite(affine.offset[0]):
        blame(expression, "the objective")
    if tree.sense(objective) < 0:
        affine = affine.under(maps.diagonal(1, -1.0))
    uses = atoms.uses(affine)
    linear = None if affine.linear is None else affine.linear.rmatvec(np.ones(1))
    linear = linear if linear is not None and linear.any() else None
    if not uses and linear is None:
        return None
    constant, squared = float(affine.offset[0]), whole and linear is None and _is_one_distance(uses)
    if squared:
        uses, constant = [uses[0]._replace(function=f.SumSquares(), weights=uses[0].weights ** 2 / 2)], 0.0

    squares, others = [], []
    matrices: list[LinearMap] = []
    for use in uses:
        if use.function.traits.is_square:
            squares.append(
                (
                    use,
                    2 * use.weights
                    if len(use.weights) == 1
                    else compact(np.repeat(2 * use.weights, use.run)),
                )
            )
        elif not isinstance(use.function, QuadraticForm):
            others.append(use)
        elif isinstance(use.function.matrix, Gather):
            squares.append((use, 2 * use.weights * use.function.matrix.weights))
        elif (root := _root(use, use.function.matrix, atoms, len(squares))) is not None:
            squares.append((root, 2 * use.weights))
        else:
            matrix, slope, level = _pulled_back(use, use.function.matrix, atoms, len(matrices))
            matrices.append(matrix)
            linear, constant = slope if linear is None else linear + slope, constant + level
    matrix_sum = atoms.memo.get("matrix", matrices, lambda: maps.add(matrices)) if matrices else None
    quadratic = _quadratic(squares, matrix_sum, linear, constant, atoms)
    groups = _groups(others, width)
    terms = [_term(group, width) for group in groups]
    return Split(quadratic, terms, uses[0] if squared else None, float(affine.offset[0]), groups)


def _is_one_distance(uses: Sequence[Use]) -> bool:
    function = uses[0].function
    return len(uses) == len(uses[0].weights) == 1 and function.traits.norm == 2


def terms_of(uses: Sequence[Use], width: int) -> list[Block]:
    """One block for each function."""
    return [_term(group, width) for group in _groups(uses, width)]


def _groups(uses: Sequence[Use], width: int) -> list[list[Use]]:
    """Uses by function. A smooth one of plain entries stays apart, for methods that treat those so."""
    kinds = dict[float, list[Use]]()
    for use in uses:
        plain = maps.as_gather(use.operand.map(width)) if use.function.traits.is_curved else None
        kinds.setdefault(0.0 if plain is None else np.sign(plain.weights[0]), []).append(use)
    return [group for kind in kinds.values() for group in grouped(kind)]


def _term(group: Sequence[Use], width: int) -> Block:
    term, operand = as_term(group, width)
    term.shift_by(operand.offset)
    return Block(operand.map(width), term, name="objective")


def _root(use: Use, operator: LinearMap, atoms: Atoms, position: int) -> Use | None:
    """(Bx + c)ᵀ P (Bx + c) as ‖R (Bx + c)‖².

    That pays where P is far smaller than x, as in a factor model. And multiplied out, it would cancel the digits of
    a value that is small beside cᵀ P c.
    """
    outer, offset, side = use.operand.map(atoms.width), use.operand.offset, operator.shape[0]
    if len(use.weights) > 1 or not operator.explicit or side > LARGEST_ROOT:
        return None
    is_model = atoms.width >= LEAST_WIDTH and side <= atoms.width / 2 and not isinstance(outer, Gather)
    may_cancel = offset.any() and (
        side <= CHEAP_ROOT
        or (operator.kind == "dense" and offset**2 @ maps.diagonal_of(operator) >= FAR_CENTRE)
    )
    if not (is_model or may_cancel):
        return None

    def factorised() -> tuple[LinearMap, LinearMap] | None:
        matrix = operator.dense()
        sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        root, order, rank, _ = lapack("dpstrf", matrix / sizes / sizes[:, None])
        factor = maps.Matrix(np.triu(root)[:rank, np.argsort(order)] * sizes)
        return (factor, maps.compose(factor, outer)) if rank else None

    if (found := atoms.memo.get(("root", position), (operator, outer), factorised)) is None:
        return None
    return use._replace(
        operand=use.operand._replace(linear=found[1], offset=found[0].matvec(use.operand.offset))
    )


def _pulled_back(
    use: Use, operator: LinearMap, atoms: Atoms, position: int
) -> tuple[LinearMap, Array, float]:
    """w (Bx + c)ᵀ P (Bx + c) as a matrix, a slope and a constant."""
    outer, offset, weight = use.operand.map(atoms.width), use.operand.offset, float(use.weights.sum())

    def product() -> LinearMap:
        if isinstance(outer, Gather) and outer.identity:
            return maps.scaled(operator, 2 * weight)
        if isinstance(outer, Gather) and operator.explicit:
            return maps.Matrix(2 * weight * (outer.sparse.T @ operator.sparse @ outer.sparse))
        return maps.compose(maps.scaled(outer.T, 2 * weight), maps.compose(operator, outer))

    gradient = weight * operator.matvec(offset)
    matrix = atoms.memo.get(("matrix", position), (operator, outer), product, weight)
    return matrix, 2 * outer.rmatvec(gradient), float(gradient @ offset)


class _Shape(NamedTuple):
    """The part of a sum of squares that no offset changes."""

    picks: list[int]  # the uses that pick single entries
    gather: Gather | None
    pick_weights: Array
    weights: Array
    scaling: Array | float | None
    rest: list[int]
    roots: Array
    factor: LinearMap | None


def _shape(squares: Sequence[tuple[Use, Array]], width: int) -> _Shape:
    found = [maps.as_gather(use.operand.map(width)) for use, _ in squares]
    picks, rest = ([k for k, g in enumerate(found) if (g is None) == wanted] for wanted in (False, True))

    def weights_of(chosen: list[int]) -> Array:
        if len(chosen) == 1:
            return squares[chosen[0]][1]
        return np.concatenate(
            [[], *(np.broadcast_to(squares[k][1], squares[k][0].operand.offset.shape) for k in chosen)]
        )

    gather, pick_weights, weights = None, weights_of(picks), np.zeros(width)
    if picks:
        gather = maps.as_gather(maps.stack([g for g in found if g is not None]))
        assert gather is not None
        weights = gather.scatter(np.broadcast_to(pick_weights * gather.weight**2, gather.shape[:1]))
    scaling = _scaling(weights) if width and weights.min() > 0 else None
    roots, factor = np.sqrt(weights_of(rest)), None
    if rest:
        stacked = join([squares[k][0].operand for k in rest], width).map(width)
        factor = maps.compose(
            maps.diagonal(stacked.shape[0], np.broadcast_to(roots, stacked.shape[:1])), stacked
        )
    return _Shape(picks, gather, pick_weights, compact(weights), scaling, rest, roots, factor)


def _quadratic(
    squares: Sequence[tuple[Use, Array]],
    matrix: LinearMap | None,
    linear: Array | None,
    constant: float,
    atoms: Atoms,
) -> Quadratic:
    """Each square comes with weights w for ½ Σ w·(entry)²."""
    inputs, signature = [use.operand.linear for use, _ in squares], [w.tobytes() for _, w in squares]
    shape = atoms.memo.get("squares", inputs, lambda: _shape(squares, atoms.width), signature)

    def offsets(chosen: list[int]) -> Array:
        parts = [squares[k][0].operand.offset for k in chosen]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    gather = shape.gather
    if gather is None:
        center = np.zeros(atoms.width)
    elif gather.contiguous and gather.uniform and gather.weight:
        center = gather.scatter(offsets(shape.picks) / -gather.weight)
    else:
        offset = offsets(shape.picks)
        center = gather.rmatvec(-shape.pick_weights * offset) / np.where(
            shape.weights > 0, shape.weights, 1.0
        )
        misfit = gather.matvec(center) + offset
        constant += float((shape.pick_weights * misfit) @ misfit) / 2
    observed = -shape.roots * offsets(shape.rest) if shape.rest else None
    scaling = shape.scaling if matrix is None and shape.factor is None else None
    return Quadratic(shape.weights, center, linear, shape.factor, observed, matrix, constant, scaling)
