"""Formulas against SymPy's own values and derivatives, and the functions that SciPy lacks."""

import numpy as np
import pytest
import sympy

import nearpoint as nr
from nearpoint.model import symbolic

a, b = sympy.symbols("a b", real=True)


@pytest.mark.parametrize(
    "term",
    [
        *(kind(a * b) for name, kind in symbolic.PLAIN.items() if name not in ("atan2", "acosh")),
        sympy.atan2(a, b) * sympy.acosh(1 + a),
        a**b * b**-2 * sympy.sqrt(a) * 3,
        sympy.Max(a, b, a * b) - sympy.Min(a, b) + abs(a - b) ** 3,
        sympy.Piecewise((sympy.log(-a), a < 0), (a * b**2, (a > 0) & ~(b > 1)), (0, True)),
        sympy.sign(a - b) * a**2,
        sympy.Heaviside(a) * b + sympy.Heaviside(-a) * a,
        sympy.LambertW(a * b) + sympy.besselj(0, a),
        10**30 * a + sympy.Rational(10**40, 7) * sympy.exp(b) + sympy.log(10**25 + a),
        sympy.besselj(0, a / 10**25) + b * sympy.pi,
    ],
    ids=str,
)
def test_values_and_gradients(term):
    numeric, at = symbolic.Numeric(term, [a, b]), {a: 0.3, b: 0.8}
    slopes = [term.diff(s).replace(sympy.DiracDelta, lambda *_: 0).subs(at) for s in (a, b)]
    assert numeric.value(*np.array([0.3, 0.8])) == pytest.approx(float(term.subs(at)), rel=1e-12)
    assert numeric.gradient(*np.array([0.3, 0.8])) == pytest.approx(list(map(float, slopes)), rel=1e-10)


@pytest.mark.parametrize(
    ("term", "answer"),
    [
        (sympy.LambertW(a) - 1, np.e),
        (sympy.sign(a) * a**2 - 4, 2),
        (sympy.Heaviside(a) * a**3 - 8, 2),
        (10**30 * a**2 - 9 * 10**30, 3),
    ],
    ids=str,
)
def test_a_solve(term, answer):
    x = nr.Variable(value=1.0)
    assert nr.Problem(None, [nr.formula(term, {a: x}) == 0]).solve().status == "feasible"
    assert x.value == pytest.approx(answer, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (sympy.polylog(2, a), "polylog"),
        (sympy.Function("f")(a), "f"),
        (10**400 * a, "Integer"),
        (sympy.I * a, "Imag"),
    ],
)
def test_what_cannot_be_evaluated_is_refused_by_name(term, name):
    with pytest.raises(nr.ModelError, match=rf"(evaluate|holds) {name}"):
        nr.formula(term, {a: nr.Variable()})
