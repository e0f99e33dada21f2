"""The benchmark command runs, and finds nearpoint's answer equal to an independent one."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

RUN = Path(__file__).parents[1] / "benchmarks" / "run.py"


def test_quick_run_records_and_tabulates_right_answers(tmp_path: Path) -> None:
    output = tmp_path / "results.json"
    options = ["--quick", "--workloads", "isotonic", "--peers", "SciPy", "POT", "--time-limit", "600"]
    done = subprocess.run([sys.executable, RUN, *options, "--json", output], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    ours, peer = json.loads(output.read_text())["records"]  # POT does not apply here
    assert (ours["solver"], ours["status"], peer["solver"]) == ("nearpoint", "optimal", "SciPy")
    assert ours["distance"] == pytest.approx(peer["distance"], rel=1e-7)
    assert all(r["right"] and r["violation"] <= 1e-8 and r["peak_mb"] > 0 for r in (ours, peer))
    assert "| isotonic | 100 |" in done.stdout


def test_an_everyday_job_is_judged_beside_a_peer() -> None:
    options = ["--jobs", "credit_migration", "--peers", "CLARABEL", "--scale", "0.01", "--time-limit", "600"]
    done = subprocess.run(
        [sys.executable, RUN.with_name("everyday.py"), *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "| credit_migration |" in done.stdout and "| CLARABEL |" in done.stdout
