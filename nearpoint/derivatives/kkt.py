"""The KKT conditions at an answer, linearised.

Each constraint and each atom is linked to x by its expression's Jacobian A, and adds Aᵀy to the gradient.
A set or a function with a prox is an *active Jacobian*: with the derivative J of that prox, a move a of the
expression and a change η of y obey (I − J) a = J η. A quadratic, or a function that is known by its gradient, is
a *Hessian block*: η = S a.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.expand import Expander
from nearpoint.core.data import EPS, Array, largest, norm, scaled_entries
from nearpoint.derivatives.answer import Answer
from nearpoint.derivatives.blocks import Active, HessianBlock
from nearpoint.derivatives.outline import RowGroup
from nearpoint.derivatives.tape import finite, from_datum
from nearpoint.errors import ModelError, SolveError
from nearpoint.functions.exponential import NegatedLog
from nearpoint.maps import Gather, LinearMap, Matrix, MatrixFree
from nearpoint.maps.lifting import is_worth_lifting
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply, Opaque, QuadForm, as_matrix
from nearpoint.model.constraints import Membership, Semidefinite
from nearpoint.model.expression import Expression
from nearpoint.sets.interface import Implicit, LowRank, Projected, block_rows, hooks, with_arguments

DENSE_ENTRIES = 300_000  # of all the maps together: so few are quicker as arrays
TOUCHING = 1e-10  # a slack this far below the size of x and of its move is none
FAINT = 1e-7  # a multiplier this far below the largest is none
KINK = 1e-2  # by this share, the differences of a gradient over two steps may disagree


class Link(NamedTuple):
    """An active Jacobian, and the way to it from the model."""

    active: Active
    root: Expression
    select: Gather  # takes the root's entries to its rows
    arguments: tuple[tuple[Expression, LinearMap], ...] = ()  # the derivatives of the prox in its own data
    release: tuple[Expression, Array] | None = (
        None  # an atom, and the derivatives of the prox in weights of 0
    )


class Rows(NamedTuple):
    """A group of rows, each of length 1, with the ones that touch their side and the ones with a multiplier."""

    group: RowGroup
    map: LinearMap
    scale: Array
    touching: Array
    pulling: Array


class LinearisedKkt:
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
        self.hessian_blocks: dict[Expression, tuple[Expression, HessianBlock]] = {}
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
            operator, scaling = linear or maps.zero(root.size, self.width), self.answer.scaling
            given = (operator,) if isinstance(scaling, float) else (operator, scaling)
            key = scaling if isinstance(scaling, float) else None
            parts.append(outline.memo.get(root, given, lambda: self._scaled(operator), key))
        return maps.add(parts)

    def _scaled(self, operator: LinearMap) -> LinearMap:
        if (gather := maps.as_gather(operator)) is not None:
            operator = gather
        elif self._is_small and operator.explicit:
            return Matrix(operator.dense() * self.answer.scaling)
        elif operator.explicit and not is_worth_lifting(operator):
            rows = maps.written_out(operator)
            scaling = self.answer.scaling
            return Matrix(scaled_entries(rows, 1.0, scaling) if sp.issparse(rows) else rows * scaling)
        return maps.compose(operator, maps.diagonal(self.width, self.answer.scaling))

    def _atom_jacobian(self, atom: Expression) -> LinearMap:
        operator, slopes = self.through[atom], self.tape.gradient(atom)
        if len(slopes) == 1:
            return Matrix(operator.rmatvec(slopes[0])[None])
        if slopes.shape[1] == 1:
            return _selected(maps.diagonal(len(slopes), slopes[:, 0]), operator)
        outer = block_rows(slopes)
        return (
            Matrix(outer @ maps.written_out(operator))
            if operator.explicit
            else maps.compose(Matrix(outer), operator)
        )

    def _take_atom(self, atom: Expression) -> None:
        root = self.outline.operands[atom]
        operator = self.through[atom] = self._jacobian(root)
        weights = self.weights.get(atom, np.zeros(atom.size))
        if not root.size:
            return
        if isinstance(atom, Apply) and not atom.kind.traits.is_square:
            if atom in self.answer.slopes:
                self.curved.append(self._of_function(atom, operator, np.maximum(weights, 0.0)))
        elif weights.any():
            self.hessian_blocks[atom] = root, HessianBlock(operator, self._stiffness(atom, weights))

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

    def _of_function(self, atom: Apply, operator: LinearMap, weights: Array) -> Link:
        operand, *data = self.tape.operands(atom)
        function, slopes = atom.function(data), self.answer.slopes[atom]
        squares = _mean_squares(operator, atom.size)
        rows, steps = np.reshape(operand, slopes.shape) + squares[:, None] * slopes, squares * weights
        image, derivative = function.linearize(rows, steps)
        gradients = function.shrinkage(rows, steps) / steps[:, None]
        if not (steps > 0).all():
            gradients = np.where(steps[:, None] > 0, gradients, function.gradients(image))
        # As its weight w rises from 0, a run that rests on the edge with multiplier y moves to w·f'(u) = y. So
        # du/dw = lim u·f'(u)/y, which is 0 if f(0) is finite and −1/y for −log. It stands in for the infinite slope.
        release = None
        if (
            function.traits.entrywise
            and (resting := (steps == 0) & (rows[:, 0] < 0) & (image[:, 0] == 0)).any()
        ):
            if isinstance(function, NegatedLog):
                release = atom, np.where(resting, -1 / slopes[:, 0], 0.0)
            gradients[resting & (np.isfinite(function.values(image)) | (release is not None))] = 0.0
        self.tape.points[atom], self.tape.gradients[atom] = image, finite(gradients)
        used = (steps > 0) | slopes.any(axis=1)
        select = maps.diagonal(rows.size, np.repeat(used / np.sqrt(squares), atom.run))
        active = Active(_selected(select, operator), derivative, atom.size, not function.traits.facets)
        if not (function.parametric and tree.has_parameters(datum := tree.operands(atom)[1])):
            return Link(active, atom.operand, select, release=release)
        change = function.in_datum(image[:, 0], self.tape.gradients[atom][:, 0], steps)[1]
        return Link(active, atom.operand, select, ((datum, from_datum(atom, change)),))

    def _of_set(self, member: Membership, normal: Array) -> Link:
        if hooks(member.region).traits.has_oracle and not member.region.polyhedral:
            raise ModelError(
                f"the constraint {member.name} has no derivative, since cuts do not show its curvature"
            )
        given = {k: v for k, v in hooks(member.region).arguments.items() if isinstance(v, Expression)}
        values = {name: np.asarray(graph.dense(self.tape.values[node])) for name, node in given.items()}
        region, operator = with_arguments(member.region, values), self._jacobian(member.arranged)
        squares = np.repeat(_mean_squares(operator, member.slices), math.prod(member.slice_shape))
        batch = np.ravel(self.tape.values[member.arranged]) + squares * normal
        batch = batch.reshape(member.slices, *member.slice_shape)
        image, derivative = hooks(region).linearize(batch)
        if isinstance(member, Semidefinite) and not _is_symmetric(member, operator):
            of_projection, skew = derivative, _skew_part(batch.shape)
            derivative = Implicit(lambda direction: of_projection.apply(direction) + skew(direction))
        arguments = tuple(
            (node, hooks(region).in_argument(name, values[name], Projected(batch, image, derivative)))
            for name, node in given.items()
            if tree.has_parameters(node)
        )
        select = maps.diagonal(batch.size, squares**-0.5)
        active = Active(_selected(select, operator), derivative, member.slices, not region.polyhedral)
        return Link(active, member.arranged, select, arguments)

    def _rows(self) -> list[Rows]:
        answer, found = self.answer, []
        operators = [self._jacobian(group.root) for group in self.outline.groups]
        scaled_ys = [y * operator.row_norms for y, operator in zip(answer.multipliers, operators)]
        multiplier_norm, size = (
            max([answer.gradient_norm, *map(largest, scaled_ys)]),
            largest(answer.x / answer.scaling),
        )
        self.dual_scale = multiplier_norm / (size or multiplier_norm or 1.0)
        reach = TOUCHING * min(size, multiplier_norm) + 64 * EPS * size
        for k, (group, operator, scaled_y) in enumerate(zip(self.outline.groups, operators, scaled_ys)):
            scale = 1 / operator.row_norms
            slack, is_row = -np.ravel(self.tape.values[group.root]) * scale, scale < math.inf
            touching = is_row & (group.equal | (slack <= np.maximum(scaled_y, reach)))
            touching = touching & ~answer.idle[k] if answer.idle else touching
            found.append(
                Rows(
                    group,
                    operator,
                    scale,
                    touching,
                    touching & (group.equal | (scaled_y > FAINT * multiplier_norm)),
                )
            )
        return found

    def of_rows(self, faint: bool) -> list[Link]:
        """The rows with a multiplier, and with `faint` also those that only touch."""
        found = []
        for rows in self.rows:
            if len(index := np.flatnonzero(rows.touching if faint else rows.pulling)):
                select = Gather(index, len(rows.scale), rows.scale[index])
                active = Active(_selected(select, rows.map), LowRank(np.zeros(len(index))), len(index), False)
                found.append(Link(active, rows.group.root, select))
        return found


def _selected(select: Gather, operator: LinearMap) -> LinearMap:
    if select.identity or not isinstance(operator, Matrix):
        return maps.compose(select, operator)
    rows = operator.matrix if select.diagonal else operator.matrix[select.index]
    return Matrix(
        rows * select.weights[:, None] if operator.is_dense else scaled_entries(rows, select.weight, 1.0)
    )


def _mean_squares(operator: LinearMap, slices: int) -> Array:
    """The squared length of a row in each slice: the step at which a prox is neither lax nor rigid."""
    if (
        isinstance(operator, Gather) and slices == 1 and operator.gram.any()
    ):  # a symmetric matrix has its entries twice
        return np.array([operator.gram[operator.gram > 0].mean()])
    squares = (operator.row_norms**2).reshape(slices, -1).mean(axis=1)
    return np.where(squares > 0, squares, 1.0)


def _skew_part(shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """What `>>` does not see of a batch of matrices. A complex one has its two parts along axis 1."""
    signs = 1.0 if len(shape) == 3 else np.array([[[1.0]], [[-1.0]]])
    return lambda flat: (flat - (signs * flat.reshape(shape).mT).ravel()) / 2


def _is_symmetric(member: Membership, operator: LinearMap) -> bool:
    """Whether the expression of a `>>` is symmetric whatever the variables and the parameters are."""
    return not tree.has_parameters(member.arranged) and not (
        _skew_part((member.slices, *member.slice_shape))(
            operator.matvec(np.cos(np.arange(operator.shape[1])))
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
