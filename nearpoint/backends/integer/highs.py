"""Linear models by HiGHS. See Huangfu and Hall, "Parallelizing the dual revised simplex method".

It is SciPy's copy, through the bindings behind `scipy.optimize.milp`, since that function takes no start, reports no
progress and hears no interrupt. HiGHS's own package has the same bindings, and is used if it is there: it is newer.
"""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from nearpoint.backends.integer.engine import STRICT, Engine, Request, Status
from nearpoint.backends.integer.model import Model
from nearpoint.core.extras import is_installed

core: Any = importlib.import_module(
    "highspy._core" if is_installed("highspy") else "scipy.optimize._highspy._core"
)
SETTINGS = {
    "output_flag": False,
    "threads": 1,  # its workers would not survive a fork
    "small_matrix_value": 1e-12,  # smaller entries are dropped
}
# On a small model its restarts, its searches of subproblems and a large pool of cuts cost more than the branching that
# they save: without them, the linear jobs of benchmarks/whole.py take under half the time.
LEAN = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 200,
    "mip_pscost_minreliable": 2,
}
SMALL = 1000  # whole entries
Ended, Calls = core.HighsModelStatus, core.cb.HighsCallbackType
STATUSES: dict[Any, Status] = {
    Ended.kOptimal: "solved",
    Ended.kInfeasible: "infeasible",
    Ended.kTimeLimit: "limit",
    Ended.kInterrupt: "limit",
}


class Highs(Engine):
    name = "HiGHS"

    def _load(self, model: Model, request: Request) -> None:
        self._highs, self._is_mixed, matrix = core._Highs(), bool(model.whole.any()), model.matrix.tocsc()
        options = SETTINGS | {
            "mip_rel_gap": request.gap,
            # It would double the time of a table.
            "presolve": "choose" if self._is_mixed and not model.has_counts else "off",
        }
        options |= LEAN if model.whole.sum() <= SMALL else {}
        if request.is_strict:
            options |= dict.fromkeys(("mip_feasibility_tolerance", "primal_feasibility_tolerance"), STRICT)
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        sizes, sides = (
            (model.width, len(model.low), matrix.nnz),
            (model.lower, model.upper, model.low, model.high),
        )
        pattern = (part.astype(np.int32) for part in (matrix.indptr, matrix.indices))
        by_columns, minimise = 1, 1
        self._highs.passModel(
            *sizes,
            by_columns,
            minimise,
            model.constant,
            model.cost,
            *sides,
            *pattern,
            matrix.data,
            model.whole.astype(np.int32),
        )
        if self._is_mixed and len(known := np.flatnonzero(~np.isnan(model.start)).astype(np.int32)):
            self._highs.setSolution(len(known), known, model.start[known])

    def _called(self, kind: int, message: str, told: Any, asked: Any, data: None) -> None:
        if kind == int(Calls.kCallbackMipImprovingSolution):
            self._found(told.mip_solution)
        elif self.is_halted:
            asked.user_interrupt = True
        if self._is_mixed:
            self.nodes = told.mip_node_count
            self._proved(told.mip_dual_bound)

    def _run(self) -> Status:
        highs = self._highs
        highs.setOptionValue("time_limit", self._seconds)
        if self._is_mixed:
            highs.setCallback(self._called, None)
            highs.startCallback(Calls.kCallbackMipImprovingSolution)
            highs.startCallback(Calls.kCallbackMipInterrupt)
        highs.run()
        highs.setCallback(None, None)  # or the engine would hold itself for ever
        status, info = STATUSES.get(highs.getModelStatus(), "failed"), highs.getInfo()
        if status == "solved" or (
            self._is_mixed and info.primal_solution_status == int(core.kSolutionStatusFeasible)
        ):
            self._found(highs.getSolution().col_value)
        if status == "solved" or (self._is_mixed and status == "limit"):
            self._proved(info.mip_dual_bound if self._is_mixed else info.objective_function_value)
        return status

    def _interrupt(self) -> None:
        self._highs.setOptionValue("time_limit", 0.0)
