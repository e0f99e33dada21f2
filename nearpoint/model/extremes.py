"""The language's functions that pick the largest or the smallest of entries or eigenvalues."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from nearpoint.core.data import as_scalar
from nearpoint.errors import ModelError
from nearpoint.functions import catalogue as f
from nearpoint.model import functions, operations
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import wrap
from nearpoint.model.linear import broadcast, broadcast_shape
from nearpoint.model.operations import Axis


def neg(x: Any) -> Expression:
    """max(−x, 0), entry by entry."""
    return functions.pos(-wrap(x, "the operand of neg"))


def maximum(x: Any, y: Any, *others: Any) -> Expression:
    """The largest of the operands, entry by entry."""
    args = [wrap(operand, "an operand of maximum or minimum") for operand in (x, y, *others)]
    shape = functools.reduce(lambda a, b: broadcast(a, broadcast_shape(a, b)), args).shape
    for level, other in () if others else (args, args[::-1]):
        if not (level.has_variables or level._has_parameters) and np.isfinite(level._data()).all():
            if level._data().any():
                return functions.pos(other - level) + level
            return functions.pos(broadcast(other, shape))
    return functions.max(operations.stack([broadcast(arg, shape) for arg in args]), axis=0)


def minimum(x: Any, y: Any, *others: Any) -> Expression:
    """The smallest of the operands, entry by entry."""
    return -maximum(*(-wrap(operand, "an operand of minimum") for operand in (x, y, *others)))


def sum_largest(x: Any, k: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k largest entries, of all or along axes. A fraction of k takes that share of the next."""
    if isinstance(k, Expression) or not as_scalar(k, "k of sum_largest or sum_smallest") > 0:
        raise ModelError(f"k of sum_largest or sum_smallest is {k}; it must be a positive number")
    arg = wrap(x, "the operand of sum_largest")
    return functions.reduction(f.SumLargest, arg, axis, keepdims, "sum_largest", wrap(float(k), "k"))


def sum_smallest(x: Any, k: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k smallest entries, of all or along axes."""
    return -sum_largest(-wrap(x, "the operand of sum_smallest"), k, axis, keepdims)


def lambda_max(X: Any) -> Expression:
    """The largest eigenvalue of X's symmetric or Hermitian part."""
    return functions.of_matrices(f.LambdaMax, wrap(X, "the operand of lambda_max"), "lambda_max")


def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue of X's symmetric or Hermitian part."""
    return -functions.of_matrices(f.LambdaMax, -wrap(X, "the operand of lambda_min"), "lambda_min")
