"""A modeling language for projection problems, with checked answers."""

from nearpoint import sets
from nearpoint.compiled_block import CompiledBlock
from nearpoint.errors import ConvergenceWarning, ModelError, SolveError
from nearpoint.model.constraints import Constraint, Maximize, Minimize
from nearpoint.model.expression import Expression
from nearpoint.model.functions import (
    abs,
    cos,
    exp,
    formula,
    function,
    huber,
    log,
    max,
    min,
    norm,
    pos,
    power,
    quad_form,
    sin,
    sqrt,
    square,
    sum_squares,
    tv,
)
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.model.operations import (
    convolve,
    cumsum,
    diag,
    diff,
    hstack,
    kron,
    matmul,
    mean,
    multiply,
    reshape,
    sum,
    trace,
    vec,
    vstack,
)
from nearpoint.network import Network
from nearpoint.paths import plot_path
from nearpoint.problem import Compiled, Problem, load, project
from nearpoint.result import Result

__version__ = "0.1.0"

__all__ = [
    "Compiled",
    "CompiledBlock",
    "Constraint",
    "ConvergenceWarning",
    "Expression",
    "Maximize",
    "Minimize",
    "ModelError",
    "Network",
    "Parameter",
    "Problem",
    "Result",
    "SolveError",
    "Variable",
    "abs",
    "convolve",
    "cos",
    "cumsum",
    "diag",
    "diff",
    "exp",
    "formula",
    "function",
    "hstack",
    "huber",
    "kron",
    "load",
    "log",
    "matmul",
    "max",
    "mean",
    "min",
    "multiply",
    "norm",
    "plot_path",
    "pos",
    "power",
    "project",
    "quad_form",
    "reshape",
    "sets",
    "sin",
    "sqrt",
    "square",
    "sum",
    "sum_squares",
    "trace",
    "tv",
    "vec",
    "vstack",
]
