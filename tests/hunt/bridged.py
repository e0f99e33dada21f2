"""The restated models, written in CVXPY and solved through the bridge, some with pickled or copied parts."""

import copy
import pickle
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import nearpoint.cvxpy  # noqa: F401
from hunt import restated
from hunt.judge import pick

GOALS = (*restated.OBJECTIVES, "log_sum_exp", "logistic", "sum_largest", "inv_pos")


class Answer(NamedTuple):
    """What CVXPY's user sees after a solve, in the shape of a `Result`."""

    status: str
    value: float
    method: str
    point: np.ndarray
    bound: float | None

    def __getitem__(self, variable):
        return self.point


class Bridge(NamedTuple):
    model: cp.Problem

    def solve(self, method, **limits):
        value = self.model.solve(method="nearpoint", algorithm=method, **limits)
        x = self.model.variables()[0]  # any others are its pickled twins
        result = self.model.solver_stats.extra_stats
        return Answer(self.model.status, value, result.method, x.value, getattr(result, "bound", None))


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def case(seed):
    rng = np.random.default_rng([6, seed])
    how = pick(rng, "plain", "plain", "pickled list", "one pickled", "copied", "pickled whole", "deep copy")
    made = restated.restate(cp, rng, 2 * 10**9 + seed, restated.draw(rng, GOALS), parameters=how == "plain")
    whole = made.problem
    objective, constraints = whole.objective, whole.constraints
    made.text += f", {how}"
    made.problem = Bridge(
        {
            "plain": lambda: whole,
            "pickled list": lambda: cp.Problem(objective, pickled(constraints)),
            "one pickled": lambda: cp.Problem(objective, pickled(constraints[:1]) + constraints[1:]),
            "copied": lambda: cp.Problem(copy.copy(objective), [copy.copy(c) for c in constraints]),
            "pickled whole": lambda: pickled(whole),
            "deep copy": lambda: copy.deepcopy(whole),
        }[how]()
    )
    return made
