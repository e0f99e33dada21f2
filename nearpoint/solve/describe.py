"""What a compiled problem consists of, as data that can be shown in any format."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from nearpoint.backends.method import Refusal
from nearpoint.backends.primal_dual.engine import NAME
from nearpoint.compile.convex import Compilation
from nearpoint.compile.rates import promised_rate
from nearpoint.compile.survey import Survey
from nearpoint.core.compiled_block import CompiledBlock, label_of, viewed
from nearpoint.core.forms import Block, Convex, Mixed, Nonconvex, Nonlinear
from nearpoint.core.limits import SECOND
from nearpoint.functions.pieces import Interval
from nearpoint.maps import Gather
from nearpoint.model import tree
from nearpoint.reductions.reduction import Reduced
from nearpoint.reductions.registry import presolved
from nearpoint.solve.attempts import attempts
from nearpoint.solve.choose import Stage, choose, plan_under
from nearpoint.solve.registry import METHODS
from nearpoint.solve.resident import Resident
from nearpoint.solve.search import companions


def _inner_blocks(form: Any) -> Sequence[Block]:
    if isinstance(form, Nonconvex):
        return form.blocks
    blocks: Sequence[Block] = form.projection(True).blocks
    is_one_list = len(blocks) == 1 and isinstance(blocks[0].piece, Interval)
    return form.projection(False).blocks if is_one_list else blocks  # its pieces say more than the list does


def blocks_of(form: Any) -> tuple[CompiledBlock, ...]:
    nonlinear: Sequence[Nonlinear] = form.nonlinear if isinstance(form, Nonconvex) else ()
    return (
        *map(viewed, _inner_blocks(form)),
        *(
            CompiledBlock(c.name, "curve", "nonlinear", (c.rows.size, form.size), None, c.rows)
            for c in nonlinear
        ),
    )


def _holds_x_itself(block: Block) -> bool:
    """Whether the block is a set of x with an exact projection, whatever map stands for it."""
    if not block.piece.is_set or (isinstance(block.piece, Interval) and block.piece.size == 1):
        return block.piece.is_set
    used = block.map.gram[block.map.gram > 0] if isinstance(block.map, Gather) else np.zeros(0)
    return bool(used.size) and bool(np.allclose(used, used[0], rtol=1e-12, atol=0))


def form_name(form: Any) -> str:
    if isinstance(form, Nonconvex):
        return "SIP" if isinstance(form.parts, str) else "block"
    return "BAP" if all(map(_holds_x_itself, _inner_blocks(form))) else "BA-MSF"


def _course(stage: Stage) -> Sequence[str]:
    return stage.bid.course or [stage.method.name]


def _first_try(plan: Sequence[Stage], automatic: bool) -> tuple[Sequence[Stage], Reduced]:
    """The plan that a solve begins with, and the presolve's chain that it is for."""
    form = plan[0].form
    chain = presolved(form) if isinstance(form, Convex) else None
    again = chain and plan_under(chain, plan, automatic)
    return (again, chain) if chain and again else (plan, Reduced(form))


def leader(plan: Sequence[Stage], automatic: bool) -> str:
    """The name that a solve starts under: the one asked for, or else that of what really runs."""
    return _course(_first_try(plan, automatic)[0][0])[0] if automatic else plan[0].method.name


def _seconds(cost: float) -> float | None:
    return float(cost / SECOND) if 0 < cost < math.inf else None


def _bid(stage: Stage, is_reserve: bool) -> dict[str, Any]:
    return {
        "method": stage.method.name,
        "role": "reserve" if is_reserve else stage.role,
        "seconds": None if is_reserve else _seconds(stage.bid.cost(False)),
        "step_seconds": _seconds(stage.step_cost),
    }


def _passed_over(stage: Stage, automatic: bool) -> str:
    if isinstance(stage.offer, Refusal):
        return str(stage.offer)
    if not automatic or stage.role in ("named", "reserve"):
        return stage.offer.why if automatic else "not asked for"
    if (rival := stage.rival(False)[1]) is None or stage.cost(False) == math.inf:
        return "an earlier method leads"
    ours, theirs = (1e3 * one.cost(False) / SECOND for one in (stage, rival))
    return f"it bids {ours:.3g} ms, with a margin of {stage.bid.margin:g}, and {rival.method.name} {theirs:.3g} ms"


@np.errstate(all="ignore")
def describe(
    survey: Survey, compilation: Compilation, plan: Sequence[Stage], automatic: bool
) -> dict[str, Any]:
    """Strict JSON: no NaN, no infinity, and only Python's own types."""
    form = compilation.form
    local = isinstance(form, Nonconvex)
    parts = form.parts if local and not isinstance(form.parts, str) else ()
    name, (plan, chain) = leader(plan, automatic), _first_try(plan, automatic)
    running = [stage for stage in plan if stage.is_wanted]
    first_chain = next(attempts(chain.form, plan, chain.form.cold_start()))[1]
    first, *later = (step_name for stage in running for step_name in _course(stage))
    if local and automatic:
        later += [other for other in companions(form) if other != first]
    reason, stages = (
        plan[0].bid.why if automatic else "it was asked for by name",
        {s.method.name: s for s in plan[::-1]},
    )
    others = (
        stages.get(other) or Stage(other, chain.form, plan)
        for other in METHODS
        if other not in (name, first, *later)
    )
    fixed = ["fixed each entry with an infinite cost or target at its bound"] * bool(compilation.stand_in)
    return {
        "form": form_name(form),
        "objective": None if survey.objective is None else repr(survey.objective),
        "size": compilation.layout.width,
        "variables": _shapes(survey.variables),
        "parameters": _shapes(survey.parameters),
        "constraints": len(survey.constraints),
        "blocks": [
            _facts(block, source) for block, source in zip_longest(blocks_of(form), _inner_blocks(form))
        ],
        "variable_blocks": [
            {"name": p.name, "sets": [label_of(b.piece) for b in p.blocks], "solver": _subsolver(p)}
            for p in parts
        ],
        "rewrites": [*fixed, *compilation.rewrites(), *(() if local else form.projection(True).rewrites)],
        "reductions": [*chain.notes, *first_chain.notes],
        "method": name,
        "reason": reason if first == name else f"{reason}; here it comes to {first}",
        "fallbacks": later,
        "bids": [_bid(stage, stage is not plan[0] and not stage.optional) for stage in running],
        "rejected": {stage.method.name: _passed_over(stage, automatic) for stage in others},
        "rate": None if local or isinstance(form, Mixed) else promised_rate(form.program),
    }


def behind(resident: Resident | str, facts: dict[str, Any]) -> dict[str, Any]:
    """The same facts, with the row form's solver ahead of the general way, or else with why it is not."""
    rejected = {name: why for name, why in facts["rejected"].items() if name != NAME}
    if isinstance(resident, str):
        return facts if facts["method"] == NAME else {**facts, "rejected": {**rejected, NAME: resident}}
    template, is_named = resident.template, facts["method"] == NAME
    seconds = {"seconds": _seconds(resident.cost), "step_seconds": _seconds(resident.step_cost)}
    kept = "is kept between solves" if facts["parameters"] else "is small"
    return {
        **facts,
        "method": NAME,
        "reason": facts["reason"] if is_named else f"the model has a row form, which {kept}",
        "reductions": [f"a row form of {template.height:,} rows by {template.width:,} columns"],
        "fallbacks": [] if is_named else [facts["method"], *facts["fallbacks"]],
        "bids": [{"method": NAME, "role": "lead", **seconds}, *([] if is_named else facts["bids"])],
        "rejected": rejected,
    }


def _facts(block: CompiledBlock, source: Block | None) -> dict[str, Any]:
    facts = None
    if source is not None:
        norm = source.map.norm if math.isfinite(source.map.norm) else None
        facts = {
            "kind": source.map.kind,
            "shape": list(block.shape),
            "nonzeros": block.nonzeros,
            "norm": norm and float(norm),
        }
    return {"name": block.name, "kind": block.kind, "set": block.set, "map": facts}


def _shapes(leaves: Sequence[Any]) -> list[dict[str, Any]]:
    return [
        {"name": leaf.name, "shape": list(leaf.shape), **({"complex": True} if tree.is_complex(leaf) else {})}
        for leaf in map(tree.shown, leaves)
    ]


def _subsolver(part: Any) -> str:
    direct = not part.convex or (len(part.blocks) <= 1 and all(b.map.kind == "identity" for b in part.blocks))
    return (
        "its own projection"
        if direct
        else choose(part.projector(np.zeros(part.blocks[0].map.shape[1]), 1.0), "auto")[0].method.name
    )
