"""The QuantileObjective component."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Objective, is_constant, maximize, minimize, value
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.objective import ScalarObjective
from pyomo.repn import generate_standard_repn

from ...distributions.inference.joint_probability import largest_quantile
from ...distributions.laws.law import Law
from ...distributions.laws.support import Support
from ...errors import ChanceError, blaming
from ...stored import stored_as
from ...subproblems.statistics import Statistic
from ..forms.expression_form import BilinearAsExpression
from ..forms.nodes import nodes_of, replaced
from ..forms.sides import sides
from ..host.auxiliary import auxiliary_variables
from ..host.construction import add_beside, constructing
from ..host.guard import Tripwire
from ..host.pyomo_private import StoredComponent
from ..host.units import units_of
from ..random.random_param import RandomParamData
from .ambiguity import divergence_of, worst_law
from .chance_constraint import ScalarChanceConstraint
from .enforcement import nominal_level
from .expansion import Expansion
from .plain_draws import can_be_weighted, has_gaps, is_rare


@stored_as("bound of a quantile")
class QuantileBound(ScalarChanceConstraint):
    """The chance constraint that ties a QuantileObjective's expression to its bound."""

    def __init__(self, objective: QuantileObjective, expr: Any, p: Any, confidence: Any) -> None:
        self.objective = objective
        super().__init__(expr=expr, p=p, confidence=confidence)

    def title_of(self, name: str) -> str:
        return self.objective.title

    def objection(self) -> str | None:
        return None if self.objective.parent_block() is None else super().objection()


@stored_as("QuantileObjective")
@ModelComponentFactory.register("An objective that is a quantile of a random expression.")
class QuantileObjective(StoredComponent, ScalarObjective):
    """The best bound that a random expression keeps with probability ``p`` (value at risk).

    Minimising finds the least t with P(expr ≤ t) ≥ p; maximising, the greatest t with
    P(expr ≥ t) ≥ p. ``pyo.value`` gives that t at the present values, from the law itself.

    Args:
        expr: An expression of Vars and RandomParams.
        rule: A function of the model that returns one.
        p: The probability: a number or a Param.
        sense: ``minimize`` or ``maximize``.
        confidence: As for a ChanceConstraint. The value is then the bound that was vouched for.
        **kwargs: ``name`` and ``doc``, as for any component.
    """

    _BOUND = QuantileBound

    def __init__(
        self,
        *,
        expr: Any = None,
        rule: Any = None,
        p: Any = None,
        sense: Any = minimize,
        confidence: float | None = None,
        **kwargs: Any,
    ) -> None:
        if (expr is None) == (rule is None):
            raise ChanceError("QuantileObjective needs either expr= or rule=.")
        self._declared = (rule if expr is None else expr), p, confidence
        self.constraint: Any = None
        super().__init__(expr=0, sense=sense, ctype=Objective, **kwargs)

    @property
    def title(self) -> str:
        return f"QuantileObjective '{self.name}'"

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        (given, p, confidence), block = self._declared, self.parent_block()
        self._declared = None, None, None  # A lambda would keep the model from being pickled.
        before = set(block.component_map())
        with constructing(self), blaming(self):
            try:
                is_rule = callable(given) and not hasattr(given, "is_expression_type")
                self.random_expr = given(block) if is_rule else given
                units = self._checked_units()
                self.bound = add_beside(self, "bound", auxiliary_variables(units=units))[0]
                super().set_value(self.bound)
                self.constraint = add_beside(
                    self, "quantile", self._BOUND(self, self._tie(), p, confidence)
                )
            except BaseException:
                for name in set(block.component_map()) - before:
                    block.del_component(name)
                raise

    def _checked_units(self) -> Any:
        if not getattr(self.random_expr, "is_numeric_type", bool)():
            raise ChanceError("expr must be an expression, not a number or an inequality.")
        return units_of(self.random_expr)

    def _tie(self) -> Any:
        if self.sense == maximize:
            return self.bound <= self.random_expr
        return self.random_expr <= self.bound

    def set_value(self, expr: Any) -> None:
        """Replace the random expression."""
        if self.constraint is None:
            super().set_value(expr)
            return
        if self._is_rising_in_bound(expr):
            # As after ``objective += 5``, or after another transformation has rewritten it.
            super().set_value(expr)
        else:
            self._restate(self.as_random(expr))

    def _is_rising_in_bound(self, expr: Any) -> bool:
        if any(isinstance(node, RandomParamData) for node in nodes_of(expr)):
            return False
        repn = generate_standard_repn(expr, compute_values=False, quadratic=False)
        slopes = ComponentMap(zip(repn.linear_vars, repn.linear_coefs))
        is_linear = not any(variable is self.bound for variable in repn.nonlinear_vars)
        slope = slopes.get(self.bound, 0)
        return is_linear and is_constant(slope) and value(slope) > 0

    def as_random(self, expr: Any) -> Any:
        """The expression with the random term in place of the bound."""
        if not any(node is self.bound for node in nodes_of(expr)):
            return expr
        random = self.random_expr
        if self.constraint.is_rewritten:
            ((smaller, larger),) = sides(self.constraint.expr)
            rest = replaced(smaller - larger, {id(self.bound): 0})
            random = rest / -self._bound_weight()
        return replaced(expr, {id(self.bound): random})

    def _bound_weight(self) -> float:
        """The coefficient of the bound in its chance constraint."""
        form = self.constraint.form
        fixed = form.matrices(-1 if form.recourse else 0)[0]
        return sum(fixed[k] for k, f in enumerate(form.features) if f and f[0] is self.bound)

    def _restate(self, random_expr: Any) -> None:
        previous, self.random_expr = self.random_expr, random_expr
        try:
            self.constraint.set_value(self._tie())
        except ChanceError:
            self.random_expr = previous
            raise
        super().set_value(self.bound)

    def set_sense(self, sense: Any) -> None:
        """Switch between minimising and maximising."""
        random_expr = None if self.constraint is None else self.as_random(self.expr)
        super().set_sense(sense)
        if self.constraint is not None:
            self._restate(random_expr)

    @property
    def p(self) -> float:
        """The probability with which the bound is kept."""
        return self.constraint.p

    @p.setter
    def p(self, p: Any) -> None:
        self.constraint.p = p

    @property
    def confidence(self) -> float | None:
        """The share of data sets for which the bound is truly kept; None for an in-sample one."""
        return self.constraint.confidence

    @confidence.setter
    def confidence(self, confidence: float | None) -> None:
        self.constraint.confidence = confidence

    @property
    def expansion(self) -> Expansion | None:
        """What the transformation wrote, or None before it is applied."""
        return self.constraint.expansion

    def activate(self) -> None:
        """Make this the objective again. It then awaits transformation."""
        if self.constraint is not None and not self.active:
            self.constraint.activate()
            super().set_value(replaced(self.expr, {id(self.tripwire): 0}))
        super().activate()

    def deactivate(self) -> None:
        """Stop optimising it, and remove any rows written for it."""
        if self.constraint is not None and self.active:
            self.constraint.deactivate()
            # Nothing ties the bound to the quantile now, so no other component may use it.
            self.tripwire = Tripwire(self)
            self.tripwire.construct()
            super().set_value(self.expr + self.tripwire)
        super().deactivate()

    def objection(self) -> str | None:
        if self.active:
            return None
        return (
            f"{self.title} is deactivated, so it cannot stand in an expression. To limit a "
            "quantile, declare a ChanceConstraint."
        )

    def __call__(self, exception: Any = True) -> float | None:
        try:
            with blaming(self):
                form, p = self._form_to_evaluate(), self.p
                law = form.law() if form.is_by_outcome else worst_law(form, p)
                excess = self._excess(form, law, p)
        except ChanceError:
            if exception:
                raise
            return None
        if self.confidence and law.observations and self.bound.value is not None:
            excess = max(excess, -self.bound.value * self._bound_weight())
        values = {id(self.bound): float(-excess / self._bound_weight())}
        if not self.active:
            values[id(self.tripwire)] = 0
        return value(replaced(self.expr, values), exception=exception)

    def _form_to_evaluate(self) -> Any:
        form, p = self.constraint.form, self.p
        if form.is_by_outcome:
            return form
        is_weighted = is_rare(p) and can_be_weighted(form)
        if has_gaps(form, p) or (is_weighted and form.law().is_sampled):
            return BilinearAsExpression(form)
        return form

    def _excess(self, form: Any, law: Law, p: float) -> float:
        """The quantile of its inequality, with the bound at zero."""
        if form.is_by_outcome:
            return form.present_cost(Statistic(p, is_quantile=True), self.bound).estimate.upper
        rows = form.evaluated(zeroed=self.bound)[0]
        if p == 1:
            return largest_quantile(form.support(), rows, Support.LEVEL)
        return largest_quantile(law, rows, nominal_level(law, p, divergence_of(form)))
