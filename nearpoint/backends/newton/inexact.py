"""The allowance of a Newton method whose directions may come from conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

SHARE = (
    0.3  # of the next method's cost. A Newton method's early rate foretells nothing, so it is held to that.
)
LEAST_STEPS = 20  # of conjugate gradients, for one direction
PATIENCE = 0.05  # of the next method's cost, that is spent before such a direction is a reason to give way
DIRECTIONS = 3  # that the method's share must pay for


class Allowance:
    def __init__(self, budget: Callable[[bool], float]) -> None:
        self.budget, self.work, self.struggling = budget, 0.0, False
        self._was_cut = False  # until then, a lower bound on the budget is enough

    def affordable(self, each: float, most: int) -> int:
        """How many steps of this cost one direction may take."""
        return int(min(max(SHARE * self.budget(not self._was_cut) / DIRECTIONS / each, LEAST_STEPS), most))

    def account(self, steps: int, each: float, limit: int, is_explicit: bool) -> None:
        """Explicit rows whose direction is cut short, though no more steps can be had, are better factorised."""
        self.work += steps * each
        if steps >= limit:
            was_cut, self._was_cut = self._was_cut, True
            is_limit = was_cut or self.affordable(each, limit + 1) <= limit
            self.struggling = is_explicit and is_limit and self.work > PATIENCE * self.budget(False)
