"""Models with squares or cones by SCIP. See Bestuzheva and others, "Global optimization of mixed-integer nonlinear
programs with SCIP 8"."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nearpoint.backends.integer.engine import STRICT, Engine, Request, Status
from nearpoint.backends.integer.model import Model
from nearpoint.backends.integer.tighten import BIG, leverage
from nearpoint.core.cones import Cones
from nearpoint.core.data import Array
from nearpoint.core.extras import require
from nearpoint.core.limits import look

STATUSES: dict[str, Status] = {
    "optimal": "solved",
    "gaplimit": "solved",
    "infeasible": "infeasible",
    "timelimit": "limit",
    "userinterrupt": "limit",
}
SETTINGS = {
    "misc/catchctrlc": False,
    "nlp/disable": True,  # we solve the continuous problems ourselves
    "constraints/nonlinear/tightenlpfeastol": False,  # or its LP solver prints that it cannot
    # Beside squares and cones, these cuts and long strong branching gain less than they cost.
    "separating/aggregation/freq": -1,
    "separating/gomory/freq": -1,
    "branching/relpscost/maxreliable": 1.0,
}
INFINITE = 1e20


def _finite(side: float) -> float | None:
    return side if abs(side) < INFINITE else None


class Scip(Engine):
    name = "SCIP"

    def _load(self, model: Model, request: Request) -> None:
        self._library = library = require("pyscipopt", "integer")
        self._scip = scip = library.Model()
        scip.hideOutput()
        for choose in (scip.setPresolve, scip.setSeparating, scip.setHeuristics):
            choose(library.SCIP_PARAMSETTING.FAST)  # which halves the time of the jobs in benchmarks/whole.py
        scip.setParams(
            SETTINGS
            | {"limits/gap": request.gap}
            # Tangents then serve, where it would branch on continuous entries. A cone has none at its tip.
            | {"constraints/nonlinear/assumeconvex": not model.cones}
            | ({"numerics/feastol": 10 * STRICT} if request.is_strict else {})
        )
        each = zip(model.whole.tolist(), model.lower.tolist(), model.upper.tolist(), model.cost.tolist())
        self._columns = v = [
            scip.addVar("", "CI"[whole], _finite(a), _finite(b), cost) for whole, a, b, cost in each
        ]
        scip.addObjoffset(model.constant)
        self._add_rows(model)
        start = dict(zip(range(len(v)), model.start.tolist()))
        self._all = list(v)
        for j, weight, center in zip(*(part.tolist() for part in model.squares)):
            start[len(self._all)] = weight / 2 * (start[j] - center) ** 2
            self._all.append(height := scip.addVar("", "C", 0.0, None, 1.0))
            scip.addCons(weight / 2 * (v[j] - center) ** 2 <= height)
        for cones, columns in model.cones:
            for members in self._members(model, columns):
                scip.addCons(self._in_cone(cones, members))
        known = {j: value for j, value in start.items() if not math.isnan(value)}
        if known:
            given = (
                scip.createSol() if len(known) == len(start) == scip.getNVars() else scip.createPartialSol()
            )
            for j, value in known.items():
                scip.setSolVal(given, self._all[j], value)
            scip.addSol(given)

    def _add_rows(self, model: Model) -> None:
        """A row with one big constant is stated for each value of its switch, so that it multiplies no tolerance."""
        library, scip, v, matrix = self._library, self._scip, self._columns, model.matrix
        is_switch = (leverage(model) > BIG) & ((model.lower == 0) & (model.upper == 1))[matrix.indices]
        terms = [library.scip.Term(column) for column in v]
        for i, (low, high) in enumerate(zip(model.low.tolist(), model.high.tolist())):
            look()
            span = slice(*matrix.indptr[i : i + 2])
            entries = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist()))
            if _finite(low) is None and _finite(high) is None:
                continue
            if is_switch[span].sum() != 1 or math.isfinite(high - low):
                row = library.Expr({terms[j]: a for j, a in entries.items()})
                scip.addCons(library.ExprCons(row, _finite(low), _finite(high)))
                continue
            switch, sign = int(matrix.indices[span][is_switch[span]][0]), 1.0 if high < math.inf else -1.0
            big, side = sign * entries.pop(switch), high if high < math.inf else -low
            rest = library.Expr({terms[j]: sign * a for j, a in entries.items()})
            scip.addCons(rest <= max(side, side - big))
            scip.addConsIndicator(rest <= min(side, side - big), v[switch], activeone=big > 0)

    def _members(self, model: Model, columns: Array) -> list[list[Any]]:
        return [[self._columns[j] for j in row] for row in columns.tolist()]

    def _in_cone(self, cones: Cones, members: Sequence[Any]) -> Any:
        library = self._library
        if cones.kind == "second_order":
            return library.sqrt(library.quicksum(x * x for x in members[1:])) <= members[0]
        x, y, z = members
        if cones.kind == "exponential":
            return x + y * library.log(y) - y * library.log(z) <= 0
        return abs(z) <= x**cones.alpha * y ** (1 - cones.alpha)

    def _called(self, scip: Any, event: Any) -> None:
        if event.getType() == self._library.SCIP_EVENTTYPE.BESTSOLFOUND:
            self._take(scip.getBestSol())
        self._proved(scip.getDualbound())
        self.nodes = scip.getNTotalNodes()

    def _take(self, solution: Any) -> None:
        self._found(np.array([self._scip.getSolVal(solution, column) for column in self._columns]))

    def _run(self) -> Status:
        scip, events = self._scip, self._library.SCIP_EVENTTYPE
        scip.setParam("limits/time", self._seconds)
        scip.attachEventHandlerCallback(self._called, [events.BESTSOLFOUND, events.DUALBOUNDIMPROVED])
        try:
            scip.optimizeNogil()
        except Exception:  # its LP solver has met numerical trouble, which it reports in no narrower way
            return "failed"
        if scip.getNSols():
            self._take(scip.getBestSol())
        if (status := STATUSES.get(scip.getStatus(), "failed")) in ("solved", "limit"):
            self._proved(scip.getDualbound())
        return status

    def _interrupt(self) -> None:
        self._scip.interruptSolve()
