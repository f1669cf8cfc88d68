"""``SolverFactory("chance")``."""

from __future__ import annotations

import os
from typing import Any

from packaging.version import Version
from pyomo.common.collections import Bunch
from pyomo.common.config import Bool, ConfigDict
from pyomo.opt import SolverFactory, SolverResults, SolverStatus

from .. import limits
from ..components.host.pyomo_private import parse_options
from ..errors import ChanceError, blaming, warn
from ..options import configured, option
from ..version import __version__
from .engines.settings import TIME_OPTIONS, as_number
from .solve import solve

_SYNONYMS = {
    "timelimit": "time_limit",
    "solver_options": "options",
    "load_solution": "load_solutions",
}
_MUST_BE_OPTIMAL = "raise_exception_on_nonoptimal_result"
# Pyomo's usual keywords for solvers that go through files, or keep a model. They mean nothing here.
_IDLE_KEYWORDS = {
    *("keepfiles", "symbolic_solver_labels", "file_determinism", "report_timing", "solver_io"),
    *("io_options", "solnfile", "skip_trivial_constraints", "output_fixed_variable_bounds"),
    *("save_results", "add_options", "executable", "validate", "working_dir"),
}
# The newest interface gives these as keywords, where HiGHS takes them as options.
_HIGHS_OPTIONS = {"threads": "threads", "rel_gap": "mip_rel_gap", "abs_gap": "mip_abs_gap"}


def _options() -> ConfigDict:
    config = ConfigDict()
    for name, default, domain, description in (
        ("solver", None, None, "A Pyomo solver, or its name, for each round. Default: built in."),
        ("options", None, dict, "Options for that solver."),
        (
            "tol",
            1e-4,
            limits.tolerance,
            "How far inside a limit the answer may be, in standard deviations.",
        ),
        ("time_limit", None, lambda x: limits.positive_number("time_limit", x), "In seconds."),
        ("tee", False, Bool, "Whether to print a line for each round."),
        ("load_solutions", True, Bool, "Whether to load the verified point into the model."),
        ("warmstart", False, Bool, "Whether the present values are the point to beat."),
        ("logfile", None, os.fspath, "A file that gets a line for each round."),
        (
            "suffixes",
            None,
            list,
            "With 'dual' or 'rc', the results hold those even with no Suffix.",
        ),
        ("samples", None, limits.sample_count, "How many draws verify a sampled quantile."),
        ("seed", 0, limits.seed_number, "The seed of the draws."),
        (
            "max_scenarios",
            300,
            lambda x: limits.whole_number("max_scenarios", x, 0, limits.MAX_SCENARIOS),
            "How many binaries the exact model of discrete distributions may have.",
        ),
        ("executor", None, limits.executor, "Its workers share the outcomes of subproblems."),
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
        self.options = Bunch(**defaults.pop("options", {}))
        self.defaults = defaults

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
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
            config = self.configuration(options)
        results = solve(model, config)
        if results.solver.status != SolverStatus.ok:
            if {**self.defaults, **options}.get(_MUST_BE_OPTIMAL):
                raise ChanceError(f"The chance solver: {results.solver.message}")
            warn(f"The chance solver: {results.solver.message}")
        return results

    def configuration(self, options: dict[str, Any]) -> ConfigDict:
        """The checked options, from the keywords of ``solve`` in any of Pyomo's spellings."""
        given = {_SYNONYMS.get(k, k): v for k, v in {**self.defaults, **options}.items()}
        given.pop(_MUST_BE_OPTIMAL, None)
        return configured(self.CONFIG, self._with_options_merged(given))

    def _with_options_merged(self, given: dict[str, Any]) -> dict[str, Any]:
        """The keywords, with the sub-solver's options in one dict, and one time limit."""
        words = parse_options(given.pop("options_string", ""))
        own = given.get("options") or {}
        options = {**self.options, **words, **(parse_options(own) if isinstance(own, str) else own)}
        for keyword in _HIGHS_OPTIONS.keys() & given.keys() if given.get("solver") is None else ():
            if (setting := given.pop(keyword)) is not None:
                options[_HIGHS_OPTIONS[keyword]] = setting
        times = [options.pop(name) for name in list(options) if name.lower() in TIME_OPTIONS]
        times = [given.get("time_limit"), *(x if as_number(x) is None else float(x) for x in times)]
        # The pyomo command passes zero for no limit.
        times = [limits.positive_number("time_limit", x) for x in times if x]
        kept = {name: value for name, value in given.items() if name not in _IDLE_KEYWORDS}
        return {**kept, "options": options, "time_limit": min(times, default=None)}
