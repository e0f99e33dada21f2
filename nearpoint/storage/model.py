"""A whole model as a manifest: nodes, sets, constraints, the objective, the method and the warm start."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.core.forms import Candidate
from nearpoint.model import graph, parts, tree
from nearpoint.model.constraints import (
    Comparison,
    Constraint,
    Maximize,
    Membership,
    Minimize,
    Objective,
    Semidefinite,
)
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.sets import Set
from nearpoint.sets.interface import hooks
from nearpoint.storage import nodes as node_records
from nearpoint.storage.archive import Contents
from nearpoint.storage.labels import LabelWriter, give_labels, index_of
from nearpoint.storage.regions import SetReader, SetWriter
from nearpoint.storage.values import Reader, Writer, earlier, field, inside, named, typed

_SENSES = {"minimize": Minimize, "maximize": Maximize}
_RELATIONS: dict[str, Callable[[Expression, Expression], Constraint]] = {
    "==": lambda left, right: Comparison(left, "==", right),
    "<=": lambda left, right: Comparison(left, "<=", right),
    ">=": lambda left, right: Comparison(left, ">=", right),
    ">>": Semidefinite,
}


class Saved(NamedTuple):
    """What a file holds: the model as it was written, the method asked for, and where to resume."""

    objective: Objective | None
    constraints: Sequence[Constraint]
    method: str
    resume: Candidate | None


def encode(saved: Saved) -> Contents:
    """The contents of a model's file."""
    out, objective = Writer(), saved.objective
    roots = [] if objective is None else [tree.expression(objective)]
    for constraint in saved.constraints:
        roots += _operands(constraint)
        if isinstance(constraint, Membership):
            roots += [v for v in hooks(constraint.region).arguments.values() if isinstance(v, Expression)]
    nodes = graph.ordered(roots)
    sides = [s for node in nodes if isinstance(node, Variable) for s in tree.bounds(node) if s is not None]
    numbers = {node: k for k, node in enumerate(graph.ordered([*sides, *roots]) if sides else nodes)}
    sets, labels = SetWriter(numbers, out), LabelWriter()
    goal = None
    if objective is not None:
        goal = {
            "sense": "minimize" if tree.sense(objective) > 0 else "maximize",
            "node": numbers[tree.expression(objective)],
        }
    return out.contents(
        {
            "method": saved.method,
            "objective": goal,
            "nodes": [node_records.encode(node, numbers, out) | labels.fields(node) for node in numbers],
            "indexes": labels.records,
            "constraints": [_constraint_record(c, numbers, sets) for c in saved.constraints],
            "sets": sets.records,
            "warm_start": _start_record(saved.resume, out),
        }
    )


def _operands(constraint: Constraint) -> Sequence[Expression]:
    if isinstance(constraint, Comparison):
        return tree.operands(tree.expression(constraint))[:: -1 if constraint.relation == ">=" else 1]
    return constraint.sides if isinstance(constraint, Semidefinite) else [tree.expression(constraint)]


def _constraint_record(constraint: Constraint, numbers: dict[Expression, int], sets: SetWriter) -> Any:
    record: dict[str, Any] = {
        "name": tree.given_name(constraint),
        "args": [numbers[arg] for arg in _operands(constraint)],
    }
    record |= {"complex": True} if tree.is_complex(constraint) else {}
    if isinstance(constraint, Comparison):
        return {"relation": constraint.relation, **record}
    if isinstance(constraint, Semidefinite):
        return {"relation": ">>", **record}
    if isinstance(constraint, Membership):
        axis = None if constraint.axis is None else np.asarray(constraint.axis).tolist()
        return {"relation": "in", **record, "set": sets.number(constraint.given), "axis": axis}
    raise ValueError(
        f"the constraint {constraint.name} is a {type(constraint).__name__}, which no file holds"
    )


def _start_record(start: Candidate | None, out: Writer) -> Any:
    # Cuts are left out: the checker takes a cut to be a true minorant, and a file's cannot be believed.
    if start is None or not all(np.isfinite(array).all() for array in (start.x, *start.y)):
        return None
    return {"x": out.array(start.x), "y": [out.array(y) for y in start.y]}


def decode(contents: Contents) -> Saved:
    """The model of a file's contents. Every fault is a `ValueError` that says where it is."""
    manifest, source = contents.manifest, Reader(contents)
    nodes: list[Expression] = []
    indexes = []
    for k, record in enumerate(typed(manifest.get("indexes", []), list, '"indexes"')):
        with inside(f"index {k}"):
            indexes.append(index_of(record, source))
    for k, record in enumerate(field(manifest, "nodes", list)):
        with inside(f"node {k}"):
            nodes.append(node_records.decode(record, nodes, source))
            give_labels(nodes[-1], record, indexes)
    sets = SetReader(nodes, source)
    for k, record in enumerate(field(manifest, "sets", list)):
        with inside(f"set {k}"):
            sets.add(record)
    constraints = []
    for k, record in enumerate(field(manifest, "constraints", list)):
        with inside(f"constraint {k}"):
            constraints.append(_constraint(record, nodes, sets.sets, source))
    objective = resume = None
    if (goal := field(manifest, "objective")) is not None:
        with inside("the objective"):
            sense = named(_SENSES, field(goal, "sense"), "sense")
            objective = sense(earlier(nodes, field(goal, "node"), "node"))
    if (start := field(manifest, "warm_start")) is not None:
        with inside("the warm start"):
            x, *y = (source.array(part) for part in (field(start, "x"), *field(start, "y", list)))
            if not all(np.isfinite(array).all() for array in (x, *y)):
                raise ValueError("an entry is not finite")
            resume = Candidate(x, y)
    return Saved(objective, constraints, field(manifest, "method", str), resume)


def _constraint(record: Any, nodes: list[Expression], sets: list[Set], source: Reader) -> Constraint:
    relation, name = field(record, "relation", str), field(record, "name")
    args = [earlier(nodes, k, "node") for k in field(record, "args", list)]
    if len(args) != (1 if relation == "in" else 2):
        raise ValueError(f"the relation {relation!r:.40} cannot take {len(args)} operands")
    for arg in args:
        source.reserve(arg.shape)
    if typed(record.get("complex", False), bool, '"complex"'):
        args = list(map(parts.unstacked, args))
    constraint: Constraint
    if relation == "in":
        axis = field(record, "axis")
        if axis is not None and type(axis) is not int:
            axis = tuple(typed(k, int, "an axis") for k in typed(axis, list, '"axis"'))
        constraint = Membership(args[0], earlier(sets, field(record, "set"), "set"), axis)
    else:
        constraint = named(_RELATIONS, relation, "relation")(*args)
    return constraint if name is None else constraint.named(typed(name, str, '"name"'))
