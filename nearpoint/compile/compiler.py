"""From a model to whichever form fits it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nearpoint.backends.registry import method_named
from nearpoint.compile.convex import Compilation, ConvexCompiler
from nearpoint.compile.convexity import NotConvex
from nearpoint.compile.survey import Survey
from nearpoint.errors import ModelError
from nearpoint.model.constraints import Constraint, Objective


class Compiler:
    """Keeps one model's compiled form up to date with its parameters."""

    def __init__(self, objective: Objective | None, constraints: Sequence[Constraint]) -> None:
        self.survey = Survey(objective, constraints)
        self._convex = ConvexCompiler(self.survey)

    def compile(self, method: str) -> Compilation:
        """The convex form if there is one, unless the named method works on another."""
        wanted = None if method == "auto" else method_named(method).form_name
        self.survey.verify()
        with np.errstate(all="ignore"):  # data that are not finite are refused by name
            cause = None
            if wanted in (None, "BA-MSF"):
                try:
                    return self._convex.compile()
                except NotConvex as error:
                    if wanted:
                        raise ModelError(
                            f"{method} needs a convex problem, but {error}; use method='auto'"
                        ) from None
                    cause = str(error)
            from nearpoint.compile.nonconvex import compile_nonconvex

            return compile_nonconvex(self.survey, wanted, cause)
