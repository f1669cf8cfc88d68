"""``SolverFactory("chance")``."""

from __future__ import annotations

import dataclasses
import logging
from contextlib import nullcontext
from typing import Any

from packaging.version import Version
from pyomo.common.collections import Bunch
from pyomo.common.config import Bool, ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import TicTocTimer
from pyomo.opt import SolverFactory, SolverResults, SolverStatus

from .. import limits
from ..components.pyomo_private import parse_options
from ..errors import blaming, warn
from ..progress import showing_progress
from ..transforms.base import configured, option, timing_logger
from .blame import blame
from .cone_engine import ConeFailure
from .preparation import prepare
from .problem import Problem
from .record import OutOfTime, Record
from .results import attach_solution, load_solution, results_of
from .search import Search, Setup
from .strategy import optimise

logger = logging.getLogger("pyomo.contrib.chance")

_SYNONYMS = {"timelimit": "time_limit", "solver_options": "options"}
# Pyomo's usual keywords for solvers that go through files. They mean nothing here.
_FILE_OPTIONS = ("keepfiles", "symbolic_solver_labels", "file_determinism", "report_timing")


def _options() -> ConfigDict:
    config = ConfigDict()
    for name, default, domain, description in (
        ("solver", None, None, "A Pyomo solver, or its name, for each round. Default: built in."),
        ("options", None, dict, "Options for that solver."),
        ("tol", 1e-4, limits.tolerance, "How far inside a limit the answer may be, in spreads."),
        ("time_limit", None, lambda x: limits.positive_number("time_limit", x), "In seconds."),
        ("tee", False, Bool, "Whether to print a line for each round."),
        ("load_solutions", True, Bool, "Whether to load the verified point into the model."),
        ("samples", None, limits.sample_count, "How many draws verify a sampled quantile."),
        ("seed", 0, limits.seed_number, "The seed of the draws."),
        (
            "max_scenarios",
            300,
            lambda x: limits.whole_number("max_scenarios", x, 0, limits.MAX_SCENARIOS),
            "How many binaries the exact model of discrete laws may have.",
        ),
        ("progress", True, Bool, "Whether long work shows progress."),
    ):
        config.declare(name, option(default, domain, description))
    return config


@SolverFactory.register(
    "chance", doc="Solve a model with chance constraints, and verify the answer."
)
class ChanceSolver:
    """Takes an untransformed model, refines around the optimum, and verifies the answer."""

    CONFIG = _options()
    name = "chance"

    def __init__(self, **defaults: Any) -> None:
        self.defaults = {name: value for name, value in defaults.items() if name != "solver_io"}
        self.options = Bunch()

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        from .. import __version__

        return Version(__version__).release

    def config_block(self, init: bool = False) -> ConfigDict:
        """The options of the ``pyomo solve`` command."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def set_options(self, options: Any) -> None:
        """Add options for the solver of each round, as a dict or as ``name=value`` words."""
        if isinstance(options, str):
            options = parse_options(options)
        self.options.update({k: v for k, v in options.items() if k != "timelimit"})

    def __enter__(self) -> ChanceSolver:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(self, model: Any, **options: Any) -> SolverResults:
        """Solve the model and load the best verified point. The options are those of CONFIG."""
        with blaming("The chance solver"):
            given = {_SYNONYMS.get(k, k): v for k, v in {**self.defaults, **options}.items()}
            given = {name: value for name, value in given.items() if name not in _FILE_OPTIONS}
            # The pyomo command passes zero for no limit.
            given["time_limit"] = given.get("time_limit") or None
            config = configured(self.CONFIG, given)
            config.options = {**self.options, **(config.options or {})}
        results = solve(model, config)
        if results.solver.status != SolverStatus.ok:
            warn(f"The chance solver: {results.solver.message}")
        return results


def solve(model: Any, config: ConfigDict) -> SolverResults:
    """Solve with checked options. A failure is in the results, and gives no warning."""
    record, timer = Record(config.time_limit, config.tee), TicTocTimer(logger=timing_logger)
    # Pyomo solvers leave cycles behind each round. The built-in engines do not.
    pause = PauseGC() if config.solver is None else nullcontext()
    with showing_progress("chance solver", config.progress and not config.tee), pause:
        with PauseGC(), blaming("The chance solver"):
            problem, setup, originals = prepare(model, config)
        timer.toc("The chance solver compiled the model")
        ending, culprits, detail = "", {}, ""
        try:
            ending, search = _optimise(problem, setup, record, config.max_scenarios)
            if ending == "infeasible":
                culprits = blame(search)
                detail = _explanation(search, culprits)
        except OutOfTime:
            ending = "out of time"
        except KeyboardInterrupt:
            ending = ending or "interrupted"
        timer.toc("The chance solver ran %d rounds", record.rounds)
    if ending == "unbounded":
        record.x = None
    results = results_of(problem, record, ending, detail)
    results.solver.blame = {name: reach for name, (_, reach) in culprits.items()}
    logger.debug("The chance solver: %s", results.solver.message)
    if record.x is not None:
        point = (record.x * problem.program.scales).tolist()
        values = [(originals.get(id(var), var), point[k]) for k, var in problem.program.variables]
        if config.load_solutions:
            load_solution(model, results, values)
        else:
            attach_solution(results, values)
    return results


def _optimise(problem: Problem, setup: Setup, record: Record, budget: int) -> tuple[str, Search]:
    with blaming("The chance solver"):
        try:
            return optimise(problem, setup, record, budget)
        except ConeFailure as failure:
            logger.debug("Clarabel ended with %s; going on with HiGHS alone.", failure)
            return optimise(problem, dataclasses.replace(setup, takes_cones=False), record, budget)


def _explanation(search: Search, culprits: dict[str, tuple[float, float]]) -> str:
    if not culprits:
        return "The model is infeasible, even without its chance constraints."
    verdict = "The model is infeasible." if search.is_outer else "No feasible point was found."
    reaches = [
        f"'{name}' asks for {p:g} and can reach {reach:.4f}"
        for name, (p, reach) in culprits.items()
    ]
    rest = f", and {len(reaches) - 5} more" if len(reaches) > 5 else ""
    return f"{verdict} To blame: {'; '.join(reaches[:5])}{rest}. Lower p, or loosen the model."
