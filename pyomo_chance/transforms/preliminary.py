"""The refined optimum, which tells a transformation where its rows should be tight."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from ..approximations.plan import Plan
from ..arrays import Array
from ..components import lookup
from ..components.chance.chance_data import ChanceConstraintData
from ..lazy import scipy
from ..options import logger
from ..solver.engines.highs import HighsEngine
from ..solver.engines.subproblem import Status, Subproblem
from ..solver.loop.incumbent import Incumbent
from ..solver.loop.outcome import Stop
from ..solver.plugin import ChanceSolver
from ..solver.reading.problem import Problem
from ..solver.search import optimise_briefly
from ..solver.sequences import certify, likeliest
from ..solver.solve import prepare

# The nodes for the bound on what the rows lose in an integer model.
_NODES = 200


class Optimum(NamedTuple):
    problem: Problem
    x: Array
    cost: float
    #: For a ProbabilityObjective, the probability that it reaches.
    level: float | None


class Preliminary:
    """Solves the model when it is first asked, without changing it. It may find nothing."""

    def __init__(self, model: Any, is_wanted: bool, samples: int | None, seed: int) -> None:
        self.model, self.is_wanted = model, is_wanted
        self.config = ChanceSolver.CONFIG({"seed": seed})
        if samples:
            self.config.samples = samples

    @cached_property
    def optimum(self) -> Optimum | None:
        """None for a model that is nonlinear, infeasible, unbounded or not yet complete."""
        if not self.is_wanted:
            return None
        try:
            problem, setup = prepare(self.model, lookup.enforced(self.model), self.config)
            if problem.model.objective is None:
                return None
            if not _needs_integers(problem):
                problem, setup = problem.with_integers(None), setup.for_continuous()
            best = Incumbent()
            outcome = optimise_briefly(problem, setup, best)
        except ValueError as error:
            logger.debug("No preliminary optimum: %s", error)
            return None
        if best.x is None or outcome.stop is Stop.UNBOUNDED:
            return None
        return Optimum(problem, best.x, best.cost, likeliest.level_reached(problem, best))

    @property
    def has_run(self) -> bool:
        return vars(self).get("optimum") is not None

    def features(self, constraint: ChanceConstraintData) -> Array | None:
        """The values of a constraint's features at the optimum."""
        if self.optimum is None:
            return None
        with contextlib.suppress(KeyError):
            return self._features[self.optimum.problem.feature_rows[id(constraint)]]
        return None

    @cached_property
    def _features(self) -> Array:
        assert self.optimum is not None
        return self.optimum.problem.features @ self.optimum.x

    def values(self, constraint: ChanceConstraintData) -> ComponentMap:
        """The values of a constraint's Vars at the optimum."""
        variables = constraint.form.variables
        return ComponentMap((each, self._values.get(id(each), each.value)) for each in variables)

    @cached_property
    def _values(self) -> dict[int, float]:
        assert self.optimum is not None
        model = self.optimum.problem.model
        point = (self.optimum.x * model.scales).tolist()
        return {id(variable): point[k] for k, variable in model.variables}

    def loss(self, planned: Sequence[tuple[ChanceConstraintData, Sequence[Plan]]]) -> float:
        """The share of the optimum that these rows lose at least; infinite if none is left."""
        assert self.optimum is not None
        problem, best = self.optimum.problem, self.optimum.cost
        subproblem = Subproblem(problem.model, takes_cones=False)
        subproblem.node_limit, width = _NODES, len(problem.model.cost)
        for constraint, plans in planned:
            features = problem.features[problem.feature_rows[id(constraint)]]
            for plan in plans:
                added = subproblem.add_bounded_columns(plan.bounds, plan.binaries)
                blocks = [features, scipy.sparse.identity(len(added))]
                to_columns = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
                for matrix, equalities in zip(plan.matrices, (0, plan.equalities)):
                    rows = scipy.sparse.csr_array(matrix) @ to_columns[: matrix.shape[1]]
                    subproblem.add_rows(np.r_[np.arange(width), added], rows, equalities)
        solution = HighsEngine(subproblem, {}).solve(None, np.inf)
        if solution.x is None:
            return np.inf if solution.status is Status.INFEASIBLE else 0.0
        cost = (
            problem.model.objective_at(solution.x[:width])
            if solution.bound is None
            else solution.bound
        )
        return (cost - best) / max(abs(best), abs(cost), 1e-9 * problem.model.cost_unit)


def _needs_integers(problem: Problem) -> bool:
    """Whether rows that were fitted to the continuous relaxation might admit no good plan."""
    is_sequence = certify.applies(problem) or likeliest.applies(problem)
    return bool(problem.joint or is_sequence or problem.made_random_by(problem.model.integer))
