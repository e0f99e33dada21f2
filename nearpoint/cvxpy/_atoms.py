"""CVXPY's atoms in our language. A rule takes the translation, the atom and its translated operands."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from nearpoint.data import Array, Shape
from nearpoint.errors import ModelError
from nearpoint.functions.catalogue import Power
from nearpoint.model import functions, operations, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, Variable, wrap
from nearpoint.model.linear import Concatenate, take

if TYPE_CHECKING:
    from nearpoint.cvxpy._translation import Translation

Rule = Callable[..., Expression]

ENTRYWISE = ("AddExpression", "multiply", "DivExpression", "maximum", "minimum")


def kind_of(node: Any) -> str:
    """The name of one of CVXPY's own classes. A subclass may mean something else, so it gets no name."""
    return type(node).__name__ if type(node).__module__.startswith("cvxpy.") else ""


def rule_for(atom: Any) -> Rule:
    """The rule that translates an atom."""
    if kind_of(atom) not in _RULES:
        raise ModelError(
            f"nearpoint cannot state CVXPY's atom {type(atom).__name__}, in {atom!s:.80}; "
            "write the model without it, or use one of CVXPY's own solvers"
        )
    return _RULES[kind_of(atom)]


def fit(arg: Expression, shape: Shape) -> Expression:
    """`arg` broadcast to a shape, or with axes of length 1 added or dropped."""
    if arg.size == math.prod(shape):
        return arg if arg.shape == shape else arg.reshape(shape)
    return take(arg, np.broadcast_to(tree.positions(arg), shape), "{}")


def _aligned(atom: Any, args: tuple[Expression, ...]) -> list[Expression]:
    return [fit(arg, atom.shape) if arg.shape else arg for arg in args]


def _rearranged(_: Translation, atom: Any, *args: Expression) -> Expression:
    """An atom that only moves entries. Applied to their positions, it tells where each one goes."""
    source, numbered = args[0], [tree.positions(args[0])]
    if len(args) > 1:
        source = Concatenate(*args)
        numbered = [start + tree.positions(arg) for start, arg in zip(source.edges, args)]
    positions = np.asarray(atom.numeric(numbered)).astype(np.intp).reshape(atom.shape)
    if positions.size == source.size and np.array_equal(positions.ravel(), np.arange(source.size)):
        return source.reshape(atom.shape)
    return take(source, positions, f"{kind_of(atom)}({{}})")


def _product(_: Translation, atom: Any, left: Expression, right: Expression) -> Expression:
    if not left.shape or not right.shape:
        return left * right
    if min(left.ndim, right.ndim) <= 2:
        return left @ right
    shape = (*atom.shape[:-1], left.shape[-1], atom.shape[-1])
    return operations.sum(fit(left[..., None], shape) * fit(right[..., None, :, :], shape), axis=-2)


def _trace(_: Translation, atom: Any, arg: Expression) -> Expression:
    steps = np.arange(arg.shape[-1])
    return operations.trace(arg) if arg.ndim == 2 else operations.sum(arg[..., steps, steps], axis=-1)


def _maximum(_: Translation, atom: Any, *args: Expression) -> Expression:
    if len(args) == 2:
        for level, other in (args, args[::-1]):
            if (
                not (level.has_variables or tree.has_parameters(level))
                and np.isfinite(tree.data(level)).all()
            ):
                level, other = _aligned(atom, (level, other))
                return (
                    functions.pos(other - level) + level if tree.data(level).any() else functions.pos(other)
                )
    return functions.max(operations.stack([fit(arg, atom.shape) for arg in args]), axis=0)


def _stand_in(translation: Translation, source: Any, arg: Expression) -> Expression:
    """A new variable on the side of a nonlinear operand that DCP has shown to do no harm."""
    if tree.is_affine(arg):
        return arg
    bound = Variable(arg.shape, name=f"bound on {arg}")
    translation.implied.append(arg <= bound if source.is_convex() else bound <= arg)
    return bound


def _magnitude(translation: Translation, atom: Any, arg: Expression) -> Expression:
    """The operand of a function that grows with magnitude, for which CVXPY may know a sign that we do not."""
    if isinstance(arg, Apply) and arg.kind.infimum >= 0:
        return arg
    return _stand_in(translation, atom.args[0], arg)


class _HalfLinePower(Power):
    """uᵖ on u ≥ 0 alone, also for a whole p: CVXPY's power unless p is 2, 4, 8, …"""

    def __init__(self, p: float) -> None:
        super().__init__(p)
        self.even = self.needs_sign = self.is_loss = False
        self.domain = "closed" if p > 0 else "open"
        self.monotone = "down" if p < 1 else "up from 0"

    def value(self, u: Array) -> Array:
        return np.where(u >= 0, np.abs(u) ** self.p, np.inf)


def _power(translation: Translation, atom: Any, arg: Expression) -> Expression:
    if atom.p_used is None:
        raise ModelError(f"the exponent of power is a parameter in {atom!s:.80}; give a number")
    p = float(atom.p_used)
    if p > 1:
        arg = _magnitude(translation, atom, arg)
    # With approx=False, CVXPY's power cone leaves the operand of every even power free.
    free = p > 0 and (math.log2(p).is_integer() or (p % 2 == 0 and kind_of(atom) == "Power"))
    if p != int(p) or p == 0 or free:
        return functions.power(arg, p)
    return Apply(_HalfLinePower, arg.shape, arg, Constant(np.float64(p)))


def _norm(translation: Translation, atom: Any, arg: Expression) -> Expression:
    p = {"norm1": 1.0, "norm_inf": math.inf}.get(kind_of(atom)) or float(atom.p)
    if p < 1:
        return _by_cones(translation, atom, arg)
    arg = _magnitude(translation, atom, arg)
    axes = tuple(range(arg.ndim)) if atom.axis is None else np.atleast_1d(atom.axis).tolist()
    # One axis at the end, since our norm over two axes is a matrix norm.
    moved = np.moveaxis(tree.positions(arg), axes, range(-len(axes), 0)).reshape(atom.size, -1)
    return (
        functions.norm(operations.vec(arg), p)
        if atom.size == 1
        else functions.norm(take(arg, moved, "{}"), p, axis=1)
    )


def _quad_over_lin(translation: Translation, atom: Any, arg: Expression, divisor: Expression) -> Expression:
    if divisor.has_variables:
        return _by_cones(translation, atom, arg, divisor)
    if not tree.has_parameters(divisor) and not tree.data(divisor).item() > 0:
        raise ModelError(
            f"the divisor of quad_over_lin is {tree.data(divisor).item():g}; it must be positive"
        )
    squares = functions.sum_squares(_magnitude(translation, atom, arg), getattr(atom, "axis", None))
    return (
        squares if isinstance(divisor, Constant) and tree.data(divisor) == 1 else squares / fit(divisor, ())
    )


def _quad_form(translation: Translation, atom: Any, arg: Expression, matrix: Expression) -> Expression:
    return functions.quad_form(
        _stand_in(translation, atom.args[0], arg), matrix, assume_PSD=atom.args[1].is_psd()
    )


def _huber(translation: Translation, atom: Any, arg: Expression) -> Expression:
    return functions.huber(_magnitude(translation, atom, arg), translation.expression(atom.M))


def _log_sum_exp(translation: Translation, arg: Expression, axis: Any) -> Expression:
    """The least t with Σ exp(u − t) ≤ 1."""
    bound = Variable(operations.sum(arg, axis, keepdims=True).shape, name="log_sum_exp")
    translation.implied.append(operations.sum(functions.exp(arg - bound), axis) <= 1)
    return bound


def _logistic(translation: Translation, atom: Any, arg: Expression) -> Expression:
    return _log_sum_exp(translation, operations.stack([wrap(np.zeros(arg.shape), "zero"), arg]), 0)


def _sum_largest(_: Translation, atom: Any, arg: Expression) -> Expression:
    """The least k·t + Σ pos(u − t) over t."""
    axis = getattr(atom, "axis", None)
    level = Variable(operations.sum(arg, axis, keepdims=True).shape, name="sum_largest")
    count = min(float(atom.k), arg.size // level.size)
    return count * level + operations.sum(functions.pos(arg - level), axis, keepdims=True)


def _by_cones(translation: Translation, atom: Any, *args: Expression) -> Expression:
    """An atom by CVXPY's own reduction to linear, second-order and semidefinite constraints."""
    name, operands = f"the atom {kind_of(atom)}", list(atom.args)
    for k, arg in enumerate(args):
        if not tree.is_affine(arg):
            source, operands[k] = operands[k], cp.Variable(arg.shape)
            translation.impose(source <= operands[k] if source.is_convex() else operands[k] <= source, name)
    value, constraints = CANON_METHODS[type(atom)](atom, operands)
    try:
        for constraint in constraints:
            translation.impose(constraint, name)
    except ModelError as error:
        raise ModelError(f"in {name}: {error}") from None
    return translation.expression(value)


def _plain(function: Rule) -> Rule:
    return lambda translation, atom, *args: function(*args)


def _along(function: Rule) -> Rule:
    return lambda translation, atom, arg: function(arg, atom.axis)


def _entrywise(function: Rule) -> Rule:
    return lambda translation, atom, *args: functools.reduce(function, _aligned(atom, args))


_GROUPS: dict[str, Rule] = {
    "index special_index reshape transpose Promote broadcast_to upper_tri diag_mat": _rearranged,
    "Hstack Vstack Concatenate": _rearranged,
    "real conj nonneg_wrap nonpos_wrap psd_wrap nsd_wrap": _plain(operator.pos),
    "symmetric_wrap hermitian_wrap skew_symmetric_wrap": _plain(operator.pos),
    "imag": _plain(lambda arg: 0 * arg),
    "NegExpression": _plain(operator.neg),
    "AddExpression": _entrywise(operator.add),
    "multiply": _entrywise(operator.mul),
    "DivExpression": _entrywise(operator.truediv),
    "MulExpression": _product,
    "Sum": _along(operations.sum),
    "cumsum": _along(operations.cumsum),
    "Trace trace": _trace,
    "diag_vec": lambda _, atom, arg: operations.diag(operations.vec(arg), atom.k),
    "kron": _plain(operations.kron),
    "conv convolve": _plain(
        lambda left, right: operations.convolve(operations.vec(left), operations.vec(right))
    ),
    "abs": lambda translation, atom, arg: functions.abs(_magnitude(translation, atom, arg)),
    "exp": _plain(functions.exp),
    "log": _plain(functions.log),
    "log1p": _plain(lambda arg: functions.log(1 + arg)),
    "huber": _huber,
    "Power PowerApprox power": _power,
    "maximum": _maximum,
    "minimum": lambda translation, atom, *args: -_maximum(translation, atom, *(-arg for arg in args)),
    "max": _along(functions.max),
    "min": _along(functions.min),
    "norm1 norm_inf Pnorm PnormApprox": _norm,
    "normNuc": _plain(lambda arg: functions.norm(arg, "nuc", axis=(-2, -1))),
    "sigma_max": _plain(lambda arg: functions.norm(arg, 2, axis=(-2, -1))),
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "log_sum_exp": lambda translation, atom, arg: _log_sum_exp(translation, arg, atom.axis),
    "logistic": _logistic,
    "sum_largest": _sum_largest,
    "lambda_max lambda_sum_largest dotsort cummax": _by_cones,
    "MatrixFrac tr_inv GeoMeanApprox geo_mean": _by_cones,
}
_RULES = {name: rule for names, rule in _GROUPS.items() for name in names.split()}
