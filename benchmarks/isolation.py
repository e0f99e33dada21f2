"""Run a measurement in a fresh process, under a time limit."""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

Record = dict[str, Any]
Clock = Callable[[], None]
TIMED_OUT = "time limit"
SETUP_LIMIT = 180.0  # seconds for imports, kernel compilation and making the data


def peak_megabytes() -> float:
    """The most resident memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the parent's peak
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def _serve(pipe: Connection, function: Callable[..., Record], args: tuple[Any, ...]) -> None:
    os.dup2(2, 1)  # what a solver prints must stay out of the table
    warnings.simplefilter("ignore")  # answers are judged by their accuracy
    try:
        pipe.send(function(lambda: pipe.send(None), *args))
    except Exception as error:  # one crash must not hide the other results
        pipe.send({"status": "failed", "detail": f"{type(error).__name__}: {error}"[:300]})


def isolated(function: Callable[..., Record], *args: Any, limit: float) -> Record:
    """The record of `function(start_clock, *args)`. Each `start_clock()` grants `limit` seconds from then."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(sender, function, args))
    child.start()
    sender.close()
    try:
        if not receiver.poll(SETUP_LIMIT):
            return {"status": "failed", "detail": f"the set-up took over {SETUP_LIMIT:g} s"}
        while (record := receiver.recv()) is None:
            if not receiver.poll(limit):
                return {"status": TIMED_OUT}
        return dict(record)
    except EOFError:
        child.join()
        return {"status": "failed", "detail": f"the process ended with code {child.exitcode}"}
    finally:
        child.kill()
        child.join()
        receiver.close()
