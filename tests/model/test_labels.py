"""Labels through expressions, against what pandas makes of the same data."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import nearpoint as nr

RNG = np.random.default_rng(0)
NAMES, DAYS = (
    pd.Index(["ACME", "BOLT", "CORE"], name="ticker"),
    pd.date_range("2024-01-30", periods=4, name="day"),
)
SERIES, FRAME = pd.Series([1.0, 2, 4], NAMES), pd.DataFrame(RNG.random((4, 3)) + 0.1, DAYS, NAMES)
EXPOSURES = pd.DataFrame(RNG.random((2, 3)), ["size", "value"], NAMES)

# Each is run on variables, and on the pandas objects that are their values.
SAME = [
    lambda w, X: 2 * w + 1,
    lambda w, X: SERIES * w - w / SERIES,
    lambda w, X: X - w,
    lambda w, X: abs(-X) ** 2,
    lambda w, X: EXPOSURES @ w,
    lambda w, X: X @ EXPOSURES.T,
    lambda w, X: w @ X.T,
    lambda w, X: X.T,
    lambda w, X: X.sum(axis=0),
    lambda w, X: X.mean(axis=1),
    lambda w, X: X.max(axis=1) - X.min(axis=1),
    lambda w, X: w[1:],
    lambda w, X: w[SERIES > 3],
    lambda w, X: X[::-2],
    lambda w, X: w.loc[["CORE", "ACME"]],
    lambda w, X: w.loc["BOLT":],
    lambda w, X: w.loc[(SERIES > 1)[::-1]],
    lambda w, X: X.loc["2024-02"],
    lambda w, X: X.loc["2024-01-31"],
    lambda w, X: X.loc[:, "BOLT"],
    lambda w, X: X.loc["2024-01-31", ["BOLT"]],
    lambda w, X: (X + 1).T.loc[["CORE"], DAYS[1:3]],
    lambda w, X: (EXPOSURES @ w).loc[["value"]],
]


def leaves():
    return nr.Variable(labels=NAMES, value=SERIES, name="w"), nr.Variable(labels=(DAYS, NAMES), value=FRAME)


def assert_same(ours, theirs):
    if isinstance(theirs, pd.DataFrame):
        assert_frame_equal(ours, theirs, check_freq=False)
    else:
        assert_series_equal(ours.rename(None), theirs.rename(None), check_freq=False)


@pytest.mark.parametrize("k", range(len(SAME)))
def test_an_operation_gives_what_pandas_does(k, tmp_path):
    expression, expected = SAME[k](*leaves()), SAME[k](SERIES, FRAME)
    assert_same(expression.to_pandas(), expected)
    assert isinstance(expression.value, np.ndarray)
    nr.Problem(None, [expression <= 0]).compile().save(tmp_path / "m")
    slack = nr.load(tmp_path / "m").problem.constraints[0].to_pandas()["slack"]
    assert_same(-slack, expected.stack() if expected.ndim == 2 else expected)


def test_functions_and_joins_keep_labels():
    w, X = leaves()
    for ours, theirs in [
        (nr.maximum(w, 5 - w), np.maximum(SERIES, 5 - SERIES)),
        (nr.rel_entr(X, w), FRAME * np.log(FRAME / SERIES)),
        (nr.rel_entr(X.value, FRAME), 0 * FRAME),
        (nr.norm(X, 2, axis=0), (FRAME**2).sum() ** 0.5),
        (nr.cumsum(X, axis=0), FRAME.cumsum()),
        (nr.diff(X, axis=0), FRAME.diff()[1:]),
        (nr.vec(X), FRAME.stack()),
        (nr.diag(X.T @ X), (FRAME**2).sum()),
        (nr.outer(w, w), SERIES.to_frame() @ SERIES.to_frame().T),
        (nr.hstack([w, EXPOSURES @ w]), pd.concat([SERIES, EXPOSURES @ SERIES])),
        (nr.vstack([X[2:], X[:2]]), pd.concat([FRAME[2:], FRAME[:2]]).rename_axis(None)),
        (nr.abs(w + 1j * w), SERIES * 2**0.5),
    ]:
        assert_same(ours.to_pandas(), theirs)
    assert w.loc["BOLT"].to_pandas() == 2 and str(w.loc["BOLT"]) == "w.loc['BOLT']"


def test_levels_and_more_axes():
    index = pd.MultiIndex.from_product([["energy", "tech"], ["a", "b"]], names=["sector", "firm"])
    values = pd.Series([1.0, 2, 3, 4], index)
    w = nr.Variable(labels=index, value=values)
    assert_same(w.loc["tech"].to_pandas(), values.loc["tech"])
    assert_same(w.loc[:, "b"].to_pandas(), values.loc[:, "b"])
    assert w.loc["tech", "a"].value == 3
    assert_index_equal(
        nr.Variable(labels=list(index), value=values).to_pandas().index, index, check_names=False
    )
    cube = nr.Variable((2, 3, 4), labels=(None, NAMES, DAYS), value=np.arange(24).reshape(2, 3, 4))
    assert cube.to_pandas().loc[1, "BOLT", DAYS[2]] == cube.loc[1, "BOLT", DAYS[2]].value == 18
    assert_same(cube.sum(axis=0).loc[["CORE"]].to_pandas(), cube.loc[:, ["CORE"]].sum(axis=0).to_pandas())


def test_a_constraint_gives_its_slack_and_its_dual():
    w = nr.Variable(labels=NAMES)
    caps, box = w <= 2.5, w.within(nr.sets.Box(1.5, 9))
    nr.Problem(nr.Minimize(nr.sum_squares(w - SERIES)), [caps, box]).solve()
    assert_frame_equal(
        caps.to_pandas(), pd.DataFrame({"slack": [1, 0.5, 0], "dual": [0.0, 0, 3]}, NAMES), atol=1e-7
    )
    assert_frame_equal(box.to_pandas(), pd.DataFrame({"slack": 0.0, "dual": [-1.0, 0, 0]}, NAMES), atol=1e-7)


OTHER = pd.Series([1.0, 2, 4], ["X", "Y", "Z"])
CLASHES = [
    lambda w, X: w <= SERIES[::-1],
    lambda w, X: w <= OTHER,
    lambda w, X: EXPOSURES.iloc[:, ::-1] @ w <= 1,
    lambda w, X: X.sum(axis=1) <= FRAME.sum(axis=1).shift(freq="D"),
    lambda w, X: w <= nr.Variable(labels=NAMES[::-1]),
    lambda w, X: w[:2] <= nr.Variable(labels=NAMES[::-1])[:2],
    lambda w, X: w[:2] <= SERIES.iloc[1:],
    lambda w, X: w.loc[["CORE", "BOLT", "ACME"]] <= SERIES,
    lambda w, X: w[SERIES[::-1] > 1] <= 1,
    lambda w, X: w.within(nr.sets.Box(0, SERIES[::-1])),
    lambda w, X: nr.quad_form(w, FRAME.cov().iloc[::-1, ::-1]) <= 1,
    lambda w, X: w <= nr.Parameter(3, value=SERIES[::-1]),
    lambda w, X: [(t := nr.Variable(3)) >= w, t <= SERIES[::-1]],
    lambda w, X: w <= nr.Parameter(labels=NAMES, value=SERIES[::-1]),
    lambda w, X: w <= nr.Variable(labels=NAMES, value=OTHER),
    lambda w, X: nr.Variable(labels=NAMES, bounds=(0, OTHER)) >= w,
]
AGREE = [
    lambda w, X: w <= pd.Series([1, 2, 4]),
    lambda w, X: w <= OTHER.to_numpy(),
    lambda w, X: w == w[::-1],
    lambda w, X: w[:-1] - w[1:] <= SERIES.iloc[1:],
    lambda w, X: X[1:] <= X[:-1] + FRAME.iloc[:-1],
    lambda w, X: w.loc[["ACME", "BOLT"]] <= w.loc[["BOLT", "CORE"]],
    lambda w, X: [w.loc[pair] <= SERIES[pair] for pair in (["ACME", "BOLT"], ["BOLT", "ACME"])],
    lambda w, X: w.loc[["ACME", "ACME", "CORE"]] <= OTHER,
    lambda w, X: nr.Variable(labels=(moves := pd.DataFrame(1.0, ["a", "b"], ["b", "c"]))) <= moves,
]


def solved(build):
    w, X = leaves()
    return nr.Problem(nr.Minimize(nr.sum_squares(w - SERIES) + nr.sum_squares(X)), [build(w, X)]).solve()


@pytest.mark.parametrize("build", CLASHES)
def test_labels_that_disagree_are_refused(build):
    with pytest.raises(nr.ModelError, match=r"labels.*position.*reindex"):
        solved(build)


@pytest.mark.parametrize("build", AGREE)
def test_lags_and_selections_are_not(build):
    assert solved(build).status == "optimal"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.Variable(2, labels=NAMES), r"shape \(2,\).*lengths \(3,\)"),
        (lambda: nr.Variable((3, 3), labels=NAMES), "for each axis"),
        (lambda: nr.Variable(labels="abc"), "sequence of labels"),
        (lambda: leaves()[0].loc["ZINC"], "w has no label 'ZINC'"),
        (lambda: leaves()[0].loc["ACME", 1], "cannot take"),
        (lambda: nr.Variable(2).loc[0], "has no labels"),
        (lambda: nr.Variable(labels=NAMES).to_pandas(), "has no value"),
        (lambda: nr.Variable(3) <= SERIES.where(SERIES < 4), "NaN at index 2, labelled 'CORE'"),
        (
            lambda: solved(lambda w, X: FRAME.where(FRAME.index.to_series() < DAYS[3], np.inf, axis=0) == X),
            r"\(2024-02-02, 'ACME'\)",
        ),
    ],
)
def test_an_error_names_the_label(call, message):
    with pytest.raises(nr.ModelError, match=message):
        call()


def test_a_labelled_file_is_solved_and_saved_again_without_pandas(tmp_path):
    X = nr.Variable(labels=(DAYS, NAMES), name="X", nonneg=True)
    nr.Problem(None, [X.sum(axis=0) <= SERIES - 1.5]).compile().save(tmp_path / "first")
    script = """
import sys; sys.modules["pandas"] = None
import nearpoint as nr
compiled = nr.load("first")
print(compiled.solve().conflict_rows, compiled.problem.relax().changes)
compiled.save("second")
w = nr.Variable(labels=["a", "b"], nonneg=True)
assert nr.Problem(None, [w <= [1, -1]]).solve().conflict_rows[0].label == "b"
try: w.loc["a"]
except ImportError as error: print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "(2024-02-02, 'ACME')" in done.stdout and "nearpoint[pandas]" in done.stdout
    (again,) = nr.load(tmp_path / "second").problem.variables()
    assert_index_equal(again.to_pandas().index, DAYS)


INDEXES = [
    pd.Index(["é", "b", "b"], name=("a", 1)),
    pd.Index([3, 1, 2**62]),
    pd.Index([3, 1, 2], dtype="int8"),
    pd.Index([0.1, np.inf, np.nan]),
    pd.Index([1, "a", None, (2, "b"), True], dtype=object),
    pd.RangeIndex(2000, 2030, 10, name="year"),
    pd.date_range("2024-10-27", periods=4, freq="h", tz="Europe/Paris"),
    pd.DatetimeIndex(["2024-01-01 00:00:00.000000001", None]),
    pd.Index(pd.bdate_range("2024-01-05", periods=2).date),
    pd.period_range("2024Q1", periods=3, freq="Q"),
    pd.period_range("2024-01", periods=3, freq="M"),
    pd.timedelta_range("1h", periods=3, freq="90min"),
    pd.interval_range(0, 3),
    pd.CategoricalIndex(["low", "high"], ["low", "middle", "high"], ordered=True),
    pd.cut(pd.Index([1.0, 7]), [0, 5, 10]),
    pd.MultiIndex.from_product([DAYS[:2], NAMES, [1, 2]]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_labels_of_every_kind_are_saved(index, tmp_path):
    index = pd.Index(index) if not isinstance(index, pd.Index) else index
    x, p = nr.Variable(labels=index, complex=True), nr.Parameter(labels=index, value=np.arange(len(index)))
    nr.Problem(nr.Minimize(nr.sum_squares(x - p))).compile().save(tmp_path / "m")
    problem = nr.load(tmp_path / "m").problem
    problem.solve()
    for leaf in (*problem.variables(), *problem.parameters()):
        assert_index_equal(loaded := leaf.to_pandas().index, index, exact=True)
        assert getattr(loaded, "freq", None) == getattr(index, "freq", None)


def test_a_list_of_series_has_their_labels():
    X = nr.Variable(labels=(["low", "high"], NAMES))
    for rows in ([SERIES, SERIES[::-1]], [SERIES[::-1]] * 2):
        with pytest.raises(nr.ModelError, match="different orders"):
            nr.Problem(nr.Minimize(nr.sum_squares(X - rows))).solve()


def test_an_instant_is_one_label_in_any_zone():
    hours = pd.date_range("2024-01-01", periods=3, freq="h", tz="UTC")
    x = nr.Variable(labels=hours)
    nr.Problem(nr.Minimize(nr.sum_squares(x - pd.Series([1, 2, 3], hours.tz_convert("Asia/Tokyo"))))).solve()
    assert_series_equal(x.to_pandas(), pd.Series([1.0, 2, 3], hours), check_names=False)
