"""Seeded ordinary models, judged against references that never pass through nearpoint's compiler.

Each family is a module whose `case(seed)` gives a `Case`. To look into one, with `tests` on the path:

    case = hunt.build("fits", 17)
    case.problem, case.method, case.best  # the model, how it is solved, and the reference's value
    result = case.solve(verbose=True)
    case.measure(result)  # the value and the relative violation, by NumPy
"""

import importlib
import traceback

from hunt.judge import Disagreement, Finding, Untrusted, judge

FAMILIES = (
    "chains",
    "fits",
    "disguised",
    "restated",
    "bridged",
    "planted",
    "cones",
    "masks",
    "sums",
    "ticks",
    "oracles",
)


def build(family, seed):
    return importlib.import_module(f"hunt.{family}").case(seed)


def run(family, seed, **limits):
    case = None
    try:
        case = build(family, seed)
        verdict, detail = judge(case, **limits)
    except Untrusted as error:
        verdict, detail = "skipped", str(error)
    except Disagreement as error:
        verdict, detail = "false", str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        verdict, detail = "crashed", f"{error!r:.200} in {place.name}, line {place.lineno}"
    if case is None:
        return Finding(family, seed, verdict, detail, True)
    rated = case.method == "auto" and case.answerable
    return Finding(family, seed, verdict, f"[{case.text}; {case.method}] {detail}", rated)
