"""A set's constraints in CVXPY, by its own form or from its cones."""

from __future__ import annotations

import inspect
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.core.cones import ConicForm, triangle_places
from nearpoint.core.data import Shape
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Member
from nearpoint.model import tree
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import wrap
from nearpoint.sets import Set
from nearpoint.sets.interface import HermitianPSD, hooks, saved_name

if TYPE_CHECKING:
    from nearpoint.cvxpy.export import Writer


def refusal(what: str, why: str) -> ModelError:
    return ModelError(f"{what} cannot be stated in CVXPY: {why}")


class Slices:
    """What a set's `_cvxpy_form` writes with. Each of the `rows` is a flattened point of the given shape."""

    def __init__(self, writer: Writer, region: Set, rows: Any, shape: Shape) -> None:
        self.writer, self.cp, self.rows, self.shape = writer, writer.cp, rows, shape
        self._region, self._hooks = region, hooks(region)
        self.norms, self.at_most = writer.norms, writer.at_most

    def constraints(self) -> list[Any]:
        """The constraints that put each point in the set."""
        region, set_hooks, what = self._region, self._hooks, f"the set {type(self._region).__name__}"
        # A user's subclass may mean anything.
        if saved_name(region) is not None or isinstance(region, HermitianPSD):
            if (stated := set_hooks.cvxpy_form(self)) is not None:
                return stated
            if set_hooks.has_conic_form and set_hooks.deferred:
                raise refusal(what, "it cannot keep its parameters there; give it numbers")
            if set_hooks.has_conic_form:
                return self._from_cones(Member(region, self.rows.shape[0], self.shape).conic_form())
        known = "cuts" if set_hooks.traits.has_oracle else "projection"
        raise refusal(what, f"it is known only by its {known}" if region.convex else "it is not convex")

    def _from_cones(self, form: ConicForm) -> list[Any]:
        cp, point, stated, start = self.cp, self.writer.flat(self.rows), [], 0
        if extra := form.matrix.shape[1] - point.size:
            point = cp.hstack([point, cp.Variable(extra)])
        for kind, size, number, alpha in form.cones:
            span, start = slice(start, start + size * number), start + size * number
            entries = form.side[span] - cp.Constant(form.matrix[span]) @ point
            rows = self.writer.shaped(entries, (number, size))
            match kind:
                case "zero":
                    stated.append(entries == 0)
                case "nonnegative":
                    stated.append(entries >= 0)
                case "second_order":
                    stated.append(self.norms(rows[:, 1:], 2) <= rows[:, 0] if size > 1 else entries >= 0)
                case "exponential":
                    stated.append(cp.ExpCone(rows[:, 0], rows[:, 1], rows[:, 2]))
                case "power":
                    stated.append(cp.PowCone3D(rows[:, 0], rows[:, 1], rows[:, 2], alpha))
                case "semidefinite":
                    places = triangle_places(math.isqrt(2 * size))
                    shares = np.where(np.eye(len(places)), 1.0, math.sqrt(0.5))
                    matrices = self.writer.slices(rows[:, places.ravel()], places.shape)
                    stated += [cp.multiply(shares, matrix) >> 0 for matrix in matrices]
        return stated

    def _given(self, name: str) -> Any:
        default = inspect.signature(type(self._region).__init__).parameters[name].default
        return self._hooks.arguments.get(name, default)

    def _argument(self, name: str) -> Expression:
        return wrap(self._given(name), f"{name} of {type(self._region).__name__}")

    def is_given(self, name: str) -> bool:
        return self._hooks.arguments.get(name) is not None

    def present(self, name: str) -> Any:
        """An argument that CVXPY cannot take as a parameter, at its present value."""
        value = self._given(name)
        return tree.data(value) if isinstance(value, Expression) else value

    def shaped(self, name: str, shape: Shape) -> Any:
        """An argument, reshaped or broadcast."""
        return self.writer.shaped(self.writer.expression(self._argument(name)), shape)

    def number(self, name: str) -> Any:
        return self.shaped(name, ())

    def vector(self, name: str) -> Any:
        """An argument with one entry for each entry of a point, or one for all."""
        return self.writer.shaped(self.shaped(name, (self._argument(name).size,)), self.rows.shape[1:])

    def each(self, name: str, shape: Shape | None = None) -> Any:
        """An argument of a point's shape, or of the one given, as a row that is repeated for every point."""
        one = self.shaped(name, self.shape if shape is None else shape)
        return self.writer.shaped(self.writer.shaped(one, (1, one.size)), (self.rows.shape[0], one.size))

    def under(self, name: str) -> Any:
        """Each point under a matrix argument."""
        width = self.rows.shape[1]
        return self.rows @ self.shaped(name, (self._argument(name).size // width, width)).T

    def quadratic(self, name: str) -> Any:
        """xᵀBx for each point, where the argument is a semidefinite matrix B or its diagonal."""
        matrix = self._argument(name)
        if matrix.ndim < 2:
            return self.cp.square(self.rows) @ self.vector(name)
        return self.cp.hstack([self.writer.quadratic(point, matrix, True) for point in self.points()])

    def points(self) -> list[Any]:
        return self.writer.slices(self.rows, self.shape)
