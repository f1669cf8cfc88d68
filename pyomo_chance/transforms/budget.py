"""``formulation="auto"``: one budget of rows, spent first where constraints bind."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo.common.config import ConfigDict

from ..approximations.vertices import Kernels
from ..errors import blaming
from ..progress import report_progress
from .formulations import FORMULATIONS, Formulation
from .sites import Site

#: The rows that a model gets, unless it takes more to keep its optimum. Solvers take far longer
#: to receive rows than we take to write them: about a second for these.
ROWS = 12_000
# Branch and bound solves its rows many times over, so it gets this share of them.
_FOR_INTEGERS = 0.15
# The most of them that go to constraints with slack, which only a later change can make bind.
_FOR_SLACK = 0.2
# In tolerances: the share of its premium by which rows may overshoot, if the model is then tested.
_OVERSHOOT = 10


class Budget:
    def __init__(self, config: ConfigDict, kernels: Kernels) -> None:
        self.tol = config.tol
        self.formulations = [kind(config, kernels) for kind in FORMULATIONS]

    def options(self, site: Site) -> list[Formulation]:
        """Those that apply, down to the first that needs no budget."""
        found: list[Formulation] = []
        for each in self.formulations:
            if (each.is_joint or not site.together) and each.applies(site):
                found.append(each)
                if each.is_floor:
                    break
        return found

    def fewest_rows(self, sites: Sequence[Site]) -> float:
        return sum(self.options(site)[-1].cost(site) for site in sites)

    def spend(self, sites: Sequence[Site], must_keep: bool, has_integers: bool) -> None:
        """Give each site the first plan that it can afford, and that keeps the optimum.

        Without ``must_keep`` it is enough to come very near.
        """
        binding = [site for site in sites if site.is_binding]
        left, done = ROWS * (_FOR_INTEGERS if has_integers else 1) - self.fewest_rows(sites), 0
        for group in (binding, [site for site in sites if not site.is_binding]):
            if group is not binding:
                left = min(left, ROWS * _FOR_SLACK)
            for number, site in enumerate(group):
                done += 1
                report_progress(f"choosing constraints for inequality {done:,} of {len(sites):,}")
                with blaming(site.constraint):
                    left -= self._choose(site, max(left, 0) / (len(group) - number), must_keep)

    def _choose(self, site: Site, share: float, must_keep: bool) -> float:
        """Returns what was spent, on plans that failed too."""
        *better, floor = self.options(site)
        if site.optimum is None or not site.leans:  # Nothing shows where rows can be spared.
            site.plan = site.plan or [*better, floor][0].plan(site)
            return 0.0
        allowed = site.noise + (0 if must_keep else _OVERSHOOT * self.tol * site.premium)
        if site.plan is not None and site.overshoot(site.plan) <= allowed:
            return 0.0
        spent, least, at = 0.0, floor.cost(site), site.optimum
        for formulation in better:
            cost = formulation.cost(site) - least
            is_hopeless = formulation.room_needed(site) * at.spread > at.room + allowed
            if spent + cost > share or is_hopeless:
                continue
            site.plan, spent = formulation.plan(site), spent + max(cost, 0)
            if site.overshoot(site.plan) <= allowed:
                return spent
        site.plan = floor.plan(site)
        return spent
