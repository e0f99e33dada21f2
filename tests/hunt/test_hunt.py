"""A slice of the hunt for false statuses, and tests of its judge. benchmarks/hunt.py runs the long one."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import hunt
from hunt.judge import Case, judge

SEEDS = {"chains": 60, "fits": 60, "disguised": 25, "restated": 50, "bridged": 25, "planted": 60}
SEEDS |= {"cones": 80, "masks": 60, "sums": 30, "ticks": 25, "oracles": 40}


@pytest.mark.parametrize("family", hunt.FAMILIES)
def test_no_status_is_false_and_most_models_are_answered(family):
    findings = [hunt.run(family, seed, max_iter=2000) for seed in range(SEEDS[family])]
    wrong = [str(finding) for finding in findings if finding.verdict in ("false", "crashed")]
    assert not wrong, "\n".join(wrong)
    rated = [finding for finding in findings if finding.rated]
    missed = [str(finding) for finding in rated if finding.verdict != "right"]
    assert len(missed) <= 0.1 * len(rated), "\n".join(missed)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("fits", 30018, id="a violation at a cone's apex"),
        pytest.param("fits", 30037, id="a fall that hides beside a move which changes nothing"),
        pytest.param("fits", 31105, id="a huge multiplier at the origin"),
        pytest.param("disguised", 30401, id="a flat axis beside a nearly flat one"),
        pytest.param("fits", 51796, id="a loss just above its rounding, beside one large entry"),
        pytest.param("fits", 60137, id="an exact fit at a point a hundred times too large"),
        pytest.param("fits", 200588, id="a bound from a point that has drifted along a null direction"),
        pytest.param("fits", 301683, id="a row that is missed by more than the rounding of its terms"),
        pytest.param("fits", 801056, id="a row whose largest entry is several times its terms"),
        pytest.param("fits", 940426, id="kinks that each miss by their own rounding"),
        pytest.param("restated", 941049, id="a loss of 0 whose offset would count its terms twice"),
        pytest.param("oracles", 634, id="a slight row that hides the next from an oracle"),
        pytest.param("masks", 940302, id="a huge cost at a bound, and multipliers that cancel it"),
        pytest.param("masks", 302110, id="small squares summed after huge ones"),
        pytest.param("sums", 200124, id="a slight clash whose least violation the engine misses"),
        pytest.param("restated", 302106, id="a multiplier on a slack inequality with a faint slope"),
        pytest.param("restated", 100460, id="a quadratic form about a far centre"),
        pytest.param("restated", 70138, id="a faint weight beside an exponential on a shifted axis"),
        pytest.param("restated", 70281, id="linear costs on entries whose units nothing relates"),
        pytest.param("planted", 120438, id="an entropy's curvature near 0 does not hold far"),
        pytest.param("bridged", 40943, id="a logarithm near 0 magnifies a violation"),
        pytest.param(
            "bridged", 920100, id="a loss of 0 on a shifted axis, where only the bounds give a size"
        ),
    ],
)
def test_rare_traps(family, seed, each_way):
    finding = hunt.run(family, seed, max_iter=2000)
    assert finding.verdict == "right", finding


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("fits", 80395, id="nearly parallel columns are no certificate against a misfit bound"),
        pytest.param("cones", 200485, id="a cleaned point misses a row beside a huge entry"),
        pytest.param("cones", 301205, id="a scaled multiplier at the edge of an exponential cone"),
        pytest.param("cones", 302171, id="a drift along rays that cost nothing"),
        pytest.param("planted", 800464, id="a quadratic model with no finite curvature"),
        pytest.param("cones", 800351, id="a cone's multiplier and data of opposite sizes at the origin"),
        pytest.param("cones", 800154, id="a row that magnifies the small entries of a distance"),
        pytest.param("cones", 810168, id="one cone drifts, and its rounding is larger than the value"),
        pytest.param("cones", 810446, id="one cone drifts, and its rounding takes the value's last digits"),
        pytest.param("cones", 811736, id="a tiny multiplier on a huge constant at the origin"),
        pytest.param("cones", 810707, id="a ray that leaves an exponential cone far to its left"),
        pytest.param("cones", 810795, id="a small cone beside large ones in one constraint"),
        pytest.param("cones", 830382, id="a divisor near 0 whose slope would excuse anything"),
        pytest.param("cones", 832027, id="a logarithm's operand that cancels to 0"),
        pytest.param("cones", 830419, id="a side that has digits beside a huge entry"),
        pytest.param("cones", 840799, id="an entry with no cost beside a huge multiplier"),
        pytest.param("cones", 841495, id="a lifted entry that passes on a faint cost"),
        pytest.param("cones", 930231, id="a product whose small factor is lost in the large one"),
        pytest.param("masks", 301645, id="a huge cost on every entry beside a ridge"),
    ],
)
def test_hard_traps_get_no_false_status(family, seed):
    finding = hunt.run(family, seed, max_iter=100)
    assert finding.verdict in ("right", "unanswered"), finding


def test_the_judge_catches_each_kind_of_false_status():
    case = hunt.build("chains", 0)
    assert judge(case)[0] == "right"
    changes = {
        "BOUND": {"best": case.best - 1e-5 * abs(case.best)},
        "TOO HIGH": {"measure": lambda result: (case.best + 1e-5 * abs(case.best), 0.0)},
        "VIOLATED": {"measure": lambda result: (case.best, 1e-5)},
        "TOO LOW": {"best": case.best + 1e-5 * abs(case.best), "exact": True},
        "REPORTS": {"constant": 1.0},
        "INFEASIBLE": {"best": float("inf")},
        "NOT CONVEX": {"promises": ("stationary",)},
    }
    for reason, change in changes.items():
        verdict, detail = judge(dataclasses.replace(case, **change))
        assert verdict == "false" and reason in detail


def verdict_on(status, value, best, bound=None, violation=0.0, **fields):
    """The verdict on a made-up result. The numbers are those of the minimisation, without its constant."""
    sign, constant = fields.get("sign", 1), fields.get("constant", 0.0)
    reported = {"value": sign * (value + constant), "bound": bound and sign * (bound + constant)}
    problem = SimpleNamespace(solve=lambda *_, **__: SimpleNamespace(status=status, method="", **reported))
    return judge(Case("", problem, lambda result: (value, violation), best, 0.0, **fields))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_judge_checks_the_bound_at_every_status(sign):
    for bound in (None, -np.inf, 0.5, 1 + 1e-7):
        assert verdict_on("optimal", 1.0, 1.0, bound, sign=sign)[0] == "right"
    for status in ("optimal", "feasible", "iteration_limit", "stalled"):
        for bound in (1.001, np.inf, np.nan):
            assert "BOUND" in verdict_on(status, 1.0, 1.0, bound, sign=sign)[1]
    assert "BOUND" in verdict_on("unbounded", -np.inf, -np.inf, -1e30, sign=sign)[1]
    assert verdict_on("infeasible", np.inf, np.inf, np.inf, sign=sign)[0] == "right"


def test_a_constant_excuses_only_the_rounding_of_what_is_reported():
    assert verdict_on("optimal", 1.0, 1.0, 1.0, constant=1e30)[0] == "right"
    assert "TOO HIGH" in verdict_on("optimal", 1.001, 1.0, constant=1e30)[1]


def test_a_loose_tolerance_is_allowed_twice():
    assert verdict_on("optimal", 1.0015, 1.0, violation=1.5e-3, tol=1e-3)[0] == "right"
    assert "TOO HIGH" in verdict_on("optimal", 1.003, 1.0, tol=1e-3)[1]
    assert "VIOLATED" in verdict_on("optimal", 1.0, 1.0, violation=3e-3, tol=1e-3)[1]


@pytest.mark.parametrize("family", ["cones", "masks", "sums"])
def test_planted_points_are_feasible_and_attain_the_reference(family):
    for seed in range(SEEDS[family]):
        case = hunt.build(family, seed)
        if np.isfinite(case.best) and case.solution is not None:
            value, violation = case.measure(dict.fromkeys(case.problem.variables(), case.solution))
            assert abs(value - case.best) <= 0.01 * case.tolerance * abs(case.best) + case.slack, case.text
            assert violation <= 0.01 * case.tolerance, case.text
