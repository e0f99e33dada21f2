"""What other packages may ask of expressions, constraints and objectives.

These are functions because users hold those classes, and every public member of one is a promise for good.
The nodes that are not exported, such as `Apply` and `Membership`, are read directly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from nearpoint.data import Array
from nearpoint.maps import LinearMap
from nearpoint.model.constraints import Constraint, Objective
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Leaf, Parameter, Variable


def operands(node: Expression) -> tuple[Expression, ...]:
    """Its operands. A leaf has none."""
    return node._args


def is_affine(node: Expression) -> bool:
    """Whether it is affine in the variables."""
    return node._affine


def is_linear(node: Expression) -> bool:
    """Whether the node itself is linear in those operands that hold variables."""
    return node._linear


def has_parameters(node: Expression) -> bool:
    """Whether a parameter stands anywhere in it."""
    return node._has_parameters


def takes_maps(node: Expression) -> bool:
    """Whether it takes sparse and matrix-free operands as they are."""
    return node._takes_maps


def labels(node: Expression) -> tuple[Any, ...]:
    """The pandas indexes of its own data."""
    return node._labels


def positions(node: Expression) -> Array:
    """The flat position of each entry, in its shape."""
    return node._positions


def data(node: Expression) -> Array:
    """Its present value as an array, or a `ModelError` that names the leaf with none."""
    return node._data()


def forward(node: Expression, *values: Any) -> Any:
    """Its value from those of its operands. A leaf with none raises a `ModelError`."""
    return node._forward(*values)


def partial(node: Expression, k: int, values: Sequence[Any]) -> LinearMap:
    """Its derivative in operand k. A linear node reads only the values of its constant operands."""
    return node._partial(k, values)


def pullback(node: Expression, k: int, values: Sequence[Any], cotangent: Array) -> Array:
    """The transposed derivative in operand k, applied to a flat vector."""
    return node._pullback(k, values, cotangent)


def held(leaf: Leaf) -> Any:
    """What it holds, and no copy: an array, a map or None."""
    return leaf._value


def hold(variable: Variable, value: Array | None) -> None:
    """Give it an array of its shape, with no check and no copy."""
    variable._value = value


def version(parameter: Parameter) -> int:
    """A number that changes whenever it is given a value."""
    return parameter._version


def restore(parameter: Parameter, value: Any, indexes: tuple[Any, ...]) -> None:
    """Give it back what `held` and `labels` once gave."""
    parameter._value, parameter._labels = value, indexes
    parameter._version += 1


def is_nonneg(leaf: Variable | Parameter) -> bool:
    """Whether it was declared nonnegative."""
    return leaf._nonneg


def is_symmetric(variable: Variable) -> bool:
    """Whether it was declared symmetric or semidefinite."""
    return variable._symmetric


def is_psd(variable: Variable) -> bool:
    """Whether it was declared semidefinite."""
    return variable._psd


def expression(item: Constraint | Objective) -> Expression:
    """What is constrained, or optimised. A comparison's is = 0 or ≤ 0."""
    return item._expression


def sense(objective: Objective) -> float:
    """1 to minimise, and −1 to maximise."""
    return objective._sign


def roots(constraint: Constraint) -> list[Expression]:
    """The constrained expression, slice by slice, and then those among its set's arguments."""
    return constraint._roots()


def given_name(constraint: Constraint) -> str | None:
    """The name that the user gave it."""
    return constraint._name


def set_duals(constraints: Sequence[Constraint], dual: Callable[[int], Array] | None) -> None:
    """Let each constraint find its multiplier on demand, as `dual` of its position."""
    for k, constraint in enumerate(constraints):
        constraint._dual = None if dual is None else (dual, k)
