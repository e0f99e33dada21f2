"""Compiling a convex model. After a parameter changes, only what depends on it is compiled again."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nearpoint.compile import domains, objective, recognise
from nearpoint.compile.convexity import Atoms, Edge, NotConvex, liftable
from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.compile.light_cone import rotated
from nearpoint.compile.merge import Merged, Owned, Restated
from nearpoint.compile.multipliers import Multipliers
from nearpoint.compile.survey import Survey, parameters_in
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.forms import OBJECTIVE, Candidate, Convex, Mixed, Program
from nearpoint.core.memo import Memo
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.model.linear import Convolve, MatMul, Multiply
from nearpoint.model.missing import confines, unindexed
from nearpoint.reductions.projection import as_projection

T = TypeVar("T")


class Compilation(NamedTuple):
    """A form, and the way from its answers back to the model."""

    form: Any
    layout: Layout
    duals: Callable[[Candidate], Callable[[int], Array]]  # gives the dual value of each constraint
    rewrites: Callable[[], list[str]]
    is_literal: bool = False  # the form's objective is the model's, and is evaluated as accurately
    # The compiled values of the objective and of the constraints at a point, for those that have one.
    restated: Callable[[Array], list[Restated]] = lambda x: []
    stated: Callable[[float], float] = float  # the model's objective, to be minimised, from the form's
    # The quadratic forms that were mended, each with the diagonal that bounds the change.
    raised: Mapping[Expression, Array] = {}
    multipliers: Callable[[Candidate], Multipliers] | None = None  # of a convex form
    stand_in: Survey | None = None  # the finite model that was compiled, in place of one with infinite data


class ConvexCompiler:
    """Raises `NotConvex`, which names the cause, for a model that the rules cannot show to be convex.

    Unless it is `whole`, the model is one node's share of a network. A `mixed` one may have whole entries and choices.
    """

    def __init__(self, survey: Survey, whole: bool = True, mixed: bool = False) -> None:
        if survey.whole and not mixed:
            raise NotConvex(f"{survey.whole[0]} has whole entries, which only the method mixed_integer takes")
        self.survey, self.whole, self.mixed = survey, whole, mixed
        products = (
            n for n in survey.nodes if not tree.is_linear(n) and isinstance(n, Multiply | MatMul | Convolve)
        )
        self._product = next(products, None)
        self._liftable = liftable(survey.nodes) if self._product is None else {}
        roots = [[] if survey.objective is None else [tree.expression(survey.objective)]]
        roots += [tree.roots(constraint) for constraint in survey.constraints]
        self._depends = {
            k - 1: found for k, r in enumerate(roots) if survey.parameters and (found := parameters_in(r))
        }
        self._roots = roots
        # Outer atoms come first, since the domain of one may give a weight to those in its operand.
        self._confining = [n for n in reversed(survey.nodes) if isinstance(n, Apply) and confines(n)]
        self._lay_out(self._liftable)

    @functools.cached_property
    def _owners(self) -> dict[Expression, int]:
        """For each atom, the objective or the first constraint in which it stands."""
        return {
            node: k
            for k, roots in reversed(list(enumerate(self._roots, OBJECTIVE)))
            for node in graph.ordered(roots, lambda node: not tree.is_affine(node))
        }

    @functools.cached_property
    def _reached(self) -> dict[Expression, Array]:
        return unindexed(self.survey.nodes, list(itertools.chain(*self._roots)))

    def _owner(self, k: int) -> int:
        """The keys below OBJECTIVE stand for the domains of the confining atoms."""
        return k if k >= OBJECTIVE else self._owners[self._confining[OBJECTIVE - 1 - k]]

    def _lay_out(self, lifts: dict[Expression, Variable]) -> None:
        self._mirrors = self.survey.mirrors if self.whole else {}
        self.layout, self.memo = (
            Layout([*self.survey.variables, *lifts.values()], set(self._mirrors.values())),
            Memo(),
        )
        self.atoms = Atoms(Expander(self.layout, keep=bool(self.survey.parameters)), lifts, self.memo)
        self._lowered: list[recognise.Lowered] = []
        self._versions: dict[int, list[int]] = {}
        self._lifts: dict[int, dict[Expression, recognise.Lowered]] = {}
        self._edges: dict[int, list[Edge]] = {}
        self._weighted: dict[int, list[tuple[Expression, Array | None]]] = {}
        self._domains: dict[int, recognise.Lowered] = {}
        self._merged: Merged | None = None
        self._split: objective.Split | None = None

    def _stale(self, k: int) -> bool:
        return self._versions.get(k) != [tree.version(p) for p in self._depends.get(k, ())]

    def _with_lifts(self, k: int, compute: Callable[[], T]) -> T:
        """Lower the objective or constraint k, and the constraints that its lifted atoms bring."""
        needed = self.atoms.needed
        needed.clear()
        edges = self.atoms.edges = []
        weighted = self.atoms.weighted = []
        try:
            result, lifts = compute(), {}
            while needed:
                atom, (directions, difference) = needed.popitem()
                if atom not in lifts:
                    lifts[atom] = recognise.lifted(directions, difference, self.atoms)
        except NotConvex as error:
            where = "the objective" if k <= OBJECTIVE else f"the constraint {self.survey.name(k)}"
            raise NotConvex(f"in {where}, {error}") from None
        if lifts or k in self._lifts:
            self._lifts[k], self._merged = lifts, None
        if edges or k in self._edges:
            self._edges[k], self._merged = edges, None
        if weighted or k in self._weighted:
            before, self._weighted[k] = self._weighted.get(k, []), weighted
            if len(before) != len(weighted) or any(r is not None for _, r in weighted):
                self._merged = None
        if k in self._depends or k == OBJECTIVE:
            self._versions[k] = [tree.version(p) for p in self._depends.get(k, ())]
        return result

    def _refresh(self) -> None:
        goal, constraints, atoms = self.survey.objective, self.survey.constraints, self.atoms
        is_new = goal is not None and self._stale(OBJECTIVE)
        if goal is not None and is_new:
            self._split = self._with_lifts(OBJECTIVE, lambda: objective.split(goal, atoms, self.whole))
        changed = [k for k in self._depends if 0 <= k < len(self._lowered) and self._stale(k)]
        for k in (*changed, *range(len(self._lowered), len(constraints))):
            limits.look()
            lower = functools.partial(recognise.lower, constraints[k], atoms, self.mixed)
            lower = (
                functools.partial(recognise.mirror, constraints[k], atoms) if k in self._mirrors else lower
            )
            self._lowered[k : k + 1] = [rotated(self._with_lifts(k, lower))]
            self._merged = None
        if self._confining and (self._merged is None or (self._domains and is_new)):
            self._keep_domains()

    def _keep_domains(self) -> None:
        """Confine the runs that have no weight anywhere in the model, and so are in no term and no level set."""
        for table in (self._lifts, self._edges, self._weighted, self._domains):
            for k in [k for k in table if k < OBJECTIVE]:
                del table[k]
        self._merged, runs = None, defaultdict[Expression, list[Array | None]](list)
        for atom, weights in itertools.chain(*self._weighted.values()):
            runs[atom].append(weights)
        for position, atom in enumerate(self._confining):
            if any(index is None for index in runs[atom]):
                continue
            k, idle = (
                OBJECTIVE - 1 - position,
                np.setdiff1d(np.flatnonzero(self._reached.get(atom, ())), np.concatenate([[], *runs[atom]])),
            )
            if len(idle):
                # A convex operand has no convex lower bound. The rules take one only if it is never negative.
                with contextlib.suppress(NotConvex):
                    self._domains[k] = self._with_lifts(
                        k, functools.partial(domains.closure, atom, idle, self.atoms)
                    )
                for operator, weights in self._weighted.get(k, ()):
                    runs[operator].append(weights)

    def _as_mixed(self, form: Convex) -> Mixed:
        layout, whole, known = self.layout, np.zeros(self.layout.width, bool), np.zeros(self.layout.width)
        for variable in self.survey.whole:
            whole[layout.map(variable).positions.reshape(variable.shape)[tree.whole(variable)]] = True
        has_choices = not all(block.piece.traits.convex for block in form.program.blocks)
        for variable in self.survey.variables if has_choices else self.survey.whole:
            known[layout.spans[variable]] = math.nan
        return Mixed(
            form.program,
            form.rewrite,
            form.boxes,
            form.constraint_count,
            {},
            whole,
            layout.entry,
            layout.start(known),
            frozenset(range(self.survey.first_implied, len(self.survey.constraints))),
        )

    def compile(self) -> Compilation:
        if self._product is not None:
            raise NotConvex(
                f"in {self.survey.user_of(self._product)}, {self._product} is a product of variables"
            )
        try:
            self._refresh()
        except KeyError:  # a parameter has brought back an atom whose lifted variable was dropped
            if len(self.atoms.lifts) == len(self._liftable):
                raise
            self._lay_out(self._liftable)
            self._refresh()
        lifts = {atom: lowered for found in self._lifts.values() for atom, lowered in found.items()}
        # A spare variable would cost the objective its strong convexity.
        if len(lifts) < len(self.atoms.lifts):
            self._lay_out({atom: self._liftable[atom] for atom in lifts})
            return self.compile()
        if self._merged is None:
            parts: list[Owned] = [(k, part) for k, one in enumerate(self._lowered) for part in one.parts]
            parts += [(OBJECTIVE, part) for one in lifts.values() for part in one.parts]
            parts += [(self._owner(k), part) for k, one in self._domains.items() for part in one.parts]
            edges = [(self._owner(k), edge.rows) for k, found in self._edges.items() for edge in found]
            self._merged = Merged(parts, self.layout.width, self.memo, self.survey.name, edges=edges)
        merged, lowered = self._merged, list(self._lowered)
        split = self._split or objective.Split(objective.distance_from(self.layout.start()))
        program = Program(
            split.quadratic, [*merged.blocks, *split.terms], merged.bounds, self._split is None, self.memo
        )
        if split.quadratic.scaling is None:
            program = dataclasses.replace(
                program, objective=objective.weighing_fixed(split.quadratic, program.box)
            )
        form = Convex(
            program, as_projection, frozenset(k for k, one in enumerate(lowered) if one.is_box), len(lowered)
        )
        form = self._as_mixed(form) if self.mixed else form

        def rewrites() -> list[str]:
            counts = Counter(one.rewrite for one in lowered if one.rewrite)
            notes = [note + (f" ({count} times)" if count > 1 else "") for note, count in counts.items()]
            notes += [f"merged {count} sets of rows into one block" for count in merged.merged_rows]
            notes += ["squared the norm in the objective"] * bool(split.squared_norm)
            return notes + [f"lifted {len(lifts)} nonlinear operands into variables"] * bool(lifts)

        plain = split.quadratic.scaling is not None and not (
            split.terms or split.squared_norm or lifts or program.any_point
        )
        lifted = {k for k, found in self._lifts.items() if found}

        def restated(x: Array) -> list[Restated]:
            found = merged.restated(x, enumerate(lowered))
            if (
                goal is not None
                and not program.any_point
                and all(b.piece.traits.has_prox for b in split.terms)
            ):
                found.append((OBJECTIVE, np.array([tree.sense(goal) * split.value(x)]), None))
            # A lifted variable stands for its operand only at an answer.
            return [one for one in found if one[0] not in lifted] if lifted else found

        raised = {atom: bound for atom, bound in self.atoms.raised.items() if bound is not None}
        goal, implied = self.survey.objective, [edge for found in self._edges.values() for edge in found]
        every = [*lowered, *lifts.values(), *self._domains.values()]
        multipliers = functools.partial(Multipliers, merged, every, split, implied)

        def duals(candidate: Candidate) -> Callable[[int], Array]:
            return multipliers(candidate).dual

        return Compilation(
            form, self.layout, duals, rewrites, plain, restated, split.stated, raised, multipliers
        )
