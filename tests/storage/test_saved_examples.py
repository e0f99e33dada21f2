"""Each example's problems are saved, loaded in a new process, and solved to the same value."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from extras import missing_for

import nearpoint as nr
from nearpoint import storage

SCRIPTS = sorted((Path(__file__).resolve().parents[2] / "examples").glob("*.py"))
SOLVES_KEPT = 3  # of one script: a loop over a parameter would add files and nothing else

SOLVE_ALL = """
import json, sys, warnings
import nearpoint as nr
warnings.simplefilter("ignore")
results = {path: nr.load(path).solve(**options) for path, options in json.load(sys.stdin).items()}
print(json.dumps({path: [result.status, result.value] for path, result in results.items()}))
"""


def test_examples_survive(tmp_path, monkeypatch):
    solve, jobs, expected = nr.Problem.solve, {}, {}

    def saving(problem, method="auto", **options):
        count = len(list(tmp_path.glob(f"{script.stem}.*.nrp")))
        if count >= SOLVES_KEPT or callable(method) or options.get("callback") or options.get("time_limit"):
            return solve(problem, method, **options)
        path = str(tmp_path / f"{script.stem}.{count}.nrp")
        try:
            storage.save(path, storage.Saved(problem.objective, problem.constraints, method, problem._resume))
        except nr.ModelError as error:
            assert "a file holds no code" in str(error)
            return solve(problem, method, **options)
        result = solve(problem, method, **options)
        jobs[path], expected[path] = options | {"verbose": False}, (result.status, result.value)
        return result

    monkeypatch.setattr(nr.Problem, "solve", saving)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)
    for script in SCRIPTS:
        code = script.read_text(encoding="utf-8")
        if missing_for(code) or "nr.Network" in code:  # a network's nodes are callables
            continue
        monkeypatch.setattr(sys, "argv", [str(script)])
        runpy.run_path(str(script), run_name="__main__")
        plt.close("all")
    run = subprocess.run(
        [sys.executable, "-c", SOLVE_ALL], input=json.dumps(jobs), capture_output=True, text=True
    )
    for path in jobs:
        Path(path).unlink()
    assert run.returncode == 0, run.stderr
    assert len(jobs) >= len(SCRIPTS) / 2
    for path, (status, value) in json.loads(run.stdout).items():
        assert status == expected[path][0], path
        assert value == expected[path][1] or value == pytest.approx(expected[path][1], rel=1e-6, abs=1e-9), (
            path
        )
