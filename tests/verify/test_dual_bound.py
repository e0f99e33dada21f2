"""A proof by dual bound passes an interior point's answer, and no point whose value is wrong."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import structured as models

import nearpoint as nr
from nearpoint.backends.engines.conic import Conic
from nearpoint.backends.method import Context
from nearpoint.core.forms import Candidate
from nearpoint.reductions.lift import lift
from nearpoint.reductions.reduction import Reduced
from nearpoint.solve.choose import compile_for
from nearpoint.verify.certificate import certify

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the driver, too, calls the checker so

TOL = 1e-8
MODELS = [models.braking, models.storage, models.lyapunov, models.group_lasso, models.completion]


def interior_point(model, tol):
    form = compile_for(models.stated(model, nr)._compiler, "conic").form
    wide = Reduced(form).then(lift)
    engine = Conic(wide.form, wide.form.cold_start(), Context.alone(wide.form, tol))
    return form.program, wide.outward(engine.ask(engine.strategies[0])[0])


@pytest.mark.parametrize("model", MODELS)
def test_only_the_accurate_point_passes_whatever_the_multipliers(model):
    program, answer = interior_point(model, TOL)
    best, early = certify(program, answer, TOL, sharp=False), interior_point(model, 1e3)[1]
    assert best.error <= TOL
    points = (early.x, 1.001 * answer.x, 0.999 * answer.x)
    wrong = [
        x for x in points if abs(certify(program, answer._replace(x=x), TOL).value / best.value - 1) > 3 * TOL
    ]
    assert len(wrong) >= 2
    for x, multipliers, factor in itertools.product(
        wrong, (answer.y, early.y), (1.0, 0.0, -1.0, 0.5, 1.01, 1e9)
    ):
        assert certify(program, Candidate(x, [factor * y for y in multipliers]), TOL, sharp=False).error > TOL


@pytest.mark.parametrize("model", [models.braking, models.storage, models.lyapunov])
@pytest.mark.parametrize("factor", [0.0, -1.0, 0.5, 1e9])
def test_a_corrupt_multiplier_proves_nothing(model, factor):
    program, answer = interior_point(model, TOL)
    assert certify(program, Candidate(answer.x, [factor * y for y in answer.y]), TOL, sharp=False).error > TOL


def test_a_long_landing_is_proved_though_its_equations_dwarf_the_other_blocks():
    def landing(L, steps=1500, h=0.04):
        p, v, u = L.Variable((steps + 1, 3)), L.Variable((steps + 1, 3)), L.Variable((steps, 3))
        ends = [p[0] == [400, 300, 1500], v[0] == [-10, 20, -60], p[steps] == 0, v[steps] == 0]
        motion = [v[1:] == v[:-1] + h * (u - np.tile([0, 0, 3.7], (steps, 1))), p[1:] == p[:-1] + h * v[1:]]
        limits = [L.norm(u, 2, axis=1) <= 9, L.norm(p[:, :2], 2, axis=1) <= 2 * p[:, 2]]
        return L.Problem(L.Minimize(h * L.sum(L.norm(u, 2, axis=1))), ends + motion + limits)

    peer = landing(cp).solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    result = landing(nr).solve("conic")
    assert (result.status, result.value) == ("optimal", pytest.approx(peer, rel=1e-7))
