"""What nearpoint asks of SymPy. Imported only when a model holds a formula."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import sympy

from nearpoint.errors import ModelError

CONVEXITY_SYMBOLS = 6  # the principal minors of a larger Hessian take too long to sign
CONVEXITY_OPERATIONS = 200


def _real(formula: Any, symbols: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The formula in fresh real symbols: no assumption on the user's may hold at our iterates."""
    fresh = [sympy.Symbol(f"s{k}", real=True) for k in range(len(symbols))]
    return formula.xreplace(dict(zip(symbols, fresh))), fresh


def numeric(formula: Any, symbols: Sequence[Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The formula and its gradient as functions of numbers."""
    original, (formula, symbols) = formula, _real(formula, symbols)
    modules = ["scipy", "numpy"]
    gradient = [formula.diff(symbol) for symbol in symbols]
    try:
        return sympy.lambdify(symbols, formula, modules), sympy.lambdify(symbols, gradient, modules, cse=True)
    except (NotImplementedError, ValueError):
        raise ModelError(
            f"SymPy cannot evaluate {original} or its derivative; use nr.function with your own gradient"
        ) from None


def is_smooth(formula: Any) -> bool:
    """Whether the formula is free of kinks and jumps."""
    kinks = (sympy.Abs, sympy.Max, sympy.Min, sympy.Piecewise, sympy.sign, sympy.Heaviside, sympy.floor)
    return not formula.has(*kinks, sympy.ceiling, sympy.Mod)


def is_convex(formula: Any, symbols: Sequence[Any]) -> bool:
    """Whether SymPy can show that the formula is real and has a positive semidefinite Hessian everywhere."""
    formula, symbols = _real(formula, symbols)
    return _shown_convex(sympy.nsimplify(formula, rational=True))


def _shown_convex(formula: Any) -> bool:
    from itertools import combinations

    if formula.is_Add and all(_shown_convex(term) for term in formula.args):
        return True
    symbols = sorted(formula.free_symbols, key=str)
    if not symbols:
        return True
    too_large = len(symbols) > CONVEXITY_SYMBOLS or sympy.count_ops(formula) > CONVEXITY_OPERATIONS
    if too_large or not (is_smooth(formula) and formula.is_real):
        return False
    hessian = sympy.hessian(formula, symbols)
    return all(
        sympy.factor(hessian.extract(list(rows), list(rows)).det(method="berkowitz")).is_nonnegative
        for size in range(1, len(symbols) + 1)
        for rows in combinations(range(len(symbols)), size)
    )
