"""The nonlinear nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import Array, Shape, as_answer, call_user
from nearpoint.errors import ModelError, coming_from
from nearpoint.functions.base import Function
from nearpoint.functions.catalogue import NAMES
from nearpoint.linalg.dense import semidefinite_root
from nearpoint.maps import LinearMap, Matrix
from nearpoint.model.expression import Expression
from nearpoint.model.graph import dense


class Apply(Expression):
    """A function applied to each run of the operand's entries, which gives one entry of the result.

    Further operands are the function's own data, such as Huber's threshold.
    """

    _linear = False

    def __init__(self, kind: type[Function], shape: Shape, arg: Expression, *data: Expression) -> None:
        self.kind = kind
        super().__init__(shape, arg, *data)
        self.run = arg.size // self.size if self.size else 1

    @property
    def operand(self) -> Expression:
        return self._args[0]

    def function(self, data: Sequence[Any]) -> Function:
        """The function for these values of its data."""
        if self.kind.data_by_run:
            return self.kind(*(np.broadcast_to(dense(value), self.shape).ravel() for value in data))
        if self.kind.data_by_entry:
            return self.kind(*map(np.ravel, data))
        return self.kind(*(float(np.asarray(value).item()) for value in data))

    def present(self) -> Function:
        """The function for the present values of its data."""
        return self.function([datum._data() for datum in self._args[1:]])

    def _forward(self, *values: Any) -> Any:
        rows = np.reshape(values[0], (self.size, self.run))
        return self.function(values[1:]).values(rows).reshape(self.shape)

    def _gradients(self, values: Sequence[Any]) -> Array:
        return self.function(values[1:]).gradients(np.reshape(dense(values[0]), (self.size, self.run)))

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        slopes = self._gradients(values).ravel()
        if self.run == 1:
            return maps.diagonal(self.size, slopes)
        pointers = self.run * np.arange(self.size + 1)
        return Matrix(
            sp.csr_array((slopes, np.arange(slopes.size), pointers), shape=(self.size, slopes.size))
        )

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        return (self._gradients(values) * cotangent[:, None]).ravel()

    def _text(self, *operands: str) -> str:
        return NAMES[self.kind].text.format(*operands, *"…" * 3)


def as_matrix(value: Any) -> LinearMap:
    """A matrix operand's value as a map."""
    return value if isinstance(value, LinearMap) else Matrix(np.atleast_2d(value))


class QuadForm(Expression):
    """xᵀ P x."""

    _linear, _takes_maps = False, True

    def __init__(self, arg: Expression, matrix: Expression, assume_psd: bool) -> None:
        self.assume_psd = assume_psd
        super().__init__((), arg, matrix)

    def _forward(self, *values: Any) -> Any:
        x = np.ravel(dense(values[0]))
        return np.float64(x @ as_matrix(values[1]).matvec(x))

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        x, matrix = np.ravel(dense(values[0])), as_matrix(values[1])
        return Matrix((matrix.matvec(x) + matrix.rmatvec(x))[None, :])

    def _text(self, *operands: str) -> str:
        return f"quad_form({', '.join(operands)})"


class Root(Expression):
    """A square R with RᵀR the symmetric part of a semidefinite matrix. All NaN if there is none."""

    _linear = False

    def __init__(self, matrix: Expression) -> None:
        super().__init__((side := math.isqrt(matrix.size), side), matrix)

    def _forward(self, *values: Any) -> Any:
        matrix = np.reshape(values[0], self.shape)
        return semidefinite_root((matrix + matrix.T) / 2)

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        """R⁻¹R̄/2, which is right for what depends on RᵀR alone."""
        try:
            half = np.linalg.solve(self._forward(*values), cotangent.reshape(self.shape))
        except np.linalg.LinAlgError:
            return np.full(self.size, np.nan)
        return (half + half.T).ravel() / 4

    def _text(self, *operands: str) -> str:
        return f"root({operands[0]})"


class Opaque(Expression):
    """A scalar function known only by its value and gradient."""

    _linear = False
    convex: bool | None  # None: not convex, as far as anyone has shown
    smooth = False

    def slopes(self, values: Sequence[Any]) -> list[Array]:
        """The gradient in each operand."""
        raise NotImplementedError

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        return Matrix(self.slopes([dense(value) for value in values])[k].reshape(1, -1))


class Callback(Opaque):
    """A function given by Python callables."""

    def __init__(
        self, value: Callable[..., Any], gradient: Callable[..., Any], convex: bool, *args: Expression
    ) -> None:
        self._value_of, self._gradient_of, self.convex = value, gradient, convex
        self.label = getattr(value, "__name__", "function").replace("<lambda>", "function")
        super().__init__((), *args)

    def _forward(self, *values: Any) -> Any:
        what = f"the value of {self.label}"
        with coming_from(self):
            answer = np.asarray(call_user(self._value_of, what, None, *values))
            if answer.size != 1 or answer.dtype.kind not in "biuf":
                raise ModelError(f"{what} must be one real number, but is {answer!r:.60}")
        return np.float64(answer.item())

    def slopes(self, values: Sequence[Any]) -> list[Array]:
        what = f"the gradient of {self.label}"
        with coming_from(self):
            answer = call_user(self._gradient_of, what, None, *values)
            if len(values) == 1 and not (isinstance(answer, tuple) and len(answer) == 1):
                answer = (answer,)
            if not isinstance(answer, tuple | list) or len(answer) != len(values):
                raise ModelError(
                    f"{what} must return a tuple of {len(values)} arrays, one for each expression"
                )
            return [as_answer(part, what, arg.shape) for part, arg in zip(answer, self._args)]

    def _text(self, *operands: str) -> str:
        return f"{self.label}({', '.join(operands)})"


class Formula(Opaque):
    """A SymPy formula of scalar expressions."""

    def __init__(self, formula: Any, symbols: Sequence[Any], convex: bool | None, *args: Expression) -> None:
        from nearpoint.model import symbolic

        self.formula, self.symbols, self._promise = formula, tuple(symbols), convex
        self._numeric = symbolic.Numeric(formula, symbols)
        self.convex = symbolic.is_convex(formula, symbols) if convex is None else convex
        self.smooth = symbolic.is_smooth(formula)
        super().__init__((), *args)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.formula, self.symbols, self._promise, *self._args)

    @staticmethod
    def _numbers(values: Sequence[Any]) -> list[Any]:
        return [np.float64(np.asarray(value).item()) for value in values]

    def _forward(self, *values: Any) -> Any:
        return np.float64(self._numeric.value(*self._numbers(values)))

    def slopes(self, values: Sequence[Any]) -> list[Array]:
        return [np.array(slope, dtype=float) for slope in self._numeric.gradient(*self._numbers(values))]

    def _text(self, *operands: str) -> str:
        return f"formula({self.formula})"
