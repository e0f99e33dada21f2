"""The domains of atoms' entries that a model does not use.

CVXPY replaces every atom by constraints before it looks at weights, so there the domain always binds. Our
compiler keeps only its closure, where CVXPY would evaluate 0 · log 0 as NaN, and none for an entry that is
indexed away.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.core.data import EPS, Array
from nearpoint.model import functions, graph, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Constraint
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.model.linear import take

# An open domain starts at the first operand that rounding cannot turn into 0.
MARGIN = 4 * EPS  # of the operand's constant term
LEAST_MARGIN = 1e-30  # its powers down to −10 are finite, so a weight of 0 still cancels them


def _edge(node: Apply) -> str | None:
    """Whether an atom's domain is "open" or "closed"; None if it needs no constraint."""
    if not node.has_variables or not (node.kind.traits.domain or node.kind.traits.definite or node.run > 1):
        return None
    function = node.present()
    if not function.traits.domain:
        return "closed" if function.traits.definite or function.limits(node.run) else None
    # Under a function that rises from 0, a nonlinear operand is one that is never negative.
    return (
        None
        if function.traits.monotone == "up from 0" and not tree.is_affine(node.operand)
        else function.traits.domain
    )


def _closure(atom: Apply, idle: Array) -> list[Constraint]:
    """What keeps some runs of the operand in the closure of the domain."""
    function, places = atom.present().of_runs(idle), tree.positions(atom.operand).reshape(-1, atom.run)[idle]
    if (limits := function.limits(atom.run)) is None:
        return [take(atom.operand, places.reshape(-1, *atom.operand.shape[-2:]), "{}") >> 0]
    lower, upper = (np.broadcast_to(side, places.shape) for side in limits)
    floored, capped = np.isfinite(lower), np.isfinite(upper)
    found = [take(atom.operand, places[floored], "{}") >= lower[floored]]
    return [*found, take(atom.operand, places[capped], "{}") <= upper[capped]] if capped.any() else found


class Domains:
    """Watches the atoms in `expressions`, of which the problem states only what lies under its `roots`."""

    def __init__(self, expressions: Iterable[Expression], roots: Sequence[Expression]) -> None:
        nodes = graph.ordered(
            (e for e in expressions if not tree.is_affine(e)), lambda node: not tree.is_affine(node)
        )
        self._edges = {node: edge for node in nodes if isinstance(node, Apply) and (edge := _edge(node))}
        self._idle: dict[Apply, Array] = {}
        self._margins: dict[Apply, Parameter] = {}
        if self._edges:
            roots = [root for root in roots if not tree.is_affine(root)]
            variables = [leaf for leaf in graph.leaves([*roots, *self._edges]) if isinstance(leaf, Variable)]
            self._expand = Expander(Layout(variables), keep=True)
            self._moving = [root for root in roots if tree.has_parameters(root)]
            self._spare = {atom: np.ones(atom.size, dtype=bool) for atom in self._edges}
            self._strike([root for root in roots if not tree.has_parameters(root)], self._spare)

    def _strike(self, roots: Sequence[Expression], idle: dict[Apply, Array]) -> None:
        """Clear the flags of the entries that the roots depend on."""
        pending: list[tuple[Expression, Array]] = [(root, np.ones(root.size, dtype=bool)) for root in roots]
        while pending:
            expression, wanted = pending.pop()
            with np.errstate(all="ignore"):
                affine = self._expand(expression)
            wanted = wanted & np.isfinite(affine.offset)  # an infinite side bounds nothing
            for atom, outer in affine.atoms.items():
                matrix = outer.sparse
                used = matrix.indices[np.repeat(wanted, np.diff(matrix.indptr)) & (matrix.data != 0)]
                if isinstance(atom, Apply) and atom in idle:
                    idle[atom][used] = False
                if isinstance(atom, Apply) and used.size and not tree.is_affine(atom.operand):
                    runs = np.bincount(used, minlength=atom.size) > 0
                    pending.append((atom.operand, np.repeat(runs, atom.run)))

    def update(self) -> bool:
        """Find the unused entries at the parameters' present values, and tell whether they have changed."""
        if not self._edges:
            return False
        flags = {atom: spare.copy() for atom, spare in self._spare.items() if spare.any()}
        if flags:
            self._strike(self._moving, flags)
        before, self._idle = self._idle, {a: np.flatnonzero(idle) for a, idle in flags.items() if idle.any()}
        for atom in self._idle:
            if self._edges[atom] == "open":
                margin = self._margins.setdefault(atom, Parameter(atom.size, name="margin"))
                if not np.array_equal(
                    margin.value, wanted := MARGIN * np.abs(self._expand(atom.operand).offset)
                ):
                    margin.value = wanted
        return before.keys() != self._idle.keys() or not all(
            np.array_equal(before[atom], self._idle[atom]) for atom in before
        )

    def leave_edges(self) -> bool:
        """Give a margin to the operands that an answer leaves at 0, and tell whether there are any.

        They do not have it from the start, since methods would take so small a bound for the problem's scale.
        """
        moved = False
        for atom, idle in self._idle.items():
            if self._edges[atom] == "open":
                margin = self._margins[atom]
                stuck = idle[(tree.data(atom.operand).ravel()[idle] <= 0) & (margin.value[idle] == 0)]
                if stuck.size:
                    margin.value, moved = (
                        margin.value + LEAST_MARGIN * np.bincount(stuck, minlength=atom.size),
                        True,
                    )
        return moved

    def constraints(self, any_point: bool) -> list[Constraint]:
        """What keeps the unused entries in their domains. With `any_point`, well inside the open ones.

        A logarithm has some lower bound exactly where its operand is positive. That form is of no use under
        an objective that presses against the edge, since the bound then runs off to infinity.
        """
        found = []
        for atom, idle in self._idle.items():
            operand, name = take(atom.operand, idle, "{}"), f"the domain of {str(atom).lstrip('-')}"
            if self._edges[atom] == "closed":
                found += [inside.named(name) for inside in _closure(atom, idle)]
                continue
            if any_point:
                inside = functions.log(operand) >= Variable(operand.shape, name=f"bound on log({operand})")
            else:
                inside = operand >= self._margins[atom][idle]
            found.append(inside.named(name))
        return found
