"""The optimality conditions at an answer, linearised.

Each constraint and each atom is linked to x by its expression's Jacobian A, and pulls on x with a force Aᵀy.
A set or a function with a prox is a *tie*: with the derivative J of its own projection or prox, a move a of the
expression and a change η of y obey (I − J) a = J η. A quadratic, or a function that is known by its gradient, is
a *spring*: η = S a.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.expand import Expander
from nearpoint.data import EPS, Array, largest, norm, scaled_entries
from nearpoint.derivatives.answer import Answer
from nearpoint.derivatives.outline import RowGroup
from nearpoint.derivatives.tape import finite, from_datum
from nearpoint.derivatives.ties import Spring, Tie
from nearpoint.errors import SolveError
from nearpoint.functions.exponential import NegatedLog
from nearpoint.functions.quadratic import SumSquares
from nearpoint.maps import Gather, LinearMap, Matrix, MatrixFree
from nearpoint.maps.lifting import is_worth_lifting
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply, Opaque, QuadForm, as_matrix
from nearpoint.model.constraints import Membership, Semidefinite
from nearpoint.model.expression import Expression
from nearpoint.sets.interface import Implicit, LowRank, Projected, block_rows, hooks, with_arguments

DENSE_ENTRIES = 300_000  # of all the maps together: so few are quicker as arrays
TOUCHING = 1e-10  # a slack this far below the size of x and of its move is none
FAINT = 1e-7  # a multiplier this far below the largest force is none
KINK = 1e-2  # by this share, the differences of a gradient over two steps may disagree


class Link(NamedTuple):
    """A tie, and the way to it from the model."""

    tie: Tie
    root: Expression
    select: Gather  # takes the root's entries to the tie's
    arguments: tuple[tuple[Expression, LinearMap], ...] = ()  # the derivatives of the prox in its own data
    release: tuple[Expression, Array] | None = (
        None  # an atom, and the derivatives of the prox in weights of 0
    )


class Rows(NamedTuple):
    """A group of rows, each of length 1, with the ones that touch their side and the ones that pull."""

    group: RowGroup
    map: LinearMap
    scale: Array
    touching: Array
    pulling: Array


class Links:
    def __init__(self, answer: Answer) -> None:
        self.answer, outline = answer, answer.outline
        self.outline, self.width = outline, outline.layout.width
        self.tape = answer.tape()
        self._expand = Expander(outline.layout, known=self.tape.values)
        self.through: dict[Expression, LinearMap] = {}  # the Jacobian of each atom
        roots = [*(g.root for g in outline.groups), *(m.arranged for m in outline.members.values())]
        height = sum(root.size for root in (*roots, *outline.operands.values()))
        self._is_small = height * self.width <= DENSE_ENTRIES
        self.weights = answer.slopes_of(self.tape, outline.weighed)
        self.curved: list[Link] = []  # all but the rows
        self.springs: dict[Expression, tuple[Expression, Spring]] = {}
        for atom in outline.atoms:
            self._take_atom(atom)
        self.curved += map(self._of_set, outline.members.values(), answer.normals)
        self.rows = self._rows()

    def _jacobian(self, root: Expression) -> LinearMap:
        """In the answer's units."""
        outline = self.outline
        if root not in outline.fixed_maps:
            linear, atoms, is_fixed = self._expand.maps_of(root)
            if is_fixed:
                outline.fixed_maps[root] = linear, atoms
        else:
            linear, atoms = outline.fixed_maps[root]
        parts = [maps.compose(outer, self._atom_jacobian(atom)) for atom, outer in atoms.items()]
        if linear is not None or not parts:
            inner, units = linear or maps.zero(root.size, self.width), self.answer.units
            given = (inner,) if isinstance(units, float) else (inner, units)
            key = units if isinstance(units, float) else None
            parts.append(outline.memo.get(root, given, lambda: self._in_units(inner), key))
        return maps.add(parts)

    def _in_units(self, inner: LinearMap) -> LinearMap:
        if (gather := maps.as_gather(inner)) is not None:
            inner = gather
        elif self._is_small and inner.explicit:
            return Matrix(inner.dense() * self.answer.units)
        elif inner.explicit and not is_worth_lifting(inner):
            rows = maps.written_out(inner)
            units = self.answer.units
            return Matrix(scaled_entries(rows, 1.0, units) if sp.issparse(rows) else rows * units)
        return maps.compose(inner, maps.diagonal(self.width, self.answer.units))

    def _atom_jacobian(self, atom: Expression) -> LinearMap:
        inner, slopes = self.through[atom], self.tape.gradient(atom)
        if len(slopes) == 1:
            return Matrix(inner.rmatvec(slopes[0])[None])
        if slopes.shape[1] == 1:
            return _selected(maps.diagonal(len(slopes), slopes[:, 0]), inner)
        outer = block_rows(slopes)
        return (
            Matrix(outer @ maps.written_out(inner)) if inner.explicit else maps.compose(Matrix(outer), inner)
        )

    def _take_atom(self, atom: Expression) -> None:
        root = self.outline.operands[atom]
        inner = self.through[atom] = self._jacobian(root)
        weights = self.weights.get(atom, np.zeros(atom.size))
        if not root.size:
            return
        if isinstance(atom, Apply) and not issubclass(atom.kind, SumSquares):
            if atom in self.answer.slopes:
                self.curved.append(self._of_function(atom, inner, np.maximum(weights, 0.0)))
        elif weights.any():
            self.springs[atom] = root, Spring(inner, self._stiffness(atom, weights))

    def _stiffness(self, atom: Expression, weights: Array) -> LinearMap:
        if isinstance(atom, Apply):
            return maps.diagonal(atom.operand.size, 2 * np.repeat(np.maximum(weights, 0.0), atom.run))
        if isinstance(atom, QuadForm):
            matrix = as_matrix(self.tape.operands(atom)[1])
            if matrix.explicit:
                entries = maps.written_out(matrix)
                return Matrix(float(weights[0]) * (entries + entries.T))
            return maps.scaled(maps.add([matrix, matrix.T]), float(weights[0]))
        assert isinstance(atom, Opaque)
        return maps.scaled(_hessian(atom, self.tape.operands(atom)), float(weights[0]))

    def _of_function(self, atom: Apply, inner: LinearMap, weights: Array) -> Link:
        operand, *data = self.tape.operands(atom)
        function, slopes = atom.function(data), self.answer.slopes[atom]
        squares = _mean_squares(inner, atom.size)
        rows, steps = np.reshape(operand, slopes.shape) + squares[:, None] * slopes, squares * weights
        image, derivative = function.linearize(rows, steps)
        gradients = function.shrinkage(rows, steps) / steps[:, None]
        if not (steps > 0).all():
            gradients = np.where(steps[:, None] > 0, gradients, function.gradients(image))
        # As its weight w rises from 0, a run that rests on the edge with multiplier y moves to w·f'(u) = y. So
        # du/dw = lim u·f'(u)/y, which is 0 if f(0) is finite and −1/y for −log. It stands in for the infinite slope.
        release = None
        if function.entrywise and (resting := (steps == 0) & (rows[:, 0] < 0) & (image[:, 0] == 0)).any():
            if isinstance(function, NegatedLog):
                release = atom, np.where(resting, -1 / slopes[:, 0], 0.0)
            gradients[resting & (np.isfinite(function.values(image)) | (release is not None))] = 0.0
        self.tape.points[atom], self.tape.gradients[atom] = image, finite(gradients)
        used = (steps > 0) | slopes.any(axis=1)
        select = maps.diagonal(rows.size, np.repeat(used / np.sqrt(squares), atom.run))
        tie = Tie(_selected(select, inner), derivative, atom.size, not function.facets)
        if not (function.parametric and tree.has_parameters(datum := tree.operands(atom)[1])):
            return Link(tie, atom.operand, select, release=release)
        change = function.in_datum(image[:, 0], self.tape.gradients[atom][:, 0], steps)[1]
        return Link(tie, atom.operand, select, ((datum, from_datum(atom, change)),))

    def _of_set(self, member: Membership, normal: Array) -> Link:
        given = {k: v for k, v in hooks(member.region).arguments.items() if isinstance(v, Expression)}
        values = {name: np.asarray(graph.dense(self.tape.values[node])) for name, node in given.items()}
        region, inner = with_arguments(member.region, values), self._jacobian(member.arranged)
        squares = np.repeat(_mean_squares(inner, member.slices), math.prod(member.slice_shape))
        batch = np.ravel(self.tape.values[member.arranged]) + squares * normal
        batch = batch.reshape(member.slices, *member.slice_shape)
        image, derivative = hooks(region).linearize(batch)
        if isinstance(member, Semidefinite) and not _is_symmetric(member, inner):
            own, skew = derivative, _skew_part(batch.shape)
            derivative = Implicit(lambda direction: own.apply(direction) + skew(direction))
        arguments = tuple(
            (node, hooks(region).in_argument(name, values[name], Projected(batch, image, derivative)))
            for name, node in given.items()
            if tree.has_parameters(node)
        )
        select = maps.diagonal(batch.size, squares**-0.5)
        tie = Tie(_selected(select, inner), derivative, member.slices, not region.polyhedral)
        return Link(tie, member.arranged, select, arguments)

    def _rows(self) -> list[Rows]:
        answer, found = self.answer, []
        inners = [self._jacobian(group.root) for group in self.outline.groups]
        pulls = [y * inner.row_norms for y, inner in zip(answer.multipliers, inners)]
        force, size = max([answer.force, *map(largest, pulls)]), largest(answer.x / answer.units)
        self.pressure = force / (size or force or 1.0)
        reach = TOUCHING * min(size, force) + 64 * EPS * size
        for k, (group, inner, pull) in enumerate(zip(self.outline.groups, inners, pulls)):
            scale = 1 / inner.row_norms
            slack, is_row = -np.ravel(self.tape.values[group.root]) * scale, scale < math.inf
            touching = is_row & (group.equal | (slack <= np.maximum(pull, reach)))
            touching = touching & ~answer.idle[k] if answer.idle else touching
            found.append(
                Rows(group, inner, scale, touching, touching & (group.equal | (pull > FAINT * force)))
            )
        return found

    def of_rows(self, faint: bool) -> list[Link]:
        """The rows that pull, and with `faint` also those that only touch."""
        found = []
        for rows in self.rows:
            if len(index := np.flatnonzero(rows.touching if faint else rows.pulling)):
                select = Gather(index, len(rows.scale), rows.scale[index])
                tie = Tie(_selected(select, rows.map), LowRank(np.zeros(len(index))), len(index), False)
                found.append(Link(tie, rows.group.root, select))
        return found


def _selected(select: Gather, inner: LinearMap) -> LinearMap:
    if select.identity or not isinstance(inner, Matrix):
        return maps.compose(select, inner)
    rows = inner.matrix if select.diagonal else inner.matrix[select.index]
    return Matrix(
        rows * select.weights[:, None] if inner.is_dense else scaled_entries(rows, select.weight, 1.0)
    )


def _mean_squares(inner: LinearMap, slices: int) -> Array:
    """The squared length of a row in each slice: the step at which a prox is neither lax nor rigid."""
    if (
        isinstance(inner, Gather) and slices == 1 and inner.gram.any()
    ):  # a symmetric matrix has its entries twice
        return np.array([inner.gram[inner.gram > 0].mean()])
    squares = (inner.row_norms**2).reshape(slices, -1).mean(axis=1)
    return np.where(squares > 0, squares, 1.0)


def _skew_part(shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """What `>>` does not see of a batch of matrices. A complex one has its two parts along axis 1."""
    signs = 1.0 if len(shape) == 3 else np.array([[[1.0]], [[-1.0]]])
    return lambda flat: (flat - (signs * flat.reshape(shape).mT).ravel()) / 2


def _is_symmetric(member: Membership, inner: LinearMap) -> bool:
    """Whether the expression of a `>>` is symmetric whatever the variables and the parameters are."""
    return not tree.has_parameters(member.arranged) and not (
        _skew_part((member.slices, *member.slice_shape))(
            inner.matvec(np.cos(np.arange(inner.shape[1])))
        ).any()
    )


def _hessian(atom: Opaque, operands: list[Any]) -> LinearMap:
    """By central differences of the gradient, which is all that is known."""
    point = np.concatenate([*map(np.ravel, operands)])
    ends = np.cumsum([np.size(operand) for operand in operands])[:-1]
    reach = EPS ** (1 / 3) * np.maximum(np.abs(point), 1e-2 * largest(point) or 1.0)

    def gradient(at: Array) -> Array:
        parts = [part.reshape(np.shape(old)) for part, old in zip(np.split(at, ends), operands)]
        return np.concatenate([*map(np.ravel, atom.slopes(parts))])

    def product(direction: Array, share: float = 1.0) -> Array:
        step = share / (largest(direction / reach) or 1.0)
        return (gradient(point + step * direction) - gradient(point - step * direction)) / (2 * step)

    probe = reach * np.random.default_rng(0).standard_normal(len(point))
    near, far = product(probe), product(probe, 4.0)
    if not norm(near - far) <= KINK * norm(near) + 1e3 * EPS * norm(gradient(point)):
        raise SolveError(
            f"{atom} has a kink at the answer, where its gradients alone do not give a derivative; "
            "write it with the language's functions"
        )
    return MatrixFree((len(point), len(point)), product, product)
