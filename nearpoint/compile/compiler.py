"""From a model to whichever form fits it."""

from __future__ import annotations

import contextlib
import functools
import gc
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from nearpoint.compile.convex import Compilation, ConvexCompiler
from nearpoint.compile.convexity import NotConvex
from nearpoint.compile.expand import NotFinite
from nearpoint.compile.infinities import finite_model
from nearpoint.compile.survey import Survey
from nearpoint.core.forms import MIXED
from nearpoint.errors import ModelError
from nearpoint.model.constraints import Constraint, Objective

LONG_MODEL = 500  # constraints


@contextlib.contextmanager
def collector_paused(wanted: bool) -> Iterator[None]:
    """A long model or batch makes many small objects and no garbage, which Python would scan over and over."""
    pause = wanted and gc.isenabled()
    if pause:
        gc.disable()
    try:
        yield
    finally:
        if pause:
            gc.enable()


class Compiler:
    """Keeps one model's compiled form up to date with its parameters."""

    def __init__(
        self,
        objective: Objective | None,
        constraints: Sequence[Constraint],
        implied: Sequence[Constraint] = (),
    ) -> None:
        self.lock = threading.RLock()  # held by a batch while it lends the parameters other values
        with collector_paused(len(constraints) > LONG_MODEL):
            self.survey = Survey(objective, constraints, implied)

    @functools.cached_property
    def _convex(self) -> ConvexCompiler:
        return ConvexCompiler(self.survey)

    @functools.cached_property
    def _mixed(self) -> ConvexCompiler:
        return ConvexCompiler(self.survey, mixed=True)

    def compile(self, wanted: str | None = None, method: str | None = "auto") -> Compilation:
        """The convex form if there is one, unless one is `wanted`: for the named method, or else for derivatives."""
        self.survey.verify()

        def stand_in() -> Compiler | None:
            found = finite_model(
                self.survey, lambda model: Compiler(*model)._compile(method, wanted), not method
            )
            return found and Compiler(*found)

        try:
            try:
                return self._compile(method, wanted)
            except NotFinite:
                with np.errstate(all="ignore"):
                    finite = self.survey.memo.get(
                        ("finite", wanted, method), (), stand_in, self.survey.versions()
                    )
                if finite is None:
                    raise
            return finite._compile(method, wanted)._replace(stand_in=finite.survey)
        except RecursionError:
            raise ModelError(
                "the model nests stacks or convex inequalities over a hundred deep; "
                "give an inner expression a variable of its own"
            ) from None

    def _compile(self, method: str | None, wanted: str | None) -> Compilation:
        # Data that are not finite are refused by name, so NumPy need not warn of them.
        with np.errstate(all="ignore"), collector_paused(len(self.survey.constraints) > LONG_MODEL):
            if wanted == MIXED or self.survey.whole:
                return self._with_whole_entries(method, wanted)
            cause = None
            if wanted in (None, "BA-MSF"):
                try:
                    return self._convex.compile()
                except NotConvex as error:
                    if method is None:
                        raise NotConvex(f"derivatives need a convex problem, but {error}") from None
                    if wanted:
                        raise ModelError(
                            f"{method} needs a convex problem, but {error}; use method='auto'"
                        ) from None
                    cause = str(error)
            from nearpoint.compile.nonconvex import compile_nonconvex

            return compile_nonconvex(self.survey, wanted, cause)

    def _with_whole_entries(self, method: str | None, wanted: str | None) -> Compilation:
        if method is None:
            raise NotConvex(
                f"there are no derivatives, since {self.survey.whole[0]} has whole entries, which move in jumps"
            )
        if wanted != MIXED and method != "auto":
            raise ModelError(
                f"{method} cannot keep the entries of {self.survey.whole[0]} whole; use method='auto'"
            )
        try:
            return self._mixed.compile()
        except NotConvex as error:
            raise NotConvex(
                "mixed_integer needs a problem that is convex but for its whole entries, Sparse, Finite and "
                f"unions of boxes, but {error}"
            ) from None
