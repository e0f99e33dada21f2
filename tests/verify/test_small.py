"""The compiled check of a small polyhedron agrees with the general one, at the answer and away from it."""

import numpy as np
import pytest

import nearpoint as nr
from nearpoint.core.forms import Candidate
from nearpoint.verify import small
from nearpoint.verify.blocks import Blocks
from nearpoint.verify.measure import measured

pytestmark = pytest.mark.usefixtures("general")


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_the_general_certificate(seed):
    rng = np.random.default_rng(seed)
    x, A = nr.Variable(6), rng.standard_normal((9, 6)) * 10.0 ** rng.integers(-4, 5, (9, 1))
    constraints = [x >= -0.2, A[:8] @ x <= np.abs(A[:8]).sum(axis=1) / 9, A[8] @ x == 0][seed % 2 :]
    objective = 10.0 ** rng.integers(-6, 7) * nr.sum_squares(x - 3 * rng.standard_normal(6)) + seed % 3
    problem = nr.Problem(nr.Minimize(objective), constraints)
    assert problem.solve().status == "optimal"
    program, answer = problem._compiler.compile().form.program, problem._resume
    for size in (1e-11, 1e-9, 1e-7, 1e-2):
        point = answer.x + size * rng.standard_normal(6)
        point = point if program.box is None else program.box.clip(point)
        moved = Candidate(point, [y * (1 + size * rng.standard_normal(len(y))) for y in answer.y])
        with np.errstate(all="ignore"):
            quick = small.certified(program, moved, point, 1e-8)
            general = measured(
                program, moved, Blocks(program, moved), program.objective.scaling, 1e-8, True
            ).certificate()
        np.testing.assert_allclose(quick[:3], general[:3], rtol=1e-3, atol=1e-13)
        assert (quick.value, quick.bound) == pytest.approx((general.value, general.bound))
