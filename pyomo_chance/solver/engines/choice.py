"""Which engine solves the rounds of a problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo.core import SOSConstraint
from pyomo.opt import SolverFactory

from ...errors import ChanceError
from .. import budgets
from ..reading.deterministic import Deterministic
from . import interfaces
from .clarabel import ClarabelEngine, has_clarabel
from .highs import HighsEngine, highs_with
from .master import Engine, Master
from .pyomo_solver import PyomoEngine
from .settings import Gap, has_work_limit
from .smooth import SmoothEngine, why_not_small

# The solvers whose word is a proof: for any model, and for a linear one. No other's is.
_GLOBAL = ("scip", "gurobi", "baron", "couenne", "maingo")
_LINEAR = ("highs", "glpk", "cbc", "cplex", "xpress", "mosek", "copt")
_NEEDING_CONVEXITY = ("highs", "mosek", "cbc", "glpk", "clarabel")
_GIVE_ANOTHER = '. Give one that does, such as solver="scip_direct".'
_GIVE_IPOPT = '. Give a solver for large nonlinear models, such as solver="ipopt".'
_SLSQP = "SLSQP"


@dataclass(frozen=True)
class Setup:
    """How to solve each round."""

    engine: Callable[[Master], Engine]
    takes_cones: bool
    tol: float
    #: By how much the user lets branch and bound miss the optimum.
    gap: Gap = Gap()  # noqa: RUF009
    #: Whether the engine's optimum of a round is a global one.
    is_global: bool = True
    max_scenarios: int = 0
    #: Whether to go on for a bound once there is a point. A step to something else does not.
    wants_proof: bool = True
    #: Whether to look past the first local optimum.
    wants_global: bool = True
    #: The most nodes for each integer program.
    node_limit: int | None = None
    #: Whether the user has left the engine open, so that Clarabel may take what has no integers.
    is_open: bool = False
    #: Whether the user's options may stop the engine early.
    has_work_limit: bool = False
    #: The name of the Pyomo solver behind the engine, if it is not one of our own.
    solver_name: str | None = None

    @property
    def is_built_in(self) -> bool:
        return self.solver_name is None

    @property
    def may_use_slsqp(self) -> bool:
        return self.is_open or self.solver_name == _SLSQP

    @property
    def uses_highs(self) -> bool:
        return self.solver_name is None or "highs" in self.solver_name

    def without_proof(self, nodes: int = budgets.BRIEF_NODES) -> Setup:
        return replace(self, wants_proof=False, node_limit=nodes)

    def for_continuous(self) -> Setup:
        """The same for a problem whose integers are fixed or relaxed."""
        return self.built_in(True) if self.is_open else self

    def without_cones(self) -> Setup:
        return replace(self.built_in(), is_open=False)

    def built_in(self, takes_cones: bool = False) -> Setup:
        """The same with an engine of our own, whose nodes can be counted and duals read."""
        ours = replace(self, is_global=True, solver_name=None)
        if takes_cones and has_clarabel():
            return replace(ours, engine=ClarabelEngine, takes_cones=True)
        if self.is_built_in and not self.takes_cones:
            return self
        return replace(ours, engine=partial(HighsEngine, options={}), takes_cones=False)


def choose(model: Deterministic, solver: Any, options: Mapping[str, Any], tol: float) -> Setup:
    """Linear and convex quadratic models go to the built-in engines, and small others to SciPy.

    That is unless a solver is named.
    """
    if _is_built_in(solver):
        try:
            _check_fits_highs(model)
        except NeedsOtherSolver as error:
            if solver is not None or options or model.nonlinear.ordered_sets:
                raise
            return _for_scipy(model, error.cause, tol)
        setup = Setup(partial(HighsEngine, options=options), False, tol, Gap.among(options))
        is_neutral = all(name == "threads" or name.startswith("mip_") for name in options)
        setup = replace(
            setup, is_open=solver is None and is_neutral, has_work_limit=has_work_limit(options)
        )
        return setup if model.integer.any() else setup.for_continuous()
    found = _available(solver)
    name = interfaces.name_of(found)
    if "highs" in name:
        _check_fits_highs(model)
    elif not model.is_objective_convex and any(each in name for each in _NEEDING_CONVEXITY):
        raise _beyond(f"the objective '{model.objective.name}' is not convex", "that solver")
    known = (*_GLOBAL, *_LINEAR) if model.is_linear else _GLOBAL
    is_global = any(each in name for each in known)
    engine = partial(PyomoEngine, solver=found, options=options, is_global=is_global)
    settings = {**interfaces.settings_of(found), **options}
    gap, is_limited = Gap.among(settings), has_work_limit(settings)
    return Setup(engine, False, tol, gap, is_global, has_work_limit=is_limited, solver_name=name)


def _for_scipy(model: Deterministic, cause: str, tol: float) -> Setup:
    if too_large := why_not_small(model):
        remedy = _GIVE_ANOTHER if model.integer.any() else _GIVE_IPOPT
        raise NeedsOtherSolver(f"{cause}, and {too_large}{remedy}")
    return Setup(SmoothEngine, True, tol, is_global=False, solver_name=_SLSQP)


def check_solver(solver: Any, options: Mapping[str, Any]) -> None:
    """Refuse a solver that is missing, or an option that HiGHS lacks, before any model is read."""
    if not _is_built_in(solver):
        _available(solver)
    elif options:
        highs_with(options)


def _is_built_in(solver: Any) -> bool:
    return solver is None or (isinstance(solver, str) and solver in ("highs", "appsi_highs"))


def _available(solver: Any) -> Any:
    found = SolverFactory(solver) if isinstance(solver, str) else solver
    if not interfaces.is_available(found):
        raise ChanceError(
            f"the solver {solver!r} is not available. Install it, or leave solver= out."
        )
    return found


def _check_fits_highs(model: Deterministic) -> None:
    for culprit in model.nonlinear.culprits:
        kind = "an SOSConstraint" if culprit.ctype is SOSConstraint else "nonlinear"
        raise _beyond(f"'{culprit.name}' is {kind}")
    if not model.is_objective_convex:
        raise _beyond(f"the objective '{model.objective.name}' is not convex")
    if model.hessian is not None and model.integer.any():
        raise _beyond(f"the objective '{model.objective.name}' is quadratic in an integer model")


class NeedsOtherSolver(ChanceError):
    """The model has something that the solver of its rounds does not take."""

    @property
    def cause(self) -> str:
        return str(self).removesuffix(_GIVE_ANOTHER).removesuffix(_GIVE_IPOPT)


def _beyond(cause: str, solver: str = "HiGHS") -> ChanceError:
    return NeedsOtherSolver(f"{cause}, which {solver} does not take{_GIVE_ANOTHER}")
