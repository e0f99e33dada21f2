"""CVXPY's atoms in our language. A rule takes the translation, the atom and its translated operands."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import skew_symmetric_wrap
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as OVER_REALS
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from nearpoint.errors import ModelError
from nearpoint.functions.catalogue import HalfLinePower
from nearpoint.functions.eigenvalues import NegatedSpectralEntropy
from nearpoint.model import extremes, functions, logarithms, operations, parts, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, Variable
from nearpoint.model.linear import Concatenate, broadcast, take

if TYPE_CHECKING:
    from nearpoint.cvxpy._translation import Translation

Rule = Callable[..., Expression]

ENTRYWISE = ("AddExpression", "multiply", "DivExpression", "maximum", "minimum", "kl_div", "rel_entr")


def kind_of(node: Any) -> str:
    """The name of one of CVXPY's own classes. A subclass may mean something else, so it gets no name."""
    return type(node).__name__ if type(node).__module__.startswith("cvxpy.") else ""


def rule_for(atom: Any) -> Rule:
    """The rule that translates an atom."""
    kind = kind_of(atom)
    if kind not in _RULES and type(atom) in OVER_REALS and any(arg.is_complex() for arg in atom.args):
        return _by_parts
    if kind in _RULES or type(atom) in CANON_METHODS:
        return _RULES.get(kind, _by_cones)
    raise ModelError(
        f"nearpoint cannot state the atom {type(atom).__name__}, in {atom!s:.80}, since CVXPY has no conic "
        "form for it; write the model without it, or use one of CVXPY's own solvers"
    )


def operands(atom: Any) -> list[Any]:
    """Those that its rule is given. A scalar stays one under an entrywise atom, since we broadcast it ourselves."""
    if kind_of(atom) in ("PartialProblem", "indicator"):
        return []
    is_entrywise = kind_of(atom) in ENTRYWISE
    return [arg.args[0] if is_entrywise and kind_of(arg) == "Promote" else arg for arg in atom.args]


def _aligned(atom: Any, args: tuple[Expression, ...]) -> list[Expression]:
    return [broadcast(arg, atom.shape) if arg.shape else arg for arg in args]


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
    return operations.sum(
        broadcast(left[..., None], shape) * broadcast(right[..., None, :, :], shape), axis=-2
    )


def _trace(_: Translation, atom: Any, arg: Expression) -> Expression:
    steps = np.arange(arg.shape[-1])
    return operations.trace(arg) if arg.ndim == 2 else operations.sum(arg[..., steps, steps], axis=-1)


def _stand_in(translation: Translation, source: Any, arg: Expression) -> Expression:
    """A new variable on the side of a nonlinear operand that DCP has shown to do no harm."""
    if tree.is_affine(arg):
        return arg
    bound = Variable(arg.shape, name=f"bound on {arg}")
    translation.implied.append(arg <= bound if source.is_convex() else bound <= arg)
    return bound


def _magnitude(translation: Translation, atom: Any, arg: Expression) -> Expression:
    """The operand of a function that grows with magnitude, for which CVXPY may know a sign that we do not."""
    if isinstance(arg, Apply) and arg.kind.traits.infimum >= 0:
        return arg
    return _stand_in(translation, atom.args[0], arg)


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
    return Apply(HalfLinePower, arg.shape, arg, Constant(np.float64(p)))


def _norm(translation: Translation, atom: Any, arg: Expression) -> Expression:
    p = {"norm1": 1.0, "norm_inf": math.inf}.get(kind_of(atom)) or float(atom.p)
    if p < 1:
        return _by_cones(translation, atom, arg)
    return functions.pnorm(_magnitude(translation, atom, arg), p, atom.axis)


def _quad_over_lin(translation: Translation, atom: Any, arg: Expression, divisor: Expression) -> Expression:
    if divisor.has_variables and getattr(atom, "axis", None) is not None:
        return (_by_parts if tree.is_complex(arg) else _by_cones)(translation, atom, arg, divisor)
    if divisor.has_variables:
        return functions.quad_over_lin(_magnitude(translation, atom, arg), divisor)
    if not tree.has_parameters(divisor) and not tree.data(divisor).item() > 0:
        raise ModelError(
            f"the divisor of quad_over_lin is {tree.data(divisor).item():g}; it must be positive"
        )
    squares = functions.sum_squares(_magnitude(translation, atom, arg), getattr(atom, "axis", None))
    return (
        squares
        if isinstance(divisor, Constant) and tree.data(divisor) == 1
        else squares / broadcast(divisor, ())
    )


def _quad_form(translation: Translation, atom: Any, arg: Expression, matrix: Expression) -> Expression:
    point = _stand_in(translation, atom.args[0], arg)
    if not atom.args[1].is_psd() and atom.args[1].is_nsd() and not sp.issparse(atom.args[1].value):
        return -functions.quad_form(point, -matrix, assume_PSD=True)
    return functions.quad_form(point, matrix, assume_PSD=atom.args[1].is_psd())


def _huber(translation: Translation, atom: Any, arg: Expression) -> Expression:
    return functions.huber(_magnitude(translation, atom, arg), translation.expression(atom.M))


def _hermitian(translation: Translation, atom: Any, arg: Expression) -> Expression:
    if not atom.args[0].is_hermitian():
        i, j = np.triu_indices(arg.shape[-1], 0 if tree.is_complex(arg) else 1)
        mirrored = arg[..., i, j] == arg[..., j, i].conj()
        translation.implied.append(mirrored.named(f"the symmetry in {kind_of(atom)}"))
    return arg


def _von_neumann(translation: Translation, atom: Any, arg: Expression) -> Expression:
    if atom.quad_approx:
        return (_by_parts if tree.is_complex(arg) else _by_cones)(translation, atom, arg)
    entropy = functions.of_matrices(NegatedSpectralEntropy, _hermitian(translation, atom, arg), kind_of(atom))
    return entropy * (-0.5 if tree.is_complex(arg) else -1.0)


def _by_cones(translation: Translation, atom: Any, *args: Expression) -> Expression:
    """An atom by CVXPY's own reduction to cones."""
    name, sources = f"the atom {kind_of(atom)}", list(atom.args)
    for k, arg in enumerate(args):
        if not tree.is_affine(arg):
            sources[k] = translation.proxy(_stand_in(translation, sources[k], arg))
    # These two reduce a whole problem of their own, in which each parameter becomes its value.
    translation.reads_values |= kind_of(atom) in ("perspective", "SuppFuncAtom")
    # The solver's name fixes how a perspective lists the entries of a semidefinite cone.
    context = [SimpleNamespace(solver_name=cp.CLARABEL)] if kind_of(atom) == "perspective" else []
    value, constraints = CANON_METHODS[type(atom)](atom, sources, *context)
    try:
        for constraint in constraints:
            translation.impose(constraint, name)
    except ModelError as error:
        raise ModelError(f"in {name}: {error}") from None
    return translation.expression(value)


def over_reals(translation: Translation, source: Any, *args: Expression) -> Any:
    """CVXPY's own real form of an atom or a cone with complex operands."""
    reals, imaginaries = list(source.args), [None] * len(args)
    for k, (theirs, ours) in enumerate(zip(source.args, args)):
        if theirs.is_complex() and theirs.is_constant():
            translation.reads_values |= bool(theirs.parameters())
            reals[k], imaginaries[k] = cp.Constant(theirs.value.real), cp.Constant(theirs.value.imag)
        elif theirs.is_complex():
            reals[k], imaginaries[k] = map(translation.proxy, parts.parts(ours))
            if theirs.ndim == 2 and theirs.is_hermitian():
                reals[k], imaginaries[k] = cp.symmetric_wrap(reals[k]), skew_symmetric_wrap(imaginaries[k])
    return OVER_REALS[type(source)](source, reals, imaginaries, {})[0]


def _by_parts(translation: Translation, atom: Any, *args: Expression) -> Expression:
    return translation.expression(over_reals(translation, atom, *args))


def _constrained(translation: Translation, value: Any, constraints: Sequence[Any]) -> Expression:
    for constraint in constraints:
        translation.impose(constraint, f"the inner constraint {constraint!s:.60}")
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
    "real": _plain(parts.real),
    "imag": _plain(parts.imag),
    "conj": _plain(parts.conj),
    "nonneg_wrap nonpos_wrap psd_wrap nsd_wrap": _plain(operator.pos),
    "symmetric_wrap hermitian_wrap skew_symmetric_wrap": _plain(operator.pos),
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
    "maximum": lambda _, atom, *args: extremes.maximum(*_aligned(atom, args)),
    "minimum": lambda _, atom, *args: extremes.minimum(*_aligned(atom, args)),
    "entr": _plain(logarithms.entr),
    "kl_div": _entrywise(logarithms.kl_div),
    "rel_entr": _entrywise(logarithms.rel_entr),
    "max": _along(functions.max),
    "min": _along(functions.min),
    "norm1 norm_inf Pnorm PnormApprox": _norm,
    "normNuc": _plain(lambda arg: functions.norm(arg, "nuc", axis=(-2, -1))),
    "sigma_max": _plain(lambda arg: functions.norm(arg, 2, axis=(-2, -1))),
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "log_sum_exp": _along(logarithms.log_sum_exp),
    "logistic": _plain(logarithms.logistic),
    "log_det": _plain(logarithms.log_det),
    "sum_largest": lambda _, atom, arg: extremes.sum_largest(arg, atom.k, getattr(atom, "axis", None)),
    "lambda_max": lambda translation, atom, arg: extremes.lambda_max(_hermitian(translation, atom, arg)),
    "von_neumann_entr": _von_neumann,
    "indicator": lambda translation, atom: _constrained(translation, cp.Constant(0.0), atom.args),
    "PartialProblem": lambda translation, atom: _constrained(
        translation, atom.args[0].objective.expr, atom.args[0].constraints
    ),
}
_RULES = {name: rule for names, rule in _GROUPS.items() for name in names.split()}
