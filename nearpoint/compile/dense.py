"""Compiling a small model for a whole batch of its parameters' values at once.

It takes a positive definite quadratic under rows and second-order cones, with parameters anywhere.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.conic_rows import ConicRows, conic_rows
from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.compile.survey import Survey
from nearpoint.core.data import Array
from nearpoint.core.forms import Stack
from nearpoint.functions.catalogue import Norm, SumSquares
from nearpoint.maps import Gather, LinearMap
from nearpoint.model import batch_tape, graph, tree
from nearpoint.model.atoms import Apply, QuadForm
from nearpoint.model.batch_tape import Arrays
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant
from nearpoint.model.linear import Concatenate

MOST_UNKNOWNS, MOST_ENTRIES = 5000, 250_000  # of one problem, and of any of its arrays
COUPLED_UNKNOWNS = 150  # under a Hessian that is not diagonal
SMALLEST_PIVOT = 1e-5  # of that Hessian's factor, once its diagonal is 1
FAR = 1e150  # stands for an infinite side, which a multiplier of 0 must still remove


class _Jacobian(NamedTuple):
    """Of an affine expression: the map for the first problem, and the nodes to go through if it varies."""

    root: Expression
    first: LinearMap
    nodes: Sequence[Expression] | None


class Compiled(NamedTuple):
    """A stack, and the way back to the model. x = units · (turn @ u)."""

    stack: Stack
    known: Arrays  # every value that depends on no variable
    kept: Array  # the stack's rows among all
    scale: Array  # what they were multiplied by
    rows: Array  # the same rows of x, as they were
    offsets: Array  # of all rows
    scaling: Array
    turn: Array | None
    bounds: Array  # on x: the lower ones, and the upper ones
    owners: Array  # the row behind each of those

    def point(self, u: Array) -> Array:
        return self.scaling * (u if self.turn is None else (self.turn @ u[:, :, None])[:, :, 0])

    def scaled_gradient(self, g: Array) -> Array:
        """A gradient in x, as one in u."""
        return self.scaling * g if self.turn is None else ((self.scaling * g)[:, None] @ self.turn)[:, 0]


def is_explicit(value: Any) -> bool:
    return not isinstance(value, LinearMap) or value.entries < np.inf


def template_of(survey: Survey) -> Template | None:
    """None for a model of another kind. The parameters' present values must compile, and are not kept."""
    if survey.objective is None or not 0 < sum(v.size for v in survey.variables) <= MOST_UNKNOWNS:
        return None
    if any(tree.shown(leaf) is not leaf for leaf in (*survey.variables, *survey.parameters)):
        return None
    if (rows := conic_rows(survey.constraints)) is None:
        return None
    if not any(
        root.has_variables for root in itertools.chain(*rows)
    ):  # a row that always holds spares a special case
        rows.inequalities.append(0 * survey.variables[0].flatten()[:1] - 1)
    goal = tree.expression(survey.objective)
    if isinstance(goal, Apply) and goal.kind is Norm and goal.present().traits.norm == 2:
        goal = Apply(SumSquares, goal.shape, goal.operand)
    nodes = graph.ordered(
        [goal, *itertools.chain(*rows)], lambda n: n.has_variables or tree.has_parameters(n)
    )
    for node in nodes:
        is_quadratic = isinstance(node, QuadForm) or (isinstance(node, Apply) and node.kind.traits.is_square)
        if not 0 < node.size <= MOST_ENTRIES or (
            isinstance(node, Constant) and not is_explicit(tree.held(node))
        ):
            return None
        if (node.has_variables or tree.has_parameters(node)) and not batch_tape.can_stack(node):
            return None
        if node.has_variables and not (
            tree.is_linear(node) or (is_quadratic and tree.is_affine(tree.operands(node)[0]))
        ):
            return None
    found = Template(survey, goal, rows)
    return found if found.is_small else None


class Template:
    """What is the same for all values of the parameters. `whole` holds all rows, in the order of a `Stack`."""

    def __init__(self, survey: Survey, goal: Expression, rows: ConicRows) -> None:
        assert survey.objective is not None
        self.variables, self.layout = survey.variables, Layout(survey.variables)
        self.goal, self.stated, self.sense = (
            goal,
            tree.expression(survey.objective),
            tree.sense(survey.objective),
        )
        self.whole = Concatenate(*itertools.chain(*rows))
        roots = [goal, self.stated, self.whole]
        nodes = graph.ordered(roots, lambda node: node.has_variables or tree.has_parameters(node))
        branches = [node for node in nodes if tree.operands(node)]
        self.constants = batch_tape.constants_of(nodes)
        self.of_data = [node for node in branches if tree.has_parameters(node) and not node.has_variables]
        self.moving = [node for node in branches if node.has_variables]
        self.varying = [node for node in branches if tree.has_parameters(node)]
        self.largest = max(node.size for node in nodes)
        self._expand, self.width = Expander(self.layout), self.layout.width
        self._squares = {
            node: self._jacobian(tree.operands(node)[0])
            for node in graph.ordered([goal], lambda node: node.has_variables)
            if node.has_variables and not tree.is_linear(node)
        }
        self.is_diagonal = all(
            isinstance(atom, Apply)
            and isinstance(square.first, Gather)
            and (square.nodes is None or square.first.distinct)
            for atom, square in self._squares.items()
        )
        self.equations, self.inequalities = (sum(root.size for root in roots) for roots in rows[:2])
        self.cones = [(root.shape[0], root.shape[1]) for root in rows.cones]
        parts = list(map(self._jacobian, tree.operands(self.whole)))
        self._spans = [
            (part, a, b) for part, a, b in zip(parts, self.whole.edges, self.whole.edges[1:]) if part.nodes
        ]
        self.rows_vary = bool(self._spans)
        blanks = (part.first if part.nodes is None else maps.zero(*part.first.shape) for part in parts)
        self.fixed = sp.csr_array(maps.stack([maps.zero(0, self.width), *blanks]).sparse, copy=True)
        self.fixed.eliminate_zeros()
        self._find_bounds()
        self._dense: dict[bool, Array] = {}

    def _jacobian(self, root: Expression) -> _Jacobian:
        linear, _, is_fixed = self._expand.maps_of(root)
        linear = linear or maps.zero(root.size, self.width)
        if is_fixed:
            return _Jacobian(root, maps.as_gather(linear) or linear, None)
        nodes = graph.ordered([root], lambda node: node.has_variables)
        return _Jacobian(root, linear, [node for node in nodes if node.has_variables and tree.operands(node)])

    def _find_bounds(self) -> None:
        """For each side and each entry of x, the rows that bound it alone; the height stands for none."""
        signed, height = self.equations + self.inequalities, self.whole.size
        single = np.flatnonzero(np.diff(self.fixed.indptr)[:signed] == 1)
        self.entries, columns = np.ones(height + 1), self.fixed.indices[self.fixed.indptr[single]]
        self.entries[single] = self.fixed.data[self.fixed.indptr[single]]
        self._bounding = np.full((2, np.bincount(columns).max(initial=1), self.width), height)
        for table, sign in zip(self._bounding, (-1, 1)):
            bounding = np.flatnonzero((sign * self.entries[single] > 0) | (single < self.equations))
            bounding = bounding[np.argsort(columns[bounding], kind="stable")]
            table[
                np.arange(len(bounding)) - np.searchsorted(columns[bounding], columns[bounding]),
                columns[bounding],
            ] = single[bounding]
        self._bounding = self._bounding[:, : max(int((self._bounding < height).any(axis=(0, 2)).sum()), 1)]
        self.singles, self.coupling = single, np.setdiff1d(np.arange(height), single)

    @property
    def is_small(self) -> bool:
        if self.is_diagonal:
            heights = [len(self.coupling)]
        else:
            heights = [self.whole.size, *(square.root.size for square in self._squares.values())]
        sides = [b - a for _, a, b in self._spans] + [
            square.root.size for square in self._squares.values() if not self.is_diagonal
        ]
        return (self.is_diagonal or self.width <= COUPLED_UNKNOWNS) and max(
            max(heights) * self.width, max(sides, default=0) * self.largest / 16
        ) <= MOST_ENTRIES

    def at(self, known: Arrays, x: Array) -> Arrays:
        points = {v: batch_tape.through(self.layout.map(v), x[:, None]) for v in self.variables}
        return batch_tape.evaluate(self.moving, known | points)

    def flat(self, flow: Mapping[Any, Array]) -> Array:
        """The cotangent of x from those of the variables."""
        parts = [batch_tape.through(self.layout.map(v), flow[v], True) for v in self.variables if v in flow]
        return sum(parts[1:], parts[0]) if parts else np.zeros((1, 1, self.width))

    def on_rows(self, compiled: Compiled, y: Array, owners: Array | None, residual: Array) -> Array:
        """Multipliers of all rows: from the stack's, and from a dual residual that the rows in `owners` take up."""
        whole = np.zeros((len(y), self.whole.size + 1))
        if owners is not None:
            whole[np.arange(len(y))[:, None], owners] = residual / compiled.scaling / self.entries[owners]
        whole[:, compiled.kept] += y * compiled.scale
        return whole[:, :-1]

    def _written_out(self, jacobian: _Jacobian, values: Arrays) -> Array:
        if jacobian.nodes is None:
            return jacobian.first.dense()[None]
        return self.flat(
            batch_tape.reverse_sweep(
                jacobian.nodes, values, {jacobian.root: np.eye(jacobian.root.size)[None]}
            )
        )

    def _hessian(self, values: Arrays, weights: Arrays) -> Array:
        """Its diagonal, if it has no other entries."""
        total = np.zeros((1, self.width) if self.is_diagonal else (1, self.width, self.width))
        for atom, square in self._squares.items():
            if isinstance(atom, QuadForm):
                rows, form = (
                    self._written_out(square, values),
                    batch_tape.square(values[tree.operands(atom)[1]], square.root.size),
                )
                total = total + weights[atom] * (rows.mT @ (form + form.mT)[:, 0] @ rows)
                continue
            shares = 2 * np.repeat(weights[atom], square.root.size // atom.size, axis=2)
            if not self.is_diagonal:
                rows = self._written_out(square, values)
                total = total + (rows.mT * shares) @ rows
            elif square.nodes is None:
                total = total + batch_tape.through(square.first.squared, shares, True)[:, 0]
            else:
                assert isinstance(square.first, Gather)
                entries = self.flat(
                    batch_tape.reverse_sweep(
                        square.nodes, values, {square.root: np.ones((1, 1, square.root.size))}
                    )
                )
                total = (
                    total
                    + (entries**2 * batch_tape.through(Gather(square.first.index, self.width), shares, True))[
                        :, 0
                    ]
                )
        return total

    def compile(self, data: Mapping[Any, Array], count: int, with_box: bool) -> Compiled:
        """`data` has each parameter's values along a first axis. A problem that does not fit is left with NaN."""
        given = {parameter: value.reshape(len(value), 1, -1) for parameter, value in data.items()}
        known = batch_tape.evaluate(self.of_data, self.constants | given)
        values = self.at(known, np.zeros((1, self.width)))
        weights = batch_tape.reverse_sweep(self.moving, values, {self.goal: np.full((1, 1, 1), self.sense)})
        hessian, slope = self._hessian(values, weights), self.flat(weights)[:, 0]
        scaling = (hessian if self.is_diagonal else np.einsum("kii->ki", hessian)) ** -0.5
        turn = None if self.is_diagonal else _inverse_roots(scaling[:, :, None] * hessian * scaling[:, None])
        offsets = np.maximum(values[self.whole][:, 0], -FAR)
        kept = self.coupling if with_box else np.arange(self.whole.size)
        rows = self._rows(kept, with_box, values)
        turned = rows * scaling[:, None] if turn is None else (rows * scaling[:, None]) @ turn
        equations, signed = np.searchsorted(
            kept, [self.equations, self.equations + self.inequalities]
        ).tolist()
        stack = Stack(slope, turned, offsets, equations, signed - equations, self.cones)
        squares = np.vecdot(turned, turned)
        for cone in stack.in_cones(squares):
            cone[...] = cone.mean(axis=2, keepdims=True)
        scale = np.where(squares > 0, squares, 1.0) ** -0.5
        found = Compiled(stack, known, kept, scale, rows, offsets, scaling, turn, *self._bounds(offsets))
        whole = np.zeros((count, 1))
        stack = stack._replace(
            target=whole - found.scaled_gradient(slope),
            rows=turned * scale[:, :, None],
            offsets=whole + offsets[:, kept] * scale,
        )
        if with_box:
            stack = stack._replace(lower=found.bounds[0] / scaling, upper=found.bounds[1] / scaling)
        return found._replace(stack=stack)

    def _rows(self, kept: Array, with_box: bool, values: Arrays) -> Array:
        if with_box not in self._dense:
            self._dense[with_box] = self.fixed[kept].toarray()[None]
        parts = [
            (self._written_out(jacobian, values), np.searchsorted(kept, a), b - a)
            for jacobian, a, b in self._spans
        ]
        if not parts:
            return self._dense[with_box]
        rows = np.repeat(self._dense[with_box], max(len(part) for part, *_ in parts), axis=0)
        for part, first, height in parts:
            rows[:, first : first + height] = part
        return rows

    def _bounds(self, offsets: Array) -> tuple[Array, Array]:
        sides = -np.column_stack([offsets, np.zeros(len(offsets))]) / self.entries
        bounds, owners = [], []
        for table, sign in zip(self._bounding, (-1.0, 1.0)):
            sides[:, -1] = sign * np.inf
            each = sides[:, table]
            tightest = (
                np.argmin(sign * each, axis=1) if len(table) > 1 else np.zeros_like(each[:, 0], np.intp)
            )
            bounds.append(sign * (sign * each).min(axis=1))
            owners.append(table[tightest, np.arange(self.width)])
        return np.array(bounds), np.array(owners)


def _inverse_roots(matrices: Array) -> Array:
    """For each matrix H, a T with Tᵀ H T = I; or NaN, unless H is safely definite."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    found = np.full(matrices.shape, np.nan)
    for matrix, root in zip(matrices, found):
        factor, failed = dpotrf(matrix)
        if not failed and np.abs(inverse := dtrtri(factor)[0]).max() * SMALLEST_PIVOT < 1:
            root[...] = inverse
    return found
