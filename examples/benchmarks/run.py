"""Run the benchmarks beside their peers, and print the results as Markdown tables."""

import argparse
import multiprocessing
import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # The workloads reuse the examples' models.

from measure import PHASE_NAMES, peak_megabytes, shares_of_time, timed
from workloads import cases

#: The seconds after which a case is not repeated.
LONG = 8
HEADINGS = "case", "declare + solve, s", "ratio to peer", "objective", "true p", "peak MB", "remark"


def memory_of(name, quick):
    """The peak of the whole process, and how much of it the case added."""
    case = cases(quick)[name]()
    before = peak_megabytes()
    case.solve(case.declare())
    return peak_megabytes(), peak_megabytes() - before


def measured(name, repeats, quick, profile, skipped):
    """The cells of one case in the table of results, and in the table of phases."""
    case, answers = cases(quick)[name](), {}
    case.peers = {peer: call for peer, call in case.peers.items() if peer not in skipped}
    declaring, solving, rivals = [], [], {peer: [] for peer in case.peers}
    for repeat in range(repeats):
        if sum(declaring + solving) + sum(map(sum, rivals.values())) > LONG:
            break
        seconds, m = timed(case.declare)
        declaring.append(seconds)
        solving.append(timed(case.solve, m)[0])
        for peer, call in case.peers.items():
            if repeat and peer in case.limited:
                rivals[peer].append(rivals[peer][0])
            else:
                seconds, answers[peer] = timed(call)
                rivals[peer].append(seconds)
    ratios = []
    for peer, seconds in rivals.items():
        whole = statistics.median((d + s) / r for d, s, r in zip(declaring, solving, seconds))
        ratios.append(f"{whole:.3g}× {peer} ({statistics.median(seconds):.3g} s)")
    objective, probability, remark = case.judge(m, answers)
    peak = added = float("nan")
    if profile:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peak, added = fresh.submit(memory_of, name, quick).result()
    shares = shares_of_time(lambda: case.solve(case.declare())) if profile else {}
    results = [
        name,
        f"{statistics.median(declaring):.3f} + {statistics.median(solving):.3f}",
        "; ".join(ratios),
        f"{objective:.7g}",
        f"{probability:.5f}",
        f"{peak:.0f} (+{added:.0f})" if profile else "",
        remark,
    ]
    return results, [name, *(f"{shares.get(phase, 0):.0%}" for phase in PHASE_NAMES)]


def print_row(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="how the names of the cases begin, such as grid")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all runs")
    parser.add_argument("--repeats", type=int, default=3, help="the most runs for each median")
    parser.add_argument("--profile", action="store_true", help="add memory, and where time goes")
    warnings.filterwarnings("ignore", ".*in-sample only")  # Some workloads are in-sample by design.
    parser.add_argument("--skip", action="append", default=[], help="a peer to leave out")
    options = parser.parse_args()
    names = [name for name in cases(options.quick) if name.startswith(tuple(options.only) or "")]
    print_row(HEADINGS)
    print_row(["---"] * len(HEADINGS))
    phases = [["case", *PHASE_NAMES], ["---"] * (len(PHASE_NAMES) + 1)]
    for name in names:
        results, shares = measured(
            name,
            1 if options.quick else options.repeats,
            options.quick,
            options.profile,
            options.skip,
        )
        print_row(results)
        phases.append(shares)
    print()
    for row in phases if options.profile else ():
        print_row(row)


if __name__ == "__main__":
    main()
