"""The language's entropies, and its other functions that are built on logarithms."""

from __future__ import annotations

from typing import Any

from nearpoint.functions import catalogue as f
from nearpoint.model import operations
from nearpoint.model.atoms import Apply
from nearpoint.model.expression import Expression
from nearpoint.model.functions import entrywise, log, of_matrices, reduction
from nearpoint.model.leaves import wrap
from nearpoint.model.linear import broadcast, broadcast_shape
from nearpoint.model.operations import Axis


def entr(x: Any) -> Expression:
    """−x·log x, entry by entry. It confines x to x ≥ 0."""
    return -entrywise(f.NegatedEntropy, x, "entr")


def _divergence(x: Any, y: Any, name: str, *kinds: type[f.Function]) -> Expression:
    """`kinds` are the functions of x alone, of y alone, and of both."""
    first, second = wrap(x, f"x of {name}"), wrap(y, f"y of {name}")
    shape = broadcast_shape(first, second)
    if first.has_variables and second.has_variables:
        pairs = operations.stack([broadcast(first, shape), broadcast(second, shape)])
        return Apply(kinds[2], shape, operations.to_last(pairs, (0,)))
    operand, data = (second, first) if second.has_variables else (first, second)
    node = Apply(kinds[second.has_variables], shape, broadcast(operand, shape), data)
    if not data._has_parameters:
        node.present()
    return node


def kl_div(x: Any, y: Any) -> Expression:
    """x·log(x/y) − x + y, entry by entry. It confines x and y to be nonnegative, and x to 0 where y is."""
    return _divergence(x, y, "kl_div", f.KlDivergence, f.ReverseKl, f.JointKl)


def rel_entr(x: Any, y: Any) -> Expression:
    """x·log(x/y), entry by entry. It confines x and y to be nonnegative, and x to 0 where y is."""
    return _divergence(x, y, "rel_entr", f.RelativeEntropy, f.ReverseEntropy, f.JointEntropy)


def log1p(x: Any) -> Expression:
    """log(1 + x), entry by entry."""
    return log(1 + wrap(x, "the operand of log1p"))


def logistic(x: Any) -> Expression:
    """log(1 + eˣ), entry by entry."""
    return entrywise(f.Logistic, x, "logistic")


def log_sum_exp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """log Σ eˣ, over all entries or along axes."""
    return reduction(f.LogSumExp, wrap(x, "the operand of log_sum_exp"), axis, keepdims, "log_sum_exp")


def log_det(X: Any) -> Expression:
    """The logarithm of the determinant of X's symmetric or Hermitian part, which it confines to be definite."""
    arg = wrap(X, "the operand of log_det")
    value = of_matrices(f.NegatedLogDet, arg, "log_det")
    return value * -0.5 if arg._complex else -value
