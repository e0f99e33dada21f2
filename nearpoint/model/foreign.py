"""What NumPy's functions and the matrix classes do when they meet an expression."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.errors import ModelError

# NumPy computes `array op expression` by these ufuncs. Each gives the method of the right operand.
_REFLECTED = {
    np.add: "__radd__",
    np.subtract: "__rsub__",
    np.multiply: "__rmul__",
    np.divide: "__rtruediv__",
    np.power: "__rpow__",
    np.matmul: "__rmatmul__",
    np.left_shift: "__rlshift__",
    np.right_shift: "__rrshift__",
    np.equal: "__eq__",
    np.not_equal: "__ne__",
    np.less_equal: "__ge__",
    np.greater_equal: "__le__",
    np.less: "__gt__",
    np.greater: "__lt__",
}
_BY_ATTRIBUTE = (np.shape, np.ndim, np.size, np.reshape)  # these only ask the expression itself
_MENDS = {
    "absolute": "nearpoint.abs",
    "maximum": "nearpoint.maximum",
    "minimum": "nearpoint.minimum",
    "concatenate": "nearpoint.concatenate",
    "dot": "@",
    "inner": "@",
    "outer": "nearpoint.outer",
    "conjugate": "nearpoint.conj",
    "transpose": ".T",
    "ravel": ".flatten()",
    "where": "a product with a mask",
}


def _refusal(name: str, expression: Any) -> ModelError:
    mend = _MENDS.get(name, f"nearpoint's own functions and operators (nearpoint.{name}, if there is one)")
    return ModelError(
        f"NumPy's {name} cannot take the expression {expression}; use {mend}, or pass its .value after solving"
    )


class UfuncHook:
    """`__array_ufunc__`. Ufuncs read it from the class; masked arrays read the instance, and yield only to None."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return _apply_ufunc if instance is None else None


def _apply_ufunc(expression: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    """`array op expression`. `array += expression` rebinds the name and leaves the array as it was."""
    out = options.pop("out", inputs)[0]
    options.pop("axes", None)  # @= passes the default axes
    plain = method == "__call__" and out is inputs[0] and not options
    if plain and ufunc in _REFLECTED and inputs[1] is expression:
        return getattr(expression, _REFLECTED[ufunc])(inputs[0])
    raise _refusal(ufunc.__name__, expression)


def apply_function(expression: Any, function: Any, types: Any, args: Any, options: Any) -> Any:
    """Refuse a NumPy function, which would take a whole expression for one entry and build another model."""
    if function in _BY_ATTRIBUTE:
        return function._implementation(*args, **options)
    raise _refusal(function.__name__, expression)


def entrywise_factor(factor: Any, expression: Any) -> Any:
    """`factor`, unless its class reads `*` as the matrix product."""
    if expression.shape and isinstance(factor, sp.spmatrix | np.matrix):
        raise ModelError(
            f"* between a {type(factor).__name__} and {expression} is ambiguous; "
            "write @ for the matrix product, or nearpoint.multiply for the entrywise one"
        )
    return factor
