"""Time, memory, and where the time goes."""

import gc
import signal
import time
from collections import Counter
from pathlib import Path

# A moment belongs to the innermost frame whose file is listed here.
PHASES = {
    "pyomo_chance/components/": "reading",
    "pyomo_chance/solver/reading/verifier": "quantiles",
    "pyomo_chance/solver/reading/": "reading",
    "pyomo_chance/distributions/": "quantiles",
    "pyomo_chance/geometry/": "geometry",
    "pyomo_chance/approximations/": "geometry",
    "pyomo_chance/transforms/": "rows",
    "pyomo_chance/solver/engines/": "solver",
    "pyomo/contrib/solver/": "solver",
    "pyomo_chance/solver/": "rows",
}
PHASE_NAMES = ("model", "reading", "quantiles", "geometry", "rows", "solver")


def timed(function, *arguments):
    """The seconds that a call takes, and its result."""
    gc.collect()
    started = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - started, result


def peak_megabytes():
    """The most memory that this process has held. NaN where Linux's record of it is missing."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def phase_of(frame):
    while frame is not None:
        path = frame.f_code.co_filename.replace("\\", "/")
        for part, phase in PHASES.items():
            if part in path:
                return phase
        if "examples" in path:
            break
        frame = frame.f_back
    return "model"


def shares_of_time(function):
    """Each phase's share of a call, by sampling the stack. Empty on Windows."""
    spent, last = Counter(), time.perf_counter()

    def sample(_, frame):
        # A signal waits for compiled code to return, so each sample is weighted by its delay.
        nonlocal last
        previous, last = last, time.perf_counter()
        spent[phase_of(frame)] += last - previous

    if not hasattr(signal, "setitimer"):
        return {}
    handler = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    try:
        function()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    return {phase: seconds / spent.total() for phase, seconds in spent.items()}
