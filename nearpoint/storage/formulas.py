"""SymPy formulas as trees of listed operations. No text from a file is parsed or evaluated.

SymPy computes while it builds, and two things bound that work. Numbers stay small or become doubles
after every operation, so no single step is long. A count of executed lines bounds the number of steps.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sympy
from sympy.functions.elementary.piecewise import ExprCondPair

from nearpoint.model.atoms import Formula
from nearpoint.model.expression import Expression
from nearpoint.storage.values import Reader, earlier, field, named, typed

MAX_EXACT = 1000  # a larger numerator or denominator is rounded; 1000**1000 takes microseconds
MAX_DEPTH = 64  # SymPy recurses, with about ten frames for each level
MAX_TERMS = 100_000  # in all of a file's formulas
# Lines of Python that SymPy may run: a few seconds' worth, and then ten times a usual term's cost for each.
FREE_LINES, LINES_PER_TERM = 15_000_000, 100_000
TRIAL_SHARE = 0.6  # of those lines when saving, so that another process or SymPy has room to differ

_FUNCTIONS = "exp log sin cos tan cot asin acos atan sinh cosh tanh asinh acosh atanh erf erfc gamma loggamma"
# name: (SymPy's class, the number of operands or None for any)
OPERATIONS: dict[str, tuple[Any, int | None]] = {
    **{name: (getattr(sympy, name), 1) for name in (*_FUNCTIONS.split(), "sign")},
    "add": (sympy.Add, None),
    "multiply": (sympy.Mul, None),
    "power": (sympy.Pow, 2),
    "abs": (sympy.Abs, 1),
    "max": (sympy.Max, None),
    "min": (sympy.Min, None),
    "atan2": (sympy.atan2, 2),
    "heaviside": (sympy.Heaviside, 2),
    "piecewise": (sympy.Piecewise, None),
    "case": (ExprCondPair, 2),
    "<": (sympy.StrictLessThan, 2),
    "<=": (sympy.LessThan, 2),
    ">": (sympy.StrictGreaterThan, 2),
    ">=": (sympy.GreaterThan, 2),
    "==": (sympy.Equality, 2),
    "!=": (sympy.Unequality, 2),
    "and": (sympy.And, None),
    "or": (sympy.Or, None),
    "not": (sympy.Not, 1),
}
_NAMES = {kind: name for name, (kind, _) in OPERATIONS.items()}


def encode(node: Formula) -> dict[str, Any]:
    """The fields of a formula's record."""
    tree = _tree(node.formula, {symbol: k for k, symbol in enumerate(node.symbols)})
    return {"tree": tree, "symbols": [str(s) for s in node.symbols], "convex": bool(node.convex)}


def _tree(term: Any, symbols: dict[Any, int]) -> Any:
    if term in symbols:
        return ["symbol", symbols[term]]
    if term is sympy.true or term is sympy.false:
        return bool(term)
    if _is_exact(term):
        return int(term) if term.q == 1 else ["rational", int(term.p), int(term.q)]
    if getattr(term, "is_number", False):
        return _double(term)
    if term.func not in _NAMES:
        raise ValueError(
            f"a formula uses {term.func.__name__}, which the file format does not have; "
            f"write it with {', '.join(sorted(OPERATIONS))}"
        )
    return [_NAMES[term.func], *(_tree(arg, symbols) for arg in term.args)]


def _is_exact(term: Any) -> bool:
    return isinstance(term, sympy.Rational) and max(abs(term.p), term.q) <= MAX_EXACT


def _double(number: Any) -> float:
    try:
        value = float(number)
    except (TypeError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError("a formula holds a number that is complex, undefined or too large for a float")
    return value


def _float(number: Any) -> Any:
    value = _double(number)
    # SymPy writes a float into generated code with as many digits as it is said to have.
    return sympy.Float(value, 15 if float(f"{value:.15g}") == value else 17)


def _rounded(term: Any) -> Any:
    """The term, with each constant part that is not a small fraction made a double."""
    walk, doubles = sympy.preorder_traversal(term), {}
    for part in walk:
        if getattr(part, "is_number", False):
            walk.skip()
            if not _is_exact(part):
                doubles[part] = _float(part)
    changed = {part: double for part, double in doubles.items() if part != double}
    return term.xreplace(changed) if changed else term


def decode(record: Any, args: list[Expression], source: Reader) -> Expression:
    """The formula of a record. Its convexity is the stored one, for a proof could take any time."""
    names = [typed(name, str, "a symbol") for name in field(record, "symbols", list)]
    if len(names) != len(args) or any(arg.size != 1 for arg in args):
        raise ValueError(f"a formula of {len(names)} symbols needs as many scalar operands")
    if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
        names = [f"s{k}" for k in range(len(names))]
    tree, convex = field(record, "tree"), field(record, "convex", bool)
    terms = _count(tree, MAX_DEPTH) + len(names)
    source.spend("terms in all formulas", terms, MAX_TERMS)
    symbols = [sympy.Symbol(name, real=True) for name in names]
    lines = FREE_LINES + LINES_PER_TERM * terms
    if source.trial:
        sympy.core.cache.clear_cache()  # the reader will not have our results at hand
    with _at_most(int(TRIAL_SHARE * lines) if source.trial else lines):
        formula = _build(tree, symbols)
        if not isinstance(formula, sympy.Expr):
            raise ValueError("a formula must give a number, not a condition")
        return Formula(formula, symbols, convex, *args)


def _count(tree: Any, depth: int) -> int:
    if not isinstance(tree, list) or tree[:1] in (["symbol"], ["rational"]):
        return 1
    if not depth:
        raise ValueError(f"a formula is nested too deeply: the limit is {MAX_DEPTH} levels")
    return 1 + sum(_count(branch, depth - 1) for branch in tree[1:])


def _build(tree: Any, symbols: list[Any]) -> Any:
    match tree:
        case bool():
            return sympy.true if tree else sympy.false
        case int():
            return _rounded(sympy.Integer(tree))
        case float():
            return _float(tree)
        case ["rational", int(top), int(bottom)]:
            return _rounded(sympy.Rational(top, bottom))
        case ["symbol", position]:
            return earlier(symbols, position, "symbol")
        case [name, *branches] if branches:
            kind, count = named(OPERATIONS, name, "formula operation")
            if count not in (None, len(branches)):
                raise ValueError(f"{name} in a formula takes {count} operands, not {len(branches)}")
            return _rounded(kind(*(_build(branch, symbols) for branch in branches)))
    raise ValueError(f"{tree!r:.40} is not a term of a formula")


class _Exhausted(BaseException):
    """Not an `Exception`, which SymPy might catch and pass over."""


@contextmanager
def _at_most(lines: int) -> Iterator[None]:
    """Stop the calls made in this block after so many lines. Unlike a timer, this works in any thread."""

    def count(frame: Any, event: str, argument: Any) -> Any:
        nonlocal lines
        lines -= 1
        if lines < 0:
            raise _Exhausted
        return count

    previous = sys.gettrace()
    sys.settrace(count)
    try:
        yield
    except _Exhausted:
        raise ValueError(
            "a formula takes SymPy too long to differentiate; split it, and write a Max or Min of many terms "
            "with nr.max or nr.min"
        ) from None
    finally:
        sys.settrace(previous)
