"""A damped Gauss–Newton step on the violations alone, with rows and entries each in their own unit."""

from __future__ import annotations

import math

import numpy as np

from nearpoint.backends.nonconvex.curvature import Lagrangian
from nearpoint.backends.nonconvex.local_model import Rows
from nearpoint.backends.nonconvex.trials import Trial, Trials
from nearpoint.core.data import TINY, Array, norm
from nearpoint.linalg.dense_qp import project
from nearpoint.linalg.line_search import backtrack

RIDGES = (1e-12, 1e-9, 1e-6, 1e-4, *(4.0**k for k in range(-4, 16)))  # tried in turn until a step gains
BALANCINGS = 4  # of rows against columns; the units need only be roughly right


def _scaling(rows: Rows, soft: Array) -> Array:
    """Units that give the columns of the normalised rows about equal lengths, from the entries' sizes."""
    scaling, misses = rows.at.sizes, np.abs(np.clip(0.0, rows.lower, rows.upper))
    for _ in range(BALANCINGS):
        lengths = np.linalg.norm(rows.matrix * scaling, axis=1) + misses + TINY
        widths = np.linalg.norm((rows.matrix / lengths[:, None])[soft], axis=0)
        scaling = np.sqrt(scaling / np.where(widths > 0, widths, 1 / scaling))
    return scaling


def restored(trials: Trials, here: Trial) -> tuple[Trial, float] | None:
    """A point that is nearer to feasible, and the share of the squared violations that is left there."""
    rows = Rows(Lagrangian(trials.form, here.x, trials.form.cold_start().y))
    soft, zeros = np.ones(len(rows.lower), bool), np.zeros(len(rows.lower))
    soft[rows.box] = False
    scaling = _scaling(rows, soft)
    lengths = np.linalg.norm(rows.matrix * scaling, axis=1)
    lengths[lengths == 0] = 1.0
    scales = [lengths[span] for span in rows.spans]
    for k in rows.sets:  # its misses are by entry, and its rows by normal direction
        scales[k] = scales[k].mean() if scales[k].size else math.inf

    def squares(trial: Trial) -> float:
        return sum(norm(miss / scale) ** 2 for miss, scale in zip(trial.misses, scales))

    def attempt(ridge: float) -> tuple[Trial, float] | None:
        elastic = np.hstack(
            [rows.matrix * scaling / lengths[:, None], ridge**0.5 * np.eye(len(soft))[:, soft]]
        )
        lower, upper = trials.sides(rows) / lengths
        if (found := project(np.zeros(elastic.shape[1]), elastic, lower, upper, zeros, zeros)) is None:
            return None
        x = trials.box.clip(here.x + scaling * found[0][: len(scaling)])
        if (trial := trials.at(x)) is None:
            trials.find_edges(here.x, x)
            return None
        return (trial, squares(trial) / squares(here)) if squares(trial) < squares(here) else None

    return backtrack(attempt, RIDGES) if squares(here) else None
