"""What the forms share that are known only outcome by outcome: subproblems, and any expression."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...distributions.laws.law import Law
from ...errors import ChanceError
from ...subproblems.estimates import Cost, Draws, Estimate
from ...subproblems.statistics import Statistic
from ..random.source import Source
from .form import Feature, Form, feature_value


class FormByOutcome(Form):
    is_by_outcome = True
    #: The law, the statistic and the features of the cost that was last worked out, and that.
    solved: tuple[Law, Statistic, Array, Cost] | None = None
    _DERIVED = ("solved",)
    #: Completes "Give a distribution, or".
    _OTHERWISE: str

    def law(self, replaced: Mapping[int, Source] | None = None) -> Law:
        for declared, _ in self.quantities:
            source = (replaced or {}).get(id(declared), declared)
            if source.near or any(each.has_only_moments for each in source.laws):
                raise ChanceError(
                    f"{'Near' if source.near else 'Moments'} of '{declared.owner_name}' has no "
                    f"outcomes to try. Give a distribution, or {self._OTHERWISE}."
                )
        return super().law(replaced)

    def present_features(
        self, zeroed: Any = None, value_of: Callable[[Feature], float] | None = None
    ) -> Array:
        """Their present values, or as :meth:`evaluated` takes them."""
        return self._feature_values(zeroed, value_of or feature_value)

    def risk(
        self, law: Law, features: Array, p: float, draws: Draws, tolerance: Array | float = 0.0
    ) -> Estimate:
        """The probability that it fails, on draws that suit ``p``.

        An inequality may be exceeded by its ``tolerance``, unless a solver judges it.
        """
        raise NotImplementedError

    def _cost(self, law: Law, features: Array, statistic: Statistic, draws: Draws) -> Cost:
        raise NotImplementedError

    def present_cost(
        self,
        statistic: Statistic,
        zeroed: Any,
        draws: Draws = Draws(),  # noqa: B008
        replaced: Mapping[int, Source] | None = None,
        value_of: Callable[[Feature], float] | None = None,
    ) -> Cost:
        """At the solver's answer, it is the solver's own figure, unless other draws are wanted."""
        if not self.is_current:
            raise ChanceError("a Param in it has changed since it was read. Solve the model again.")
        law, features = self.law(replaced), self.present_features(zeroed, value_of)
        is_usual = not (draws.seed or draws.samples)
        known = self.solved if is_usual else None
        if known and known[:2] == (law, statistic) and np.allclose(known[2], features, 1e-12, 0):
            return known[3]
        cost = self._cost(law, features, statistic, draws)
        self.solved = (law, statistic, features, cost) if is_usual else self.solved
        return cost
