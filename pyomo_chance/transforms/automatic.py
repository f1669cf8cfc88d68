"""``formulation="auto"``: which rows suit an inequality, by its law, rank and company."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pyomo.common.config import ConfigDict

from ..approximations.additive import additive_plan, variances
from ..approximations.cvar import cvar_plan
from ..approximations.ellipsoid import lifted_plan
from ..approximations.inequality import VANISHED, Inequality
from ..approximations.plan import Plan
from ..approximations.touching import (
    distant_plan,
    kept_plan,
    kept_points,
    tangent_plan,
    touching_plan,
)
from ..approximations.vertices import Kernels, vertex_plan
from ..arrays import Array, row_norms
from ..components.chance.chance_data import ChanceConstraintData
from ..distributions.laws.elliptical import Elliptical, WorstCase
from ..geometry.nets import vertices_needed
from ..geometry.tail_average import affordable_scenarios
from ..limits import MAX_VERTEX_RANK
from .preliminary import Preliminary

# From this rank up, a polytope that is within tol everywhere costs a solver too much. A
# touching ellipsoid has slack of its own away from the optimum, so it keeps that one for longer.
_HIGH_RANK, _HUGE_RANK = 30, 300
# How many kernels are built in full: for a small model, and for a large one, whose constraints
# may well share them. The rest get touching ellipsoids.
_MOST_KERNELS, _SHARED_KERNELS = 20, 4
# In spreads: a repaired kernel that passes the quantile by more than this is worth refitting.
_LOOSE = 0.01
# With ranks that sum to more than this, rows go only where the optimum needs them.
_CROWDED = 1000
# In spreads: the accuracy of a polytope that does not bind.
_COARSE = 0.5


class Automatic:
    def __init__(
        self,
        config: ConfigDict,
        kernels: Kernels,
        preliminary: Preliminary,
        constraints: Sequence[ChanceConstraintData],
        share: int,
        wants_whole_kernel: bool,
    ) -> None:
        self.config, self.kernels, self.preliminary = config, kernels, preliminary
        self.constraints, self.share = constraints, share
        self.wants_whole_kernel, self._kernel_count = wants_whole_kernel, 0

    def plan(self, inequality: Inequality, constraint: ChanceConstraintData) -> Plan:
        self.constraint, law, rank = constraint, inequality.law, inequality.rank
        if rank <= 1:
            return self._vertices(
                inequality, self._optimum if self._is_concave(inequality) else None
            )
        if isinstance(law, Elliptical):
            return self._elliptical(inequality, law)
        if rank <= 3 and (self.wants_whole_kernel or self._can_afford_kernel(inequality)):
            return self._low_rank(inequality)
        if rank > 3 and self._can_afford_vertices(rank):
            return self._vertices(inequality)
        optimum = self._optimum if rank <= 3 else None
        distant = None if optimum is None else distant_plan(inequality, optimum)
        return distant or self._fitted(inequality)

    @property
    def _optimum(self) -> Array | None:
        return None if self.wants_whole_kernel else self.preliminary.features(self.constraint)

    def _vertices(self, inequality: Inequality, optimum: Array | None = None) -> Plan:
        return vertex_plan(inequality, self.kernels, self.config.on_irregular != "warn", optimum)

    def _is_concave(self, inequality: Inequality) -> bool:
        """In rank one: whether the rows must choose a sign that the bounds leave open."""
        if inequality.is_right_hand_side or inequality.law.is_known_regular(inequality.p):
            return False
        return not self.kernels.of(inequality)[1].is_regular and not inequality.sign

    def _can_afford_vertices(self, rank: int) -> bool:
        most = min(self.config.max_vertices or 8000, self.share)
        return rank <= MAX_VERTEX_RANK and vertices_needed(rank, self.config.tol / 2) <= most

    def _can_afford_kernel(self, inequality: Inequality) -> bool:
        most = _MOST_KERNELS if len(self.constraints) <= _MOST_KERNELS else _SHARED_KERNELS
        if self._kernel_count < most or self.kernels.has(inequality):
            self._kernel_count += not self.kernels.has(inequality)
            return True
        # Only a smooth quantile is quick to cover, and only an optimum makes that tight.
        return not inequality.law.continuous or self._optimum is None

    @cached_property
    def _has_integers(self) -> bool:
        variables = (variable for each in self.constraints for variable in each.form.variables)
        return any(variable.is_integer() and not variable.fixed for variable in variables)

    def _elliptical(self, inequality: Inequality, law: Elliptical) -> Plan:
        rank, tol = inequality.rank, self.config.tol
        if law.radius(inequality.p) < 0 and (optimum := self._optimum) is not None:
            return tangent_plan(inequality, law, optimum)
        if rank <= 3 and min(vertices_needed(rank, tol / 2), 5000) <= self.share:
            return self._vertices(inequality)
        if rank > 3 and self._can_afford_vertices(rank):
            return self._vertices(inequality)
        optimum = self._optimum if rank >= _HIGH_RANK or (rank > 3 and self._is_crowded) else None
        if optimum is not None and self._is_crowded and self._has_vanished(inequality, optimum):
            return _focused(lifted_plan(inequality, law, _COARSE))
        return lifted_plan(inequality, law, tol, optimum)

    @cached_property
    def _is_crowded(self) -> bool:
        forms = (each.form for each in self.constraints)
        return sum(min(x.size, len(x.features)) * len(x.inequalities) for x in forms) > _CROWDED

    @staticmethod
    def _has_vanished(inequality: Inequality, optimum: Array) -> bool:
        return bool(row_norms(optimum @ inequality.factor) <= 100 * VANISHED * inequality.unit)

    def _low_rank(self, inequality: Inequality) -> Plan:
        """The kernel itself, refitted if its repair leaves slack at the optimum."""
        is_smooth = inequality.law.continuous and inequality.law.method != "sampling"
        is_costly = inequality.rank == 3 and is_smooth and len(self.constraints) <= _MOST_KERNELS
        plan = self._vertices(inequality, self._optimum if is_costly else None)
        if plan.is_regular or (plan.accuracy or 0) <= _LOOSE or (optimum := self._optimum) is None:
            return plan
        direction = optimum @ inequality.random
        quantile = inequality.law.quantiles(direction[None], [inequality.p])[0, 0]
        slack = (plan.points @ direction).max() - quantile
        if slack <= _LOOSE * inequality.law.frame.spread(direction):
            plan.is_focused = True
            return plan
        fitted = self._fitted(inequality)
        fitted.is_regular = False
        return fitted if (fitted.points @ direction).max() - quantile < slack else plan

    def _fitted(self, inequality: Inequality) -> Plan:
        config, atoms, optimum = (
            self.config,
            inequality.law.atoms,
            self.preliminary.features(self.constraint),
        )
        if optimum is not None and self._has_integers and inequality.rank > 3:
            features = self.constraint.form.features
            is_binary = np.array(
                [len(f) == 1 and f[0].is_variable_type() and f[0].is_binary() for f in features]
            )
            if (added := variances(inequality, is_binary)) is not None and atoms is None:
                return additive_plan(
                    inequality, added, optimum, config.tol, config.samples, config.seed
                )
        is_listable = atoms is not None and (
            inequality.rank <= 3 or len(atoms.points) <= 2 * affordable_scenarios(inequality.rank)
        )
        if (
            is_listable
            and optimum is not None
            and inequality.law.frame.spread(optimum @ inequality.random)
        ):
            return kept_plan(inequality, kept_points([inequality], optimum))
        if is_listable:
            # On few points the quantile is too jagged to be covered by a search.
            return cvar_plan(inequality, config.samples, config.seed)
        few_rows = inequality.rank >= _HUGE_RANK or self._has_integers or self._is_crowded
        if optimum is not None and (idle := self._idle(inequality, optimum)) is not None:
            return idle
        return touching_plan(inequality, optimum, config.tol, few_rows, config.samples, config.seed)

    def _idle(self, inequality: Inequality, optimum: Array) -> Plan | None:
        """In a crowded model, the bound from the moments, wherever even that leaves room."""
        law, has_vanished = inequality.law, self._has_vanished(inequality, optimum)
        if not self._is_crowded or inequality.rank <= 3 or law.moments is None:
            return None
        wide = WorstCase(*law.moments)
        level = wide.level(law.radius_bound(inequality.p))
        reach = wide.quantiles((optimum @ inequality.random)[None], [level])[0, 0]
        if optimum @ inequality.fixed + reach >= 0 and not has_vanished:
            return None
        plan = lifted_plan(
            inequality.under(wide, level), wide, _COARSE, None if has_vanished else optimum
        )
        plan.accuracy, plan.is_regular = None, None
        plan.guarantee = "estimated" if law.observations else "safe"
        return _focused(plan)


def _focused(plan: Plan) -> Plan:
    plan.is_focused = True
    return plan
