"""SymPy formulas as trees of listed operations. No text from a file is parsed or evaluated.

SymPy computes while it builds, for a time that a formula's size does not bound. So a tree is built unevaluated,
with its constant parts as doubles.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import sympy
from sympy.functions.elementary.piecewise import ExprCondPair

from nearpoint.model import symbolic
from nearpoint.model.atoms import Formula
from nearpoint.model.expression import Expression
from nearpoint.storage.values import Reader, earlier, field, named, typed

MAX_EXACT = 1000  # a larger numerator or denominator is rounded
MAX_DEPTH = 64  # SymPy recurses, with about ten frames for each level
MAX_TERMS = 100_000  # in all of a file's formulas

# name: (SymPy's class, the number of operands or None for any)
OPERATIONS: dict[str, tuple[Any, int | None]] = {
    **{name: (kind, 1 + (name == "atan2")) for name, kind in symbolic.PLAIN.items()},
    "sign": (sympy.sign, 1),
    "add": (sympy.Add, None),
    "multiply": (sympy.Mul, None),
    "power": (sympy.Pow, 2),
    "abs": (sympy.Abs, 1),
    "max": (sympy.Max, None),
    "min": (sympy.Min, None),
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
    if not math.isfinite(value := float(symbolic.as_double(number))):
        raise ValueError("a formula holds a number that is complex, undefined or too large for a float")
    return value


def _float(number: Any) -> Any:
    value = _double(number)
    # SymPy writes a float into generated code with as many digits as it is said to have.
    return sympy.Float(value, 15 if float(f"{value:.15g}") == value else 17)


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
            return sympy.Integer(tree) if abs(tree) <= MAX_EXACT else _float(tree)
        case float():
            return _float(tree)
        case ["rational", int(top), int(bottom)]:
            return number if _is_exact(number := sympy.Rational(top, bottom)) else _float(number)
        case ["symbol", position]:
            return earlier(symbols, position, "symbol")
        case [name, *branches] if branches:
            kind, count = named(OPERATIONS, name, "formula operation")
            if count not in (None, len(branches)):
                raise ValueError(f"{name} in a formula takes {count} operands, not {len(branches)}")
            return _term(name, kind, [_build(branch, symbols) for branch in branches])
    raise ValueError(f"{tree!r:.40} is not a term of a formula")


def _term(name: str, kind: Any, operands: list[Any]) -> Any:
    """The operation on its operands, made without SymPy's constructor, which would study them."""
    number, condition = sympy.Expr, sympy.logic.boolalg.Boolean
    wanted = {"piecewise": [ExprCondPair], "case": [number, condition], "and": [condition]}
    kinds = wanted.get("and" if name in ("or", "not") else name, [number])
    for operand, expected in zip(operands, itertools.cycle(kinds)):
        if not isinstance(operand, expected) or (expected is condition and operand.is_Symbol):
            raise ValueError(f"{name} in a formula has an operand of the wrong kind")
    rule = symbolic.rule_of(kind, len(operands))
    if rule is not None and issubclass(kind, number) and all(operand.is_Number for operand in operands):
        with np.errstate(all="ignore"):
            return _float(rule.value(*map(symbolic.as_double, operands)))
    if kind is ExprCondPair:
        return sympy.Tuple.__new__(kind, *operands)
    if kind in (sympy.Add, sympy.Mul, sympy.Pow):
        return kind(*operands, evaluate=False)
    term = sympy.Basic.__new__(kind, *operands)
    if issubclass(kind, sympy.core.operations.LatticeOp):
        term._argset = frozenset(operands)
    return term
