"""Constraints and objectives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from nearpoint.core.data import Array, Shape
from nearpoint.errors import ModelError
from nearpoint.linalg.dense import eigvalsh
from nearpoint.model import frames, labels, missing, parts
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, wrap
from nearpoint.model.linear import Add, broadcast_shape, take
from nearpoint.model.operations import axes_of, to_last
from nearpoint.sets import PSD, Set
from nearpoint.sets.interface import hooks, over_complex


class Constraint:
    """A condition on variables, made by `==`, `<=`, `>=`, `>>`, `<<` or `within`."""

    _expression: Expression
    _complex = False  # then the expression has the real and the imaginary part along a first axis
    _name: str | None = None
    _dual: tuple[Callable[[int], Array], int] | None = None  # computed on demand from the last solve

    def named(self, name: str) -> Self:
        """Give the constraint a name for reports and errors, and return it."""
        self._name = str(name)
        return self

    @property
    def name(self) -> str:
        """The given name, or else the constraint as it was written."""
        return str(self) if self._name is None else self._name

    @property
    def shape(self) -> Shape:
        """The shape of the constrained expression, and of the dual value."""
        return self._expression.shape[self._complex :]

    @property
    def dual_value(self) -> Array | None:
        """The multiplier from the last solve, with CVXPY's sign. For `within` it is the outward normal."""
        if self._dual is None:
            return None
        dual = self._dual[0](self._dual[1]).reshape(self._expression.shape)
        return (parts.joined(dual) if self._complex else dual)[()]

    def violation(self) -> Array:
        """How far the variables' values are from meeting it: by entry for a comparison, else a distance."""
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """A DataFrame with the `slack` and the `dual` of each entry, by label. A dual is NaN if no solve has left one.

        The slack of an inequality is negative where it is violated. An equation's is right − left, and a set's is the
        way to its nearest point.
        """
        slack, dual = self._slack(), self.dual_value
        columns = {
            "slack": parts.joined(slack) if self._complex else slack,
            "dual": np.nan if dual is None else dual,
        }
        return frames.table(columns, labels.indexes_of(self._expression)[self._complex :], self.shape)

    def _slack(self) -> Array:
        raise NotImplementedError

    def _roots(self) -> list[Expression]:
        return [self._expression]

    def __getstate__(self) -> dict[str, Any]:
        if self._dual is None:
            return vars(self)
        return vars(self) | {"_dual": ([np.asarray(self._dual[0](self._dual[1]))].__getitem__, 0)}

    def __bool__(self) -> bool:
        raise ModelError(
            f"the constraint {self} has no truth value, so Python cannot chain it or join it with `and`; "
            "list two constraints instead, as in [0 <= x, x <= 1]"
        )

    def __and__(self, other: Any) -> Constraint:
        raise ModelError(f"& cannot join the constraint {self} to another; list both, as in [0 <= x, x <= 1]")

    def __repr__(self) -> str:
        return f"<Constraint {'' if self._name is None else self._name + ': '}{self}>"


class Comparison(Constraint):
    """left == right, left <= right or left >= right, held as an expression that is = 0 or ≤ 0."""

    def __init__(self, left: Expression, relation: str, right: Expression) -> None:
        self.relation = relation
        if left._complex or right._complex:
            if relation != "==":
                raise ModelError(
                    f"{left} {relation} {right} compares complex numbers; compare their real, imag or abs"
                )
            shape, self._complex = broadcast_shape(left, right), True
            left, right = parts.stacked(left, shape), parts.stacked(right, shape)
        self._expression = Add(right, left, -1.0) if relation == ">=" else Add(left, right, -1.0)
        for side in (left, right):
            if type(side) is Constant and side._missing:
                missing.refuse([side], f"the constraint {self}")

    def _slack(self) -> Array:
        return 0.0 - self._expression._shown_data()

    def violation(self) -> Array:
        excess = self._expression._shown_data()
        excess = parts.joined(excess) if self._complex else excess
        return np.abs(excess) if self.relation == "==" else np.maximum(excess, 0.0)

    def __str__(self) -> str:
        left, right = self._expression._args[:: -1 if self.relation == ">=" else 1]
        return f"{left} {self.relation} {right}"


class Membership(Constraint):
    """An expression, or each of its slices, lies in a set."""

    def __init__(self, expression: Expression, set: Set, axis: int | tuple[int, ...] | None) -> None:
        if not isinstance(set, Set):
            mend = f"write {set.__name__}(...)" if isinstance(set, type) else "take one from nearpoint.sets"
            raise ModelError(f"within needs a set, not {set!r}; {mend}")
        axes = axes_of(expression, axis, "within")
        if hooks(set).traits.of_matrices and len(axes) == 1 and expression.ndim == 3:
            axes = tuple(k for k in range(3) if k not in axes)
        self.given = set
        if expression._complex:
            expression, set, self._complex = parts.stacked(expression), over_complex(set), True
            axes = (0, *(k + 1 for k in axes))
        self._expression, self.region, self.axis, self._axes = expression, set, axis, axes
        self.arranged = to_last(expression, axes)
        self.slice_shape = tuple(expression.shape[k] for k in axes)
        self.slices = math.prod(n for k, n in enumerate(expression.shape) if k not in axes)
        if not hooks(set).deferred:
            self.bound_set()

    def bound_set(self) -> Set:
        try:
            bound = hooks(self.region).bound()
            hooks(bound).accept(self.slice_shape)
        except ModelError as error:
            raise ModelError(f"in the constraint {self.name}: {error}") from None
        return bound

    def restore(self, arranged: Array) -> Array:
        """An array laid out slice by slice, back in the expression's own order."""
        last = range(-len(self._axes), 0)
        return np.moveaxis(arranged.reshape(self.arranged.shape), tuple(last), self._axes)

    def arrange(self, entries: Array) -> Array:
        """The inverse of `restore`, as a flat array."""
        last = range(-len(self._axes), 0)
        return np.moveaxis(entries.reshape(self._expression.shape), self._axes, tuple(last)).ravel()

    def _roots(self) -> list[Expression]:
        return [
            self.arranged,
            *(v for v in hooks(self.region).arguments.values() if isinstance(v, Expression)),
        ]

    def points(self) -> Expression:
        """What must lie in the set, with a slice at each place along a first axis."""
        return self.arranged.reshape((self.slices, *self.slice_shape))

    def _slack(self) -> Array:
        batch = np.asarray(self.points()._sound_data())
        return self.restore(hooks(self.bound_set()).project(batch) - batch)

    def violation(self) -> Array:
        return np.float64(hooks(self.bound_set()).distance(np.asarray(self.points()._sound_data())))

    def __str__(self) -> str:
        return f"{self._expression} in {self.region}{'' if self.axis is None else f' along axis {self.axis}'}"


class Semidefinite(Membership):
    """left >> right: as in CVXPY, the Hermitian part of left − right has no negative eigenvalue."""

    def __init__(self, left: Expression, right: Expression) -> None:
        is_zero = isinstance(right, Constant) and not right.shape and right._value == 0
        difference = left if is_zero else Add(left, right, -1.0)
        if difference.ndim < 2 or difference.shape[-1] != difference.shape[-2]:
            raise ModelError(f">> and << need square matrices, but {difference} has shape {difference.shape}")
        self.sides = tuple(parts.stacked(side) if difference._complex else side for side in (left, right))
        super().__init__(difference, PSD(), (-2, -1))

    def points(self) -> Expression:
        given = super().points()
        mirrored = take(given, given._positions.mT, "{}.H")
        return (given + (mirrored * [[[1.0]], [[-1.0]]] if self._complex else mirrored)) * 0.5

    def violation(self) -> Array:
        matrix = self._expression._sound_data()
        matrix = parts.joined(matrix) if self._complex else matrix
        return np.maximum(-eigvalsh(matrix + matrix.mT.conj()).min() / 2, 0.0)

    def __str__(self) -> str:
        return f"{self.sides[0]} >> {self.sides[1]}"


def flatten(constraints: Any) -> list[Constraint]:
    """The constraints in nested lists or generators, each once. `True` is dropped; `False` cannot hold."""
    found: dict[int, Constraint] = {}
    pending, end = [iter([() if constraints is None else constraints])], object()
    while pending:
        item = next(pending[-1], end)
        if isinstance(item, Constraint):
            found[id(item)] = item
        elif item is end:
            pending.pop()
        elif isinstance(item, bool | np.bool_):
            if not item:
                never = (wrap(1.0, "") <= 0).named("False")
                found[id(never)] = never
        elif isinstance(item, Iterable) and not isinstance(item, str | Expression) and len(pending) < 1000:
            pending.append(iter(item.flat if isinstance(item, np.ndarray) else item))
        else:
            raise ModelError(
                f"{item!r:.80} is not a constraint; "
                "make one with ==, <=, >=, >>, << or expression.within(set)"
            )
    return list(found.values())


class Objective:
    """A scalar expression with a direction."""

    _sign: float

    def __init__(self, expression: Any) -> None:
        self._expression = wrap(expression, "the objective")
        if self._expression._complex:
            raise ModelError(f"the objective {self._expression} is complex; take its real part, or its abs")
        if self._expression.size != 1:
            raise ModelError(
                f"the objective {self._expression} has shape {self._expression.shape}; "
                "make it a scalar, with sum or sum_squares for example"
            )

    @property
    def value(self) -> float | None:
        """The objective at the variables' present values."""
        value = self._expression.value
        return None if value is None else float(value.item())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._expression})"


class Minimize(Objective):
    """Make a scalar expression as small as the constraints allow."""

    _sign = 1.0


class Maximize(Objective):
    """Make a scalar expression as large as the constraints allow."""

    _sign = -1.0
