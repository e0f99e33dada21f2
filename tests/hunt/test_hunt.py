"""A slice of the hunt for false statuses, and tests of its judge. benchmarks/hunt.py runs the long one."""

import dataclasses

import pytest

import hunt
from hunt.judge import judge

SEEDS = {"chains": 60, "fits": 60, "disguised": 25, "restated": 50, "bridged": 25, "planted": 60}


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
        pytest.param("restated", 100460, id="a quadratic form about a far centre"),
        pytest.param("restated", 70138, id="a faint weight beside an exponential on a shifted axis"),
        pytest.param("restated", 70281, id="linear costs on entries whose units nothing relates"),
        pytest.param("planted", 120438, id="an entropy's curvature near 0 does not hold far"),
        pytest.param("bridged", 40943, id="a logarithm near 0 magnifies a violation"),
    ],
)
def test_rare_traps(family, seed):
    finding = hunt.run(family, seed, max_iter=2000)
    assert finding.verdict == "right", finding


def test_nearly_parallel_columns_are_no_certificate_against_a_misfit_bound():
    finding = hunt.run("fits", 80395, max_iter=60)
    assert finding.verdict in ("right", "unanswered"), finding


def test_the_judge_catches_each_kind_of_false_status():
    case = hunt.build("chains", 0)
    assert judge(case)[0] == "right"
    changes = {
        "TOO HIGH": {"best": case.best - 1e-5 * abs(case.best)},
        "VIOLATED": {"measure": lambda result: (case.best, 1e-5)},
        "REPORTS": {"sign": -1},
        "INFEASIBLE": {"best": float("inf")},
        "NOT CONVEX": {"promises": ("stationary",)},
    }
    for reason, change in changes.items():
        verdict, detail = judge(dataclasses.replace(case, **change))
        assert verdict == "false" and reason in detail
