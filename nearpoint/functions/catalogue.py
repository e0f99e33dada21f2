"""The functions that the compiler and the checkers may name, from their families."""

from nearpoint.functions.base import Entrywise, Function, complement
from nearpoint.functions.exponential import Exp, NegatedLog
from nearpoint.functions.norms import Abs, Norm, Nuclear, Spectral
from nearpoint.functions.piecewise import Huber, Max, Pos
from nearpoint.functions.powers import NegatedRoot, Power
from nearpoint.functions.quadratic import Square, SumSquares
from nearpoint.functions.trigonometric import Cos, Sin

__all__ = [
    "Abs",
    "Cos",
    "Entrywise",
    "Exp",
    "Function",
    "Huber",
    "Max",
    "NegatedLog",
    "NegatedRoot",
    "Norm",
    "Nuclear",
    "Pos",
    "Power",
    "Sin",
    "Spectral",
    "Square",
    "SumSquares",
    "complement",
]
