"""What other packages may ask of expressions, constraints and objectives.

These are functions because users hold those classes, and every public member of one is a promise for good.
The nodes that are not exported, such as `Apply` and `Membership`, are read directly.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from nearpoint.core.data import Array
from nearpoint.maps import LinearMap
from nearpoint.model import graph
from nearpoint.model.constraints import Constraint, Objective
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Leaf, Missing, Named, Parameter, Variable

N = TypeVar("N", bound=Named)
_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "nonneg": operator.ge,
    "nonpos": operator.le,
    "PSD": operator.rshift,
    "NSD": operator.lshift,
}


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


def declared_labels(node: Expression) -> tuple[Any, ...]:
    """Those that a variable or a parameter was declared with, or that `.loc` gave."""
    return node._declared


def declare_labels(node: Expression, own: tuple[Any, ...], declared: tuple[Any, ...]) -> None:
    """Give a new node what `labels` and `declared_labels` gave for an old one."""
    node._labels, node._declared = own, declared
    if declared and isinstance(node, Named) and node._whole is not None:
        node._whole._declared = declared[node.ndim - node._whole.ndim :]


def title(leaf: Leaf) -> str:
    """Its name in errors."""
    return leaf._title


def as_given(leaf: Leaf) -> Any:
    """What it holds, with NaN where an entry is missing."""
    return None if leaf._value is None else leaf._as_given()


def is_missing(leaf: Leaf) -> bool:
    """Whether it holds stand-ins for some entries."""
    return leaf._missing is not None


def is_plain(leaf: Leaf) -> bool:
    """Whether it has a value with no labels of its own and no missing entry, which needs no further look."""
    return leaf._value is not None and not leaf._labels and leaf._missing is None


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


class Given(NamedTuple):
    """All that a parameter keeps of its value."""

    value: Any
    labels: tuple[Any, ...] = ()
    missing: Missing | None = None


def given(parameter: Parameter) -> Given:
    return Given(parameter._value, parameter._labels, parameter._missing)


def restore(parameter: Parameter, earlier: Given) -> None:
    parameter._value, parameter._labels, parameter._missing = earlier
    parameter._version += 1


def substituted(root: Expression, replacements: dict[Expression, Expression]) -> Expression:
    """A copy in which some nodes are replaced, data by data. `replacements` gains each node that is copied."""
    for node in graph.ordered([root], lambda node: node not in replacements):
        if node not in replacements and any(arg in replacements for arg in node._args):
            replacements[node] = with_operands(node, [replacements.get(arg, arg) for arg in node._args])
    return replacements.get(root, root)


def with_operands(node: Expression, args: Sequence[Expression]) -> Expression:
    """The same operation on others."""
    twin = copy.copy(node)
    Expression.__init__(twin, node.shape, *args)
    return twin


def traits(leaf: Named) -> frozenset[str]:
    """What it was declared to be, under the names of its arguments, with what those imply."""
    return leaf._traits


def is_symmetric(variable: Variable) -> bool:
    """Whether it was declared symmetric or semidefinite."""
    return "symmetric" in variable._traits


def bounds(variable: Variable) -> tuple[Expression | None, Expression | None]:
    """Those that it was declared with."""
    return variable._bounds


def marks(variable: Variable) -> tuple[Array | None, Array | None]:
    """The masks of the entries that were declared integer, and boolean. None for no entry."""
    return variable._integer, variable._boolean


def whole(variable: Variable) -> Array | None:
    """The mask of both."""
    integer, boolean = marks(variable)
    return integer if boolean is None else boolean if integer is None else integer | boolean


def implied(variable: Variable) -> list[Constraint]:
    """The bounds of its boolean entries, which are part of their type."""
    if (mask := variable._boolean) is None:
        return []
    entries = variable if mask.all() else variable[mask]
    return [side.named(f"{variable.name} is boolean") for side in (entries >= 0, entries <= 1)]


def bare(
    shape: Any, name: str, signs: Array, symmetric: bool = False, integer: Array | None = None
) -> Variable:
    """A variable that declares no constraint. The composition rules take its entries to have these signs."""
    variable = Variable(shape, name, symmetric=symmetric)
    variable._signs, variable._integer = signs, integer
    return variable


def declared_sign(variable: Variable) -> Array:
    """1 if its declaration keeps all its entries at or above 0, −1 if at or below, and else 0."""
    for sign, trait, side in zip((1.0, -1.0), ("nonneg", "nonpos"), variable._bounds):
        if variable._is(trait) or not (
            side is None or side._has_parameters or (sign * side._data() < 0).any()
        ):
            return sign
    return 1.0 if variable._boolean is not None and variable._boolean.all() else variable._signs


def declared(variable: Variable) -> Iterator[Constraint]:
    """The constraints that its declaration adds."""
    variable = shown(variable)
    for trait, relation in _RELATIONS.items():
        if variable._is(trait):
            yield relation(variable, 0)
    for side, relation in zip(variable._bounds, (operator.ge, operator.le)):
        if side is not None:
            yield relation(variable, side)


def is_complex(item: Expression | Constraint) -> bool:
    """Whether it is complex. A complex constraint's expression has the two parts along a first axis."""
    return item._complex


def store(leaf: N) -> N:
    """The real leaf that stands for it in a model: itself, unless it is complex."""
    return leaf if leaf._store is None else leaf._store


def shown(leaf: N) -> N:
    """The inverse of `store`: the leaf that the user holds."""
    return leaf if leaf._whole is None else leaf._whole


def unpacked(leaf: Named, entries: Array | None) -> Array | None:
    """A value of a store, as one of the leaf that the user holds."""
    return entries if leaf._whole is None else leaf._whole._unpacked(entries)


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
