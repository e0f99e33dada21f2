"""Where a nonconvex solve starts, and what it tries next. It is seeded, so the same call takes the same course."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.method import Subsolver
from nearpoint.backends.nonconvex.douglas_rachford import is_searchable
from nearpoint.backends.nonconvex.relaxation import has_relaxation, relaxed
from nearpoint.core.data import Array, as_count, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.core.lagrangian import is_inside
from nearpoint.solve.choose import Stage
from nearpoint.solve.starts import Starts
from nearpoint.verify.certificate import Certificate

# Restarts after a stall: so many unknowns in all, within these counts. A time limit buys this many times more.
RESTART_UNKNOWNS, FEWEST, MOST, TIMED = 20_000, 2, 30, 10
FEASIBLE_RESTARTS = 2  # of those, once a point is feasible and only its objective has stalled
# So many tries that end at the best one's violation, to this share, have seen all there is.
REPEATS, SAME = 6, 1e-6
ROUGH, ROUGH_STEPS = 1e-3, 200  # the tolerance and the iterations of a relaxation that is only a start
# The relaxation and the patience of Douglas–Rachford steps, in turn. On smooth sets many short runs do best,
# on phases long ones, and on finite sets long ones of short steps.
RUNS = ((1.0, 80), (1.0, 2000), (1.0, 80), (1.0, 80), (1.0, 80), (1.0, 80), (1.0, 80), (0.3, 5000))
SHARED = ("restarts", "seed")  # options of every nonconvex solve
JITTER = 1e-2  # the share of a random start in it, since its symmetry would often tie the projections


class Try(NamedTuple):
    plan: Sequence[Stage]
    start: Candidate
    options: Mapping[str, Any]
    is_asked_for: bool = False  # by `restarts=`


def plan_for(
    form: Nonconvex, plan: Sequence[Stage], options: Mapping[str, Any], automatic: bool
) -> Sequence[Stage]:
    """Under the automatic choice, a search for a point takes the options of `newton_shqp`, and they ask for it."""
    is_steered = automatic and plan[0].method.name == "douglas_rachford" and set(options) - set(SHARED)
    return [Stage("newton_shqp", form)] if is_steered else plan


def companions(form: Nonconvex) -> list[str]:
    """The methods that the automatic search may run beside its plan."""
    rounds = Stage("rounding", form).role != "refused"
    return ["rounding"] * rounds + ["douglas_rachford"] * is_searchable(form)


class Search:
    """`tries` are drawn one by one, and it `learn`s of each before the next."""

    def __init__(
        self, form: Nonconvex, options: Mapping[str, Any], automatic: bool, timed: bool, subsolver: Subsolver
    ) -> None:
        self.form, self.options, self.subsolver = form, options, subsolver
        self.automatic = automatic and not set(options) - set(
            SHARED
        )  # a method's option asks for that method
        self.starts = Starts(form, as_count(options.get("seed", 0), "seed"))
        self.asked = as_count(options["restarts"], "restarts") if "restarts" in options else None
        self.most = int(np.clip(RESTART_UNKNOWNS // max(form.size, 1), FEWEST, MOST)) * (
            TIMED if timed else 1
        )
        self.rounds = self.automatic and "rounding" in companions(form)
        self.relaxes = self.automatic and has_relaxation(form)
        self.last = form.cold_start()
        self.solved = self.feasible = False
        self.violations: list[float] = []

    def learn(self, last: Certificate, status: str) -> None:
        """Of the last try's point, and the status of the best so far."""
        self.last, self.feasible = last.candidate, status in ("feasible", "stationary")
        self.solved = status == ("feasible" if self.form.any_point else "stationary")
        self.violations.append(last.primal_residual)

    def tries(self, plan: Sequence[Stage], start: Candidate) -> Iterator[Try]:
        form, is_blank = self.form, bool(np.isnan(start.x).all())
        start = start._replace(x=self.starts.completed(start.x))
        if self.rounds and form.convex_objective is not None:
            yield Try(self._only("rounding"), start, {})
        if is_blank and not form.any_point and (x := self._relaxed(start.x)) is not None:
            start = start._replace(x=x)
        yield from self._rounded(Try(plan, start, self.options))
        if self.rounds and not form.has_start:
            yield from self._gradual(plan, start)
        if self.asked is None:
            yield from self._restarts(plan, start.x) if self.automatic else ()
        for _ in range(self.asked or 0):
            if not (self.solved and form.any_point):
                yield from self._rounded(Try(plan, self._at(self.starts.drawn()), self.options, True))

    def _gradual(self, plan: Sequence[Stage], start: Candidate) -> Iterator[Try]:
        """Any cell's best point is stationary, so a lack of stalls says nothing. Sets that take hold gradually
        choose better than projected gradient steps, and an objective that is not convex needs several starts."""
        gradual = self._only("augmented_lbfgs")
        if plan[0].method.name == "palm_i":
            yield from self._rounded(Try(gradual, start, {}))
        for _ in range(0 if self.form.convex_objective else FEWEST):
            yield from self._rounded(Try(gradual, self._at(self.starts.drawn()), {}))

    def _restarts(self, plan: Sequence[Stage], first: Array) -> Iterator[Try]:
        left = FEASIBLE_RESTARTS
        for relaxation, patience in itertools.islice(itertools.cycle(RUNS), self.most):
            if self.solved or not left or self._has_seen_all():
                return
            left -= self.feasible
            x = self._relaxed(first)
            start = self._at(self.starts.drawn() if x is None else x)
            if self.feasible or not is_searchable(self.form):
                yield from self._rounded(Try(plan, start, {}))
                continue
            yield Try(self._only("douglas_rachford"), start, {"relaxation": relaxation, "patience": patience})
            if self.feasible and not self.solved:  # the objective is still to be lowered
                yield Try(self._only("rounding") if self.rounds else plan, self.last, {})

    def _rounded(self, one: Try) -> Iterator[Try]:
        """The try, and then exact solves in the cells where it has ended and in those nearby."""
        yield one
        if self.rounds and np.isfinite(self.last.x).all():
            yield Try(self._only("rounding"), self.last, {"relax": False})

    def _has_seen_all(self) -> bool:
        least = min(self.violations)
        return (
            not self.feasible
            and sum(violation <= least * (1 + SAME) for violation in self.violations) >= REPEATS
        )

    def _at(self, x: Array) -> Candidate:
        return self.form.cold_start()._replace(x=x)

    def _relaxed(self, near: Array) -> Array | None:
        """The convex relaxation's answer, the first time that it is asked for."""
        if not self.relaxes:
            return None
        self.relaxes, x = False, relaxed(self.form, near, self.subsolver, ROUGH, ROUGH_STEPS)
        if x is None:
            return None
        noise = self.starts.drawn()
        x = x + JITTER * (norm(x) / (norm(noise) or 1.0) or 1.0) * noise
        return x if is_inside(self.form, x) else None

    def _only(self, name: str) -> list[Stage]:
        return [Stage(name, self.form)]
