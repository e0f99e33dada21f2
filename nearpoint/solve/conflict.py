"""The rows that clash, found once they are asked for.

The rows with the most weight in the solve's certificate are taken until they clash. Linear ones are then thinned at a
stroke, by `vertex`. Others go through the deletion filter of Chinneck, "Feasibility and infeasibility in optimization".
The objective's domain is always in force. Each set of rows that is kept has a verified certificate of its own.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.compiler import Compiler
from nearpoint.compile.convex import Compilation
from nearpoint.compile.expand import Affine, Expander
from nearpoint.compile.layout import Layout
from nearpoint.compile.survey import Survey
from nearpoint.core import limits
from nearpoint.core.data import Array, joined_rows, scaled_entries
from nearpoint.core.forms import MIXED, Candidate, Convex, Mixed
from nearpoint.core.labels import entry_label
from nearpoint.errors import ModelError
from nearpoint.model import rows, tree
from nearpoint.model.constraints import Comparison, Constraint
from nearpoint.model.leaves import Parameter
from nearpoint.rows import Row, Rows
from nearpoint.solve import infeasibility
from nearpoint.solve.driver import has_no_point
from nearpoint.solve.vertex import GIVEN, LinearRows, extreme_ray
from nearpoint.verify.farkas import Conflict

BUDGET = 10.0  # seconds
FIRST_ROWS, GROWTH = 16, 4  # that are tried, beside the simple bounds
FAINT = 1e-9  # of the largest weight: a row that the certificate may do without
MOST_ENTRIES = 2e7  # of linear rows that are written out
UNFINISHED = "There was no time to show that each of these rows is needed."

Multipliers = Callable[[int], Array]  # of a constraint, by its position


def multipliers_of(compilation: Compilation, conflict: Conflict) -> Multipliers | None:
    """A Farkas certificate in the model's terms, if it was found on the blocks of this form."""
    form = compilation.form
    blocks = form.program.blocks if isinstance(form, Convex) else form.blocks
    if conflict.x is None or isinstance(form, Mixed) or len(conflict.x) != compilation.layout.width:
        return None
    y = [
        conflict.normals.get(block.map, 0.0) * block.piece.is_set + np.zeros(block.piece.size)
        for block in blocks
    ]
    if not isinstance(form, Convex):
        return compilation.duals(Candidate(conflict.x, y))
    assert compilation.multipliers is not None
    return compilation.multipliers(Candidate(conflict.x, y)).multiplier


def rows_of(survey: Survey, k: int, constraint: Constraint, places: Array, amounts: Array) -> Iterator[Row]:
    """Some rows of constraint k, under the labels of that twin of it."""
    shape, labels = rows.shape_of(constraint), rows.labels_of_rows(constraint)
    indexes = (
        zip(*(axis.tolist() for axis in np.unravel_index(places, shape))) if shape else [()] * len(places)
    )
    name = survey.name(k)
    for index, amount in zip(indexes, amounts.tolist()):
        yield Row(survey.sources[k], index, entry_label(index, labels), amount, name, k)


class Clash:
    """What an infeasible solve leaves. `evidence` gives the constraints that clash, and any multipliers on them."""

    def __init__(
        self,
        survey: Survey,
        values: Mapping[Parameter, tree.Given],
        evidence: Callable[[], tuple[Sequence[int], Multipliers | None]],
        is_mixed: bool = False,
    ) -> None:
        self._sources, self._is_mixed = (survey, values, evidence), is_mixed

    @functools.cached_property
    def rows(self) -> Rows:
        survey, values, evidence = self._sources
        with np.errstate(all="ignore"):
            return Thinning(survey, values, *evidence(), self._is_mixed).result()

    def __reduce__(self) -> tuple[Any, ...]:
        return _settled, (self.rows,)


def _settled(found: Rows) -> Clash:
    clash = object.__new__(Clash)
    clash.rows = found
    return clash


class Found(NamedTuple):
    """Rows that clash, by their sorted numbers."""

    numbers: Array
    weights: Array
    is_irreducible: bool = False


class Thinning:
    """The rows of the constraints in the conflict are numbered one after another."""

    def __init__(
        self,
        survey: Survey,
        values: Mapping[Parameter, tree.Given],
        conflict: Sequence[int],
        multipliers: Multipliers | None,
        is_mixed: bool,
    ) -> None:
        self._is_mixed = is_mixed  # then entries stay whole, and an engine's word counts as a certificate
        self.survey, self.positions, constants = survey, list(conflict), rows.constants_for(values)
        # An attribute is a row like any other, so it must not come along with its variable.
        variables = {
            v: tree.bare(v.shape, v.name, tree.declared_sign(v), tree.is_symmetric(v), tree.whole(v))
            for v in survey.variables
        }
        for variable, twin in variables.items():
            tree.declare_labels(twin, (), tree.declared_labels(variable))
        constants.update(variables.items())
        self.constraints = [rows.rewritten(survey.constraints[k], constants) for k in conflict]
        self.given = [rows.rewritten(c, constants) for c in survey.constraints[survey.first_implied :]]
        if survey.objective is not None:
            self.given += rows.domain_of(tree.substituted(tree.expression(survey.objective), constants))
        self.firsts = np.cumsum([0, *map(rows.count_of, self.constraints)])
        self.guess = np.concatenate(
            [[], *map(functools.partial(_weights, multipliers), conflict, self.constraints)]
        )
        self._expand, self._expanded = Expander(Layout(variables.values())), dict[Constraint, Affine]()
        self._written: LinearRows | None = None  # of the last rows that clashed, if those are linear

    def result(self) -> Rows:
        support = np.flatnonzero(self.guess)
        self.found = Found(support, self.guess[support])
        with contextlib.suppress(limits.Expired), limits.until(time.perf_counter() + BUDGET):
            if self._grow():
                self._thin()
        numbers, weights, is_irreducible = self.found
        amounts = np.split(weights / weights.max(initial=0.0), np.searchsorted(numbers, self.firsts[1:-1]))
        each = (
            rows_of(self.survey, self.positions[j], self.constraints[j], places, amounts[j])
            for j, places in self._by_constraint(numbers)
        )
        return Rows.of((row for part in each for row in part), "weight", "" if is_irreducible else UNFINISHED)

    def _grow(self) -> bool:
        """Simple bounds cost a search nothing, and their weights only follow from those of the other rows."""
        kinds = [
            rows.is_linear(c) and isinstance(self._affine(c).linear, maps.Gather) for c in self.constraints
        ]
        is_bound = np.repeat(np.array(kinds, bool), np.diff(self.firsts))
        order, count = np.argsort(np.where(is_bound, -math.inf, -self.guess), kind="stable"), FIRST_ROWS
        while not (found := self.clash(np.sort(chosen := order[: is_bound.sum() + count]))):
            if len(chosen) == len(order) or limits.is_over():
                return False
            count *= GROWTH
        self.found = found
        return True

    def _thin(self) -> None:
        """Drop the lightest rows, in runs that grow while that succeeds."""
        needed, run = list[int](), len(self.found.numbers) // 2
        while not (self.found.is_irreducible or limits.is_over()):
            numbers, weights, _ = self.found
            suspects = np.setdiff1d(numbers[np.argsort(weights, kind="stable")], needed, assume_unique=True)
            run = min(max(run, 1), len(suspects))
            if not run or len(numbers) == 1:
                self.found = self.found._replace(is_irreducible=True)
            elif found := self.clash(np.setdiff1d(numbers, suspects[:run])):
                self.found, run = found, 2 * run
            elif run > 1:
                run //= 2
            elif not limits.is_over():
                needed.append(suspects[0])

    def _by_constraint(self, numbers: Array) -> Iterator[tuple[int, Array]]:
        ends = np.searchsorted(numbers, self.firsts)
        for j in np.flatnonzero(np.diff(ends)).tolist():
            yield j, numbers[ends[j] : ends[j + 1]] - self.firsts[j]

    def clash(self, numbers: Array) -> Found | None:
        """Some of these rows that are shown to clash, if any are."""
        if (linear := self._linear(numbers)) is None:
            return self._by_search(numbers)
        if (y := extreme_ray(linear)) is None:
            # The simplex method has fewer digits than the solve, which has shown all the rows to clash.
            return self._by_search(numbers) if self._is_mixed or len(numbers) == len(self.guess) else None
        is_given = linear.numbers == GIVEN
        is_kept = (y != 0) & ~is_given
        touches = linear.touching(linear.matrix[is_kept | (is_given & ~linear.is_bound)].indices)
        self._written = linear.only(is_kept | (is_given & touches))
        return Found(
            linear.numbers[is_kept], np.abs(y[is_kept]), not (self._is_mixed or (is_given & touches).any())
        )

    def _affine(self, constraint: Constraint) -> Affine:
        if constraint not in self._expanded:
            self._expanded[constraint] = self._expand(tree.expression(constraint))
        return self._expanded[constraint]

    def _linear(self, numbers: Array) -> LinearRows | None:
        if self._written is not None:
            return self._written.only(np.isin(self._written.numbers, [GIVEN, *numbers]))
        chosen = [
            (self.constraints[j], places, places + self.firsts[j])
            for j, places in self._by_constraint(numbers)
        ]
        chosen += [(c, np.arange(n := rows.count_of(c)), np.full(n, GIVEN)) for c in self.given]
        if not chosen or not all(rows.is_linear(constraint) for constraint, *_ in chosen):
            return None
        width = self._expand.layout.width
        operators = [self._affine(constraint).map(width) for constraint, *_ in chosen]
        if (
            sum(a.entries * len(places) / a.shape[0] for a, (_, places, _) in zip(operators, chosen))
            > MOST_ENTRIES
        ):
            return None
        matrix = joined_rows(
            [_some_rows(a, places) for a, (_, places, _) in zip(operators, chosen)], [0] * len(chosen), width
        )
        upper = np.concatenate([-self._affine(c).offset[places] for c, places, _ in chosen])
        is_equation = np.repeat(
            [isinstance(c, Comparison) and c.relation == "==" for c, *_ in chosen],
            [len(p) for _, p, _ in chosen],
        )
        is_hopeless = upper == -math.inf  # such a row reads 0 ≤ −1
        matrix = sp.csr_array(scaled_entries(matrix, 1.0 - is_hopeless, 1.0), copy=True)
        matrix.eliminate_zeros()
        upper[is_hopeless] = -1.0
        return LinearRows(
            matrix, np.where(is_equation, upper, -math.inf), upper, np.concatenate([c[2] for c in chosen])
        )

    def _by_search(self, numbers: Array) -> Found | None:
        kept = [rows.only(self.constraints[j], places) for j, places in self._by_constraint(numbers)]
        compilation = self._compiled([*kept, *self.given]) or self._compiled(
            [*kept, *filter(rows.is_linear, self.given)]
        )
        if compilation is None:
            return None
        if isinstance(compilation.form, Mixed):
            return (
                Found(numbers, np.ones(len(numbers)))
                if has_no_point(compilation.form, None, infeasibility.FINE)
                else None
            )
        program, tol = infeasibility.sets_of(compilation.form.program), infeasibility.FINE
        point, conflict = infeasibility.search(program, np.zeros(program.size), tol)
        if point is not None or not conflict or not infeasibility.is_robust(program, conflict, tol):
            return None
        multipliers = multipliers_of(compilation, conflict)
        each = (_weights(multipliers, k, c) * (k in conflict) for k, c in enumerate(kept))
        weights = np.concatenate([[], *each])
        is_heavy = weights > FAINT * weights.max(initial=0.0)
        fewer = self.clash(numbers[is_heavy]) if is_heavy.any() and not is_heavy.all() else None
        return fewer or Found(numbers, np.maximum(weights, FAINT * weights.max(initial=0.0)))

    def _compiled(self, constraints: Sequence[Constraint]) -> Compilation | None:
        try:
            return Compiler(None, constraints).compile(MIXED if self._is_mixed else "BA-MSF", "auto")
        except ModelError:  # the objective's domain is not convex
            return None


def _some_rows(operator: maps.LinearMap, places: Array) -> Any:
    if len(places) == operator.shape[0]:
        return operator.sparse
    if operator.explicit:
        return operator.sparse[places]
    return sp.vstack(
        [sp.csr_array(operator.rmatvec(1.0 * (np.arange(operator.shape[0]) == k))[None]) for k in places]
    )


def _weights(multipliers: Multipliers | None, k: int, constraint: Constraint) -> Array:
    """Of each row. All are 1 where the certificate does not tell them apart, as for bounds that cross."""
    found = None if multipliers is None else np.nan_to_num(rows.by_row(constraint, multipliers(k)))
    return found if found is not None and found.any() else np.ones(rows.count_of(constraint))
