"""Choosing a method: one table of rules on structure and estimated cost."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.method import Method
from nearpoint.compile.compiler import Compiler
from nearpoint.compile.convex import Compilation
from nearpoint.core.forms import Block, Convex, Nonconvex
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval, Member
from nearpoint.functions.sublevel import Sublevel
from nearpoint.maps import Gather
from nearpoint.reductions.metric import DENSE_SIDE
from nearpoint.sets import Ball
from nearpoint.solve.registry import METHODS, Asked, method_named

PIVOT_WORK = 2e6  # rows × unknowns × pivots, which take about a millisecond
CORNER_SIZE = 3  # unknowns; with more, it is rare that as many sets are active
UNEVEN = 30  # the ratio of weights past which a set's step in a sweep is too short
LONG_ROW, FEW_UNKNOWNS = 8, 100
BY_NAME = "it was asked for by name"
ONE_SET = "it is one set under equations, so the dual is smooth"


class Rule(NamedTuple):
    reason: str
    applies: Callable[[Any], bool]
    methods: tuple[str, ...]  # in turn; one that refuses the form is passed over


class Stage(NamedTuple):
    """One method of a plan."""

    method: type[Method]
    # What the cheapest of the later stages would cost; given True, a lower bound on that which is quick to find.
    budget: Callable[[bool], float] = lambda least: math.inf
    is_wanted: Callable[[], bool] = lambda: True  # asked only when its turn comes
    step_cost: Callable[[], float] = lambda: 0.0


class Choice(NamedTuple):
    plan: list[Stage]
    reason: str


def _takes(method: str) -> Callable[[Any], bool]:
    return lambda form: method_named(method).refusal(form) is None


def _is_projection(form: Any) -> bool:
    """Whether the metric is diagonal, so that each set keeps its own projection."""
    return isinstance(form, Convex) and bool(
        form.program.objective.scaling is not None or form.program.objective.weights.all()
    )


def _has_oracle(form: Any) -> bool:
    return isinstance(form, Convex) and not all(block.piece.has_prox for block in form.program.blocks)


def _has_parts(form: Any) -> bool:
    return isinstance(form, Nonconvex) and not isinstance(form.parts, str)


def _needs_a_search(form: Any) -> bool:
    return isinstance(form, Nonconvex) and form.any_point and not form.has_start and is_searchable(form)


def is_searchable(form: Nonconvex) -> bool:
    """Whether Douglas–Rachford steps can take the constraints, and have a nonconvex set to work on."""
    return _takes("douglas_rachford")(form) and not all(block.piece.convex for block in form.blocks)


def _is_small_polyhedron(form: Any) -> bool:
    program, n = form.program, form.program.size
    rows = sum(block.piece.size for block in program.blocks)
    return bool(rows * n * min(rows, n) <= PIVOT_WORK and _takes("pivoting")(form) and not _is_one_step(form))


def _is_one_step(form: Any) -> bool:
    if not _is_projection(form) or len(form.program.blocks) > 2 or _has_oracle(form):
        return False
    if form.program.objective.scaling is None:
        return not form.program.blocks and form.program.size <= DENSE_SIDE
    blocks = form.projection(True).blocks
    return len(blocks) <= 1 and all(block.map.kind == "identity" for block in blocks)


def _suits_sweeps(form: Any) -> bool:
    """Whether it is a distance whose weights leave each set of x nearly its own projection."""
    if not _is_projection(form):
        return False
    program = form.program
    if program.objective.scaling is None:
        return False
    for k, block in enumerate(program.blocks):
        if not block.piece.by_entry and isinstance(operator := program.scaled_map(k), Gather):
            used = operator.gram[operator.gram > 0]
            if used.size and used.max() > UNEVEN * used.min():
                return False
    return True


def _suits_models(form: Any) -> bool:
    """A quadratic model is solved many times over, so the other blocks' steps must be direct."""
    return _takes("proximal_newton")(form) and not any(
        isinstance(b.piece, Sublevel) for b in form.program.blocks
    )


def _has_idle_rows(form: Any) -> bool:
    """Short rows are swept, or factorised, about as quickly as they are searched."""
    if not _takes("few_rows")(form):
        return False
    entries = sum(block.map.cost for block in form.program.blocks)
    rows = sum(block.piece.size for block in form.program.blocks)
    return bool(entries >= LONG_ROW * rows or form.program.size <= FEW_UNKNOWNS)


def _may_be_a_corner(form: Any) -> bool:
    """Whether a few tangent halfspaces can pin the answer down, so that QP steps are Newton steps.

    They can if there are no fewer sets than unknowns, or if the sets are two balls or a ball and a row: the
    answer then lies in one plane with the target. Elsewhere a QP step lacks the sets' curvature, and crawls.
    """
    if not _is_projection(form) or form.program.objective.scaling is None:
        return False
    program = form.program
    rows = [block.piece for block in program.blocks if isinstance(block.piece, Interval)]
    others = [block for block in program.blocks if not isinstance(block.piece, Interval)]
    if all(block.piece.polyhedral for block in others) or not all(block.piece.is_set for block in others):
        return False
    is_round = not np.ndim(program.objective.scaling) and all(map(_is_ball, others))
    if not (is_round or program.size <= CORNER_SIZE):
        return False
    faces = len(others) + sum(int((np.isfinite(row.lower) | np.isfinite(row.upper)).sum()) for row in rows)
    return (is_round and faces == 2) or 1 < program.size <= min(faces, CORNER_SIZE)


def _is_ball(block: Block) -> bool:
    piece = block.piece
    if not (isinstance(piece, Member) and isinstance(piece.set, Ball)):
        return False
    return piece.set.euclidean and piece.batch[0] == 1 and block.map.kind == "identity"


ENGINES = ("condensed", "qp", "conic", "augmented")
GENERAL = ("working_set", "admm", *ENGINES, "dykstra")
RULES = (
    Rule("the objective is smooth, and each block has its own sets", _has_parts, ("palm_i",)),
    Rule("it needs a point in nonconvex sets, and has no start", _needs_a_search, ("douglas_rachford",)),
    Rule(
        "it is not convex, and its constraints must be met together",
        lambda form: isinstance(form, Nonconvex),
        ("newton_shqp",),  # an objective is lowered by the other methods of its `course`
    ),
    Rule(
        "it is a projection on rows in the geometry of an entropy", _takes("bregman"), ("bregman", *GENERAL)
    ),
    Rule(
        "it has smooth losses of many rows in few unknowns",
        _suits_models,
        ("proximal_newton", *GENERAL),
    ),
    Rule(
        "it is a small polyhedron, which a few pivots solve exactly",
        _is_small_polyhedron,
        ("pivoting", *ENGINES),
    ),
    Rule("one projection gives the answer", _is_one_step, ("dykstra", *ENGINES)),
    Rule("a function is known only by its gradients", _has_oracle, ("augmented", "dykstra")),
    Rule(
        "its constraints far outnumber its unknowns, so few can bind", _has_idle_rows, ("few_rows", *GENERAL)
    ),
    Rule("it falls apart into many small problems", _takes("separate"), ("separate", *GENERAL)),
    Rule(
        ONE_SET,  # a polyhedron that defeats Newton steps is degenerate, and so defeats `admm` too
        lambda form: _takes("dual_newton")(form) and _takes("qp")(form),
        ("dual_newton", "dykstra", *ENGINES, "dykstra"),
    ),
    Rule(
        ONE_SET,
        _takes("dual_newton"),
        ("dual_newton", "dykstra", "admm", *ENGINES, "dykstra"),
    ),
    Rule(
        "it is a distance from a few sets, which may meet in a sharp corner",
        _may_be_a_corner,
        ("dykstra", "shqp", "dykstra", *ENGINES, "dykstra"),
    ),
    Rule(
        "it is a distance from sets of matrices, and each has its own projection",
        lambda form: _suits_sweeps(form) and any(block.piece.cone_order for block in form.program.blocks),
        ("dykstra", *GENERAL),
    ),
    Rule(
        "it is a distance, and each block's step is cheap",
        _suits_sweeps,
        ("dykstra", "working_set", *ENGINES, "dykstra"),
    ),
    Rule("", _takes("qp"), GENERAL[:-1]),
    Rule("", lambda form: True, GENERAL),
)
REASONS = {  # under the last rules, for the method that is first once the costs are compared
    "working_set": "few rows couple its entries, so Newton steps need only the free entries' columns",
    "admm": "its sets stay whole beside one factorisation, for far less than an interior-point method costs",
    "condensed": "it is a QP or LP with many long rows over few unknowns",
    "qp": "it is a QP or LP whose factors stay small",
    "conic": "it has a conic form whose factors stay small",
    "augmented": "no engine takes it at a fair cost",
}


def leader(form: Any, choice: Choice) -> str:
    """The name that a solve starts under: the one asked for, or else that of what really runs."""
    first = choice.plan[0].method
    return first.name if choice.reason == BY_NAME else first.course(form)[0]


def passed_over(form: Any, choice: Choice) -> dict[str, str]:
    """Why each other method is not the first choice."""
    reasons, first = {}, (leader(form, choice), choice.plan[0].method.course(form)[0])
    for name in METHODS:
        if name not in first:
            method = method_named(name)
            if isinstance(form, Convex) != (method.form_name == "BA-MSF"):
                reasons[name] = (
                    "for nonconvex problems" if isinstance(form, Convex) else "for convex problems"
                )
            else:
                reasons[name] = method.refusal(form) or (
                    "not asked for" if choice.reason == BY_NAME else method.drawback
                )
    return reasons


def compile_for(compiler: Compiler, asked: Asked, requires_grad: bool = False) -> Compilation:
    """The model in the form that a method works on."""
    method = None if asked == "auto" else method_named(asked)
    if not requires_grad:
        return compiler.compile(*(() if method is None else (method.form_name, method.name)))
    if method is not None and method.form_name not in (None, "BA-MSF"):
        raise ModelError(
            f"{method.name} is for nonconvex problems, and gives no derivatives; use method='auto'"
        )
    return compiler.compile("BA-MSF", None)


def choose(form: Any, asked: Asked) -> Choice:
    """The methods to run in turn, and why. A named method runs alone, or is refused with the reason."""
    if asked != "auto":
        method = method_named(asked)
        if refusal := np.errstate(all="ignore")(method.refusal)(form):
            raise ModelError(f"{method.name} cannot solve this problem: {refusal}; use method='auto'")
        return Choice([Stage(method)], BY_NAME)
    if not isinstance(form, Convex):
        return _by_rules(form)
    program, goal = form.program, form.program.objective
    structure = (*program.blocks, goal.weights, goal.factor, goal.matrix)
    return program.memo.get("choice", structure, lambda: _by_rules(form))


@np.errstate(all="ignore")  # a cost may be the largest double
def _by_rules(form: Any) -> Choice:
    rule = next(rule for rule in RULES if rule.applies(form))
    methods = [method_named(name) for name in rule.methods]
    if not isinstance(form, Convex):
        return Choice([Stage(method) for method in methods], rule.reason)
    plan = [
        _stage(form, method, methods[k + 1 :], bool(k or not rule.reason)) for k, method in enumerate(methods)
    ]
    while not plan[0].is_wanted():
        del plan[0]
    return Choice(plan, rule.reason or REASONS[plan[0].method.name])


def _stage(form: Convex, method: type[Method], later: list[type[Method]], optional: bool) -> Stage:
    """Nothing is estimated until it is asked for: most solves end in their first stage."""

    @functools.cache
    def budget(least: bool) -> float:
        takers = (other for other in later if other.doubt < math.inf and other.refusal(form) is None)
        return min((other.cost(form, least) * other.doubt for other in takers), default=math.inf)

    @functools.cache
    def is_wanted() -> bool:
        if not optional:
            return True
        if method.refusal(form) is not None:
            return False
        cost = method.cost(form) * method.margin
        return cost <= budget(True) or cost <= budget(False)

    return Stage(method, budget, is_wanted, functools.cache(lambda: method.step_cost(form)))
