"""The exceptions and warnings that nearpoint raises."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any


class ModelError(ValueError):
    """The model or its data is faulty. The message names the operand and the mend."""

    _source: Any = None


@contextlib.contextmanager
def coming_from(source: Any) -> Iterator[None]:
    """Mark an error in the user's code with its set or expression, so that a solve can name the constraint."""
    try:
        yield
    except ModelError as error:
        error._source = source
        raise


def source_of(error: ModelError) -> Any:
    """The set or expression whose own code failed, if one did."""
    return error._source


class OptionError(ModelError, TypeError):
    """A solve was given an option that its method does not have."""


class SolveError(RuntimeError):
    """A call that must return a point has none. `result` holds the solve, if there was one."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ConvergenceWarning(UserWarning):
    """A solve ended at a limit or stalled, so its point carries no promise."""
