"""A method is a bid and a generator.

`bid(form)` says whether it can take a form, and at what cost. `run(form, start, context, *, options…)` gives the
iterates. The driver does all else: limits, history, checks, and the move to another method.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex, Pool
from nearpoint.errors import ModelError
from nearpoint.reductions.reduction import Reduction
from nearpoint.verify.certificate import Certificate, certify


class Refusal(str):
    """Why a method cannot take a form."""

    def error(self, name: str) -> ModelError:
        return ModelError(f"{name} cannot solve this problem: {self}; use method='auto'")


class Bid(NamedTuple):
    """Costs are in the units of `costs`. They are functions, since most solves never need them.

    The `role` says what the automatic choice does with the method, and `why` gives the reason:

    - "lead": the problem has the structure that it is made for, so it may go first without an estimate.
    - "trial", "sure": it runs unless a later one is cheaper. A trial may fail to finish, and gives way if it is slow.
    - "reserve": it runs only once all others have failed.
    - "named": it runs only if the user asks for it.
    """

    role: Literal["lead", "trial", "sure", "reserve", "named"]
    why: str
    cost: Callable[[bool], float] = lambda least: math.inf  # of a solve; given True, a quick lower bound
    step_cost: Callable[[], float] = lambda: 0.0  # of an iteration; 0 if it never gives way for being slow
    share: float = 0.5  # of the next method's cost, that it may spend unless it is nearly done
    margin: float = 1.0  # it is passed over if a later method costs less than this times its cost
    doubt: float = 1.0  # the methods before it take its cost to be this many times the estimate
    max_iter: int = 50_000  # unless the user sets a limit
    first_review: int = 16  # the iteration at which its rate is first looked at; 0 for never
    factorises: bool = False  # so nearly parallel columns are parted for it
    reductions: Sequence[Reduction] = ()  # that the driver applies before it runs
    refusal: Callable[[], Refusal | None] = lambda: None  # a dear test, made only if it is asked for by name
    course: Sequence[str] = ()  # if it hands over: the methods that may take steps, in order


class Iterate(NamedTuple):
    """One iteration. In reply the driver sends its certificate, or None if it has not checked it."""

    residual: float  # a cheap guess at the relative error, which only schedules the checks
    candidate: Callable[[], Candidate]  # the point and the multipliers, in the user's units
    check: bool | None = (
        None  # True if a check is cheap beside the step, and False if the point is not to be had
    )
    settled: bool = False  # the method will not improve this point, so its gap alone may prove it
    struggling: bool = False  # the method can go on, but any other should take over
    doubtful: bool = False  # the step suggests that the problem has no answer
    divergence: list[Array] | None = (
        None  # the direction in which the multipliers run off, as where sets clash
    )
    work: float = 0.0  # spent so far on what `step_cost` does not foresee
    method: str = ""  # that took the step, if it is another's, as a polish is
    inner: int = 0  # iterations of a subsolver
    sent: int = 0  # bytes that nodes sent each other
    bound: float | None = None  # the dual value, for a method that keeps one


class Handover(NamedTuple):
    """Asks the driver to run other iterates under their own method's name, until they end or one passes.

    In reply it sends the certificate of their last point, or None if there was none.
    """

    method: str
    iterates: Run


# It ends when further steps cannot help, and may return a note for the user that says why.
Iterates: TypeAlias = Generator[Iterate, Certificate | None, str | None]
Course: TypeAlias = Generator[Iterate | Handover, Certificate | None, str | None]  # the same, with handovers


class Run(Protocol):
    """A generator, or an object whose `__iter__` is one. The driver ends it by `close()`, if it has that."""

    def __iter__(self) -> Course: ...


class Infeasible(Exception):
    """Some constraints seem to have no common point. The driver believes it only once it has verified that."""

    def __init__(self, conflict: tuple[int, ...], pools: Mapping[int, Pool] = {}) -> None:
        self.conflict, self.pools = conflict, pools  # the cuts that show it, of sets that have oracles


class Subsolver(Protocol):
    """The driver's service to a method that has convex subproblems."""

    def lead(self, form: Convex) -> Method | None:
        """The method that is made for the form's structure, if there is one."""

    def solve(
        self, form: Convex, start: Candidate, tol: float, max_iter: int | None = None
    ) -> tuple[Candidate, int]:
        """The best candidate of the automatic choice, and its iterations. Raises `Infeasible` if there is none."""


class Context(NamedTuple):
    """All that the driver tells a method. The time limit is that of `core.limits`."""

    tol: float
    subsolver: Subsolver
    certify: Callable[[Candidate, bool], Certificate]  # any point's, with `certify`'s `sharp`
    budget: Callable[[bool], float] = lambda least: math.inf  # the cost of the cheapest method after it

    @staticmethod
    def alone(form: Convex, tol: float, subsolver: Any = None) -> Context:
        """For a method that runs inside another, with no method after it."""
        return Context(tol, subsolver, lambda candidate, sharp: certify(form.program, candidate, tol, sharp))


class Method(NamedTuple):
    name: str
    bid: Callable[[Any], Bid | Refusal]
    run: Callable[..., Run]  # its keyword-only arguments are the method's options
    # What a model is compiled to if it is asked for: the convex form, "SIP", "block" or MIXED; None for whichever fits.
    form: str | None = "BA-MSF"
    is_ours: bool = True

    def options(self) -> tuple[str, ...]:
        return tuple(
            p.name for p in inspect.signature(self.run).parameters.values() if p.kind is p.KEYWORD_ONLY
        )

    def takes(self, option: str) -> bool:
        parameters = inspect.signature(self.run).parameters.values()
        return option in self.options() or any(p.kind is p.VAR_KEYWORD for p in parameters)


def one_of(value: Any, what: str, *choices: str) -> str:
    """A checked choice among names."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
