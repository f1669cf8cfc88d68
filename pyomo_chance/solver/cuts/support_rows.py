"""The exact rows of a requirement that must hold over its whole support."""

from __future__ import annotations

from ...approximations.robust import robust_plan
from ..reading.requirement import Assessment
from .approximation import Approximation


class SupportRows(Approximation):
    """Cuts would need one for each corner that comes near."""

    is_outer = is_passive = True

    def seed(self) -> None:
        plan = robust_plan(self.shape.inequality())
        plan.scales = self.shape.inequality().row_scale
        self.add_plan(plan)

    def update(self, seen: Assessment) -> bool:
        if not self.handles:
            self.seed()
            return False
        self.keep_exact_margin(seen)
        return True
