"""A convex model as a CVXPY problem."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.compile.definite import definiteness
from nearpoint.core.data import Array, Shape
from nearpoint.core.extras import require
from nearpoint.cvxpy._slices import Slices, refusal
from nearpoint.errors import ModelError
from nearpoint.functions.catalogue import SAVED
from nearpoint.maps import LinearMap, Matrix
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply, Formula, QuadForm, as_matrix
from nearpoint.model.constraints import Comparison, Constraint, Membership, Objective, Semidefinite
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Named, Parameter, Variable
from nearpoint.model.linear import Add, Concatenate, Convolve, Mapped, MatMul, Multiply, Take

WRITTEN_ENTRIES = 4_000_000  # of one operator or sparse parameter: 32 MB as a dense matrix


def to_cvxpy(objective: Objective | None, constraints: Sequence[Constraint]) -> Any:
    """The model as a `cvxpy.Problem`, whose variables and parameters have the user's names.

    Its k-th constraint stands for the model's k-th. Where a set takes several, the others come last.
    """
    # We judge convexity at the parameters' present values, and CVXPY by their declared signs.
    for signed in (False, True):
        problem = Writer(objective, constraints, signed).problem()
        if problem.is_dcp():
            return problem
    faulty = (c.name for c, theirs in zip(constraints, problem.constraints) if not theirs.is_dcp())
    raise ModelError(
        f"CVXPY's rules do not show {next(faulty, 'the objective')} to be convex; state it with fewer "
        "nested or stacked functions"
    )


def _written(value: Any, what: str) -> Any:
    """Data as an array or a sparse matrix."""
    if not isinstance(value, LinearMap):
        return np.array(value)
    if isinstance(value, Matrix):
        return value.matrix.copy()
    if value.entries < math.inf:
        return value.sparse
    rows, columns = value.shape
    if rows * columns > WRITTEN_ENTRIES:
        raise refusal(what, f"a {rows}×{columns} operator is too large to write out; give a sparse matrix")
    return value.matmat(np.eye(columns)) if columns <= rows else value.T.matmat(np.eye(rows)).T


class Writer:
    """Writes each node once. With `signed`, a parameter is declared to keep its present sign."""

    def __init__(self, objective: Objective | None, constraints: Sequence[Constraint], signed: bool) -> None:
        self.cp: Any = require("cvxpy", "cvxpy")
        self.objective, self.constraints, self.signed = objective, constraints, signed
        self.known: dict[Expression, Any] = {}
        self.declared: list[Any] = []  # constraints from the variables' declarations

    def problem(self) -> Any:
        cp, objective = self.cp, self.objective
        goal = cp.Minimize(0)
        if objective is not None:
            direction = cp.Minimize if tree.sense(objective) > 0 else cp.Maximize
            goal = direction(self.shaped(self.expression(tree.expression(objective)), ()))
        parts = [self.constraint(c) or [cp.Constant(0) <= 0] for c in self.constraints]
        others = [*(c for part in parts for c in part[1:]), *self.declared]
        return cp.Problem(goal, [*(part[0] for part in parts), *others])

    def shaped(self, item: Any, shape: Shape) -> Any:
        """`item` reshaped or broadcast as NumPy would."""
        if item.shape == shape:
            return item
        if item.size == math.prod(shape):
            return self.cp.reshape(item, shape, order="C")
        positions = np.broadcast_to(np.arange(item.size).reshape(item.shape), shape)
        return self.shaped(self.flat(item)[positions.ravel()], shape)

    def flat(self, item: Any) -> Any:
        return self.shaped(item, (item.size,))

    def operand(self, arg: Expression, shape: Shape) -> Any:
        return self.shaped(self.known[arg], shape) if arg.shape else self.known[arg]

    def expression(self, root: Expression) -> Any:
        def live(node: Expression) -> bool:
            return node not in self.known and (node.has_variables or tree.has_parameters(node))

        nodes = [node for node in graph.ordered([root], live) if node not in self.known]
        uses = collections.Counter(arg for node in nodes for arg in tree.operands(node))
        # CVXPY copies a sum's terms at each +, so a long sum is gathered first and written once.
        inner = {
            arg
            for node in nodes
            if isinstance(node, Add) and live(node)
            for arg in tree.operands(node)
            if isinstance(arg, Add) and live(arg) and uses[arg] == 1 and arg.shape == node.shape
        }
        for node in nodes:
            if not live(node):
                self.known[node] = self.cp.Constant(_written(graph.evaluate(node), str(node)))
            elif node not in inner:
                item = self.total(node) if isinstance(node, Add) else self.node(node)
                self.known[node] = self.shaped(item, node.shape)
        return self.known[root]

    def total(self, root: Add) -> Any:
        terms: list[Any] = []
        pending: list[tuple[Expression, float]] = [(root, 1.0)]
        while pending:
            node, sign = pending.pop()
            if isinstance(node, Add) and node not in self.known:
                pending += ((tree.operands(node)[1], sign * node.sign), (tree.operands(node)[0], sign))
            else:
                term = self.operand(node, root.shape)
                terms.append(term if sign > 0 else -term)
        while len(terms) > 1:
            terms = [*(a + b for a, b in zip(terms[::2], terms[1::2])), *terms[len(terms) // 2 * 2 :]]
        return terms[0]

    def node(self, node: Expression) -> Any:
        cp, args = self.cp, [self.known[arg] for arg in tree.operands(node)]
        match node:
            case Variable():
                return self.variable(node)
            case Parameter():
                return self.parameter(node)
            case Multiply():
                return cp.multiply(*(self.operand(arg, node.shape) for arg in tree.operands(node)))
            case MatMul():
                return args[0] @ args[1]
            case Take():
                return args[0] if node.picks is None else self.flat(args[0])[node.picks]
            case Concatenate():
                return cp.hstack([self.flat(arg) for arg in args if arg.size] or [np.zeros(0)])
            case Mapped() if node.operation in ("sum", "cumsum"):
                return getattr(cp, node.operation)(args[0], axis=node.axis)
            case Mapped():
                return cp.Constant(node.linear_map.sparse) @ self.flat(args[0])
            case Convolve():
                return self.convolution(node)
            case Apply():
                return self.function(node, *args)
            case QuadForm():
                return self.quadratic(args[0], tree.operands(node)[1], node.assume_psd)
            case Formula():
                item = self.formula(node.formula, dict(zip(node.symbols, args)), node)
                if not item.is_dcp():
                    raise refusal(str(node), "its rules do not show it convex; use the language's functions")
                return item
        raise refusal(f"the callable {node}", "write it with the language's functions")

    def joined(self, both: Any) -> Any:
        """The complex expression whose parts are stacked."""
        real, imaginary = self.slices(self.shaped(both, (2, both.size // 2)), both.shape[1:])
        return real + 1j * imaginary

    def complex_leaf(self, kind: Any, node: Named, **value: Any) -> Any:
        """A complex variable or parameter, with its entries as our store has them."""
        cp, whole = self.cp, tree.shown(node)
        traits = tree.traits(whole)
        if "hermitian" not in traits:
            leaf = kind(whole.shape, name=node.name, complex=True, **value)
            return cp.hstack([self.flat(cp.real(leaf)), self.flat(cp.imag(leaf))])
        leaf, below = (
            kind(whole.shape, name=node.name, hermitian=True, **value),
            np.tri(whole.shape[-1], k=-1),
        )
        if node.has_variables:
            self.declared += [leaf >> 0] * ("PSD" in traits) + [leaf << 0] * ("NSD" in traits)
        return cp.multiply(1 - below, cp.real(leaf)) + cp.multiply(below, cp.imag(leaf))

    def variable(self, node: Variable) -> Any:
        if tree.shown(node) is not node:
            return self.complex_leaf(self.cp.Variable, node)
        traits, sign = tree.traits(node), tree.declared_sign(node)
        flags = dict.fromkeys([trait for trait in ("PSD", "NSD", "symmetric") if trait in traits][:1], True)
        marks = {
            trait: bool(mask.all()) or list(map(tuple, np.argwhere(mask).tolist()))
            for trait, mask in zip(("integer", "boolean"), tree.marks(node))
            if mask is not None
        }
        sign = 0.0 if marks.get("boolean") is True and sign > 0 else sign
        leaf = self.cp.Variable(
            node.shape, name=node.name, nonneg=sign > 0, nonpos=sign < 0, **flags, **marks
        )
        self.declared += [leaf <= 0] if {"nonneg", "nonpos"} <= traits else []
        self.declared += [leaf << 0] if {"PSD", "NSD"} <= traits else []
        for k, side in enumerate(tree.bounds(node)):
            if side is not None:
                sides = [self.shaped(self.expression(side), node.shape), leaf]
                self.declared += self.at_most(*sides[:: -1 if k else 1])
        return leaf

    def at_most(self, left: Any, right: Any) -> list[Any]:
        """left ≤ right, without the entries that a fixed infinite bound leaves free."""
        bounds = [side.value for side in (left, right) if side.is_constant() and not side.parameters()]
        if all(np.isfinite(bound).all() for bound in bounds):
            return [left <= right]
        kept = np.flatnonzero(np.isfinite(bounds[0]))
        return [self.flat(left)[kept] <= self.flat(right)[kept]] if len(kept) else []

    def parameter(self, node: Parameter) -> Any:
        if tree.shown(node) is not node:
            return self.complex_leaf(self.cp.Parameter, node, value=tree.shown(node).value)
        what = f"the parameter {node.name}"
        value = None if tree.held(node) is None else _written(tree.held(node), what)
        if value is not None and sp.issparse(value):
            if node.size > WRITTEN_ENTRIES:
                raise refusal(what, "it is too large to hold densely; make it a constant")
            value = value.toarray()
        signs, traits = value if self.signed and value is not None else np.nan, tree.traits(node)
        nonneg = "nonneg" in traits or bool(np.all(signs >= 0))
        nonpos = not nonneg and ("nonpos" in traits or bool(np.all(signs <= 0)))
        return self.cp.Parameter(node.shape, name=node.name, value=value, nonneg=nonneg, nonpos=nonpos)

    def convolution(self, node: Convolve) -> Any:
        kernel, signal = sorted(
            tree.operands(node), key=lambda arg: (arg.has_variables, tree.has_parameters(arg))
        )
        if node.ndim == 1:
            return self.cp.convolve(self.known[kernel], self.known[signal])
        # Laid out in the result's shape, the two convolve as vectors do.
        places = [tree.positions(node)[tuple(map(slice, arg.shape))].ravel() for arg in (kernel, signal)]
        if not tree.has_parameters(kernel):
            rows = np.add.outer(*places).ravel()
            columns = np.tile(np.arange(signal.size), kernel.size)
            entries = np.repeat(tree.data(kernel).ravel(), signal.size), (rows, columns)
            matrix = sp.csr_array(entries, shape=(node.size, signal.size))
            return self.cp.Constant(matrix) @ self.flat(self.known[signal])
        spaced = (
            self.cp.Constant(sp.csr_array((np.ones(len(at)), (at, np.arange(len(at))))))
            @ self.flat(self.known[arg])
            for at, arg in zip(places, (kernel, signal))
        )
        return self.cp.convolve(*spaced)

    def quadratic(self, point: Any, matrix: Expression, assume_psd: bool) -> Any:
        mended, sign, raised = definiteness(as_matrix(graph.evaluate(matrix)), assume_psd)
        if not sign:
            raise refusal(f"quad_form with {matrix}", "the matrix is not semidefinite")
        square = self.shaped(self.expression(matrix), (point.size, point.size))
        if tree.has_parameters(matrix):
            symmetric = (square + square.T) * (sign / 2)
        elif raised is not None:
            symmetric = self.cp.Constant(mended.sparse.copy() if mended.kind == "sparse" else mended.dense())
        else:
            symmetric = self.cp.Constant((square.value + square.value.T) * (sign / 2))
        form = self.cp.quad_form(self.flat(point), self.cp.psd_wrap(symmetric))
        return form if sign > 0 else -form

    def power(self, base: Any, p: float) -> Any:
        """Our power. CVXPY confines the base to x ≥ 0 unless p is 2, 4, 8, …"""
        cp = self.cp
        if p != int(p) or base.is_nonneg() or (p > 0 and math.log2(p).is_integer()):
            return cp.power(base, p)
        if p % 2 == 0:
            return cp.power(cp.abs(base), p)
        if p == -1 and base.is_constant():
            return cp.Constant(np.ones(base.shape)) / base
        return cp.multiply(base, cp.power(cp.abs(base), p - 1))

    def norms(self, rows: Any, p: float) -> Any:
        if rows.shape[0] > 1 and p in (1, 2, math.inf):
            return self.cp.norm(rows, p, axis=1)
        return self.cp.hstack([self.cp.norm(row, p) for row in self.slices(rows, rows.shape[1:])])

    def slices(self, rows: Any, shape: Shape) -> list[Any]:
        return [self.shaped(rows[k], shape) for k in range(rows.shape[0])]

    def picked(self, node: Expression, places: Array) -> Any:
        """Entries by flat position, taken from only those parts of a stack that hold them."""
        while isinstance(node, Take):
            places = places if node.picks is None else np.ravel(node.picks)[places]
            node = tree.operands(node)[0]
        if not isinstance(node, Concatenate):
            return self.shaped(self.flat(self.expression(node))[places.ravel()], places.shape)
        owners, pieces = np.searchsorted(node.edges, places.ravel(), "right") - 1, []
        for k in np.unique(owners):
            pieces.append(self.picked(tree.operands(node)[k], places.ravel()[owners == k] - node.edges[k]))
        back = np.argsort(np.argsort(owners, kind="stable"))
        return self.shaped(self.cp.hstack(pieces)[back], places.shape)

    def function(self, node: Apply, arg: Any, *data: Any) -> Any:
        kind = node.kind
        shape = node.shape if kind.data_by_run else (node.run,) if kind.data_by_entry else ()
        numbers = [self.shaped(datum, shape) for datum in data]
        operand = arg if kind.traits.entrywise else self.shaped(arg, (node.size, node.run))
        numbers = [
            number if number.parameters() or number.shape else float(number.value) for number in numbers
        ]
        if kind.traits.last_falls:  # CVXPY gives a stack one curvature, so it gets the two sides apart
            places = tree.positions(node.operand).reshape(node.size, node.run)
            operand, numbers = (
                self.picked(node.operand, places[:, :-1]),
                [self.picked(node.operand, places[:, -1])],
            )
        # A subclass with no name of its own may mean something else than the hook that it inherits.
        item = kind.cvxpy_form(self, operand, *numbers) if kind in SAVED.values() else None
        if item is None:
            raise refusal(str(node), "it has no such function")
        return item

    def formula(self, part: Any, bindings: dict[Any, Any], node: Formula) -> Any:
        cp = self.cp
        if part.is_Symbol:
            return self.shaped(bindings[part], ())
        if part.is_number:
            return cp.Constant(float(part))
        args = [self.formula(arg, bindings, node) for arg in part.args]
        name = type(part).__name__
        if name == "Pow" and part.exp.is_number:
            return self.power(args[0], float(part.exp))
        rules: dict[str, Callable[..., Any]] = {
            "Add": lambda first, *rest: sum(rest, first),
            "Mul": lambda *factors: math.prod(sorted(factors, key=lambda item: not item.is_constant())),
            "Pow": lambda base, exponent: cp.exp(cp.log(base) * exponent),
            **{"exp": cp.exp, "log": cp.log, "Abs": cp.abs, "Max": cp.maximum, "Min": cp.minimum},
        }
        if name not in rules:
            raise refusal(str(node), f"it has no {name}")
        return rules[name](*args)

    def constraint(self, constraint: Constraint) -> list[Any]:
        if isinstance(constraint, Comparison):
            sides = (self.expression(side) for side in tree.operands(tree.expression(constraint)))
            sides = (self.joined(side) if tree.is_complex(constraint) else side for side in sides)
            left, right = (self.shaped(side, constraint.shape) if side.shape else side for side in sides)
            return [left == right if constraint.relation == "==" else left <= right]
        assert isinstance(constraint, Membership)
        if isinstance(constraint, Semidefinite):
            matrix = self.expression(tree.expression(constraint))
            return [(self.joined(matrix) if tree.is_complex(constraint) else matrix) >> 0]
        shape = constraint.slice_shape
        rows = self.shaped(self.expression(constraint.arranged), (constraint.slices, math.prod(shape)))
        try:
            return Slices(self, constraint.region, rows, shape).constraints() if rows.size else []
        except ModelError as error:
            raise ModelError(f"in the constraint {constraint.name}: {error}") from None
