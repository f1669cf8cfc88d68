"""The ProbabilityObjective component."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from pyomo.core import Param, Var, maximize
from pyomo.core.base.component import ModelComponentFactory

from ...distributions.inference.joint_probability import (
    exact_joint_probability,
    simulated_probabilities,
)
from ...distributions.numerics.divergence import worst_probability
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ...subproblems.estimates import Draws
from ..forms.branches import branches, read_any
from ..forms.reader import read
from ..forms.sides import sides
from ..host.units import units_of
from .ambiguity import divergence_of, worst_law
from .quantile_objective import QuantileBound, QuantileObjective

_DRAWS = 1_000_000


@stored_as("bound of a probability")
class ProbabilityBound(QuantileBound):
    """Its inequalities with room to spare. The search for the likeliest plan sets its ``p``."""

    def is_random(self, inequalities: Sequence[int]) -> bool:
        risks = self.form.equal_risks(0.5)
        return any(risks[number] for number in inequalities)


@stored_as("ProbabilityObjective")
@ModelComponentFactory.register("An objective that is the probability of some inequalities.")
class ProbabilityObjective(QuantileObjective):
    """Maximise the probability that an inequality holds, or that several hold together.

    ``pyo.value`` gives that probability at the present values, from the law itself.

    Args:
        expr: An inequality, a ranged one, or a list, as for a ChanceConstraint.
        rule: A function of the model that returns one.
        **kwargs: ``name`` and ``doc``, as for any component.
    """

    _BOUND = ProbabilityBound

    def __init__(self, *, expr: Any = None, rule: Any = None, **kwargs: Any) -> None:
        if (expr is None) == (rule is None):
            raise ChanceError("ProbabilityObjective needs either expr= or rule=.")
        if kwargs.pop("sense", maximize) != maximize:
            raise _only_maximised()
        if unknown := sorted(set(kwargs) - {"name", "doc"}):
            raise ChanceError(f"ProbabilityObjective has no option '{unknown[0]}'. It takes expr=.")
        expr = list(expr) if inspect.isgenerator(expr) else expr
        super().__init__(expr=expr, rule=rule, p=0.75, sense=maximize, **kwargs)

    @property
    def title(self) -> str:
        return f"ProbabilityObjective '{self.name}'"

    def _checked_units(self) -> Any:
        self.random_expr = branches(sides(self.random_expr))
        return units_of(self.random_expr[0][0] - self.random_expr[0][1])

    def _tie(self) -> Any:
        are_random = [bool(read_any([pair]).size) for pair in self.random_expr]
        if not any(are_random) and not _has_data(self.model()):
            raise ChanceError("nothing in it is random, or can be. Declare the random data first.")
        pairs = zip(self.random_expr, are_random)
        return [
            (smaller + self.bound if random else smaller) <= larger
            for (smaller, larger), random in pairs
        ]

    def check_is_random(self) -> None:
        """This cannot be told when it is declared, since ``make_chance`` may follow."""
        if not any(variable is self.bound for variable in self.constraint.form.variables):
            raise ChanceError(
                "nothing in it is random. Give an inequality with a RandomParam, or one with "
                "what make_chance makes random, and solve the model."
            )

    def as_random(self, expr: Any) -> Any:
        return branches(sides(expr))

    def _is_rising_in_bound(self, expr: Any) -> bool:
        return (
            getattr(expr, "is_numeric_type", bool)()
            and super()._is_rising_in_bound(expr)
            and self._is_bound_alone(expr)
        )

    def _is_bound_alone(self, expr: Any) -> bool:
        if len(read([(expr, 0)]).variables) > 1:
            raise ChanceError(f"{self.title} cannot take another term. Limit that by a Constraint.")
        return True

    def set_sense(self, sense: Any) -> None:
        if sense != maximize:
            raise _only_maximised()
        if self.constraint is None:
            super().set_sense(sense)

    def __call__(self, exception: Any = True) -> float | None:
        try:
            with blaming(self):
                self.check_is_random()
                form: Any = self.constraint.form
                if form.is_by_outcome:
                    return 1 - _risk(form, form.present_features(self.bound))
                (rows, sizes), law = (
                    form.evaluated(zeroed=self.bound),
                    worst_law(form, self.constraint.p),
                )
        except ChanceError:
            if exception:
                raise
            return None
        # An outcome that sits on the limit must not be lost to a solver's rounding.
        rows[:, 0] -= 1e-8 * (sizes[:, 0] + sizes[:, 1:] @ abs(law.frame.centre))
        exact = exact_joint_probability(law, rows)
        achieved = exact or simulated_probabilities(law, [rows], _DRAWS, 0)[0]
        return worst_probability(achieved.probability, divergence_of(form))


def _risk(form: Any, features: Any) -> float:
    """Draws that suit a common risk show how small this one is, and others then measure it."""
    risk = form.risk(form.law(), features, 0.95, Draws()).value
    is_rough = risk < 0.005 and not form.recourse and form.law().has_scores
    return form.risk(form.law(), features, 1 - max(risk, 1e-6), Draws()).value if is_rough else risk


def _has_data(model: Any) -> bool:
    """Whether it has anything that is random, or that ``make_chance`` could make so."""
    params, variables = model.component_objects(Param), model.component_data_objects(Var)
    return any(param.mutable for param in params) or any(each.fixed for each in variables)


def _only_maximised() -> ChanceError:
    return ChanceError("A ProbabilityObjective is maximised. To minimise, reverse its inequality.")
