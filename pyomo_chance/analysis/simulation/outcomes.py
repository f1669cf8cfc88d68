"""Many outcomes of the random quantities, and the decisions that the rules give in each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Param, Var, value
from pyomo.gdp import Disjunct

from ...arrays import Array
from ...components import lookup
from ...components.convert.decisions import decisions
from ...components.random.random_param import RandomParam, RandomParamData, quantities_of
from ...components.random.source import Source
from ...distributions.laws.law import Law
from ...errors import ChanceError, blaming
from ...limits import check_draws
from .agreement import have_one_law

#: The outcomes from which the size of a term is judged.
FEW = 100
_EVERYWHERE = {"descend_into": (Block, Disjunct)}


def sources_of(model: Any, constraints: Sequence[Any]) -> list[Source]:
    params = model.model().component_objects(Param, **_EVERYWHERE)
    found = [each.source for each in params if isinstance(each, RandomParam)]
    found += [source for each in constraints for source, _ in each.form.quantities]
    return list({id(source): source for source in found}.values())


def known(values: Any) -> Array:
    """A few of them, without those of outcomes that have no decision."""
    some = np.ravel(values)[:FEW]
    return some if np.isnan(some).all() else some[~np.isnan(some)]


def spread_of(values: Array) -> float:
    some = known(values)
    return float(some.max() - some.min()) / 5


class Outcomes:
    """It copies the plan, and so stays as it is when the model is solved again."""

    def __init__(
        self,
        model: Any,
        sources: Sequence[Source],
        replaced: Mapping[int, Source],
        size: int,
        seed: int,
        is_optimal: bool,
    ) -> None:
        count = sum(source.size for source in sources)
        #: One row a quantity, and one column an outcome.
        self.size, self._draws, self._first = size, np.empty((count, size)), ComponentMap()
        #: The fewest observations in a table that was given, and whether a declared one is used.
        self.held_out: int | None = None
        self.is_in_sample = False
        self.is_nominal = any(replaced.get(id(source), source).near for source in sources)
        self._draw(sources, replaced, seed)
        variables = model.model().component_data_objects(Var, **_EVERYWHERE)
        self.plan = ComponentMap((variable, variable.value) for variable in variables)
        #: For the data that was made random, its quantity; and the values that it had.
        self._twins, self._forecasts = ComponentMap(), ComponentMap()
        self._spreads = np.zeros(count)
        owned = (source for source in sources if source.owner is not None)
        for source in sorted(owned, key=lambda source: -source.laws[0].dimension):
            quantities = list(quantities_of(source))
            for quantity in quantities:
                self._forecasts[quantity] = value(quantity.original, exception=False)
                self._twins.setdefault(quantity.original, quantity)
            if shared := [each for each in quantities if self._twins[each.original] is not each]:
                self._share(shared, replaced)
            for quantity in quantities:
                self._spreads[self._row_of(quantity)] = spread_of(self.of_data(quantity))
        #: For each Var that reacts: the rows of the quantities that it sees, their means, and
        #: its slopes.
        self._rules = ComponentMap()
        for declaration in lookup.declarations(model.model()):
            rules = declaration.generated.rules
            for variable, pairs in rules.slopes.items():
                rows = [self._row_of(quantity) for quantity, _ in pairs]
                numbers = [(rules.means[quantity], slope.value or 0) for quantity, slope in pairs]
                self._rules[variable] = np.array(rows), *np.array(numbers, float).T
        #: For each Var that is decided afresh, its values.
        self.afresh = ComponentMap()
        for declaration in lookup.declarations(model):
            if not (declaration.is_optimal or (is_optimal and declaration.has_vars_alone)):
                continue
            subproblems = declaration.derivation.as_optimal()
            check_draws(
                size,
                len(self.afresh) + sum(len(x.variables) for x in subproblems.without_rules),
                "size",
            )
            found = decisions(subproblems, self.of_quantity)
            self.afresh.update((variable, values + np.zeros(size)) for variable, values in found)

    def _draw(self, sources: Sequence[Source], replaced: Mapping[int, Source], seed: int) -> None:
        # A stream of its own, so that these are never the draws that the plan was made on.
        rng, row = np.random.default_rng([seed, 0x51A]), 0
        for source in sources:
            self._first[source] = row
            for law in replaced.get(id(source), source).laws:
                with blaming(f"RandomParam '{source.owner_name or 'ξ'}'"):
                    if id(source) in replaced and law.observations and law.atoms is not None:
                        points = self._in_turn(law.atoms.points, seed)
                    else:
                        points = _fresh(law, self.size, rng)
                        self.is_in_sample |= bool(law.observations) and id(source) not in replaced
                self._draws[row : row + law.dimension], row = points.T, row + law.dimension

    def _in_turn(self, observations: Array, seed: int) -> Array:
        """Each counts alike, and tables of the same length keep their observations together."""
        count = len(observations)
        self.held_out = min(self.held_out or count, count)
        rounds, rest = divmod(self.size, count)
        some = np.sort(np.random.default_rng(seed).permutation(count)[:rest])
        return observations[np.r_[np.tile(np.arange(count), rounds), some]]

    def _share(self, others: Sequence[RandomParamData], replaced: Mapping[int, Source]) -> None:
        """Each ``make_chance`` call has a quantity of its own for data that has but one outcome."""
        firsts, source = [self._twins[each.original] for each in others], others[0].source
        is_whole = len(others) == source.size or len(source.laws) == source.size
        if not (is_whole and have_one_law(firsts, others, replaced)):
            raise ChanceError(
                f"two make_chance calls give '{firsts[0].given_name}' different distributions, and "
                "an outcome can have only one. Make one call, or give one distribution as random=."
            )
        for first, other in zip(firsts, others):
            own = other.own_value(self.of_data(first), self._forecasts[other])
            self._draws[self._row_of(other)] = own

    def _row_of(self, quantity: RandomParamData) -> int:
        return self._first[quantity.source] + quantity.position

    def of_quantity(self, quantity: RandomParamData) -> Array:
        return self._draws[self._row_of(quantity)]

    def of_data(self, quantity: RandomParamData) -> Array:
        """Those of the Param or the fixed Var that a quantity stands for."""
        return quantity.outcome(self.of_quantity(quantity), self._forecasts[quantity])

    def is_random(self, data: Any) -> bool:
        return data in self._twins

    def spread_seen_by(self, variable: Any) -> float:
        return float(self._spreads[self._rules[variable][0]].max())

    def reacts(self, variable: Any) -> bool:
        return variable in self._rules or variable in self.afresh

    def of_variable(self, variable: Any) -> Any:
        """A number if it does not react; NaN if it has no value."""
        if variable in self.afresh:
            return self.afresh[variable]
        planned = self.plan.get(variable, variable.value)
        planned = np.nan if planned is None else planned
        if variable not in self._rules:
            return planned
        rows, means, slopes = self._rules[variable]
        return slopes @ self._draws[rows] + (planned - slopes @ means)

    def of(self, entry: Any) -> Array:
        """For a Var or a random quantity, as a new array."""
        if isinstance(entry, RandomParamData) and entry.source in self._first:
            return self.of_quantity(entry).copy()
        if entry in self._twins:
            return self.of_data(self._twins[entry]).copy()
        if entry not in self.plan:
            name = getattr(entry, "name", entry)
            raise KeyError(f"'{name}' is not a Var or a random quantity of the simulated model.")
        return self.of_variable(entry) + np.zeros(self.size)


def _fresh(law: Law, size: int, rng: np.random.Generator) -> Array:
    if law.has_only_moments:
        raise ChanceError("Moments names no single distribution to draw from. Give one as random=.")
    return law.sample(size, rng)
