"""A convex model as a CVXPY problem."""

from __future__ import annotations

import collections
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint import sets
from nearpoint.compile.definite import definiteness
from nearpoint.data import Shape
from nearpoint.errors import ModelError
from nearpoint.extras import require
from nearpoint.functions import catalogue as f
from nearpoint.maps import LinearMap, Matrix
from nearpoint.model import graph
from nearpoint.model.atoms import Apply, Formula, QuadForm, as_matrix
from nearpoint.model.constraints import Comparison, Constraint, Membership, Objective, Semidefinite
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Parameter, Variable, wrap
from nearpoint.model.linear import Add, Concatenate, Convolve, Mapped, MatMul, Multiply, Take
from nearpoint.sets._norms import parse_order

WRITTEN_ENTRIES = 4_000_000  # of one operator or sparse parameter: 32 MB as a dense matrix


def to_cvxpy(objective: Objective | None, constraints: Sequence[Constraint]) -> Any:
    """The model as a `cvxpy.Problem`, whose variables and parameters have the user's names.

    Its k-th constraint stands for the model's k-th. Where a set takes several, the others come last.
    """
    # We judge convexity at the parameters' present values, and CVXPY by their declared signs.
    for signed in (False, True):
        problem = _Writer(objective, constraints, signed).problem()
        if problem.is_dcp():
            return problem
    faulty = (c.name for c, theirs in zip(constraints, problem.constraints) if not theirs.is_dcp())
    raise ModelError(
        f"CVXPY's rules do not show {next(faulty, 'the objective')} to be convex; state it with fewer "
        "nested or stacked functions"
    )


def _refuse(what: str, why: str) -> ModelError:
    return ModelError(f"{what} cannot be stated in CVXPY: {why}")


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
        raise _refuse(what, f"a {rows}×{columns} operator is too large to write out; give a sparse matrix")
    return value.matmat(np.eye(columns)) if columns <= rows else value.T.matmat(np.eye(rows)).T


class _Writer:
    """Writes each node once. With `signed`, a parameter is declared to keep its present sign."""

    def __init__(self, objective: Objective | None, constraints: Sequence[Constraint], signed: bool) -> None:
        self.cp: Any = require("cvxpy", "cvxpy")
        self.objective, self.constraints, self.signed = objective, constraints, signed
        self.known: dict[Expression, Any] = {}

    def problem(self) -> Any:
        cp, objective = self.cp, self.objective
        goal = cp.Minimize(0)
        if objective is not None:
            direction = cp.Minimize if objective._sign > 0 else cp.Maximize
            goal = direction(self.shaped(self.expression(objective._expression), ()))
        parts = [self.constraint(c) or [cp.Constant(0) <= 0] for c in self.constraints]
        return cp.Problem(goal, [*(part[0] for part in parts), *(c for part in parts for c in part[1:])])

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
            return node not in self.known and (node.has_variables or node._has_parameters)

        nodes = [node for node in graph.ordered([root], live) if node not in self.known]
        uses = collections.Counter(arg for node in nodes for arg in node._args)
        # CVXPY copies a sum's terms at each +, so a long sum is gathered first and written once.
        inner = {
            arg
            for node in nodes
            if isinstance(node, Add) and live(node)
            for arg in node._args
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
                pending += ((node._args[1], sign * node._sign), (node._args[0], sign))
            else:
                term = self.operand(node, root.shape)
                terms.append(term if sign > 0 else -term)
        while len(terms) > 1:
            terms = [*(a + b for a, b in zip(terms[::2], terms[1::2])), *terms[len(terms) // 2 * 2 :]]
        return terms[0]

    def node(self, node: Expression) -> Any:
        cp, args = self.cp, [self.known[arg] for arg in node._args]
        match node:
            case Variable():
                symmetric = node._symmetric and not node._psd
                return cp.Variable(
                    node.shape, name=node.name, nonneg=node._nonneg, symmetric=symmetric, PSD=node._psd
                )
            case Parameter():
                return self.parameter(node)
            case Multiply():
                return cp.multiply(*(self.operand(arg, node.shape) for arg in node._args))
            case MatMul():
                return args[0] @ args[1]
            case Take():
                return args[0] if node._index is None else self.flat(args[0])[node._index]
            case Concatenate():
                return cp.hstack([self.flat(arg) for arg in args if arg.size] or [np.zeros(0)])
            case Mapped() if node._operation in ("sum", "cumsum"):
                return getattr(cp, node._operation)(args[0], axis=node._axis)
            case Mapped():
                return cp.Constant(node._map.sparse) @ self.flat(args[0])
            case Convolve():
                return self.convolution(node)
            case Apply():
                return self.function(node, *args)
            case QuadForm():
                return self.quadratic(args[0], node._args[1], node._assume_psd)
            case Formula():
                item = self.formula(node._formula, dict(zip(node._symbols, args)), node)
                if not item.is_dcp():
                    raise _refuse(str(node), "its rules do not show it convex; use the language's functions")
                return item
        raise _refuse(f"the callable {node}", "write it with the language's functions")

    def parameter(self, node: Parameter) -> Any:
        what = f"the parameter {node.name}"
        value = None if node._value is None else _written(node._value, what)
        if value is not None and sp.issparse(value):
            if node.size > WRITTEN_ENTRIES:
                raise _refuse(what, "it is too large to hold densely; make it a constant")
            value = value.toarray()
        nonneg = node._nonneg or bool(self.signed and value is not None and (value >= 0).all())
        nonpos = not nonneg and bool(self.signed and value is not None and (value <= 0).all())
        return self.cp.Parameter(node.shape, name=node.name, value=value, nonneg=nonneg, nonpos=nonpos)

    def convolution(self, node: Convolve) -> Any:
        kernel, signal = sorted(node._args, key=lambda arg: (arg.has_variables, arg._has_parameters))
        if node.ndim == 1:
            return self.cp.convolve(self.known[kernel], self.known[signal])
        # Laid out in the result's shape, the two convolve as vectors do.
        places = [node._positions[tuple(map(slice, arg.shape))].ravel() for arg in (kernel, signal)]
        if not kernel._has_parameters:
            rows = np.add.outer(*places).ravel()
            columns = np.tile(np.arange(signal.size), kernel.size)
            entries = np.repeat(kernel._data().ravel(), signal.size), (rows, columns)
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
            raise _refuse(f"quad_form with {matrix}", "the matrix is not semidefinite")
        square = self.shaped(self.expression(matrix), (point.size, point.size))
        if matrix._has_parameters:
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

    def function(self, node: Apply, arg: Any, *data: Any) -> Any:
        cp, kind = self.cp, node._kind
        entrywise = {f.Square: cp.square, f.Abs: cp.abs, f.Pos: cp.pos, f.Exp: cp.exp}
        if kind in entrywise:
            return entrywise[kind](arg)
        if kind is f.NegatedLog:
            return -cp.log(arg)
        if kind is f.Huber:
            threshold = self.shaped(data[0], ())
            return cp.huber(arg, threshold if threshold.parameters() else float(threshold.value))
        numbers = [float(datum.value) for datum in data]
        if kind in (f.Power, f.NegatedRoot):
            return self.power(arg, numbers[0]) if kind is f.Power else -cp.power(arg, numbers[0])
        if kind is f.SumSquares and node.size == 1:
            return cp.sum_squares(arg)
        rows = self.shaped(arg, (node.size, node._run))
        if kind is f.SumSquares:
            return cp.sum(cp.square(rows), axis=1)
        if kind is f.Max:
            return cp.max(rows, axis=1)
        if kind is f.Norm:
            return self.norms(rows, numbers[0])
        if kind in (f.Nuclear, f.Spectral):
            norm, height = cp.normNuc if kind is f.Nuclear else cp.sigma_max, int(numbers[0])
            return cp.hstack([norm(matrix) for matrix in self.slices(rows, (height, node._run // height))])
        raise _refuse(str(node), "it has no such function")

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
            raise _refuse(str(node), f"it has no {name}")
        return rules[name](*args)

    def constraint(self, constraint: Constraint) -> list[Any]:
        if isinstance(constraint, Comparison):
            sides = (self.expression(side) for side in constraint._expression._args)
            left, right = (self.shaped(side, constraint.shape) if side.shape else side for side in sides)
            return [left == right if constraint._relation == "==" else left <= right]
        assert isinstance(constraint, Membership)
        if isinstance(constraint, Semidefinite):
            return [self.expression(constraint._expression) >> 0]
        shape = constraint._slice
        rows = self.shaped(self.expression(constraint._arranged), (constraint._count, math.prod(shape)))
        try:
            return self.membership(constraint._set, rows, shape) if rows.size else []
        except ModelError as error:
            raise ModelError(f"in the constraint {constraint.name}: {error}") from None

    def membership(self, region: sets.Set, rows: Any, shape: Shape) -> list[Any]:
        """The constraints that put each row, a flattened point of the given shape, in a set."""
        cp, kind = self.cp, type(region)

        def given(name: str) -> Expression:
            value = region._arguments.get(name, inspect.signature(kind.__init__).parameters[name].default)
            return wrap(value, f"{name} of {kind.__name__}")

        def number(name: str) -> Any:
            return self.shaped(self.expression(given(name)), ())

        def each(name: str, one: Shape = shape) -> Any:
            """A datum of one slice, repeated for every slice."""
            row = self.shaped(self.shaped(self.expression(given(name)), one), (1, math.prod(one)))
            return self.shaped(row, (rows.shape[0], row.size))

        def at_most(left: Any, right: Any) -> list[Any]:
            """left ≤ right, without the entries that a fixed infinite bound leaves free."""
            bounds = [side.value for side in (left, right) if side.is_constant() and not side.parameters()]
            if all(np.isfinite(bound).all() for bound in bounds):
                return [left <= right]
            kept = np.flatnonzero(np.isfinite(bounds[0]))
            return [self.flat(left)[kept] <= self.flat(right)[kept]] if len(kept) else []

        match kind:
            case sets.Box:
                stated = [name for name in ("lower", "upper") if region._arguments.get(name) is not None]
                pairs = ((each(name), rows) if name == "lower" else (rows, each(name)) for name in stated)
                return [c for pair in pairs for c in at_most(*pair)]
            case sets.Halfspace | sets.Hyperplane:
                image = rows @ self.flat(self.expression(given("a")))
                return at_most(image, number("b")) if kind is sets.Halfspace else [image == number("b")]
            case sets.Affine | sets.Polyhedron:
                matrix = self.expression(given("A"))
                image = rows @ self.shaped(matrix, (matrix.size // rows.shape[1], rows.shape[1])).T
                side = each("b", image.shape[1:])
                return [image == side] if kind is sets.Affine else at_most(image, side)
            case sets.Simplex | sets.CappedSimplex:
                caps = at_most(rows, each("upper")) if kind is sets.CappedSimplex else []
                return [cp.sum(rows, axis=1) == number("total"), rows >= 0, *caps]
            case sets.Monotone | sets.Hankel | sets.Toeplitz:
                parts = [part for part in region._rows(shape) or [] if part.map.shape[0]]
                images = [rows @ cp.Constant(part.map.sparse.T) for part in parts]
                return [image <= 0 if kind is sets.Monotone else image == 0 for image in images]
            case sets.Ball | sets.NormCone:
                order = region._arguments.get("p", 2)
                p = parse_order(order._data() if isinstance(order, Expression) else order, "p")
                if kind is sets.NormCone:
                    return [self.norms(rows[:, :-1], p) <= rows[:, -1]] if shape[0] > 1 else [rows >= 0]
                return at_most(self.norms(rows - each("center"), p), number("radius"))
            case sets.Ellipsoid:
                points, curvature = self.slices(rows, rows.shape[1:]), given("B")
                if curvature.ndim < 2:
                    squares = cp.square(rows) @ self.shaped(self.expression(curvature), rows.shape[1:])
                else:
                    squares = cp.hstack([self.quadratic(point, curvature, True) for point in points])
                slope = self.shaped(self.flat(self.expression(given("c"))), rows.shape[1:])
                return [squares / 2 + rows @ slope <= number("alpha")]
            case sets.PSD:
                matrices, floor = self.slices(rows, shape), number("floor") * np.eye(shape[0])
                mirrored = [cp.upper_tri(m) == cp.upper_tri(m.T) for m in matrices if shape[0] > 1]
                return [*(matrix >> floor for matrix in matrices), *mirrored]
            case sets.NuclearBall | sets.SpectralBall:
                norm = cp.normNuc if kind is sets.NuclearBall else cp.sigma_max
                return at_most(cp.hstack(list(map(norm, self.slices(rows, shape)))), number("radius"))
        why = "it is known only by its projection" if region.convex else "it is not convex"
        raise _refuse(f"the set {kind.__name__}", why)
