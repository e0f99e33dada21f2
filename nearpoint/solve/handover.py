"""When a method should give way to the next of its plan, from its rate so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

from nearpoint.solve.choose import Stage

HURRY = 30  # iterations so few that it is not worth estimating what another method would cost
LEAST_TRIAL = 1 / 10  # of a later stage's cost, that a method gets before its early rate is believed
LEAST_STEPS = 4  # that a method gets, however dear they are
NEARLY_DONE = 1e-4  # a residual that earns a method twice its share
OPTIMISM = 2  # times its forecast that a method is taken to need
LEAST_GAIN = 1.3  # over its last, that the rate of each doubling of the iterations is taken to reach


def iterations_left(count: int, fall: float, before: float, excess: float) -> float:
    """The iterations that would divide the residual by `excess`, from its falls over the last two doublings.

    At a linear rate each doubling gains twice the digits of the last, and at a sublinear one only as many.
    """
    if not (0 < fall < 1 and math.isfinite(excess)):
        return math.inf
    digits = -math.log(fall)
    gain = min(max(digits / -math.log(before), LEAST_GAIN), 2.0) if 0 < before < 1 else 2.0
    if 0 < before < fall:  # one slow doubling may be a plateau
        digits = (digits - math.log(before)) / 2
    doublings = math.log(1 + math.log(max(excess, 1.0)) / digits * (gain - 1) / gain, gain)
    return count * (math.exp2(min(doublings, 100.0)) - 1)


def iterations_left_now(lowest: Sequence[float], tol: float) -> float:
    """The same from the lowest residual after each iteration, over the two doublings that end with the last."""
    now, half, quarter = (lowest[max(len(lowest) // k - 1, 0)] for k in (1, 2, 4))
    return iterations_left(len(lowest), now / (half or 1.0), half / (quarter or 1.0), now / tol)


def is_overdue(stage: Stage, work: float, lowest: Sequence[float], tol: float, remaining: float) -> bool:
    """Whether a later stage should take over: the method has spent its share, or its rate promises too little.

    `remaining` is from its last review. It goes on if its present rate will finish well before that stage would.
    """
    count, residual = len(lowest), lowest[-1]
    if count < LEAST_STEPS and work <= stage.step_cost * LEAST_STEPS:
        return False
    spent = count * stage.step_cost + work
    bearable = spent / (stage.bid.share * (2 if residual < NEARLY_DONE else 1))
    if count >= stage.bid.first_review and remaining > HURRY:
        bearable = max(bearable, spent * min(1 / LEAST_TRIAL, remaining / count))
    if not (spent and bearable > stage.budget(True)):
        return False
    if count >= stage.bid.first_review:
        bearable = min(bearable, spent * max(OPTIMISM * iterations_left_now(lowest, tol) / count, 1.0))
    return bearable > stage.budget(True) and bearable > stage.budget(False)
