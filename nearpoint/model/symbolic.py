"""What nearpoint asks of SymPy. Imported only when a model holds a formula.

SymPy's own derivative of a short formula can take exponential time. So a formula is evaluated term by term and
differentiated in reverse mode, in time linear in its size, and SymPy is asked only about one function at a time.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.functions.elementary.piecewise import ExprCondPair

from nearpoint.errors import ModelError

CONVEXITY_SYMBOLS = 6  # the principal minors of a larger Hessian take too long to sign
CONVEXITY_OPERATIONS = 200
LARGEST_EXACT = 2**53  # NumPy cannot take a far larger integer


class Rule(NamedTuple):
    """An operation on numbers. `slopes` takes its value, and then its operands."""

    value: Callable[..., Any]
    slopes: Callable[..., Sequence[Any]] = lambda value, *operands: ()


def _of_others(value: Any, *factors: Any) -> list[Any]:
    before, after = (np.cumprod([1.0, *part[:-1]]) for part in (factors, factors[::-1]))
    return list(before * after[::-1])


def _of_power(value: Any, base: Any, exponent: Any) -> list[Any]:
    return [exponent * base ** (exponent - 1) if exponent else 0.0, value * np.log(base) if value else 0.0]


def _of_chosen(value: Any, *operands: Any) -> list[Any]:
    ties = np.equal(operands, value)
    return list(ties / ties.sum())


def _of_cases(value: Any, *cases: tuple[Any, bool]) -> list[float]:
    first = next((k for k, (_, holds) in enumerate(cases) if holds), None)
    return [float(k == first) for k in range(len(cases))]


_RULES: dict[Any, Rule] = {
    sympy.Add: Rule(lambda *terms: sum(terms), lambda value, *terms: [1.0] * len(terms)),
    sympy.Mul: Rule(
        lambda *f: math.prod(f), lambda value, *f: f[::-1] if len(f) == 2 else _of_others(value, *f)
    ),
    sympy.Pow: Rule(operator.pow, _of_power),
    sympy.Max: Rule(lambda *operands: np.max(operands), _of_chosen),
    sympy.Min: Rule(lambda *operands: np.min(operands), _of_chosen),
    sympy.Abs: Rule(abs, lambda value, u: [np.sign(u)]),
    sympy.sign: Rule(np.sign),
    sympy.floor: Rule(np.floor),
    sympy.ceiling: Rule(np.ceil),
    sympy.Heaviside: Rule(np.heaviside),
    sympy.Piecewise: Rule(
        lambda *cases: next((u for u, holds in cases if holds), np.float64("nan")), _of_cases
    ),
    ExprCondPair: Rule(lambda u, holds: (u, holds), lambda *_: [1.0]),
    sympy.And: Rule(lambda *conditions: all(conditions)),
    sympy.Or: Rule(lambda *conditions: any(conditions)),
    sympy.Xor: Rule(lambda *conditions: sum(map(bool, conditions)) % 2),
    sympy.ITE: Rule(lambda holds, one, other: one if holds else other),
    sympy.Not: Rule(operator.not_),
    sympy.StrictLessThan: Rule(operator.lt),
    sympy.LessThan: Rule(operator.le),
    sympy.StrictGreaterThan: Rule(operator.gt),
    sympy.GreaterThan: Rule(operator.ge),
    sympy.Equality: Rule(operator.eq),
    sympy.Unequality: Rule(operator.ne),
}
_FUNCTIONS = (
    "exp log sin cos tan cot asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc gamma loggamma"
)
PLAIN = {name: getattr(sympy, name) for name in _FUNCTIONS.split()}


def _as_real(number: Any) -> Any:
    """SciPy gives some real values as complex ones."""
    return (
        np.float64(number)
        if not np.iscomplexobj(number)
        else np.float64(math.nan if number.imag else number.real)
    )


def _by_sympy(term: Any, symbols: Sequence[Any]) -> Rule:
    """For a term of real symbols. A jump has the slope 0, as it has on both of its sides."""
    try:
        slopes = [term.diff(symbol).replace(sympy.DiracDelta, lambda *_: 0) for symbol in symbols]
        value, gradient = (sympy.lambdify(symbols, part, ["scipy", "numpy"]) for part in (term, slopes))
        with np.errstate(all="ignore"):
            trial = [np.float64(0.5)] * len(symbols)
            list(map(_as_real, [value(*trial), *gradient(*trial)]))
    except (NotImplementedError, ValueError, NameError, TypeError, AttributeError, KeyError):
        raise ModelError(
            f"SymPy cannot evaluate {term.func.__name__} or its derivative with SciPy; "
            "use nr.function with your own gradient"
        ) from None
    return Rule(lambda *u: _as_real(value(*u)), lambda _, *u: list(map(_as_real, gradient(*u))))


@functools.cache
def rule_of(kind: Any, count: int) -> Rule | None:
    """For an operation that is taken apart from its operands."""
    if kind in _RULES or kind not in PLAIN.values():
        return _RULES.get(kind)
    symbols = sympy.symbols(f"s:{count}", real=True)
    return _by_sympy(kind(*symbols), symbols)


def as_double(number: Any) -> Any:
    try:
        return np.float64(float(number))
    except (TypeError, OverflowError):
        return np.float64(math.nan)


class Numeric:
    """A formula and its gradient as functions of numbers, one for each symbol."""

    def __init__(self, formula: Any, symbols: Sequence[Any]) -> None:
        self._places = {symbol: k for k, symbol in enumerate(symbols)}
        self._start: list[Any] = [None] * len(symbols)  # with the constants in their places
        self._steps: list[tuple[int, Rule, list[int]]] = []
        self._count, self._last = len(symbols), self._place(formula)

    def _place(self, term: Any) -> int:
        if term in self._places:
            return self._places[term]
        rule, operands, constant = rule_of(term.func, len(term.args)), term.args, None
        if term is sympy.true or term is sympy.false:
            constant = bool(term)
        elif rule is None and not term.free_symbols:
            if not np.isfinite(constant := as_double(term)) and term not in (sympy.oo, -sympy.oo, sympy.nan):
                raise ModelError(f"a formula holds {term.func.__name__} with no value as a real float")
        elif rule is None:
            operands = sorted(term.free_symbols, key=self._places.__getitem__)
            rule = _by_sympy(*_real(term, operands))
        places = list(map(self._place, operands)) if constant is None else []
        self._places[term] = len(self._start)
        self._start.append(constant)
        if rule is not None and constant is None:
            self._steps.append((self._places[term], rule, places))
        return self._places[term]

    def _values(self, numbers: Sequence[Any]) -> list[Any]:
        values = [*numbers, *self._start[self._count :]]
        for place, rule, operands in self._steps:
            values[place] = rule.value(*[values[k] for k in operands])
        return values

    @np.errstate(all="ignore")  # a case that is not taken may have no value
    def value(self, *numbers: Any) -> Any:
        return self._values(numbers)[self._last]

    @np.errstate(all="ignore")
    def gradient(self, *numbers: Any) -> list[Any]:
        values, weights = self._values(numbers), [0.0] * len(self._start)
        weights[self._last] = 1.0
        for place, rule, operands in reversed(self._steps):
            if weight := weights[place]:
                for k, slope in zip(operands, rule.slopes(values[place], *[values[k] for k in operands])):
                    weights[k] += weight * slope
        return weights[: self._count]


def _real(formula: Any, symbols: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The formula in fresh real symbols: no assumption on the user's may hold at our iterates."""
    fresh = [sympy.Symbol(f"s{k}", real=True) for k in range(len(symbols))]
    large = (n for n in formula.atoms(sympy.Rational) if max(abs(n.p), n.q) > LARGEST_EXACT)
    return formula.xreplace(dict(zip(symbols, fresh)) | {n: sympy.Float(n, 17) for n in large}), fresh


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
