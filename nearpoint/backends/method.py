"""What the driver asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from nearpoint.errors import ModelError
from nearpoint.forms import Candidate, Convex


class Method(ABC):
    """A method starts in `__init__(form, start, tol, *, options…)`, and then steps until it is stopped."""

    name: ClassVar[str]
    form_name: ClassVar[str] = "BA-MSF"  # what a model is compiled to when the method is asked for by name
    max_iter: ClassVar[int] = 50_000  # unless the user sets a limit
    first_review: ClassVar[int] = 16  # the iteration at which its rate is first looked at
    always_check: ClassVar[bool] = False  # its steps cost so much more than a check that each gets one
    exhausted = False  # further steps cannot help
    struggling = False  # it can go on, but any other method of the plan should take over
    doubtful = False  # its last step suggests that the problem has no answer
    inner = 0  # iterations of a subsolver in the last step
    sent = 0  # bytes that nodes sent each other in the last step
    bound: float | None = None  # a lower bound on the optimal value, for a method that keeps one
    note = ""  # why it is exhausted, for the user
    conflict: tuple[int, ...] | None = None  # constraints that seem to clash, which the judge then verifies
    deadline = float("inf")  # on `time.perf_counter`, for a method whose single steps are long

    @abstractmethod
    def __init__(self, form: Any, start: Candidate, tol: float) -> None: ...

    @staticmethod
    def refusal(form: Any) -> str | None:
        """Why the method cannot take this form, if it cannot."""
        return None if isinstance(form, Convex) else "it needs a convex problem"

    @abstractmethod
    def step(self) -> float:
        """One iteration. Returns a cheap guess at the relative error, which only schedules the checks."""

    @abstractmethod
    def candidate(self) -> Candidate:
        """The present point and multipliers, in the user's units."""

    def close(self) -> None:  # noqa: B027
        """Release whatever outlives a step, such as threads."""


def one_of(value: Any, what: str, *choices: str) -> str:
    """A checked choice among names."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
