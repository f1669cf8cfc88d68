"""What the Vars that are decided afresh cost, and the terms that stand for that."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import native_types

from ...errors import ChanceError, blaming
from ..chance.quantile_objective import QuantileBound
from ..forms.nodes import is_mean, nodes_of
from ..forms.subproblem_form import read_subproblem
from ..host.units import units_of
from ..lookup import Titled
from ..random.mean_term import argument_of, level_of
from ..tails.kinks import shown
from ..tails.statistics import cost_term
from .subproblems import Group, Subproblems

#: By group, the summands that hold its Vars. The rest is under None.
Split = dict[Group | None, list[Any]]


class RecourseCosts:
    """The cost of a group is its part of the objective, inside ``expected`` and ``cvar`` too."""

    def __init__(self, subproblems: Subproblems, block: Any, objectives: Sequence[Any]) -> None:
        """``objectives`` are those in force. A QuantileObjective is given by its constraint."""
        self.subproblems, self.block = subproblems, block
        self._means: dict[Group, Any] = {}
        for entry in objectives:
            if isinstance(entry, QuantileBound):
                ((smaller, larger),) = entry.given_sides()
                cost = smaller - larger
            else:
                cost = entry.expr if entry.is_minimizing() else -entry.expr
            with blaming(Titled(entry)):
                for group, summands in self._split(cost, lambda _: True).items():
                    if group is not None and group.cost is None:
                        group.cost = SumExpression(summands)

    def with_means(self, expr: Any) -> Any:
        """An expression with the same mean, in which terms stand for the costs."""
        split = self._split(expr, lambda node: level_of(node) is None)
        found = split.pop(None, [])
        for group, summands in split.items():
            assert group is not None
            if group not in self._means:
                self._means[group] = self._term([group], group.cost, 0.0, summands)
            found.append(self._multiple(group, summands) * self._means[group])
        return SumExpression(found)

    def tail_average(self, expr: Any, p: Any) -> Any:
        return self._term(self.groups_raising(expr), expr, p, [expr])

    def groups_raising(self, expr: Any) -> list[Group]:
        """Those whose Vars an expression holds. It must rise with the cost of each."""
        split = self._split(expr, lambda _: False)
        groups = [group for group in split if group is not None]
        for group in groups:
            if self._multiple(group, split[group]) <= 0:
                raise _ties_outcomes(split[group], group)
        return groups

    def _term(self, groups: Sequence[Group], cost: Any, p: Any, written: list[Any]) -> Any:
        if cost is None:
            raise _ties_outcomes(written, groups[0])
        form: Any = self.subproblems.policy(groups, (cost, 0)).form
        term = cost_term(self.block, form, p, groups[0].title)
        return term.bound if (units := units_of(cost)) is None else term.bound * units

    def _multiple(self, group: Group, summands: list[Any]) -> float:
        """The number by which the group's cost must be multiplied to give these."""
        if group.cost is None:
            raise _ties_outcomes(summands, group)
        if len(summands) == group.cost.nargs() and all(
            x is y for x, y in zip(summands, group.cost.args)
        ):
            return 1.0
        own, cost = self._weights(group, [SumExpression(summands), group.cost])
        ratios = np.array([own.get(key, 0) / number for key, number in cost.items()] or [0])
        if not own.keys() <= cost.keys() or np.ptp(ratios) > 1e-9 * np.abs(ratios).max():
            raise _ties_outcomes(summands, group)
        return float(ratios[0])

    def _weights(self, group: Group, exprs: list[Any]) -> list[dict[Hashable, float]]:
        """For each, the number between each Var and each random quantity."""
        pairs = [(self.subproblems.substitution(each), 0) for each in exprs]
        form = read_subproblem([[], pairs, [], []], group.variables, [])
        self.subproblems.named += form.named
        found: list[dict] = [defaultdict(float) for _ in exprs]
        for row, owner, column, number in zip(*(each.tolist() for each in form.products)):
            found[row][owner, column] += number
        return [{key: number for key, number in each.items() if number} for each in found]

    def _split(self, root: Any, is_opened: Callable[[Any], bool]) -> Split:
        """Through sums and products, and through the means for which ``is_opened``."""
        found: Split = defaultdict(list)
        pending: list[tuple[Any, Any]] = [(root, 1)]
        while pending:
            node, factor = pending.pop()
            if type(node) in native_types or not node.is_expression_type():
                found[self.subproblems.group_of(node)].append(factor * node)
            elif isinstance(node, SumExpression) or node.is_named_expression_type():
                pending += [(each, factor) for each in reversed(node.args)]
            elif not self.holds_recourse(node, is_opened):
                found[None].append(factor * node)
            elif is_mean(node):
                pending.append((argument_of(node), factor))
            elif isinstance(node, NegationExpression):
                pending.append((node.args[0], -factor))
            else:
                pending.append(self._factored(node, factor, is_opened))
        return found

    def holds_recourse(self, root: Any, is_opened: Callable[[Any], bool]) -> bool:
        return any(
            self.holds_recourse(argument_of(node), is_opened)
            if is_mean(node) and is_opened(node)
            else node in self.subproblems
            for node in nodes_of(root, into_means=False)
        )

    def _factored(
        self, node: Any, factor: Any, is_opened: Callable[[Any], bool]
    ) -> tuple[Any, Any]:
        """The side of a product that holds the Vars, and all that multiplies it."""
        holds = [self.holds_recourse(each, is_opened) for each in node.args]
        if isinstance(node, DivisionExpression) and not holds[1]:
            inner, other = node.args[0], 1 / node.args[1]
        elif isinstance(node, ProductExpression) and not all(holds):
            inner, other = node.args if holds[0] else node.args[::-1]
        else:
            inner = other = None
        if inner is None or any(x.is_variable_type() and not x.fixed for x in nodes_of(other)):
            raise ChanceError(
                f"'{shown(node)}' is not linear in the Vars that are decided afresh. For a kink, "
                "add a recourse Var that is at least each branch, and use that."
            )
        return inner, factor * other


def _ties_outcomes(summands: list[Any], group: Group) -> ChanceError:
    return ChanceError(
        f"a statistic of '{shown(SumExpression(summands))}' would tie the outcomes together, since "
        f"that is not the cost by which {group.title} are decided. Give it a price in the "
        "objective, or list its Vars with what they see. For another objective, first deactivate "
        "the one that make_chance generated."
    )
