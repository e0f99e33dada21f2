"""A cone's scaling keeps its boundary and its normals, and shows a violation in an entry of any size."""

import numpy as np
import pytest

from nearpoint.sets import PSD, ExpCone, PowerCone
from nearpoint.sets.interface import RotatedCone, hooks

CONES = {
    "psd": (PSD(), (3, 3)),
    "exp": (ExpCone(), (3,)),
    "power": (PowerCone(0.3), (3,)),
    "rotated": (RotatedCone(), (4,)),
}


@pytest.mark.parametrize("name", CONES)
def test_it_commutes_with_moreaus_decomposition(name):
    (cone, shape), rng = CONES[name], np.random.default_rng(0)
    own, given, others = hooks(cone), *rng.normal(size=(2, 30, *shape))
    if name == "psd":
        given = given + given.swapaxes(1, 2)
    scaling, point = own.automorphism(others, np.full(given.shape, 0.1)), own.project(given)
    image, normal = scaling.primal(point), scaling.dual(given - point)
    np.testing.assert_allclose(own.project(image + normal), image, atol=1e-7)
    np.testing.assert_allclose(scaling.inverse().primal(image), point, atol=1e-12)


@pytest.mark.parametrize("size", [1, 1e4, 1e12])
@pytest.mark.parametrize(
    ("name", "boundary"),
    [
        ("psd", lambda k, over: [[1 / k, over], [over, k]]),
        ("exp", lambda k, over: [np.log(k * over), 1, k]),
        ("power", lambda k, over: [k, k ** (-3 / 7), over]),
        ("rotated", lambda k, over: [2**0.5 * over, k, 1 / k]),
    ],
)
def test_a_violation_of_one_percent_is_seen_in_any_units(name, boundary, size):
    def share(over):
        batch = np.array([boundary(size, over)], float)
        found = hooks(CONES[name][0]).violation(batch, 0 * batch, np.abs(batch), 1 + 0 * batch, 0 * batch)
        return (found.excess / found.side).item()

    assert share(0.99) < 1e-14 and 1e-3 < share(1.01) < 1e-2
