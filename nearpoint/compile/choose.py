"""Choosing a method: one table of rules on structure and estimated cost."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.registry import METHODS, method_named
from nearpoint.errors import ModelError
from nearpoint.forms import Convex, Nonconvex, Stage
from nearpoint.prox.pieces import Interval

# Costs are counted in multiplications of a sparse product.
CALL_COST = 20_000  # one block's step, however small
FACTORISATIONS = 30  # that a method which factorises needs in all
FACTOR_SPEED = 4  # a factorisation's multiplications are this much quicker than a sparse product's
SETUP_COST = 20  # of a factorisation and its solves, for each entry of the maps
LONGEST_TRIAL = 4000  # sweeps that conjugate gradients are taken to cost, when nothing can be factorised
PIVOT_WORK = 2e6  # rows × unknowns × pivots, which take about a millisecond
NEWTON_TRIAL = 60  # Newton steps; one that needs more has met a degenerate problem
BY_NAME = "it was asked for by name"


class Rule(NamedTuple):
    reason: str
    applies: Callable[[Any], bool]
    methods: tuple[str, ...]  # in turn; one that refuses the form is passed over


class Choice(NamedTuple):
    plan: list[Stage]
    reason: str


def _takes(method: str) -> Callable[[Any], bool]:
    return lambda form: method_named(method).refusal(form) is None


def _is_projection(form: Any) -> bool:
    """Whether the metric is diagonal, so that each set keeps its own projection."""
    return isinstance(form, Convex) and bool(
        form.program.objective.units is not None or form.program.objective.weights.all()
    )


def _has_oracle(form: Any) -> bool:
    return isinstance(form, Convex) and not all(block.piece.has_prox for block in form.program.blocks)


def _has_blocks(form: Any) -> bool:
    return isinstance(form, Nonconvex) and not isinstance(form.parts, str)


def _is_small_polyhedron(form: Any) -> bool:
    program, n = form.program, form.program.size
    rows = sum(block.piece.size for block in program.blocks)
    return bool(rows * n * min(rows, n) <= PIVOT_WORK and _takes("pivoting")(form) and not _is_one_step(form))


def _is_one_step(form: Any) -> bool:
    if not _is_projection(form) or len(form.program.blocks) > 2 or _has_oracle(form):
        return False
    blocks = form.projection(True).blocks
    return len(blocks) <= 1 and all(block.map.kind == "identity" for block in blocks)


RULES = (
    Rule("the objective is smooth, and each block has its own sets", _has_blocks, ("palm_i",)),
    Rule(
        "it is not convex, and its constraints must be met together",
        lambda form: isinstance(form, Nonconvex),
        ("newton_shqp",),
    ),
    Rule(
        "it is a small polyhedron, which a few pivots solve exactly",
        _is_small_polyhedron,
        ("pivoting", "qp", "augmented"),
    ),
    Rule("one projection gives the answer", _is_one_step, ("dykstra", "qp", "augmented")),
    Rule(
        "it is one set under equations, so the dual is smooth",
        _takes("dual_newton"),
        ("dual_newton", "qp", "augmented", "dykstra"),
    ),
    Rule("a function is known only by its gradients", _has_oracle, ("augmented", "dykstra")),
    Rule(
        "it is a distance, and each block's step is cheap",
        _is_projection,
        ("dykstra", "qp", "augmented", "dykstra"),
    ),
    Rule("it is a QP or LP whose objective is no plain distance", _takes("qp"), ("qp", "augmented")),
    Rule(
        "the objective is no plain distance, and some block is curved",
        _takes("augmented"),
        ("augmented", "dykstra"),
    ),
)


def _patience(form: Convex, method: str, following: str) -> float:
    """How many iterations of a method cost as much as the whole of the following one."""
    if method != "dykstra":
        return NEWTON_TRIAL if method == "dual_newton" else float("inf")
    from nearpoint.backends.scaling import factor_work

    program = form.program
    entries = sum(block.map.cost + block.piece.size for block in program.blocks) + program.size
    sweep = 4 * entries + CALL_COST * (len(program.blocks) + 1)
    factorisation = factor_work(program) / FACTOR_SPEED + SETUP_COST * entries + 5 * CALL_COST
    if following == "qp":
        pieces = [block.piece for block in program.blocks]
        is_affine = all(
            isinstance(piece, Interval) and np.array_equal(piece.lower, piece.upper) for piece in pieces
        )
        return (2 if is_affine else FACTORISATIONS) * factorisation / sweep
    return min(2 * FACTORISATIONS * (factorisation / sweep + 10), LONGEST_TRIAL)


# Why a method that could take a form is not the first choice for it.
DRAWBACKS = {
    "dykstra": "sweeps need more iterations here than Newton steps cost",
    **dict.fromkeys(("simultaneous", "accelerated"), "they need more passes than dykstra does"),
    "shqp": "its QP steps pay only for a few sets that meet at a small angle",
    "dual_newton": "one projection is enough",
    "qp": "a factorisation costs more than the first choice is likely to",
    "distributed": "one machine holds the whole problem",
    "pivoting": "dense pivots cost more than the first choice",
    "augmented": "it solves a linear system at every step",
    "newton_shqp": "the blocks can be treated one at a time",
    **dict.fromkeys(("alternating", "averaged"), "they find only a feasible point, at a linear rate at best"),
    **dict.fromkeys(("palm_i", "palm_e", "palm_f"), "they project more accurately than each iteration needs"),
}


def passed_over(form: Any, choice: Choice) -> dict[str, str]:
    """Why each other method is not the first choice."""
    reasons = {}
    for name in METHODS:
        if name != choice.plan[0].method:
            method = method_named(name)
            if isinstance(form, Convex) != (method.form_name == "BA-MSF"):
                reasons[name] = (
                    "for nonconvex problems" if isinstance(form, Convex) else "for convex problems"
                )
            else:
                reasons[name] = method.refusal(form) or (
                    "not asked for" if choice.reason == BY_NAME else DRAWBACKS[name]
                )
    return reasons


def choose(form: Any, method: str) -> Choice:
    """The methods to run in turn, and why. A named method runs alone, or is refused with the reason."""
    if method != "auto":
        refusal = method_named(method).refusal(form)
        if refusal:
            raise ModelError(f"{method} cannot solve this problem: {refusal}; use method='auto'")
        return Choice([Stage(method)], BY_NAME)
    if not isinstance(form, Convex):
        return _by_rules(form)
    program, goal = form.program, form.program.objective
    structure = (*program.blocks, goal.weights, goal.factor, goal.matrix)
    return program.memo.get("choice", structure, lambda: _by_rules(form))


def _by_rules(form: Any) -> Choice:
    rule = next(rule for rule in RULES if rule.applies(form))
    names = [name for name in rule.methods if name == rule.methods[0] or _takes(name)(form)]
    if "qp" in names and not all(block.map.explicit for block in form.program.blocks):
        names.remove("qp")  # it would write out a map whose structure is far cheaper than its entries
    plan = [Stage(a, functools.partial(_patience, form, a, b)) for a, b in itertools.pairwise(names)]
    return Choice([*plan, Stage(names[-1])], rule.reason)
