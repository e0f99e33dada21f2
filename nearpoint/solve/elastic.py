"""A model whose rows may be violated at a price: the first stage of a repair."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.core.data import Array, as_array
from nearpoint.core.labels import are_equal, difference, is_default, labels_of
from nearpoint.errors import ModelError
from nearpoint.model import functions, rows, tree
from nearpoint.model.constraints import Comparison, Constraint, Membership, flatten
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, Variable, wrap
from nearpoint.model.linear import Concatenate, take
from nearpoint.model.operations import hstack
from nearpoint.sets import Box, Set


def order_of(norm: Any) -> float:
    if (
        isinstance(norm, bool)
        or not isinstance(norm, str | float | int | np.number)
        or norm not in (1, 2, "inf", math.inf)
    ):
        raise ModelError(f'norm of relax must be 1, 2 or "inf", not {norm!r}')
    return float(norm)


def weights_of(constraints: Sequence[Constraint], hard: Any, weights: Any) -> list[Array | None]:
    """The weight of each row of each constraint, or None for one that is hard."""
    if not isinstance(weights := {} if weights is None else weights, Mapping):
        raise ModelError(
            f"weights of relax must map constraints to numbers, as in {{caps: 2}}, not {weights!r:.60}"
        )
    if isinstance(hard, list | tuple):  # as conflict_rows names them; their attributes are hard anyway
        hard = [item for item in hard if not isinstance(item, Variable)]
    found: dict[Constraint, Array | None] = {c: np.ones(rows.count_of(c)) for c in constraints}
    for what, given in (("weights", list(weights)), ("hard", hard := flatten(hard))):
        for item in given:
            if not isinstance(item, Constraint) or item not in found:
                raise ModelError(
                    f"{what} of relax has {item!r:.80}, which is not a constraint that this problem was given"
                )
    found |= {constraint: _by_row(constraint, weight) for constraint, weight in weights.items()}
    return list((found | dict.fromkeys(hard)).values())


def _by_row(constraint: Constraint, given: Any) -> Array:
    what, shape = f"the weight of {constraint.name}", rows.shape_of(constraint)
    if not ((weight := as_array(given, what)) > 0).all():
        raise ModelError(f"{what} must be positive; to give up a constraint, leave it out")
    try:
        weight = np.broadcast_to(weight, shape).ravel()
    except ValueError:
        raise ModelError(f"{what} has shape {weight.shape}, but its rows have shape {shape}") from None
    for own, other in zip(rows.labels_of_rows(constraint)[::-1], labels_of(given)[::-1]):
        if not (
            own is None
            or other is None
            or len(own) != len(other)
            or are_equal(own, other)
            or is_default(other)
        ):
            raise ModelError(f"{constraint.name} and its weights have {difference(own, other)}")
    return weight


class Soft(NamedTuple):
    """Rows that may give: a vector that should be 0 or at most 0, or else points that should lie in the `region`."""

    operand: Expression
    weights: Array
    is_equation: bool = False
    region: Set | None = None

    @staticmethod
    def of(constraint: Constraint, places: Array, weights: Array) -> Soft:
        if isinstance(constraint, Membership):
            return Soft(constraint.points(), weights, region=constraint.region).only(places)
        assert isinstance(constraint, Comparison)
        if tree.is_complex(constraint):
            return Soft(tree.expression(constraint).reshape(2, -1).T, weights, region=Box(0, 0)).only(places)
        return Soft(tree.expression(constraint).reshape(-1), weights, constraint.relation == "==").only(
            places
        )

    def only(self, places: Array) -> Soft:
        if len(places) == len(self.weights):
            return self
        return self._replace(operand=self.operand[places], weights=self.weights[places])

    @property
    def is_linear(self) -> bool:
        return self.region is None and tree.is_affine(self.operand)

    def moved(self, slack: Any = None) -> Constraint:
        """The constraint on its operand less a slack."""
        operand = self.operand if slack is None else self.operand - slack
        if self.region is not None:
            return rows.each_within(operand, self.region)
        return operand == 0 if self.is_equation else operand <= 0

    def slack(self) -> Array:
        """The least that the variables' values need."""
        value = tree.data(self.operand)
        if self.region is not None:
            return value - rows.nearest(self.region, value)
        return value if self.is_equation else np.maximum(value, 0.0)

    def amounts(self) -> Array:
        return np.linalg.norm(self.slack().reshape(len(self.weights), -1), axis=1)


def total(soft: Sequence[Soft], amounts: Sequence[Array], order: float) -> float:
    """Σ w·v, Σ w·v² or max w·v."""
    terms = np.concatenate(
        [[], *(one.weights * v ** (2 if order == 2 else 1) for one, v in zip(soft, amounts))]
    )
    return float(terms.max(initial=0.0) if order == math.inf else terms.sum())


class Elastic:
    """`measure` bounds the total violation. `loosened` has a constraint for each of `soft`, and `ties` the rest."""

    def __init__(self, soft: Sequence[Soft], order: float) -> None:
        self.loosened: list[Constraint] = []
        self.ties: list[Constraint] = []
        largest, terms = Variable(name="largest violation", nonneg=True), []
        for one in soft:
            is_sided = one.region is None and not one.is_equation
            if is_sided and order == math.inf:
                self.loosened.append(one.moved(largest * (1 / one.weights)))
                continue
            slack = Variable(one.operand.shape, name="violation", nonneg=is_sided and order == 1)
            by_row = slack.reshape(len(one.weights), -1)
            self.loosened.append(one.moved(slack))
            if order == 2:
                terms.append(one.weights @ functions.sum_squares(by_row, axis=1))
                continue
            sizes = (
                slack
                if is_sided
                else functions.abs(slack)
                if one.is_equation
                else functions.norm(by_row, 2, axis=1)
            )
            if order == 1:
                terms.append(one.weights @ sizes)
            else:
                self.ties.append(sizes <= largest * (1 / one.weights))
        self.measure: Expression = (
            largest if order == math.inf else hstack(terms).sum() if terms else wrap(0.0, "")
        )


class Flat:
    """The variables as one vector `free`, without the entries that the hard bounds fix.

    In a raked table most cells are fixed at 0, and the first stage takes a tenth of the time without them. `others` has
    the hard constraints that are no simple bounds.
    """

    def __init__(self, variables: Sequence[Variable], hard: Sequence[Constraint]) -> None:
        self.variables, self.layout = variables, Layout(variables)
        expand, width = Expander(self.layout), self.layout.width
        self.sides = np.array([[-math.inf], [math.inf]]).repeat(width, axis=1)
        self.bounds: list[Constraint] = []
        self.others: list[Constraint] = []
        for constraint in hard:
            affine = expand(tree.expression(constraint)) if rows.is_linear(constraint) else None
            gather = affine and maps.as_gather(affine.map(width))
            if not (affine and gather and gather.weights.all() and (affine.offset < math.inf).all()):
                self.others.append(constraint)
                continue
            assert isinstance(constraint, Comparison)
            self.bounds.append(constraint)
            ends, is_equation = -affine.offset / gather.weights, constraint.relation == "=="
            for k, tighter in enumerate((np.maximum, np.minimum)):
                on_side = is_equation | ((gather.weights > 0) == k)
                tighter.at(self.sides[k], gather.positions[on_side], ends[on_side])
        self.columns = np.flatnonzero(is_free := self.sides[0] != self.sides[1])
        signs = 1.0 * (self.sides[0] >= 0) - (self.sides[1] <= 0)
        self.free = tree.bare(len(self.columns), "the variables", signs[is_free])
        self._whole = (
            self.free if is_free.all() else Concatenate(self.free, Constant(self.sides[0][~is_free]))
        )
        self._places = np.where(is_free, is_free.cumsum(), len(self.columns) + (~is_free).cumsum()) - 1
        self.replacements: dict[Expression, Expression] = {
            v: take(self._whole, self._places[self.layout.map(v).positions].reshape(v.shape), v.name)
            for v in variables
        }
        self._bounded = [np.flatnonzero(np.isfinite(side[self.columns])) for side in self.sides]
        lower, upper = (side[self.columns[kept]] for side, kept in zip(self.sides, self._bounded))
        self.box = [self.free[self._bounded[0]] >= lower, self.free[self._bounded[1]] <= upper]

    def point(self, free: Array | None) -> Array:
        x = np.clip(0.0, *self.sides)
        x[self.columns] = x[self.columns] if free is None else free
        return x

    def values(self, x: Array) -> dict[Variable, Array | None]:
        return {variable: self.layout.value(variable, x) for variable in self.variables}

    def prices(self) -> Array:
        """The multipliers of the lower and of the upper bounds, after a solve."""
        found = np.zeros(self.sides.shape)
        for k, (constraint, kept) in enumerate(zip(self.box, self._bounded)):
            found[k, self.columns[kept]] = constraint.dual_value
        return found

    def entries(self, columns: Array) -> Iterator[tuple[Expression, Array]]:
        """Some columns as vectors of the variables' entries, each with its own columns."""
        for variable in self.variables:
            own, places = np.unique(self.layout.map(variable).positions, return_index=True)
            if (kept := np.isin(own, columns)).any():
                yield take(variable, places[kept], "{}"), own[kept]
