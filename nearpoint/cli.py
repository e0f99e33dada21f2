"""The `nearpoint` command: inspect or solve a saved problem."""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import os
import sys
import warnings
import zipfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.labels import label_text
from nearpoint.errors import ConvergenceWarning, SolveError
from nearpoint.problem import Compiled, load
from nearpoint.result import RESIDUALS, Result
from nearpoint.solve.registry import names
from nearpoint.solve.results import ANSWERED

SOLVED, UNSOLVED, BAD_INPUT = 0, 1, 2
INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports these signals
SHOWN_ENTRIES = 20  # a longer array is abridged in the text report
SHOWN_VARIABLES = 20

_EXIT_CODES = """exit codes:
  0  inspected, or solved (optimal, feasible or stationary)
  1  not solved (infeasible, unbounded, stalled, or at a limit)
  2  bad input (the arguments, the file or its model)"""


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.isidentifier():
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        return name, value


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"epilog": _EXIT_CODES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser("nearpoint", description="Inspect or solve a saved problem.", **style)
    parser.add_argument("--version", action="version", version=f"nearpoint {version('nearpoint')}")
    commands = parser.add_subparsers(dest="command", required=True)
    inspect = commands.add_parser("inspect", help="show the form, blocks, rewrites and method", **style)
    solve = commands.add_parser("solve", help="solve, and report the status and the values", **style)
    for command, run in ((inspect, _inspect), (solve, _solve)):
        command.set_defaults(run=run)
        command.add_argument("file", metavar="FILE", help="a file written by Compiled.save")
        command.add_argument("--json", action="store_true", help="print one strict JSON object")
    add = solve.add_argument
    methods = names()
    add("--method", choices=methods, metavar="NAME", help=f"replace the saved method: {', '.join(methods)}")
    add("--tol", type=float, default=1e-8, help="the relative tolerance (default: %(default)s)")
    add("--max-iter", type=int, metavar="N", help="stop after N iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    add("--no-warm-start", action="store_true", help="ignore the saved multipliers")
    add("--option", type=_option, action="append", metavar="NAME=VALUE", help="an option of the method")
    add("--verbose", action="store_true", help="show progress on standard error")
    add("--output", type=Path, metavar="FILE.npz", help="write the variables' values as NumPy arrays")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit as stop:  # after --help, --version or a usage error
        return BAD_INPUT if stop.code else SOLVED
    try:
        code: int = arguments.run(load(arguments.file), arguments)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush fails too
        return BROKEN_PIPE
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError, SolveError, MemoryError) as error:
        message = str(error) or "out of memory"
        print(f"nearpoint: error: {message}", file=sys.stderr)
        if arguments.json:
            _print_json({"error": message})
        return BAD_INPUT if isinstance(error, ValueError | OSError) else UNSOLVED


def _print_json(report: Any) -> None:
    print(json.dumps(report, allow_nan=False))


def _print_text(text: str) -> None:
    """Names come from the file, so control characters and those that the terminal lacks are escaped."""
    encoding = sys.stdout.encoding or "utf-8"
    safe = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    print(safe.encode(encoding, "backslashreplace").decode(encoding))


def _inspect(compiled: Compiled, arguments: argparse.Namespace) -> int:
    if arguments.json:
        _print_json(compiled.to_dict())
    else:
        _print_text(compiled.explain())
    return SOLVED


def _solve(compiled: Compiled, arguments: argparse.Namespace) -> int:
    output: Path | None = arguments.output
    if output is not None:  # found out now, not after a long solve
        if output.is_dir() or not output.parent.is_dir():
            raise ValueError(f"--output {output} must name a file in a folder that exists")
        if output.exists() and output.samefile(arguments.file):
            raise ValueError(f"--output {output} is the problem's own file; give another name")
    settings = {
        "method": arguments.method,
        "tol": arguments.tol,
        "max_iter": arguments.max_iter,
        "time_limit": arguments.time_limit,
        "warm_start": not arguments.no_warm_start,
        "verbose": arguments.verbose,
    }
    options = dict(arguments.option or ())
    if clash := sorted(options.keys() & {*settings, "callback", "self"}):
        raise ValueError(f"{clash[0]} is not an option of a method; see nearpoint solve --help")
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = compiled.solve(**settings, **options)
    for warning in caught:
        print(f"nearpoint: warning: {warning.message}", file=sys.stderr)
    values = _values(compiled, result)
    if output is not None:
        _write_values(output, values)
    if arguments.json:
        _print_json(_report(result, values))
    else:
        _print_text(_summary(result, values))
    return SOLVED if result.status in ANSWERED else UNSOLVED


def _values(compiled: Compiled, result: Result) -> dict[str, Array | None]:
    """The variables' values by name. A name that is already taken gains #2, #3 and so on."""
    values: dict[str, Array | None] = {}
    for variable in compiled.problem.variables():
        name, copy = variable.name, 1
        while name in values:
            copy += 1
            name = f"{variable.name}#{copy}"
        values[name] = result[variable]
    return values


def _write_values(path: Path, values: dict[str, Array | None]) -> None:
    # np.savez takes names as keywords, and so cannot store a variable called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in values.items():
            if value is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, value, allow_pickle=False)


def _strict(value: Any) -> Any:
    """A number or an array for JSON, with null for whatever is not finite."""
    if np.iscomplexobj(value):
        return {"real": _strict(value.real), "imag": _strict(value.imag)}
    array = np.asarray(math.nan if value is None else value, dtype=float)
    finite = np.isfinite(array)
    return array.tolist() if finite.all() else np.where(finite, array.astype(object), np.array(None)).tolist()


def _label(label: Any) -> Any:
    """For JSON: text, a number, or a list of those."""
    if isinstance(label, tuple):
        return list(map(_label, label))
    is_plain = (
        label is None or isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label))
    )
    return label if is_plain else label_text(label)


def _report(result: Result, values: dict[str, Array | None]) -> dict[str, Any]:
    return {
        "status": result.status,
        "value": _strict(result.value),
        "bound": _strict(result.bound),
        "method": result.method,
        "iterations": result.iterations,
        "solve_time": result.solve_time,
        "residuals": {name: _strict(result.residuals[name]) for name in RESIDUALS if result.residuals},
        "conflict": list(result.conflict),
        "conflict_rows": [
            {"constraint": row._name, "index": row.index, "label": _label(row.label), "amount": row.amount}
            for row in result.conflict_rows
        ],
        "variables": {name: _strict(value) for name, value in values.items()},
    }


def _summary(result: Result, values: dict[str, Array | None]) -> str:
    rows = {
        "status": result.status,
        "value": "" if result.value is None else f"{result.value:.10g}",
        "bound": "" if result.bound is None else f"{result.bound:.10g}",
        "method": f"{result.method}, {result.iterations} iterations, {result.solve_time:.3g} s",
        "residuals": ", ".join(f"{name} {residual:.1e}" for name, residual in result.residuals.items()),
        "conflict": "; ".join(result.conflict),
    }
    lines = [f"{label:<10} {text}" for label, text in rows.items() if text]
    lines += ["", str(result.conflict_rows)] if result.conflict_rows else []
    found = [(f"{name} = ", np.asarray(value)) for name, value in values.items() if value is not None]
    for label, array in found[:SHOWN_VARIABLES]:
        lines.append(label + np.array2string(array, precision=6, threshold=SHOWN_ENTRIES, prefix=label))
    if len(found) > SHOWN_VARIABLES:
        lines.append(f"and {len(found) - SHOWN_VARIABLES} more variables; --json and --output give them all")
    return "\n".join(lines)
