"""The functions that the compiler and the checkers may name, from their families."""

from nearpoint.functions.base import Entrywise, Function, complement
from nearpoint.functions.eigenvalues import LambdaMax, NegatedLogDet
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
from nearpoint.functions.powers import HalfLinePower, NegatedRoot, Power, QuadOverLin
from nearpoint.functions.quadratic import Square, SumSquares
from nearpoint.functions.trigonometric import Cos, Sin

__all__ = [
    "Abs",
    "Cos",
    "Entrywise",
    "Exp",
    "Function",
    "HalfLinePower",
    "Huber",
    "JointEntropy",
    "JointKl",
    "KlDivergence",
    "LambdaMax",
    "LogSumExp",
    "Logistic",
    "Max",
    "Modulus",
    "NegatedEntropy",
    "NegatedLog",
    "NegatedLogDet",
    "NegatedRoot",
    "Norm",
    "Nuclear",
    "Pos",
    "Power",
    "QuadOverLin",
    "RelativeEntropy",
    "ReverseEntropy",
    "ReverseKl",
    "Sin",
    "Spectral",
    "Square",
    "SumLargest",
    "SumSquares",
    "complement",
]
