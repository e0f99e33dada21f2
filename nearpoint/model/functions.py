"""The language's nonlinear functions. A concave one is built as minus a convex one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.core.data import as_array, as_scalar
from nearpoint.core.labels import labels_of
from nearpoint.errors import ModelError
from nearpoint.functions import catalogue as f
from nearpoint.model import operations, parts
from nearpoint.model.atoms import Apply, Callback, Formula, QuadForm
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, wrap
from nearpoint.model.linear import Take
from nearpoint.model.operations import Axis, axes_of, reduced_shape, to_last
from nearpoint.sets.interface import parse_order

if TYPE_CHECKING:
    from nearpoint.model.constraints import Constraint


def _number(value: float) -> Expression:
    return Constant(np.float64(value))


def entrywise(kind: type[f.Function], x: Any, name: str, *data: Expression) -> Expression:
    """The function of each entry. `name` is its name in errors."""
    arg = wrap(x, f"the operand of {name}")
    return Apply(kind, arg.shape, arg, *data)


def reduction(
    kind: type[f.Function], arg: Expression, axis: Axis, keepdims: bool, name: str, *data: Expression
) -> Expression:
    """The function of each slice along the axes. A Euclidean length takes both parts of complex entries."""
    axes = axes_of(arg, axis, name)
    shape = reduced_shape(arg.shape, axes, keepdims)
    if kind.traits.needs_entries and not arg.size:
        raise ModelError(f"{name} needs at least one entry, but {arg} has shape {arg.shape}")
    if arg._complex and kind in (f.SumSquares, f.Norm, f.Modulus):
        arg, axes = parts.stacked(arg), (0, *(k + 1 for k in axes))
    return Apply(kind, shape, to_last(arg, axes), *data)


def of_matrices(kind: type[f.Function], arg: Expression, name: str) -> Expression:
    """The function of each square matrix. Of a complex one, it sees each eigenvalue twice."""
    if arg.ndim < 2 or not arg.shape[-1] == arg.shape[-2] > 0:
        raise ModelError(f"{name} needs a square matrix, but {arg} has shape {arg.shape}")
    return Apply(kind, arg.shape[:-2], parts.embedded(arg) if arg._complex else arg)


def sum_squares(x: Any, axis: Axis = None, *, keepdims: bool = False) -> Expression:
    """The sum of the squared entries, of all or along axes."""
    return reduction(f.SumSquares, wrap(x, "the operand of sum_squares"), axis, keepdims, "sum_squares")


def quad_over_lin(x: Any, y: Any) -> Expression:
    """The sum of x's squared entries over the scalar y, which it confines to y ≥ 0."""
    arg, divisor = wrap(x, "x of quad_over_lin"), wrap(y, "y of quad_over_lin")
    if divisor.size != 1 or divisor._complex:
        raise ModelError(
            f"y of quad_over_lin must be one real number, not {divisor} of shape {divisor.shape}"
        )
    if divisor.has_variables:
        entries = parts.stacked(arg) if arg._complex else arg
        return Apply(f.QuadOverLin, (), operations.hstack([entries.flatten(), divisor.flatten()]))
    if not divisor._has_parameters and not (number := divisor._data().item()) > 0:
        raise ModelError(f"the divisor of quad_over_lin is {number:g}; it must be positive")
    return sum_squares(arg) / divisor.reshape(())


class _Semidefinite(Take):
    """A matrix that the user has vouched for."""


def psd_wrap(P: Any) -> Expression:
    """P, with your promise that it is positive semidefinite: `quad_form` then does not test it."""
    matrix = wrap(P, "the operand of psd_wrap")
    return _Semidefinite(matrix, matrix.shape, None, "{}")


def quad_form(x: Any, P: Any, assume_PSD: bool = False) -> Expression:
    """The real part of xᴴ P x. `assume_PSD` skips the test that P is semidefinite: `optimal` then rests on you."""
    arg, matrix = wrap(x, "the vector of quad_form"), wrap(P, "the matrix of quad_form")
    is_vector = arg.size == np.max(arg.shape, initial=1) or not arg.size
    if not is_vector or (matrix.shape != (arg.size, arg.size) and not matrix.size == arg.size == 1):
        raise ModelError(
            f"quad_form needs a vector and a square matrix of its length, not shapes {arg.shape} "
            f"and {matrix.shape}"
        )
    if isinstance(matrix, _Semidefinite):
        matrix, assume_PSD = matrix._args[0], True
    if arg._complex and matrix.has_variables:
        return parts.real(parts.conj(arg.flatten()) @ (matrix.reshape(arg.size, arg.size) @ arg.flatten()))
    if arg._complex and not matrix._complex:
        first, second = (quad_form(part, matrix, assume_PSD) for part in parts.parts(arg))
        return first + second
    if arg._complex:
        arg, matrix = parts.stacked(arg).flatten(), parts.embedded(matrix.reshape(arg.size, arg.size))
    matrix = parts.parts(matrix)[0] if matrix._complex else matrix
    if matrix.has_variables:
        flat = operations.vec(arg)
        return operations.sum(flat * (operations.reshape(matrix, (arg.size, arg.size)) @ flat))
    return QuadForm(arg, matrix, bool(assume_PSD))


def norm(x: Any, p: Any = 2, axis: Axis = None, *, keepdims: bool = False) -> Expression:
    """The p-norm for p ≥ 1, "inf", "fro" or "nuc"; of each slice along `axis`, if one is given.

    As in NumPy, a matrix has induced norms: spectral for p = 2, and the largest absolute column or row
    sum for p = 1 or "inf". Use "fro", or `norm(vec(X), p)`, to treat its entries as one vector.
    """
    arg = wrap(x, "the operand of norm")
    axes = axes_of(arg, axis, "norm")
    is_matrix = len(axes) == 2
    if isinstance(p, str) and p == "nuc":
        if not is_matrix:
            raise ModelError(f"the nuclear norm needs a matrix, but {arg} has shape {arg.shape}")
        total = _of_singular_values(f.Nuclear, arg, axes, keepdims)
        return total * 0.5 if arg._complex else total
    if isinstance(p, str) and p == "fro":
        p, is_matrix = 2, False
    order = parse_order(p, "p of norm")
    if not is_matrix or (order == 2 and 1 in (arg.shape[axes[0]], arg.shape[axes[1]])):
        if arg._complex and order != 2:
            sizes = abs(arg)
            if order in (1, math.inf) and arg.size:
                return (operations.sum if order == 1 else max)(sizes, axis, keepdims=keepdims)
            return norm(sizes, order, axis, keepdims=keepdims)
        return reduction(f.Norm, arg, axis, keepdims, "norm", _number(order))
    if order == 2:
        return _of_singular_values(f.Spectral, arg, axes, keepdims)
    if order not in (1, math.inf):
        raise ModelError(f"a matrix has no {order:g}-norm here; use norm(vec(X), {order:g}), or give an axis")
    # CVXPY and NumPy agree on these, so there is nothing to choose.
    sums = norm(arg, 1, axes[order != 1], keepdims=True)
    return max(sums, axes, keepdims=keepdims)


def _of_singular_values(
    kind: type[f.Function], arg: Expression, axes: tuple[int, ...], keepdims: bool
) -> Expression:
    matrices = parts.embedded(to_last(arg, axes)) if arg._complex else to_last(arg, axes)
    return Apply(kind, reduced_shape(arg.shape, axes, keepdims), matrices, _number(matrices.shape[-2]))


def pnorm(x: Any, p: Any = 2, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The p-norm of all the entries, or along axes, for p ≥ 1 or "inf". It takes a matrix as one vector."""
    arg = wrap(x, "the operand of pnorm")
    axes = axes_of(arg, axis, "pnorm")
    if len(axes) == 1:
        return norm(arg, p, axes, keepdims=keepdims)
    runs = to_last(arg, axes).reshape(
        *reduced_shape(arg.shape, axes, keepdims), math.prod(arg.shape[k] for k in axes)
    )
    return norm(runs, p, -1)


def SOC(t: Any, X: Any, axis: int = 0) -> Constraint:
    """The constraint ‖X‖₂ ≤ t; for a matrix X, on each slice along the axis, with an entry of t for each."""
    bounds, points = wrap(t, "t of SOC"), wrap(X, "X of SOC")
    lengths = norm(points, 2, axis) if points.ndim > 1 else norm(points.reshape(-1), 2)
    if bounds.size != lengths.size:
        raise ModelError(
            f"SOC needs an entry of t for each of the {lengths.size} slices of {points} along axis {axis}, "
            f"but {bounds} has shape {bounds.shape}"
        )
    return lengths <= bounds.reshape(lengths.shape)


def norm1(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the entries' magnitudes, of all or along axes."""
    return pnorm(x, 1, axis, keepdims)


def norm2(x: Any, axis: Axis = None) -> Expression:
    """`norm(x, 2)`, which is the spectral norm of a matrix."""
    return norm(x, 2, axis)


def norm_inf(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest magnitude of an entry, of all or along axes."""
    return pnorm(x, math.inf, axis, keepdims)


def normNuc(X: Any) -> Expression:
    """The sum of a matrix's singular values."""
    return norm(X, "nuc")


def sigma_max(X: Any) -> Expression:
    """A matrix's largest singular value."""
    return norm(X, 2)


def abs(x: Any) -> Expression:
    """|x|, entry by entry."""
    arg = wrap(x, "the operand of abs")
    return reduction(f.Modulus, arg, (), False, "abs") if arg._complex else Apply(f.Abs, arg.shape, arg)


def pos(x: Any) -> Expression:
    """max(x, 0), entry by entry."""
    return entrywise(f.Pos, x, "pos")


def max(x: Any, axis: Axis = None, *, keepdims: bool = False) -> Expression:
    """The largest entry, of all or along axes."""
    arg = wrap(x, "the operand of max or min")
    if not arg.size:
        raise ModelError(f"max and min need at least one entry, but {arg} has shape {arg.shape}")
    return reduction(f.Max, arg, axis, keepdims, "max")


def min(x: Any, axis: Axis = None, *, keepdims: bool = False) -> Expression:
    """The smallest entry, of all or along axes."""
    return -max(-wrap(x, "the operand of min"), axis, keepdims=keepdims)


def huber(x: Any, M: Any = 1) -> Expression:
    """x² where |x| ≤ M, and 2M|x| − M² beyond, entry by entry."""
    threshold = wrap(M, "M of huber")
    if threshold.has_variables or threshold.size != 1:
        raise ModelError(f"M of huber must be one number or a scalar parameter, not {threshold}")
    if not threshold._has_parameters:
        f.Huber(threshold._data().item())
    return entrywise(f.Huber, x, "huber", threshold)


def tv(x: Any) -> Expression:
    """Total variation as in CVXPY: Σ|xᵢ₊₁ − xᵢ| for a vector, and the isotropic sum for an image."""
    arg = wrap(x, "the operand of tv")
    if not arg.ndim:
        raise ModelError(f"tv needs a vector or an image, but {arg} is a scalar")
    if arg.ndim == 1:
        return norm(operations.diff(arg), 1)
    corner = [slice(None, -1)] * arg.ndim
    slopes = [
        arg[(*corner[:k], slice(1, None), *corner[k + 1 :])] - arg[tuple(corner)] for k in range(arg.ndim)
    ]
    return operations.sum(norm(operations.stack(slopes), 2, axis=0))


def _is_euclidean(node: Apply) -> bool:
    return node.kind is f.Modulus or (node.kind is f.Norm and node._args[1]._data() == 2)


def square(x: Any) -> Expression:
    """x², entry by entry."""
    arg = wrap(x, "the operand of square")
    if isinstance(arg, Apply) and _is_euclidean(arg):
        return Apply(f.SumSquares, arg.shape, arg._args[0])
    return Apply(f.Square, arg.shape, arg)


def power(x: Any, p: Any) -> Expression:
    """xᵖ, entry by entry. A fractional p confines x to x ≥ 0."""
    if isinstance(p, Expression):
        raise ModelError(f"the exponent {p} must be a number; for a variable one write exp(p * log(x))")
    arg, exponent = wrap(x, "the base of power"), as_scalar(p, "the exponent of power")
    if exponent in (0, 1, 2):
        return (Constant(np.ones(arg.shape)), arg, square(arg))[int(exponent)]
    if exponent == 0.5 and isinstance(arg, Apply) and arg.kind is f.SumSquares:
        return Apply(f.Norm, arg.shape, arg._args[0], _number(2))
    if 0 < exponent < 1:
        return -Apply(f.NegatedRoot, arg.shape, arg, _number(exponent))
    return Apply(f.Power, arg.shape, arg, _number(exponent))


def raised(base: Any, exponent: Expression) -> Expression:
    """base ** exponent, for positive data as the base."""
    data = wrap(base, "the base of **")
    if data.has_variables or data._has_parameters or data._complex or not (data._data() > 0).all():
        raise ModelError(
            f"the base of {data} ** {exponent} must be positive data; otherwise write exp(p * log(x))"
        )
    return exp(exponent * (data._mapped(np.log) if isinstance(data, Constant) else log(data)))


def reciprocal(arg: Expression) -> Expression:
    """1/x, entry by entry."""
    if arg._complex and not arg.has_variables:
        squares = sum_squares(arg, ())
        return parts.conj(arg) * reciprocal(
            squares if arg._has_parameters else wrap(squares._sound_data(), "the divisor")
        )
    if isinstance(arg, Constant):
        if not np.all(arg._data()):
            raise ModelError(f"the divisor {arg} has a zero entry; divide by nonzero data only")
        return arg._mapped(np.reciprocal)
    return power(arg, -1)


def inv_pos(x: Any) -> Expression:
    """1/x, entry by entry. It confines x to x > 0."""
    return entrywise(f.HalfLinePower, x, "inv_pos", _number(-1))


def sqrt(x: Any) -> Expression:
    """√x, entry by entry."""
    return power(x, 0.5)


def geo_mean(x: Any, p: Any = None, *, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The geometric mean of all entries, or along axes, with the weights p. It confines x to x ≥ 0."""
    arg = wrap(x, "the operand of geo_mean")
    axes = axes_of(arg, axis, "geo_mean")
    shape, run = reduced_shape(arg.shape, axes, keepdims), math.prod(arg.shape[k] for k in axes)
    if isinstance(p, Expression):
        raise ModelError(f"p of geo_mean is {p}; it must be numbers")
    weights = np.ones(run) if p is None else as_array(p, "p of geo_mean").ravel()
    if len(weights) != run or (weights < 0).any() or not weights.any():
        raise ModelError(
            f"geo_mean of {arg} needs {run or 'entries and'} weights that are not negative, and not all 0"
        )
    runs = to_last(arg, axes).reshape(*shape, run)
    if labels_of(p) and len(axes) == 1:  # so that they are compared with those of x
        runs = runs + 0 * wrap(p, "p of geo_mean")
    runs = runs if weights.all() else runs[..., weights > 0]
    return -Apply(f.NegatedGeoMean, shape, runs, wrap(weights[weights > 0], "p of geo_mean"))


def exp(x: Any) -> Expression:
    """eˣ, entry by entry."""
    return entrywise(f.Exp, x, "exp")


def log(x: Any) -> Expression:
    """The natural logarithm, entry by entry."""
    return -entrywise(f.NegatedLog, x, "log")


def sin(x: Any) -> Expression:
    """The sine, entry by entry."""
    return entrywise(f.Sin, x, "sin")


def cos(x: Any) -> Expression:
    """The cosine, entry by entry."""
    return entrywise(f.Cos, x, "cos")


def function(
    value: Callable[..., Any], gradient: Callable[..., Any], *expressions: Any, convex: bool = False
) -> Expression:
    """A scalar function from two callables, each called with one array for each expression.

    `gradient` may give a subgradient, and gives a tuple when there are several expressions.
    `convex=True` is a promise on which an `optimal` status rests.
    """
    if not (callable(value) and callable(gradient) and expressions):
        raise ModelError("function needs two callables and at least one expression: function(f, grad, x)")
    args = [wrap(expression, "an operand of function") for expression in expressions]
    return Callback(value, gradient, bool(convex), *args)


def formula(expression: Any, bindings: Mapping[Any, Any], convex: bool | None = None) -> Expression:
    """A SymPy expression, with each of its symbols bound to a scalar expression or a number.

    With `convex=None` it counts as convex only if SymPy shows that it is; True is your promise.
    """
    import sympy

    if not isinstance(expression, sympy.Expr):
        raise ModelError(f"formula needs a SymPy expression, not {type(expression).__name__}")
    unbound = sorted(map(str, expression.free_symbols - set(bindings)))
    if unbound:
        raise ModelError(f"the formula {expression} has unbound symbols {unbound}; add them to the mapping")
    args = {symbol: wrap(bound, f"the binding of {symbol}") for symbol, bound in bindings.items()}
    for symbol, arg in args.items():
        if arg.size != 1:
            raise ModelError(f"{symbol} is bound to {arg} of shape {arg.shape}; bind it to a scalar")
    numbers = {
        s: sympy.Float(arg._sound_data().item()) for s, arg in args.items() if isinstance(arg, Constant)
    }
    symbols = [symbol for symbol in args if symbol not in numbers]
    return Formula(expression.xreplace(numbers), symbols, convex, *(args[symbol] for symbol in symbols))
