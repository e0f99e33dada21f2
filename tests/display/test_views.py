"""explain, the exports, the notebook views, live progress and plots."""

import io
import json
import shutil
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import nearpoint as nr
from nearpoint import sets

matplotlib.use("Agg")
NASTY = '<script>a_b^c & 100% $x$ #1 \\ {~} "é" σ 漢'


def model(form, name="x"):
    x, A = nr.Variable(3, name=name), np.array([[1.0, 2, 0], [0, 1, 3]])
    distance = nr.Minimize(nr.sum_squares(x - [1, 2, 3]))
    return {
        "BAP": lambda: nr.Problem(distance, [x.within(sets.Ball()).named(name), x <= [np.inf, 1, 0.5]]),
        "BA-MSF": lambda: nr.Problem(
            distance, [(nr.norm(A @ x) <= 1).named(name), aslinearoperator(A) @ x >= 0]
        ),
        "SIP": lambda: nr.Problem(None, [(nr.norm(x) == 1).named(name), x[0] * x[1] == 0.1]),
        "block": lambda: nr.Problem(
            nr.Minimize(x[0] * x[1] * x[2] + nr.norm(x, 1)), [(nr.sum(x) == 1).named(name), x >= 0]
        ),
    }[form]()


FORMS = ["BAP", "BA-MSF", "SIP", "block"]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_explained_in_the_users_names(form):
    compiled = model(form, "budget").compile()
    facts, words = compiled.to_dict(), compiled.explain(refusals=True)
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts
    assert facts["form"] == compiled.form == form
    assert all(
        word in words for word in (form, "budget", compiled.method, facts["reason"][:20], *facts["rejected"])
    )
    assert form in repr(compiled)


def test_a_large_model_fits_one_screen():
    xs = [nr.Variable(2, name="long name " * 9) for _ in range(300)]
    problem = nr.Problem(nr.Minimize(sum(nr.sum_squares(x - 1) for x in xs)), [nr.norm(x) <= 1 for x in xs])
    lines = problem.compile().explain().splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100
    assert any("293 more blocks" in line for line in lines)
    assert len(repr(problem)) < 200


def test_blocks_give_their_maps_and_projections():
    ball, rows = model("BA-MSF").compile().blocks
    A = np.array([[1.0, 2, 0], [0, 1, 3]])
    np.testing.assert_allclose(ball.map @ np.eye(3), A)
    np.testing.assert_allclose(ball.map.T @ np.ones(2), A.sum(axis=0))
    np.testing.assert_allclose(ball.project([3, 4]), [0.6, 0.8])
    assert (ball.shape, ball.nonzeros, rows.nonzeros) == ((2, 3), 4, None)
    assert ball.norm == pytest.approx(np.linalg.norm(A, 2))


@pytest.mark.parametrize("form", FORMS)
def test_notebook_views_escape_names(form):
    problem = model(form, NASTY)
    for view in (problem, problem.compile()):
        assert "<script>" not in view._repr_html_()
        assert "&lt;script&gt;" in view._repr_html_()


def test_a_results_view_escapes_its_conflict():
    x = nr.Variable()
    assert "&lt;script&gt;" in nr.Problem(None, [(x >= 1).named(NASTY), x <= 0]).solve()._repr_html_()


@pytest.mark.parametrize("form", FORMS)
def test_latex_is_plain_and_compiles_where_latex_is_installed(form, tmp_path):
    source = model(form, NASTY).compile().to_latex(standalone=True)
    assert source.isascii()
    assert r"a\_b\^{}c \& 100\% \$x\$" in source
    if shutil.which("pdflatex"):
        (tmp_path / "form.tex").write_text(source)
        subprocess.run(
            ["pdflatex", "-halt-on-error", "form.tex"], cwd=tmp_path, check=True, capture_output=True
        )


def test_latex_shows_a_term_as_its_function_declares():
    x = nr.Variable(3, name="x")
    terms = nr.sum_squares(x - 2) + nr.norm(x, "inf") + nr.sum(nr.exp(x)) + nr.huber(x[0], 2)
    source = nr.Problem(nr.Minimize(terms)).compile().to_latex()
    for shown in (r"\|{\cdot}\|_{\infty}", r"3 \times \exp({\cdot})", r"\mbox{huber($\cdot$, 2)}"):
        assert shown in source


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch):
    for stream in (io.StringIO(), Terminal()):
        monkeypatch.setattr(sys, "stdout", stream)
        model("BA-MSF").solve(verbose=True)
        assert ("\r[" in stream.getvalue()) == stream.isatty()
        assert "dykstra" in stream.getvalue().splitlines()[stream.isatty()]
        assert "optimal" in stream.getvalue().splitlines()[-1]


def test_the_residual_plot_marks_a_change_of_method():
    x = nr.Variable(300)
    noisy = np.random.default_rng(0).standard_normal(300)
    result = nr.Problem(nr.Minimize(nr.sum_squares(x - noisy)), [nr.diff(x, 2) >= 0]).solve()
    ax = result.plot()
    assert [label.get_text() for label in ax.get_legend().get_texts()] == ["dykstra", "primal_dual"]
    assert sum(line.get_linestyle() == "--" for line in ax.lines) == 1


def test_the_path_plot_runs_from_the_target_to_the_answer():
    x = nr.Variable(2, name="x")
    ax = nr.plot_path(nr.Problem(nr.Minimize(nr.sum_squares(x - [2, 2])), [nr.norm(x) <= 1, x[0] == 0.6]))
    path = next(line for line in ax.lines if "iterations" in line.get_label()).get_xydata()
    np.testing.assert_allclose([path[0], path[-1], x.value], [[2, 2], [0.6, 0.8], [0.6, 0.8]], atol=1e-7)
    with pytest.raises(nr.ModelError, match="two unknowns"):
        nr.plot_path(model("BAP"))


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    result = model("BAP").solve()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        result.plot()
