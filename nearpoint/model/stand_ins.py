"""Cheaper stand-ins for the two objective atoms that block methods meet most.

Each remembers the products that a change of one block leaves alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nearpoint.core.data import Array, symmetrised
from nearpoint.functions.catalogue import SumSquares
from nearpoint.maps import Matrix
from nearpoint.model import graph
from nearpoint.model.atoms import Apply, QuadForm, as_matrix
from nearpoint.model.expression import Expression
from nearpoint.model.linear import Add, MatMul

REFRESH = 200  # updates after which a product is formed anew, so that rounding errors cannot build up
DIRECT = 10_000  # entries of a misfit that is cheap enough to form, which keeps the digits of a small value


class _Misfit(Expression):
    """‖L R − M‖², through the small matrices R Rᵀ and M Rᵀ, or Lᵀ L and Lᵀ M."""

    _linear = False

    def __init__(self, left: Expression, right: Expression, data: Array) -> None:
        super().__init__((), left, right)
        self.data = data
        self.total = float((data.multiply(data) if hasattr(data, "multiply") else data * data).sum())
        self.kept: list[tuple[Array, Array, Array] | None] = [None, None]
        self.left: Array | None = None
        self.direct = isinstance(data, np.ndarray) and data.size <= DIRECT
        self.cancelled = 0.0 if self.direct else self.total  # the size of the terms that its value hides

    def _products(self, k: int, other: Array) -> tuple[Array, Array]:
        """What the gradient in operand k needs from the other operand."""
        kept = self.kept[k]
        if kept is None or not (kept[0] is other or np.array_equal(kept[0], other)):
            gram, cross = (
                (other.T @ other, other.T @ self.data) if k else (other @ other.T, self.data @ other.T)
            )
            kept = self.kept[k] = (other, gram, np.ascontiguousarray(cross))
        return kept[1], kept[2]

    def _forward(self, *values: Any) -> Any:
        if self.direct:
            misfit = values[0] @ values[1] - self.data
            return np.float64(np.vdot(misfit, misfit))
        # The operand that has just moved is the one whose gradient is wanted next.
        k, self.left = int(values[0] is self.left), values[0]
        factor, (gram, cross) = values[k], self._products(k, values[1 - k])
        return np.float64(
            self.total
            - 2 * np.vdot(factor, cross)
            + np.vdot(factor @ factor.T if k else factor.T @ factor, gram)
        )

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        if self.direct:
            misfit = (values[0] @ values[1] - self.data) * (2 * cotangent[0])
            return (values[0].T @ misfit if k else misfit @ values[1].T).ravel()
        gram, cross = self._products(k, values[1 - k])
        slope = gram @ values[1] if k else values[0] @ gram
        slope -= cross
        slope *= 2 * cotangent[0]
        return slope.ravel()


class _DenseForm(Expression):
    """xᵀ P x, with P x updated by the run of entries that has changed."""

    _linear = False

    def __init__(self, arg: Expression, matrix: Array) -> None:
        super().__init__((), arg)
        self.matrix = symmetrised(matrix)
        self.point, self.product, self.updates = np.zeros(arg.size), np.zeros(arg.size), 0

    def _times(self, x: Array) -> Array:
        change = x - self.point
        moved = np.flatnonzero(change)
        if len(moved):
            run, self.updates = slice(moved[0], moved[-1] + 1), self.updates + 1
            # After a long jump the update would cancel the digits that matter.
            gentle = np.abs(self.point).max() <= 10 * np.abs(x).max() < np.inf
            if 2 * (run.stop - run.start) <= len(x) and self.updates < REFRESH and gentle:
                self.product = self.product + change[run] @ self.matrix[run]
            else:
                self.product, self.updates = self.matrix @ x, 0
            self.point = x
        return self.product

    def _forward(self, *values: Any) -> Any:
        x = np.ravel(values[0])
        return np.float64(x @ self._times(x))

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        return 2 * cotangent[0] * self._times(np.ravel(values[0]))


def cheaper(atom: Expression) -> Expression:
    """The atom, or a stand-in with the same value and gradient."""
    if isinstance(atom, QuadForm):
        matrix = as_matrix(graph.evaluate(atom._args[1]))
        if matrix.kind == "dense" and np.isfinite(matrix.dense()).all():
            return _DenseForm(atom._args[0], matrix.dense())
    if isinstance(atom, Apply) and atom.kind is SumSquares and atom.size == 1:
        difference = atom._args[0]
        for product, data in (
            (difference._args, difference._args[::-1]) if isinstance(difference, Add) else ()
        ):
            fits = not data.has_variables and data.shape == product.shape and isinstance(product, MatMul)
            if fits and all(arg.ndim == 2 and arg.has_variables for arg in product._args):
                value = graph.evaluate(data)
                value = value.matrix if isinstance(value, Matrix) else graph.dense(value)
                if np.isfinite(value.sum()):
                    assert isinstance(difference, Add)
                    return _Misfit(
                        product._args[0], product._args[1], value if difference.sign < 0 else -value
                    )
    return atom
