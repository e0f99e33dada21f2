"""From a model to whichever form fits it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nearpoint.compile.convex import Compilation, ConvexCompiler
from nearpoint.compile.survey import Survey
from nearpoint.model.constraints import Constraint, Objective


class Compiler:
    """Keeps one model's compiled form up to date with its parameters."""

    def __init__(self, objective: Objective | None, constraints: Sequence[Constraint]) -> None:
        self.survey = Survey(objective, constraints)
        self._convex = ConvexCompiler(self.survey)

    def compile(self, method: str) -> Compilation:
        self.survey.verify()
        with np.errstate(all="ignore"):  # data that are not finite are refused by name
            return self._convex.compile()
