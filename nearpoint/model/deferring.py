"""Making other libraries' arrays leave an operation with an expression to the expression.

NumPy's protocol for that is ignored by `dot` in pandas and SciPy's operators, by pandas' `+=` and its like, by the
comparisons of masked arrays, and by all operators of polars and xarray. Those methods are wrapped as soon as their
library has been imported. Any operation with something else is untouched.
"""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from nearpoint.model.expression import Expression

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "lshift", "rshift")
_COMPARISONS = tuple(f"__{name}__" for name in ("eq", "ne", "le", "ge", "lt", "gt"))
_IN_PLACE = tuple(f"__i{name}__" for name in _ARITHMETIC[:5])
_ALL = (*(f"__{name}__" for name in _ARITHMETIC), *_COMPARISONS, *_IN_PLACE, "dot")
# Each library's classes, and their methods.
_CLASSES = {
    "scipy.sparse.linalg": (("LinearOperator",), (*_IN_PLACE, "dot")),
    "pandas": (("DataFrame", "Series"), (*_IN_PLACE, "dot")),
    "pylops": (("LinearOperator",), (*_IN_PLACE, "dot")),
    "numpy.ma": (("MaskedArray",), (*_COMPARISONS, *_IN_PLACE, "dot")),
    "polars": (("DataFrame", "Series"), _ALL),
    "xarray": (("DataArray", "Variable"), _ALL),
}
_wrapped: set[type] = set()


def _wrapping(method: Any, instead: Callable[[Any, Expression], Any], library: Any) -> Any:
    def wrapper(self: Any, *operands: Any, **keywords: Any) -> Any:
        if operands and isinstance(operands[0], Expression):
            return instead(self, operands[0])
        return method(self, *operands, **keywords)

    # A warning of pandas names the first frame from outside its folder, which should be the user's.
    place = os.path.join(os.path.dirname(library.__file__ or ""), "<wrapped by nearpoint>")
    wrapper.__code__ = wrapper.__code__.replace(co_filename=place)
    return functools.wraps(method)(wrapper)


def _wrap_imported() -> None:
    for module, (names, methods) in _CLASSES.items():
        library = sys.modules.get(module)
        owners: set[Any] = {getattr(library, name, None) for name in names}
        for owner in owners - {None, *_wrapped}:
            _wrapped.add(owner)
            for name in filter(functools.partial(hasattr, owner), methods):
                instead = _product if name == "dot" else _declined
                setattr(owner, name, _wrapping(getattr(owner, name), instead, library))


def _product(matrix: Any, expression: Expression) -> Expression:
    return expression.__rmatmul__(matrix)


def _declined(array: Any, expression: Expression) -> Any:
    return NotImplemented


class _Watcher:
    """An import hook that finds nothing itself. It only adds a last step to the loading of those libraries."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in _CLASSES:
            return None
        later = [
            finder
            for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]
            if hasattr(finder, "find_spec")
        ]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec is not None and (load := getattr(spec.loader, "exec_module", None)) is not None:

            def exec_module(module: Any) -> None:
                load(module)
                _wrap_imported()

            spec.loader.exec_module = exec_module  # type: ignore[union-attr, method-assign]
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Watcher())
    _wrap_imported()
