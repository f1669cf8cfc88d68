"""The best point that the solver verifies, which a transformation's rows must keep."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigDict
from pyomo.core import value
from pyomo.core.expr import replace_expressions
from pyomo.opt import TerminationCondition

from ..arrays import Array
from ..components import lookup
from ..components.chance.chance_data import ChanceConstraintData
from ..components.forms.form import feature_expression
from ..errors import blaming
from ..options import logger
from ..solver.engines.choice import NeedsOtherSolver, Setup, check_solver
from ..solver.loop.incumbent import Incumbent
from ..solver.loop.journal import Journal
from ..solver.loop.outcome import Stop
from ..solver.plugin import ChanceSolver
from ..solver.reading.problem import Problem
from ..solver.results.endings import Ending
from ..solver.sequences import likeliest
from ..solver.solve import Back, prepared, searched
from ..solver.tiers import convex
from .pending import AtOptimum

#: A loss is reported from this share of the optimum up.
NOTABLE_LOSS = 0.005
USE_THE_SOLVER = 'SolverFactory("chance") gives a tighter answer.'
# The options of a transformation that it passes on to the solver.
_SHARED = "samples", "seed", "time_limit", "warmstart", "solver", "options"


class Optimum(NamedTuple):
    problem: Problem
    x: Array
    #: For a ProbabilityObjective, the probability that it reaches.
    level: float | None
    back: Back
    setup: Setup


class Preliminary:
    """Solves the model when it is first asked, without changing it. It may find nothing."""

    def __init__(self, model: Any, config: ConfigDict) -> None:
        self.model, self.is_wanted = model, getattr(config, "preliminary_solve", True)
        given = {x: config[x] for x in _SHARED if x in config and config[x] is not None}
        with blaming("The preliminary solve"):
            self.config = ChanceSolver().configuration(given)
            check_solver(self.config.solver, self.config.options)
        #: How it ended, in Pyomo's words.
        self.termination_condition: TerminationCondition | None = None
        #: Why there is no point, or why the point may not be an optimum.
        self.doubt: str | None = None if self.is_wanted else "preliminary_solve is off"
        self.remedy = USE_THE_SOLVER

    @cached_property
    def optimum(self) -> Optimum | None:
        """None for a model that is infeasible, unbounded, not yet complete or beyond the solver."""
        if not self.is_wanted:
            return None
        best = Incumbent(Journal(self.config.time_limit))
        try:
            problem, setup, back = prepared(self.model, self.config, keeps_forms=True)
            if any(each.is_by_outcome for each in problem.requirements):
                self.doubt = "a model with subproblems gets no preliminary solve"
                return None
            # Only the branch and bound of a convex model has no budget of its own.
            is_endless = problem.model.integer.any() and convex.applies(problem)
            if is_brief := is_endless and self.config.time_limit is None:
                setup = setup.without_proof()
            ending = searched(problem, setup, best, self.config.warmstart)[1]
        except NeedsOtherSolver as error:
            self.doubt = error.cause
            self.remedy = 'Give the transformation a solver that does, such as solver="ipopt".'
            return None
        except ValueError as error:
            if best.journal.tier and (self.config.solver is not None or self.config.options):
                raise  # It is a failure of the solver that the user chose.
            logger.debug("No preliminary optimum: %s", error)
            self.doubt = "the chance solver cannot take the model as it stands"
            return None
        if ending is Ending.INTERRUPTED:
            raise KeyboardInterrupt
        self.termination_condition = ending.value[1]
        if ending is Ending.OUT_OF_TIME:
            self.doubt = "the preliminary solve reached its time_limit"
            self.remedy = "Raise time_limit."
        elif ending is Ending.AT_LIMIT:
            self.doubt = "a limit among its options stopped the preliminary solve"
            self.remedy = "Raise that limit."
        elif is_brief and best.journal.stops.get("exact") is Stop.OUT_OF_NODES:
            if not best.is_optimal(NOTABLE_LOSS):
                self.doubt = "the preliminary solve used up its nodes"
                self.remedy = "Give a time_limit, and it goes on for so long."
        elif best.x is None:
            is_unbounded = ending is Ending.UNBOUNDED
            self.doubt = "the model is unbounded" if is_unbounded else "no feasible point was found"
        elif problem.model.objective is None:
            self.doubt = "the model has no objective"
            self.remedy = "Transform it once it has one."
        if best.x is None:
            return None
        return Optimum(problem, best.x, likeliest.level_reached(problem, best), back, setup)

    @property
    def has_run(self) -> bool:
        return vars(self).get("optimum") is not None

    @property
    def has_objective(self) -> bool:
        return self.optimum is not None and self.optimum.problem.model.objective is not None

    def at(self, constraint: ChanceConstraintData) -> AtOptimum | None:
        """None if there is no point, or if the constraint need not hold there."""
        if self.optimum is None or id(constraint) not in self._rooms:
            return None
        for disjunct in lookup.enclosing_disjuncts(constraint):
            if self.value_of(disjunct.binary_indicator_var) < 0.5:
                return None
        return AtOptimum(self._features_of(constraint), *min(self._rooms[id(constraint)]))

    def _features_of(self, constraint: ChanceConstraintData) -> Array:
        assert self.optimum is not None
        rows = self.optimum.problem.feature_rows.get(id(constraint))
        if rows is not None:
            return self._features[rows]
        # A model with Disjuncts was solved on a copy.
        numbers = {id(each): number for each, number in self.values(constraint).items()}
        features = map(feature_expression, constraint.form.features)
        return np.array([value(replace_expressions(each, numbers)) for each in features], float)

    @cached_property
    def _features(self) -> Array:
        assert self.optimum is not None
        return self.optimum.problem.features @ self.optimum.x

    @cached_property
    def _rooms(self) -> dict[int, list[tuple[float, float, float]]]:
        """By the ``id`` of each constraint, the room, spread and rounding of each of its parts."""
        assert self.optimum is not None
        problem, x, _, back, _ = self.optimum
        seen, found = problem.assess(x), defaultdict(list)
        figures = zip((-seen.excess).tolist(), seen.spread.tolist(), seen.rounding.tolist())
        for requirement, each in zip(problem.requirements, figures):
            found[id(back(requirement.constraint))].append(each)
        return found

    def values(self, constraint: ChanceConstraintData) -> ComponentMap:
        """The values of a constraint's Vars at the optimum."""
        return ComponentMap((each, self.value_of(each)) for each in constraint.form.variables)

    def start_from_optimum(self) -> None:
        """In a nonlinear model, give the Vars their values there.

        A local solver that starts elsewhere may find no point of the rows that were fitted to it.
        """
        assert self.optimum is not None
        problem, _, _, back, _ = self.optimum
        for _, compiled in problem.model.variables if problem.model.nonlinear else ():
            if (variable := back(compiled)) is not None:
                variable.set_value(self.value_of(variable), skip_validation=True)

    def value_of(self, variable: Any) -> Any:
        return self._values.get(id(variable), variable.value)

    @cached_property
    def _values(self) -> dict[int, float]:
        assert self.optimum is not None
        problem, x, _, back, _ = self.optimum
        point = (x * problem.model.scales).tolist()
        return {id(back(variable)): point[k] for k, variable in problem.model.variables}
