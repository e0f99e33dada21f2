"""Judge the records of a run, and show them as Markdown and as a plot."""

from __future__ import annotations

import math
import statistics
from collections.abc import Collection, Sequence
from pathlib import Path

from isolation import TIMED_OUT, Record
from solvers import GENERAL, OURS, RETURNED, SOLVERS, SPECIALISTS
from workloads import SUITE

TOLERANCE = 1e-6
# A violation can buy a shorter distance, so the reference is held to a stricter test where one passes it.
FEASIBLE = 1e-9
COLOURS = ("#d62728", "#0072b2", "#e69f00", "#009e73", "#7b52ab", "#8c564b", "#cc79a7", "#444444", "#17becf")
MARKERS = "osD^vPXph"


def judge(records: list[Record]) -> None:
    """Add `error`, `reference` and `right` to the records of one workload."""
    answers = [r for r in records if r.get("violation") is not None]
    feasible = [r for r in answers if r["violation"] <= FEASIBLE]
    feasible = feasible or [r for r in answers if r["violation"] <= TOLERANCE]
    for record in records:
        record["right"] = False
    if not feasible:
        return
    best = min(feasible, key=lambda r: r["distance"])
    for record in answers:
        record["error"], record["reference"] = abs(record["distance"] / best["distance"] - 1), best["solver"]
        accurate = max(record["error"], record["violation"]) <= TOLERANCE
        record["right"] = accurate and record["status"] in ("optimal", RETURNED)


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def time_cell(record: Record | None, limit: float) -> str:
    if record is None:
        return "–"
    if record["status"] == TIMED_OUT:
        return f"> {limit:g}"
    if "seconds" not in record:
        return str(record["status"])
    return figure(record["seconds"]) + ("" if record["right"] else " †")


def speed_up(row: dict[str, Record], peers: Collection[str], limit: float) -> tuple[float | None, str]:
    """Our gain on the fastest right one of `peers`; a lower bound when the only candidates timed out."""
    rivals = [row[name] for name in peers if name in row]
    right = [r for r in rivals if r["right"]]
    if not row[OURS]["right"] or not (right or any(r["status"] == TIMED_OUT for r in rivals)):
        return None, "–"
    if not right:
        ratio = limit / row[OURS]["seconds"]
        return ratio, f"> {figure(ratio)}×"
    best = min(right, key=lambda r: r["seconds"])
    ratio = best["seconds"] / row[OURS]["seconds"]
    return ratio, f"{figure(ratio)}× {best['solver']}" + (" (loss)" if ratio < 1 else "")


def by_workload(records: list[Record]) -> dict[str, dict[str, Record]]:
    rows: dict[str, dict[str, Record]] = {}
    for record in records:
        rows.setdefault(record["workload"], {})[record["solver"]] = record
    return rows


def time_table(records: list[Record], limit: float) -> str:
    """Seconds by workload and solver, with the speed-ups and their geometric mean over the suite."""
    general = [name for name in (OURS, *GENERAL) if any(r["solver"] == name for r in records)]
    lines, gains = [], []
    for name, row in by_workload(records).items():
        ratio, gain = speed_up(row, GENERAL, limit)
        times = [time_cell(row.get(solver), limit) for solver in general]
        special = "; ".join(f"{s} {time_cell(row[s], limit)}" for s in SPECIALISTS if s in row) or "–"
        lines.append(
            [name, f"{row[OURS]['size']:,}", *times, gain, special, speed_up(row, SPECIALISTS, limit)[1]]
        )
        if name in SUITE and ratio is not None:
            gains.append((ratio, gain.startswith(">")))
    header = ["Workload", "Size", *general, "Speed-up on CVXPY", "Specialists", "Speed-up on specialists"]
    text = (
        f"{markdown(header, lines)}\n\nTimes are in seconds. † marks an answer that misses the accuracy "
        f"{TOLERANCE:g} or that its solver does not call optimal. A speed-up is over the fastest right answer."
    )
    if gains:
        mean = figure(statistics.geometric_mean(ratio for ratio, _ in gains))
        bound = "over " if any(bounded for _, bounded in gains) else ""
        text += f" Its geometric mean on CVXPY is {bound}{mean}×, on {len(gains)} of {len(SUITE)} workloads."
    return text


def detail_table(records: list[Record], limit: float) -> str:
    """Memory and accuracy, one line a record."""
    formats = {"peak_mb": ",.0f", "violation": ".0e", "error": ".0e"}
    lines = []
    for r in records:
        cells = {key: "–" if r.get(key) is None else format(r[key], spec) for key, spec in formats.items()}
        if r.get("reference") == r["solver"]:
            cells["error"] = "reference"
        status = " ".join(str(r.get("detail", r["status"])).replace("|", "/").split())
        lines.append([r["workload"], r["solver"], time_cell(r, limit), *cells.values(), status])
    return markdown(
        ["Workload", "Solver", "Seconds", "Peak MB", "Violation", "Distance error", "Status"], lines
    )


def plot(records: list[Record], limit: float, path: Path) -> None:
    """A band for each workload and a dot for each solver, on a logarithmic time axis."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    rows = by_workload([r for r in records if "seconds" in r or r["status"] == TIMED_OUT])
    canvas = Figure(figsize=(9.5, max(3.5, 1.2 + 0.55 * len(rows))), layout="constrained")
    axes = canvas.subplots()
    styles: dict[str, Record] = {
        name: {"color": c, "marker": m} for name, c, m in zip(SOLVERS, COLOURS, MARKERS)
    }
    for level, row in enumerate(rows.values()):
        if level % 2 == 0:
            axes.axhspan(level - 0.5, level + 0.5, color="0.95", zorder=0)
        for k, (solver, record) in enumerate(row.items()):
            style = {**styles[solver], "markersize": 9 if solver == OURS else 6}
            if record["status"] == TIMED_OUT:
                style["marker"] = r"$\rightarrow$"
                style["markersize"] = 11
            elif not record["right"]:
                style["markerfacecolor"] = "white"
            offset = 0.12 * (k - (len(row) - 1) / 2)  # equal times stay visible
            axes.plot(record.get("seconds", limit), level + offset, linestyle="", **style)
    shown = [name for name in SOLVERS if any(name in row for row in rows.values())]
    keys = [Line2D([], [], linestyle="", label=name, **styles[name]) for name in shown]
    keys.append(
        Line2D([], [], linestyle="", color="0.4", marker="o", mfc="white", label="hollow: inaccurate")
    )
    if any(r["status"] == TIMED_OUT for r in records):
        axes.axvline(limit, color="0.5", linestyle=":", linewidth=1)
        keys.append(
            Line2D(
                [], [], linestyle="", color="0.4", marker=r"$\rightarrow$", ms=11, label=f"over {limit:g} s"
            )
        )
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.{max(0, -round(math.log10(value)))}f}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("Seconds from stating the model to the answer (left is faster)")
    labels = [f"{name} ({next(iter(row.values()))['size']:,})" for name, row in rows.items()]
    axes.set_yticks(range(len(rows)), labels)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(axis="x", color="0.85")
    axes.spines[["top", "right", "left"]].set_visible(False)
    canvas.legend(handles=keys, loc="outside right upper", frameon=False)
    canvas.savefig(path, dpi=130)
