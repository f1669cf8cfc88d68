"""``make_chance`` on a model or a Block: everything that the randomness reaches is restated."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, NonNegativeIntegers, Objective, Param, Set, Var
from pyomo.core.expr import InequalityExpression, replace_expressions
from pyomo.gdp import Disjunct

from ...distributions.laws.derived import varies
from ...errors import ChanceError, blaming
from .. import lookup
from ..chance.chance_constraint import ChanceConstraint
from ..chance.quantile_objective import QuantileObjective
from ..forms.reader import nodes_of, read
from ..host.auxiliary import add_variables_to
from ..host.guard import Guard
from ..host.pyomo_private import store_row
from ..host.units import with_units
from ..random.means import expected
from ..random.random_param import RandomParam, RandomParamData
from .balances import coefficients, drop_idle_slopes
from .conversion import Conversion, Converted, Origins, Watch
from .replacement import Twins
from .rules import Rules, visible

_EVERYWHERE = {"descend_into": (Block, Disjunct)}


class WholeModel:
    """Adds components through ``add``. The user's own are touched only once all has gone well."""

    def __init__(self, block: Any, twins: Twins, add: Callable[..., Any]) -> None:
        self.block, self.twins, self.add, self.watch = block, twins, add, Watch(block, twins)
        self.quantities = {id(param): quantity for param, quantity in twins.quantities.items()}
        self.retired: list[Any] = []
        self.always = ComponentMap()
        self.summary: Counter[tuple[str, str, str]] = Counter()
        self.generated: dict[str, Any] = {}
        #: By original component and side: for each index, the original entry and the inequality.
        self.sides: dict[tuple[int, str], dict[Any, tuple[Any, Any]]] = defaultdict(dict)

    def convert(self, p: Any, recourse: Any, confidence: Any) -> Conversion:
        constraints = list(lookup.ordinary(self.block, Constraint))
        objectives = list(lookup.ordinary(self.block, Objective))
        self.seen = visible(recourse, self._random_entries())
        self._refuse_declared()
        self._refuse_outside()
        involved = [each for each in constraints if self._is_involved(each)]
        drop_idle_slopes(
            [(x, self._balance(x, self.quantities)) for x in involved if x.equality], self.seen
        )
        self._add_rules()
        for constraint in involved:
            with blaming(f"Constraint '{constraint.name}'"):
                (self._equality if constraint.equality else self._inequality)(constraint)
        for variable in self.block.component_data_objects(Var, active=True, **_EVERYWHERE):
            self._bounds(variable)
        for (_, side), entries in self.sides.items():
            self._chance_constraint(side, entries, p, confidence)
        for objective in objectives:
            with blaming(f"Objective '{objective.name}'"):
                self._objective(objective)
        if not involved and not self.sides and not self.retired:
            raise ChanceError(
                "no random Param appears in it. If they were read with value(), they have been "
                "folded into numbers: use them directly in the rules."
            )
        for constraint in constraints:
            if constraint not in self.watch.expressions:
                self._record(constraint, "unchanged")
        self.watch.home.guard = Guard(self.watch)
        for component in self.retired:
            component.deactivate()
        return Conversion(
            [Converted(a, b, n, c, self.generated.get(c)) for (a, b, c), n in self.summary.items()]
        )

    def _record(self, entry: Any, became: str, generated: Any = None) -> None:
        name = "" if generated is None else generated.name
        self.summary[entry.parent_component().name, became, name] += 1
        self.generated[name] = generated

    def _random_entries(self) -> ComponentMap:
        """The quantity for each random Param and RandomParam, or None if it never varies."""
        entries, self.means = ComponentMap(), ComponentMap()
        for component in self.block.model().component_objects(Param, **_EVERYWHERE):
            if isinstance(component, RandomParam):
                laws = self.watch.random[component] = component.source.laws
                is_varying, means = (
                    varies(laws),
                    np.concatenate([law.mean for law in laws]).tolist(),
                )
                for quantity in component.values():
                    entries[quantity] = quantity if is_varying[quantity.position] else None
                    self.means[quantity] = means[quantity.position]
                    if entries[quantity] is None:
                        self.quantities[id(quantity)] = self.means[quantity]
        for param, quantity in self.twins.quantities.items():
            entries[param] = entries[quantity]
            self.quantities[id(param)] = self.quantities.get(id(quantity), quantity)
            self._record(param, "random", quantity.parent_component())
        return entries

    def _mean(self, quantity: Any) -> float:
        if np.isnan(self.means[quantity]):
            raise ChanceError(
                f"the mean of '{quantity.name}' does not exist, so there is no plan at the mean. "
                "Give a law with lighter tails."
            )
        return self.means[quantity]

    def _refuse_declared(self) -> None:
        for constraint in lookup.enforced(self.block.model()):
            for node in (
                x for feature in constraint.form.features for f in feature for x in nodes_of(f)
            ):
                if id(node) in self.quantities or self.seen.get(node):
                    raise ChanceError(
                        f"{constraint.title} holds '{node.name}', which it would take at its mean. "
                        "Write it as an ordinary Constraint or Objective before this call."
                    )

    def _refuse_outside(self) -> None:
        for constraint in lookup.ordinary(self.block.model(), Constraint):
            if not lookup.is_inside(constraint, self.block):
                for node in filter(self.seen.get, nodes_of(constraint.expr)):
                    raise ChanceError(
                        f"'{constraint.name}' is outside the Block, but holds the recourse Var "
                        f"'{node.name}'. Give make_chance a Block that holds both."
                    )

    def _is_random(self, node: Any) -> bool:
        return id(node) in self.quantities or isinstance(node, RandomParamData)

    def _is_involved(self, component: Any) -> bool:
        nodes = list(nodes_of(component.expr))
        is_involved = any(self._is_random(node) or self.seen.get(node) for node in nodes)
        if is_involved:
            self.watch.note(component, nodes)
        return is_involved

    def _balance(self, constraint: Any, substitutes: dict[int, Any]) -> Any:
        _, body, side = constraint.to_bounded_expression()
        with blaming(f"Constraint '{constraint.name}'"):
            return read([(replace_expressions(body - side, substitutes), 0)])

    def _add_rules(self) -> None:
        home = self.watch.home = self.add(self.block, "_recourse", Block(concrete=True))
        used = {key: each for quantities in self.seen.values() for key, each in quantities.items()}
        means = ComponentMap((quantity, self._mean(quantity)) for quantity in used.values())
        rules = self.watch.rules = Rules(
            self.seen, means, add_variables_to(home, "slopes", initialize=0)
        )
        self.slopes = set(map(id, home.slopes.values()))
        self.substitutes = {**self.quantities, **rules.expressions()}
        for variable in self.seen:
            self._record(variable, "rule", home.slopes)

    def _equality(self, original: Any) -> None:
        component = original.parent_component()
        if component not in self.always:  # Beside the original, since that may be in a Disjunct.
            name = f"_{component.local_name}_always"
            self.always[component] = self.add(
                original.parent_block(), name, Constraint(NonNegativeIntegers)
            )
        rows = self.always[component]
        form = self._balance(original, self.substitutes)
        for body in coefficients(original, form, self.slopes, self.seen):
            store_row(rows, body == 0)
        if leaves := list(filter(self._is_random, nodes_of(original.expr))):
            twins = ((leaf, self.twins.quantities.get(leaf, leaf)) for leaf in leaves)
            means = {
                id(leaf): with_units(self._mean(quantity), quantity) for leaf, quantity in twins
            }
            self.watch.rules.means.update(
                (x, self.means[x])
                for x in (self.twins.quantities.get(leaf, leaf) for leaf in leaves)
            )
            _, body, side = original.to_bounded_expression()
            at_means = replace_expressions(body, means), replace_expressions(side, means)
            if hasattr(at_means[0], "is_expression_type"):
                self.watch.replaced.append((original, store_row(rows, at_means[0] == at_means[1])))
            self.retired.append(original)
        self._record(original, "holds in every outcome", rows)

    def _inequality(self, original: Any) -> None:
        low, body, high = original.to_bounded_expression()
        self._add_sides(original, low, body, high, low is not None and high is not None)
        self.retired.append(original)

    def _bounds(self, variable: Any) -> None:
        reacts = variable in self.watch.rules.slopes
        if reacts:
            self.watch.bounds[variable] = variable.lower, variable.upper, variable.fixed
        ends = variable.lower, variable.upper
        low, high = (x if reacts or any(map(self._is_random, nodes_of(x))) else None for x in ends)
        self._add_sides(variable, low, variable, high, True)

    def _add_sides(self, original: Any, low: Any, body: Any, high: Any, has_two: bool) -> None:
        for side, pair in (("_lower", (low, body)), ("_upper", (body, high))):
            if not any(each is None or (type(each) is float and np.isinf(each)) for each in pair):
                random = tuple(replace_expressions(each, self.substitutes) for each in pair)
                entries = self.sides[id(original.parent_component()), side * has_two]
                entries[original.index()] = original, InequalityExpression(random, False)

    def _chance_constraint(self, side: str, entries: dict, p: Any, confidence: Any) -> None:
        originals = {index: original for index, (original, _) in entries.items()}
        component = next(iter(originals.values())).parent_component()
        sets = [Set(initialize=list(entries), dimen=component.dim())] * component.is_indexed()
        levels = {index: _setting(p, original, "p") for index, original in originals.items()}
        chance = ChanceConstraint(*sets, rule={k: x for k, (_, x) in entries.items()}, p=levels)
        self.add(component.parent_block(), f"{component.local_name}{side}_chance", chance)
        chance.replacement = Origins(originals, self.watch)
        for index, original in originals.items():
            chance[index].confidence = _setting(confidence, original, None)
            self._record(original, "chance constraint", chance)

    def _objective(self, original: Any) -> None:
        if isinstance(original, QuantileObjective):
            return
        nodes = list(nodes_of(original.expr))
        is_curved = any(
            x in self.watch.rules.slopes for x in nodes
        ) and original.expr.polynomial_degree() not in (0, 1)
        if not is_curved and not any(map(self._is_random, nodes)):
            self._record(
                original, "expectation" if any(x in self.seen for x in nodes) else "unchanged"
            )
            return
        mean = Objective(
            expr=expected(replace_expressions(original.expr, self.substitutes)),
            sense=original.sense,
        )
        self.add(
            original.parent_block(), f"{original.parent_component().local_name}_expected", mean
        )
        self.watch.note(original, nodes)
        self.watch.note(mean, ())
        self.retired.append(original)
        self._record(original, "expectation", mean)


def _setting(given: Any, entry: Any, name: str | None) -> Any:
    """One for all, or from a mapping by entry, component or Block. The key None covers the rest."""
    if not isinstance(given, (Mapping, list)) or hasattr(given, "ctype"):
        return given
    pairs = given.items() if isinstance(given, Mapping) else given
    settings = {key if key is None or isinstance(key, str) else id(key): x for key, x in pairs}
    owners = [entry, entry.parent_component()]
    while owners[-1].parent_block() is not None:
        owners.append(owners[-1].parent_block())
    for key in [*(key for owner in owners for key in (id(owner), owner.name)), None]:
        if key in settings:
            found = settings[key]
            is_by_index = hasattr(found, "keys") and getattr(found, "is_indexed", lambda: True)()
            return found[entry.index()] if is_by_index else found
    if name:
        raise ChanceError(
            f"{name} has no entry for '{entry.name}'. Add one, or a default under the key None."
        )
    return None
