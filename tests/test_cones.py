"""The builder of conic forms: its arrays against NumPy's, its corners, and its work on a large batch."""

import sys

import numpy as np
import pytest
from conic import conic_prox
from numpy.testing import assert_allclose

from nearpoint import sets
from nearpoint.core.cones import Builder, concatenate
from nearpoint.functions import catalogue as f
from nearpoint.functions.pieces import Interval, Member
from nearpoint.functions.term import Term

RIGHT = np.arange(8.0).reshape(4, 2)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, y, join: 1 - RIGHT[:, 0] * X + y[:, None],
        lambda X, y, join: (X.mT[..., ::-1] - y).reshape(8, 3)[[5, 0, 5]],
        lambda X, y, join: (X + 2) @ RIGHT * np.ones((2, 1, 1, 1)),
        lambda X, y, join: join([X[0], np.ones((3, 1)), -y[:, None]], -1),
    ],
)
def test_affine_arrays_behave_as_numpy_arrays(build):
    cones, v = Builder(), np.random.default_rng(0).standard_normal(27)
    stated = build(cones.variables(2, 3, 4), cones.variables(3), concatenate)
    value = (stated.widened(27) @ v).reshape(stated.shape) + stated.offset
    assert_allclose(value, build(v[:24].reshape(2, 3, 4), v[24:], np.concatenate), strict=True)


@pytest.mark.parametrize(
    "piece",
    [
        Interval(np.array([-np.inf, 0, 1, -np.inf]), np.array([0, np.inf, 1, np.inf])),
        *(Member(sets.NormCone(p), 4, (1,)) for p in (1, 2, 3, np.inf)),
        *(Member(sets.Ball(1, radius, p), 2, (2,)) for p in (1, 2) for radius in (0, np.inf)),
        Member(sets.Ball(0, 1, 3), 4, ()),
        Member(sets.Monotone(), 4, (1,)),
        Member(sets.PSD(), 4, (1, 1)),
        Member(sets.SpectralBall(np.inf), 1, (2, 2)),
        Member(sets.Ellipsoid([1, 0], 0, 0), 2, (2,)),
        Member(sets.Ellipsoid([0, 0], [1, 1], 0), 2, (2,)),
    ],
    ids=lambda piece: piece.label,
)
def test_corners(piece):
    point = np.array([2.0, -1.5, 3, 0.5])
    assert_allclose(conic_prox(piece, point)[0], piece.split(point, 1.0)[0], atol=2e-4)


def test_a_bound_that_nothing_meets_stays_unmet():
    form = Interval(np.full(1, -np.inf), np.full(1, -np.inf)).conic_form()
    assert (form.cones[0].kind, form.matrix.nnz, form.side.tolist()) == ("nonnegative", 0, [-1])


def test_a_set_known_by_its_projection_has_no_conic_form():
    for region in (sets.FromProjection(np.abs, convex=True), sets.Sphere(), sets.Union(sets.Ball())):
        assert not Member(region, 1, (2,)).has_conic_form


@pytest.mark.parametrize(
    "make",
    [
        lambda count: Term(f.Norm(2), np.ones(count), 3),
        lambda count: Term(f.Huber(1), np.ones(count), 1),
        lambda count: Member(sets.NormCone(3), count, (3,)),
        lambda count: Member(sets.Simplex(), count, (3,)),
        lambda count: Member(sets.NuclearBall(1), count, (2, 2)),
    ],
)
def test_a_batch_takes_no_python_loop(make):
    count, calls = 50_000, []
    piece, before = make(count), sys.getprofile()
    sys.setprofile(lambda frame, event, argument: calls.append(event))
    try:
        piece.conic_form()
    finally:
        sys.setprofile(before)
    assert len(calls) < count
