"""Every function, with its names in files, in text and in LaTeX."""

from __future__ import annotations

from typing import NamedTuple

from nearpoint.functions.base import Function
from nearpoint.functions.eigenvalues import LambdaMax, NegatedLogDet, NegatedSpectralEntropy
from nearpoint.functions.entropy import (
    JointEntropy,
    JointKl,
    KlDivergence,
    NegatedEntropy,
    RelativeEntropy,
    ReverseEntropy,
    ReverseKl,
)
from nearpoint.functions.exponential import Exp, Logistic, LogSumExp, NegatedLog
from nearpoint.functions.norms import Abs, Modulus, Norm, Nuclear, Spectral
from nearpoint.functions.piecewise import Huber, Max, Pos, SumLargest
from nearpoint.functions.powers import HalfLinePower, NegatedGeoMean, NegatedRoot, Power, QuadOverLin
from nearpoint.functions.quadratic import QuadraticForm, Square, SumSquares
from nearpoint.functions.trigonometric import Cos, Sin


class Name(NamedTuple):
    saved: str | None  # in files, for good. One that the language cannot state has none.
    text: str  # with {} for the operand and then for each datum
    latex: str | None = None  # plain LaTeX, with #1, #2, …; by default the text is set


NAMES: dict[type[Function], Name] = {
    LambdaMax: Name("lambda_max", "lambda_max({})", r"\lambda_{\max}(#1)"),
    NegatedLogDet: Name("negated_log_det", "-log_det({})", r"-\log\det(#1)"),
    NegatedSpectralEntropy: Name(None, "-von_neumann_entr({})", r"\mathrm{tr}(#1 \log #1)"),
    RelativeEntropy: Name("rel_entr_from_data", "rel_entr({}, {})", r"#1 \log(#1 / #2)"),
    KlDivergence: Name("kl_div_from_data", "kl_div({}, {})", r"\mathrm{KL}(#1 \,\|\, #2)"),
    NegatedEntropy: Name("negated_entr", "-entr({})", r"#1 \log(#1)"),
    ReverseEntropy: Name("rel_entr_of_data", "rel_entr({1}, {0})", r"#2 \log(#2 / #1)"),
    ReverseKl: Name("kl_div_of_data", "kl_div({1}, {0})", r"\mathrm{KL}(#2 \,\|\, #1)"),
    JointEntropy: Name("rel_entr", "rel_entr({})", r"\mathrm{rel\_entr}(#1)"),
    JointKl: Name("kl_div", "kl_div({})", r"\mathrm{KL}(#1)"),
    Exp: Name("exp", "exp({})", r"\exp(#1)"),
    NegatedLog: Name("negated_log", "-log({})", r"-\log(#1)"),
    Logistic: Name("logistic", "logistic({})", r"\log(1 + e^{#1})"),
    LogSumExp: Name("log_sum_exp", "log_sum_exp({})", r"\log \sum \exp(#1)"),
    Norm: Name("norm", "norm({}, {})", r"\|#1\|_{#2}"),
    Abs: Name("abs", "abs({})", "|#1|"),
    Modulus: Name("modulus", "abs({})", "|#1|"),
    Nuclear: Name("nuclear_norm", "norm({}, nuc)", r"\|#1\|_*"),
    Spectral: Name("spectral_norm", "norm({}, 2)", r"\sigma_{\max}(#1)"),
    Max: Name("max", "max({})", r"\max(#1)"),
    SumLargest: Name("sum_largest", "sum_largest({}, {})", r"\mathrm{sum\_largest}(#1, #2)"),
    Pos: Name("pos", "pos({})", r"\max(#1, 0)"),
    Huber: Name("huber", "huber({}, {})"),
    Power: Name("power", "power({}, {})", "(#1)^{#2}"),
    NegatedRoot: Name("negated_root", "-power({}, {})", "-(#1)^{#2}"),
    HalfLinePower: Name("half_line_power", "power({}, {})", "(#1)^{#2}"),
    QuadOverLin: Name("quad_over_lin", "quad_over_lin({})", r"\mathrm{quad\_over\_lin}(#1)"),
    NegatedGeoMean: Name("negated_geo_mean", "-geo_mean({})", r"-\mathrm{geo\_mean}(#1)"),
    SumSquares: Name("sum_squares", "sum_squares({})", r"\|#1\|_2^2"),
    Square: Name("square", "square({})", "(#1)^2"),
    QuadraticForm: Name(None, "quad_form({})"),
    Sin: Name("sin", "sin({})"),
    Cos: Name("cos", "cos({})"),
}
SAVED = {name.saved: kind for kind, name in NAMES.items() if name.saved}


def labels(function: Function) -> tuple[str, str | None]:
    """Its text and its LaTeX, with a dot for the operand. The data are its attributes that are floats."""
    if (name := NAMES.get(type(function))) is None:
        return str(function), None
    numbers = [f"{value:g}" for value in vars(function).values() if type(value) is float]
    data, formula = ["q"] if function.data_by_run else numbers, name.latex
    for k, part in enumerate([r"{\cdot}", *data], 1):
        formula = formula and formula.replace(f"#{k}", r"\infty" if part == "inf" else part)
    return name.text.format("·", *data), formula
