"""Hunt for false statuses among seeded ordinary models. The families are in tests/hunt.

python benchmarks/hunt.py fits restated --first 0 --count 500
python -i benchmarks/hunt.py fits --show 17    # leaves `case`, `problem` and `result` to look into
"""

import argparse
import functools
import multiprocessing
import os
import sys
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import hunt

VERDICTS = ("right", "unanswered", "false", "crashed", "skipped")


def findings(family, seeds, processes, time_limit):
    run = functools.partial(hunt.run, family, time_limit=time_limit)
    if processes == 1:
        yield from map(run, seeds)
    else:
        with multiprocessing.get_context("spawn").Pool(processes) as pool:
            yield from pool.imap(run, seeds, chunksize=5)


def tabulate(totals):
    """Named methods, and data that have lost their digits, are counted apart from the answer rate."""
    print(f"\n| family | {' | '.join(VERDICTS)} | answered |\n|{'---|' * (len(VERDICTS) + 2)}")
    for (family, rated), counts in sorted(totals.items(), key=lambda item: not item[0][1]):
        rate = f"{counts['right'] / max(counts.total() - counts['skipped'], 1):.1%}" if rated else ""
        cells = [family if rated else f"{family}, not rated", *(str(counts[v]) for v in VERDICTS), rate]
        print(f"| {' | '.join(cells)} |")


def main(options):
    hunt.run("ticks", 0)  # with no time limit, so that the kernels are compiled
    totals = {}
    seeds = options.seeds or range(options.first, options.first + options.count)
    for family in options.families or hunt.FAMILIES:
        for finding in findings(family, seeds, options.processes, options.time_limit):
            totals.setdefault((family, finding.rated), Counter())[finding.verdict] += 1
            excused = finding.verdict == "unanswered" and not finding.rated
            if options.all or not (finding.verdict == "right" or excused):
                print(finding, flush=True)
    tabulate(totals)
    return any(counts["false"] or counts["crashed"] for counts in totals.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(hunt.FAMILIES)}; all by default")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=3.0)
    parser.add_argument("--all", action="store_true", help="print the right and the unrated cases too")
    parser.add_argument("--show", type=int, metavar="SEED", help="explain and solve one case")
    options = parser.parse_args()
    if unknown := set(options.families) - set(hunt.FAMILIES):
        parser.error(f"no such family: {', '.join(sorted(unknown))}")
    if options.show is None:
        sys.exit(main(options))
    if len(options.families) != 1:
        parser.error("--show takes one family")
    case = hunt.build(options.families[0], options.show)
    problem = case.problem
    print(case.text)
    if hasattr(problem, "compile"):  # a model that goes through CVXPY has nothing to explain
        print(problem.compile(case.method).explain())
    result = case.solve(time_limit=options.time_limit, verbose=True)
    print(f"reference {case.best}, slack {case.slack:.1e}, at {case.solution}")
