"""Live progress of a solve: a bar on a terminal, plain lines anywhere else."""

from __future__ import annotations

import math
import shutil
import sys

from nearpoint.core.forms import Step

BAR = 24
REDRAW = 0.1  # seconds between bars
LOG_INTERVAL = 2.0  # seconds between lines, besides those at powers of ten and at a change of method


class Reporter:
    """The bar shows how many of the digits that `tol` asks for have been gained."""

    def __init__(self, tol: float) -> None:
        self.stream, self.tol = sys.stdout, tol
        self.live = self.stream is not None and self.stream.isatty()
        self.last: Step | None = None
        self.lowest, self.milestone = 1.0, 1

    def __call__(self, step: Step) -> None:
        last = self.last
        switched = last is not None and step.method != last.method
        self.lowest = min(1.0 if switched else self.lowest, step.residual)
        due = (
            last is None or switched or step.elapsed - last.elapsed >= (REDRAW if self.live else LOG_INTERVAL)
        )
        if step.iteration >= self.milestone:
            self.milestone, due = 10 * self.milestone, True
        if not due:
            return
        self.last = step
        line = f"{step.method:<12} iteration {step.iteration:>6}  residual {step.residual:.1e}  {step.elapsed:6.1f} s"
        if self.live:
            filled = round(BAR * math.log(max(self.lowest, self.tol)) / math.log(self.tol))
            line = f"[{'#' * filled:-<{BAR}}] {line}"[: shutil.get_terminal_size().columns - 1]
            print("\n" * switched + "\r" + line, end="", file=self.stream, flush=True)
        else:
            print(line, file=self.stream, flush=True)

    def close(self) -> None:
        if self.live and self.last is not None:
            print(file=self.stream)
