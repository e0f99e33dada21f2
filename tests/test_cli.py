"""The `nearpoint` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nearpoint as nr
from nearpoint.cli import main

FIXTURES = Path(__file__).parent / "storage" / "fixtures"
DISC = str(FIXTURES / "bap.nrp")  # its answer is (0.6, 0.8), at squared distance 4


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_help_and_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"nearpoint {nr.__version__}\n"
    assert main(["solve", "--help"]) == 0
    assert "exit codes" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nrp")), ids=lambda path: path.stem)
def test_inspect(capsys, path):
    compiled = nr.load(path)
    assert main(["inspect", str(path)]) == 0
    assert capsys.readouterr().out == compiled.explain() + "\n"
    assert main(["inspect", str(path), "--json"]) == 0
    assert strict(capsys.readouterr().out) == compiled.to_dict()


def test_solve_keeps_progress_out_of_the_json(capsys, tmp_path):
    options = ["--method", "dykstra", "--option", "accelerate=false", "--tol", "1e-9", "--no-warm-start"]
    assert main(["solve", DISC, "--json", "--verbose", "--output", str(tmp_path / "x.npz"), *options]) == 0
    out, err = capsys.readouterr()
    report = strict(out)
    assert (report["status"], report["method"], report["value"]) == ("optimal", "dykstra", pytest.approx(4))
    assert report["bound"] == pytest.approx(4)
    assert "dykstra" in err
    np.testing.assert_allclose(report["variables"]["x"], [0.6, 0.8])
    with np.load(tmp_path / "x.npz") as values:
        assert values["x"].tolist() == report["variables"]["x"]


def test_awkward_names(capsys, tmp_path):
    x, y, z = (nr.Variable(name=name) for name in ("file", "file", "\x1b[2J"))
    nr.Problem(None, [x == 1, y == 2, z == 3]).compile().save(tmp_path / "m")
    assert main(["solve", str(tmp_path / "m"), "--output", str(tmp_path / "v.npz")]) == 0
    assert "\x1b" not in capsys.readouterr().out
    with np.load(tmp_path / "v.npz") as values:
        assert [values["file"], values["file#2"]] == pytest.approx([1, 2])


def test_unsolved(capsys, tmp_path):
    x = nr.Variable(2, name="x")
    nr.Problem(None, [(x >= 2).named("far"), (nr.norm(x) <= 1).named("near")]).compile().save(tmp_path / "m")
    assert main(["solve", str(tmp_path / "m"), "--json"]) == 1
    report = strict(capsys.readouterr().out)
    assert (report["status"], report["value"], report["variables"]) == ("infeasible", None, {"x": None})
    assert sorted(report["conflict"]) == ["far", "near"]
    assert main(["solve", str(FIXTURES / "block.nrp"), "--max-iter", "1"]) == 1
    out, err = capsys.readouterr()
    assert "iteration_limit" in out
    assert "warning" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "required"),
        (["inspect", "missing.nrp"], "missing.nrp"),
        (["solve", __file__], "not a nearpoint file"),
        (["solve", DISC, "--method", "magic"], "magic"),
        (["solve", DISC, "--tol", "2"], "tol"),
        (["solve", DISC, "--option", "colour=red"], "colour"),
        (["solve", DISC, "--option", "tol=1"], "tol is not an option"),
        (["solve", DISC, "--output", "missing/x.npz"], "folder"),
    ],
)
def test_bad_input(capsys, arguments, cause):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert cause in err
    assert not out


def test_the_output_never_replaces_the_problem(capsys, tmp_path):
    path = tmp_path / "m"
    nr.load(DISC).save(path)
    assert main(["solve", str(path), "--json", "--output", str(path)]) == 2
    assert "own file" in strict(capsys.readouterr().out)["error"]
    assert nr.load(path).form == "BAP"


def test_as_a_module_on_an_ascii_terminal():
    command = [sys.executable, "-m", "nearpoint", "inspect", DISC]
    run = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert b"BAP" in run.stdout


def test_a_nonconvex_report_keeps_every_residual_with_null_for_the_gap(capsys):
    main(["solve", str(FIXTURES / "block.nrp"), "--json"])
    report = strict(capsys.readouterr().out)
    assert (report["residuals"]["gap"], report["bound"], len(report["residuals"])) == (None, None, 3)
