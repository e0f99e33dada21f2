"""Every script in examples/ runs, away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from extras import skip_unless_installed

SCRIPTS = sorted((Path(__file__).resolve().parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_runs(script, tmp_path):
    skip_unless_installed(script.read_text(encoding="utf-8"))
    environment = os.environ | {"MPLBACKEND": "Agg"}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout
    assert "ConvergenceWarning" not in run.stderr
