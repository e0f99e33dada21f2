"""vjp and jvp against central differences, for every convex set and function, wherever it may stand."""

import numpy as np
import pytest
from differences import check_batch, check_derivatives, parameter

import nearpoint as nr
from nearpoint import sets
from nearpoint.functions.catalogue import SAVED as FUNCTIONS
from nearpoint.model import graph
from nearpoint.model.atoms import Apply
from nearpoint.sets.interface import SAVED as SETS

P = parameter


def spd(rng, n):
    root = rng.standard_normal((n, n))
    return root @ root.T / n + 0.3 * np.eye(n)


# The shape of a point, and the set.
REGIONS = {
    "box": ((6,), lambda r: sets.Box(P(-r.random(6)), P(0.5))),
    "box of one side": ((2, 3), lambda r: sets.Box(upper=P(r.random(3) - 0.5))),
    "halfspace": ((6,), lambda r: sets.Halfspace(P(r.standard_normal(6)), P(-9.0))),
    "hyperplane": ((2, 3), lambda r: sets.Hyperplane(P(r.standard_normal((2, 3))), P(0.4))),
    "affine": ((6,), lambda r: sets.Affine(P(r.standard_normal((3, 6))), P(r.standard_normal(3)))),
    "affine of fixed rows": ((6,), lambda r: sets.Affine(r.standard_normal((3, 6)), 2 * P(0.3))),
    "polyhedron": ((6,), lambda r: sets.Polyhedron(P(r.standard_normal((9, 6))), P(r.random(9)))),
    "simplex": ((6,), lambda r: sets.Simplex(P(3.0))),
    "capped simplex": ((6,), lambda r: sets.CappedSimplex(P(3.0), P(0.8 + r.random(6)))),
    "monotone": ((7,), lambda r: sets.Monotone()),
    "hankel": ((3, 4), lambda r: sets.Hankel()),
    "metric": ((4, 4), lambda r: sets.Metric()),
    "toeplitz": ((3, 3), lambda r: sets.Toeplitz()),
    **{
        f"ball {p}": ((6,), lambda r, p=p: sets.Ball(P(0.2 * r.standard_normal(6)), P(1.5), p))
        for p in (1, 1.5, 2, 3, "inf")
    },
    "fixed cube": ((6,), lambda r: sets.Ball(0.1, 0.8, "inf")),
    "ball of a moving order": ((6,), lambda r: sets.Ball(p=P(2.5))),
    **{f"cone {p}": ((6,), lambda r, p=p: sets.NormCone(p)) for p in (1, 2, 3, "inf")},
    "cone of a moving order": ((6,), lambda r: sets.NormCone(P(1.7))),
    "ellipsoid": ((5,), lambda r: sets.Ellipsoid(P(spd(r, 5)), P(0.3 * r.standard_normal(5)), P(0.6))),
    "ellipsoid on axes": ((5,), lambda r: sets.Ellipsoid(P(0.5 + r.random(5)), P(0.1), 0.6)),
    "psd": ((4, 4), lambda r: sets.PSD(P(0.2))),
    "large psd": ((7, 7), lambda r: sets.PSD()),
    "nuclear ball": ((3, 4), lambda r: sets.NuclearBall(P(5.0))),
    "spectral ball": ((4, 3), lambda r: sets.SpectralBall(P(2.0))),
    "exp cone": ((3,), lambda r: sets.ExpCone()),
    "power cone": ((3,), lambda r: sets.PowerCone(P(0.3))),
    "of the user": (
        (5,),
        lambda r: sets.FromProjection(lambda v: v / max(np.linalg.norm(v), 1), convex=True),
    ),
}


@pytest.mark.parametrize("place", ["alone", "slices", "mapped"])
@pytest.mark.parametrize("name", REGIONS)
def test_a_set(name, place):
    rng, (shape, make) = np.random.default_rng(1), REGIONS[name]
    region, size = make(rng), np.prod(shape)
    whole = {"alone": shape, "slices": (3, *shape), "mapped": (size + 2,)}[place]
    x = nr.Variable(whole)
    objective = nr.sum_squares(x - P(2 * rng.standard_normal(whole), "target"))
    if place == "mapped":
        image = P(np.eye(size, size + 2) + 0.2 * rng.standard_normal((size, size + 2)), "map") @ x
        image = (image + P(0.1 * rng.standard_normal(size), "shift")).reshape(shape)
        constraints = [image.within(region), nr.sum(x[-3:]) == P(0.5, "sum")]
    else:
        constraints = [x.within(region, axis=None if place == "alone" else tuple(range(1, len(whole))))]
    problem = nr.Problem(nr.Minimize(objective), constraints)
    assert check_derivatives(problem) > 0.01
    check_batch(problem)


def test_every_convex_set_has_a_case():
    covered = {type(make(np.random.default_rng(0))) for _, make in REGIONS.values()}
    assert {kind for kind in SETS.values() if kind.convex} - {sets.FromSeparation} <= covered


def square_of(u):
    return u[:4].reshape(2, 2) + 2 * np.eye(2)


# A convex scalar function of six entries, which are near 1.
FUNCTIONS_OF = {
    "sum_squares": lambda u: nr.sum_squares(u),
    "square": lambda u: nr.sum(nr.square(u)),
    "quad_form": lambda u: nr.quad_form(u, P(spd(np.random.default_rng(0), 6), "form")),
    "quad_over_lin": lambda u: nr.quad_over_lin(u[:5], u[5] + 1),
    **{f"norm {p}": lambda u, p=p: nr.norm(u - 1, p) for p in (1, 1.5, 2, 4, "inf")},
    "norms of rows": lambda u: nr.sum(nr.norm(u.reshape(3, 2) - 1, axis=1)),
    "abs": lambda u: nr.sum(nr.abs(u - 1)),
    "modulus": lambda u: nr.sum(nr.abs(u[:3] - 1 + 1j * (u[3:] - 1))),
    "pos": lambda u: nr.sum(nr.pos(u - 1)),
    "max": lambda u: nr.max(u),
    "sum_largest": lambda u: nr.sum_largest(u, 2.5),
    "huber": lambda u: nr.sum(nr.huber(u - 1, P(0.3, "threshold"))),
    "tv": lambda u: nr.tv(u),
    "nuclear": lambda u: nr.norm(u.reshape(2, 3) - 1, "nuc"),
    "spectral": lambda u: nr.norm(u.reshape(2, 3) - 1, 2),
    "lambda_max": lambda u: nr.lambda_max(square_of(u - 1)),
    "log_det": lambda u: -nr.log_det(square_of(u)),
    "power": lambda u: nr.sum(u**4),
    "fractional power": lambda u: nr.sum(nr.power(u, 1.5)),
    "inv_pos": lambda u: nr.sum(nr.inv_pos(u)),
    "sqrt": lambda u: -nr.sum(nr.sqrt(u)),
    "exp": lambda u: nr.sum(nr.exp(u - 1)),
    "log": lambda u: -nr.sum(nr.log(u)),
    "logistic": lambda u: nr.sum(nr.logistic(u)),
    "log_sum_exp": lambda u: nr.log_sum_exp(u),
    "geo_mean": lambda u: -nr.geo_mean(u, [1, 2, 1, 3, 1, 1]),
    "entr": lambda u: -nr.sum(nr.entr(u)),
    "kl_div": lambda u: nr.sum(nr.kl_div(u, P(np.linspace(0.5, 2, 6), "prior"))),
    "rel_entr": lambda u: nr.sum(nr.rel_entr(u, P(0.7, "prior"))),
    "kl_div of counts": lambda u: nr.sum(nr.kl_div(P(np.linspace(0.5, 2, 6), "counts"), u)),
    "rel_entr of counts": lambda u: nr.sum(nr.rel_entr(P(np.linspace(0.5, 2, 6), "counts"), u)),
    "joint kl_div": lambda u: nr.sum(nr.kl_div(u[:3], u[3:])),
    "joint rel_entr": lambda u: nr.sum(nr.rel_entr(u[:3], u[3:])),
    "weighted magnitudes": lambda u: 2 * nr.norm1(u[:3] - 1) + nr.sum(nr.abs(u[3:] - 1)),
    "two kinds": lambda u: nr.norm(u[:4] - 1) + nr.max(u[2:]),
    "nested": lambda u: nr.norm(nr.pos(u - 0.8)) + nr.square(nr.norm1(u[:3] - 1)),
    "nested facets": lambda u: nr.max(nr.abs(u - 1) + nr.exp(u) / 5),
}


@pytest.mark.parametrize("place", ["objective", "constraint", "epigraph"])
@pytest.mark.parametrize("name", FUNCTIONS_OF)
def test_a_function(name, place):
    rng, x, t = np.random.default_rng(2), nr.Variable(6), nr.Variable()
    target = P(1 + 0.5 * rng.standard_normal(6), "target")
    u = P(np.eye(6) + 0.03 * rng.standard_normal((6, 6)), "map") @ x + P(0.05 * rng.random(6), "shift")
    term, distance, weight = FUNCTIONS_OF[name](u), nr.sum_squares(x - target), P(0.6, "weight")
    free = nr.Problem(nr.Minimize(distance + weight * term), [x[0] + x[1] == P(2.0, "sum")])
    free.solve()
    problem = {
        "objective": free,
        "constraint": nr.Problem(nr.Minimize(distance), [weight * term <= P(0.6 * term.value, "level")]),
        "epigraph": nr.Problem(nr.Minimize(distance + weight * t), [term <= t]),
    }[place]
    assert check_derivatives(problem) > 0.01
    check_batch(problem)


def test_every_convex_function_has_a_case():
    terms = [make(nr.Variable(6)) for make in FUNCTIONS_OF.values()]
    covered = {node.kind for node in graph.ordered(terms) if isinstance(node, Apply)}
    assert {kind for kind in FUNCTIONS.values() if kind.traits.convex} <= covered
