"""What the driver asks of a method."""

from __future__ import annotations

import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex
from nearpoint.errors import ModelError


class Infeasible(Exception):
    """A subproblem's sets have no common point."""

    def __init__(self, conflict: tuple[int, ...]) -> None:
        self.conflict = conflict


class Subsolver(Protocol):
    """The driver's service to a method that has convex subproblems."""

    def lead(self, form: Convex) -> type[Method]:
        """The method that the automatic choice would start with."""

    def solve(
        self, form: Convex, start: Candidate, tol: float, max_iter: int | None = None
    ) -> tuple[Candidate, int]:
        """The best candidate of the automatic choice, and its iterations. Raises `Empty` if there is no answer."""

    def finish(self, form: Convex, start: Candidate, tol: float) -> tuple[Candidate, int]:
        """The same from the methods after the lead."""


class Method(ABC):
    """A method starts in `__init__(form, start, tol, *, options…)`, and then steps until it is stopped."""

    name: ClassVar[str]
    drawback: ClassVar[str] = "no rule of the automatic choice picks it"  # though it could take the form
    # What a model is compiled to when the method is asked for by name; None for whichever form fits.
    form_name: ClassVar[str | None] = "BA-MSF"
    is_ours: ClassVar[bool] = True
    lead_steps: ClassVar[int] = 0  # that it gets on a subproblem, unchecked, before the whole plan takes over
    max_iter: ClassVar[int] = 50_000  # unless the user sets a limit
    first_review: ClassVar[int] = 16  # the iteration at which its rate is first looked at
    always_check: ClassVar[bool] = False  # its steps cost so much more than a check that each gets one
    wants_conditioning: ClassVar[bool] = False  # as every such method does, since it factorises
    # Of what the next method would cost, the share that it may spend unless it is nearly done.
    share: ClassVar[float] = 0.5
    # The choice passes it over if a later method costs less than this times its cost.
    margin: ClassVar[float] = 1.0
    doubt: ClassVar[float] = 1.0  # the methods before it take its cost to be this many times the estimate
    work = 0.0  # spent so far on what `step_cost` does not foresee
    exhausted = False  # further steps cannot help
    ended = False  # its last call of `step` took none
    struggling = False  # it can go on, but any other method of the plan should take over
    settled = False  # it will not improve this point, so the point is checked, and a dual bound may prove it
    is_ahead = False  # its point is that of a later step, at which it should be checked
    recheck = 1.25  # a residual within the tolerance earns a check whenever the iterations have grown by this
    doubtful = False  # its last step suggests that the problem has no answer
    inner = 0  # iterations of a subsolver in the last step
    sent = 0  # bytes that nodes sent each other in the last step
    bound: float | None = None  # a lower bound on the optimal value, for a method that keeps one
    note = ""  # why it is exhausted, for the user
    conflict: tuple[int, ...] | None = None  # constraints that seem to clash, which the checker then verifies
    error = math.inf  # of its last point that was checked, which the driver sets
    subsolver: Subsolver  # set by the driver before the first step
    budget: Callable[[bool], float] = staticmethod(lambda least: math.inf)  # that of its stage

    @abstractmethod
    def __init__(self, form: Any, start: Candidate, tol: float) -> None: ...

    @staticmethod
    def refusal(form: Any) -> str | None:
        """Why the method cannot take this form, if it cannot."""
        return None if isinstance(form, Convex) else "it needs a convex problem"

    @classmethod
    def options(cls) -> tuple[str, ...]:
        return _options_of(cls)

    @classmethod
    def takes(cls, option: str) -> bool:
        return option in cls.options()

    @classmethod
    def cost(cls, form: Any, least: bool = False) -> float:
        """About what a whole solve costs, in the units of `costs`; infinite if that cannot be foreseen.

        With `least` it may be a lower bound, and must be quick to find.
        """
        return math.inf

    @staticmethod
    def step_cost(form: Any) -> float:
        """About what an iteration costs, beside the `work` that it counts itself; 0 if it never gives way."""
        return 0.0

    @classmethod
    def course(cls, form: Any) -> list[str]:
        """The methods whose steps it takes on this form: the first, and those that it may hand over to."""
        return [cls.name]

    @property
    def running(self) -> str:
        """The name of what takes the present steps, which may be a method that this one has handed over to."""
        return self.name

    @abstractmethod
    def step(self) -> float:
        """One iteration. Returns a cheap guess at the relative error, which only schedules the checks.

        One that is long ends early if `limits.is_over()`.
        """

    @abstractmethod
    def candidate(self) -> Candidate:
        """The present point and multipliers, in the user's units."""

    def divergence(self) -> list[Array] | None:
        """The direction in which the multipliers seem to run off, as they do where the sets clash."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release whatever outlives a step, such as threads."""


def keywords_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """The names of the keyword-only arguments."""
    return tuple(p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY)


_options_of: Callable[[Any], tuple[str, ...]] = functools.cache(keywords_of)


def one_of(value: Any, what: str, *choices: str) -> str:
    """A checked choice among names."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
