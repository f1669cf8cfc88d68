"""From a declaration and the user's components to all that is generated. It changes nothing."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Objective, value
from pyomo.core.expr.numvalue import native_types

from ... import limits as checked
from ...distributions.numerics.binomial import observations_needed
from ...errors import ChanceError, blaming
from ..chance.always import Balance
from ..chance.chance_data import Restatement, stored_probability
from ..chance.probability_objective import ProbabilityBound
from ..forms.branches import read_with_branches
from ..forms.expression_form import ExpressionForm
from ..forms.form import Form
from ..forms.functions import NotLinear
from ..forms.nodes import nodes_of
from ..forms.reader import Polynomial, read
from ..forms.sides import Pair
from ..host import pyomo_private as private
from ..lookup import Titled, enclosing_disjuncts
from ..random.mean_term import MeanTerm, argument_of, level_of, term_of
from ..random.means import deterministic_form, mean_form
from ..tails.uses import is_bound
from .affine import AffineForms, AffineReader, Slopes
from .balances import Information, held_by_curvature
from .inputs import Inputs
from .quantities import Quantities
from .recourse import check_slope_count, recourse_variables
from .recourse_costs import RecourseCosts
from .refilling import mean_under, random_form, reported_means, undefined_mean
from .rules import Rules, Substitution
from .settings import Settings
from .subproblems import Subproblems, is_of_cost
from .uses import Use, Uses, check_means


class Limit(NamedTuple):
    """One side of an inequality, or one bound of a Var."""

    original: Any
    #: ``_lower`` or ``_upper``; empty for an inequality that has only one side.
    side: str
    #: The Block for its chance constraint.
    block: Any
    restatement: Restatement
    #: As the user wrote it: each (smaller, larger).
    pairs: list[Pair]


class Holding(NamedTuple):
    """The limits of one subproblem, which hold together."""

    name: str
    originals: list[Any]
    restatement: Restatement
    p: Any
    confidence: float | None


class Derivation:
    """What the model says now, under one declaration."""

    def __init__(self, declaration: Any, inputs: Inputs) -> None:
        self.inputs, self._generated = inputs, declaration.generated
        self.listed = recourse_variables(declaration.recourse, inputs.variables)
        reacting = ComponentMap((x, seen) for x, seen in self.listed.items() if seen != [])
        self.uses = Uses(declaration, inputs, reacting)
        alone = [x for x, seen in reacting.items() if seen is None and declaration.is_optimal]
        self.subproblems = afresh = Subproblems(alone, self.uses, inputs.records.bounds_of)
        unruled = {
            id(x) for part in afresh.without_rules for x in (*part.variables, *part.equalities)
        }
        reacting = ComponentMap(pair for pair in reacting.items() if id(pair[0]) not in unruled)
        constraints = [use for use in self.uses.constraints if not afresh.holds_any(use)]
        constraints = [use for use in constraints if id(use.entry) not in unruled]
        self._quantities = Quantities(declaration.twins)
        #: What it also depends on: named Expressions, and Params inside random functions.
        self.named = self.uses.named
        self._reader = AffineReader({*map(id, reacting), *map(id, declaration.twins.quantities)})
        equalities = [use for use in constraints if use.entry.equality]
        polynomials = [self._polynomials(use, [_two_sides(use.entry)]) for use in equalities]
        self._information = self._information_of(reacting, equalities, polynomials)
        self.reacting, self.rules = list(reacting), Rules()
        self._forms = AffineForms(self._reader, self._quantities, self._add_slopes())
        afresh.substitution, afresh.named = self._substitution, self.named
        #: Pairs of a nonlinear equality and the Vars whose rules it may hold still.
        self.curved: list[tuple[Any, list[Any]]] = []
        self.balances = list(map(self._balance, equalities, polynomials))
        self.limits: list[Limit] = []
        #: Pairs of a Var and 0 or 1, for a lower or an upper bound that is random.
        self.random_bounds: list[tuple[Any, int]] = []
        for use in constraints:
            if not use.entry.equality:
                self._add_inequality(use)
        for use in self.uses.bounds:
            if not afresh.holds_any(use):
                self._add_bounds(use)
        self.costs = RecourseCosts(afresh, inputs.block, self._objectives_in_force(afresh))
        #: The limits that hold each by itself, and those of each subproblem.
        self.separate, self.holdings = list(self.limits), list[Holding]()
        if not declaration.is_joint:
            self._add_holdings(declaration)
        self.restated = [(use.entry, self._restated(use)) for use in self.uses.chance_constraints]
        #: Pairs of an Objective and the form of its expectation, where that is not itself.
        self.expectations = list(self._expectations())
        #: For each term of ``expected``: the entries that hold it, and its mean if not plain.
        self.means: list[tuple[list[Any], MeanTerm, Form | None]] = []
        self._add_means()

    def _information_of(
        self, reacting: ComponentMap, equalities: list[Use], polynomials: list
    ) -> Information:
        quantities = self._quantities
        for use in self.uses.all():
            quantities.varying(use.random)
        listed = {id(params): params for params in reacting.values() if params is not None}
        numbers = {key: quantities.varying(params) for key, params in listed.items()}
        numbers[id(None)], seen, total = quantities.all_varying(), {}, 0
        for variable, params in reacting.items():
            seen[id(variable)] = numbers[id(params)]
            total += len(seen[id(variable)])
            check_slope_count(total, variable)
        information = Information(seen, quantities)
        binding = [
            (use.entry, found[0])
            for use, found in zip(equalities, polynomials)
            if found and self._generated.is_on(use.entry) and not self._is_conditional(use.entry)
        ]
        information.narrow(binding, self._reader)
        return information

    def _is_conditional(self, entry: Any) -> bool:
        return bool(self.inputs.disjuncts and enclosing_disjuncts(entry))

    def _add_slopes(self) -> Slopes:
        """A slope that exists keeps its Var, and so its value and the rows that hold it."""
        quantities, slopes, leaves = self._quantities, {}, dict[int, Any]()
        for number in set().union(*self._information.seen.values()):
            leaves[number] = quantities.leaf(number)
            self.rules.means[leaves[number]] = quantities.mean(number)
        store, earlier = self._generated.slopes, self._generated.rules.slopes
        for variable in self.reacting:
            known = {id(quantity): slope for quantity, slope in earlier.get(variable, ())}
            pairs = []
            for number in sorted(self._information.seen[id(variable)]):
                slope = known.get(id(leaves[number]))
                pairs.append((number, private.new_variable(store) if slope is None else slope))
            if pairs:
                slopes[id(variable)] = pairs
                self.rules.slopes[variable] = [(leaves[number], slope) for number, slope in pairs]
        self._slope_ids = {id(slope) for pairs in slopes.values() for _, slope in pairs}
        constants = ComponentMap()
        for number in quantities.constants:
            if quantities.leaf(number) is not None:
                constants[quantities.leaf(number)] = quantities.means[number]
        self._substitution = Substitution(
            self.rules, quantities.twins, constants, quantities.twins.hidden()
        )
        return slopes

    def _polynomials(self, use: Use, pairs: list[Pair]) -> list[Polynomial] | None:
        """None unless all are affine in the random Params and the recourse Vars."""
        if any(map(self.subproblems.is_state, use.reacting)):
            return None
        with blaming(Titled(use.entry)):
            found = [self._reader.difference(*pair) for pair in pairs]
        return None if None in found else [each for each in found if each is not None]

    def _substituted(self, pairs: list[Pair]) -> list[Pair]:
        return [(self._substitution(small), self._substitution(large)) for small, large in pairs]

    def _form(self, use: Use, pair: Pair, polynomials: list | None, is_centred: bool) -> Form:
        check_means(use, polynomials, self.rules)
        if polynomials is not None:
            return self._forms.form(polynomials, is_centred)
        try:
            form = read(self._substituted([pair]))
        except NotLinear:
            raise ChanceError(
                "it is nonlinear in the outcome, so no linear rule keeps it. Give "
                'rules="optimal", under which it fixes its Vars in each outcome, and list those in '
                "recourse."
            ) from None
        self.named += form.named
        return form

    def _balance(self, use: Use, polynomials: list[Polynomial] | None) -> Balance:
        entry, is_on = use.entry, self._generated.is_on(use.entry)
        with blaming(Titled(entry)):
            form = self._form(use, _two_sides(entry), polynomials, is_centred=True)
            if is_on:
                self._information.check_absorbed(entry, form, self._slope_ids)
        if is_on and (held := held_by_curvature(form, use.reacting, self.rules)):
            self.curved.append((entry, held))
        is_replaced = (
            bool(use.params or use.random) or not is_on or entry in self._generated.retired
        )
        return Balance(entry, form, is_replaced, is_on)

    def _restatement(self, use: Use, pairs: list[Pair]) -> Restatement:
        polynomials = self._polynomials(use, pairs)
        with blaming(Titled(use.entry)):
            check_means(use, polynomials, self.rules)
            if polynomials is not None:
                return Restatement(self._forms.form(polynomials), pairs, self._substitution)
            return self._nonlinear(pairs)

    def _nonlinear(self, pairs: list[Pair], states: Sequence[Any] = ()) -> Restatement:
        """For inequalities that are not affine in the random Params and the recourse Vars."""
        system = self.subproblems.system_in([*states, *(side for pair in pairs for side in pair)])
        pairs = self._substituted(pairs)
        pairs, form = (
            (pairs, ExpressionForm(pairs, system)) if system else read_with_branches(pairs, {})
        )
        self.named += form.named
        return Restatement(form, pairs, None)

    def _restated(self, use: Use) -> Restatement:
        """For one of the user's own chance constraints."""
        afresh, member = self.subproblems, use.entry
        if not afresh.holds_any(use):
            return self._restatement(use, self._given_sides(use))
        with blaming(member):
            if is_of_cost(member):
                ((smaller, larger),) = member.given_sides()
                return afresh.policy(self.costs.groups_raising(smaller - larger), (smaller, larger))
            return afresh.policy([next(filter(None, map(afresh.group_of, use.reacting)))], None)

    def _objectives(self, afresh: Subproblems) -> list[Any]:
        """Those to restate, and those that hold Vars which are decided afresh only inside means."""
        means = (key for key, (_, use) in self.uses.means.items() if afresh.holds_any(use))
        holders = (x for key in means for x in self.uses.holders[key] if x.ctype is Objective)
        return list(ComponentSet([*(use.entry for use in self.uses.objectives), *holders]))

    def _objectives_in_force(self, afresh: Subproblems) -> list[Any]:
        if not afresh.parts:
            return []
        replaced = ComponentSet(
            x for x, y in self._generated.expected.items() if y.objective.active
        )
        found = [each for each in self._objectives(afresh) if each.active or each in replaced]
        return [
            *found,
            *(use.entry for use in self.uses.chance_constraints if is_of_cost(use.entry)),
        ]

    def short_constants(self, declaration: Any) -> list[tuple[Any, int]]:
        """Quantities that count as known numbers, on too few observations to show that."""
        if not (flat := self._quantities.flat_histories):
            return []

        def highest(name: str) -> float:
            settings = Settings(name, getattr(declaration, name))
            given = [settings.of(use.entry) for use in self.uses.constraints]
            given += [getattr(use.entry, name) for use in self.uses.chance_constraints]
            return max([0.95, *(value(x) for x in given if x is not None and value(x) < 1)])

        needed = observations_needed(highest("p"), highest("confidence"))
        uses = [*self.uses.all(), *(use for _, use in self.uses.means.values())]
        used = {self._quantities.number_of(x) for use in uses for x in (*use.params, *use.random)}
        short = {k: count for k, count in flat.items() if count < needed and k in used}
        leaves = ((self._quantities.leaf(k), count) for k, count in short.items())
        return [(leaf, count) for leaf, count in leaves if leaf is not None]

    def as_optimal(self) -> Subproblems:
        """The subproblems that ``rules="optimal"`` would give now. The model is not changed."""
        if self.subproblems.without_rules:
            return self.subproblems
        alone = [x for x, seen in self.listed.items() if seen is None]
        afresh, rules = Subproblems(alone, self.uses, self.inputs.records.bounds_of), Rules()
        rules.means = self.rules.means
        unruled = {id(x) for part in afresh.without_rules for x in part.variables}
        rules.slopes.update(x for x in self.rules.slopes.items() if id(x[0]) not in unruled)
        afresh.substitution = substitution = copy.copy(self._substitution)
        substitution.rules = rules
        RecourseCosts(afresh, self.inputs.block, self._objectives_in_force(afresh))
        return afresh

    def _add_holdings(self, declaration: Any) -> None:
        """Each has the highest p among its limits."""
        afresh, by_original = self.subproblems, defaultdict(list)
        settings = Settings("p", declaration.p), Settings("confidence", declaration.confidence)

        def add(name: str, limits: list[Any], originals: list[Any], restated: Restatement) -> None:
            levels, confidences = (
                [x for x in map(each.of, limits) if x is not None] for each in settings
            )
            if not levels:
                raise ChanceError(
                    f"p has no entry for '{limits[0].name}'. Add one, or a default under the "
                    "key None."
                )
            p = max(map(stored_probability, levels), key=value)
            confidence = max(map(checked.confidence, confidences), default=None)
            self.holdings.append(Holding(name, originals, restated, p, confidence))

        fixed = [*afresh.fixed, *afresh.with_states]
        for limit in self.limits if fixed else ():
            by_original[id(limit.original)].append(limit)
        for part in fixed:
            own = [
                x
                for entry in (*part.constraints, *part.variables)
                for x in by_original.pop(id(entry), ())
            ]
            if own:
                originals = [x.original for x in own for _ in x.restatement.form.inequalities]
                add(part.name, originals, originals, self._joined(own))
            elif part in afresh.with_states:  # The states must exist, even if nothing limits them.
                restated = self._nonlinear([(-1, 0)], part.variables)
                add(part.name, part.equalities, part.equalities, restated)
        self.separate = [x for x in self.limits if not fixed or id(x.original) in by_original]
        for group in afresh.groups:
            for part in group.parts:
                restated = afresh.restatement([part])
                restated.form.is_implied = group.cost is not None
                limits = afresh.limits_of(part) or part.variables
                add(part.name, limits, [*part.constraints, *part.variables], restated)

    def _given_sides(self, use: Use) -> list[Pair]:
        """Under a ProbabilityObjective, each inequality that turns random gets room to spare."""
        pairs = use.entry.given_sides()
        if not isinstance(use.entry, ProbabilityBound):
            return pairs
        room, roomy = use.entry.objective.bound, []
        for smaller, larger in pairs:
            has_room = any(node is room for node in nodes_of(smaller))
            is_new = not has_room and self._restatement(use, [(smaller, larger)]).form.size
            roomy.append((smaller + room if is_new else smaller, larger))
        return roomy

    def joined(self) -> Restatement:
        """All the limits as one list of inequalities, with all the subproblems."""
        afresh = self.subproblems
        pairs = [pair for limit in self.limits for pair in limit.pairs]
        states = [part.variables[0] for part in afresh.with_states]
        if not afresh.parts:
            return (
                self._nonlinear(pairs or [(-1, 0)], states) if states else self._joined(self.limits)
            )
        found = afresh.restatement(afresh.parts, others=[*pairs, *zip(states, states)])
        found.form.is_implied = not self.limits and all(x.cost is not None for x in afresh.groups)
        return found

    def _joined(self, limits: list[Limit]) -> Restatement:
        pairs = [pair for limit in limits for pair in limit.pairs] or [(0, 0)]
        polynomials = [self._reader.difference(*pair) for pair in pairs]
        has_states = any(limit.restatement.form.states for limit in limits)
        if not has_states and all(each is not None for each in polynomials):
            form = self._forms.form([each for each in polynomials if each is not None])
            return Restatement(form, pairs, self._substitution)
        return self._nonlinear(pairs)

    def _add_inequality(self, use: Use) -> None:
        low, body, high = use.entry.to_bounded_expression()
        has_two, block = low is not None and high is not None, use.entry.parent_block()
        self._add_sides(use, [low], body, [high], has_two, block)

    def _add_bounds(self, use: Use) -> None:
        variable, ends = use.entry, []
        reacts = variable in self.rules.slopes or self.subproblems.is_state(variable)
        random = set(map(id, use.params + use.random))
        declared, domain = self.inputs.records.bounds_of(variable), variable.domain.bounds()
        for end, tightest in enumerate((max, min)):
            bounds = [each for each in (declared[end], domain[end]) if not _is_endless(each)]
            if random and not random.isdisjoint(map(id, nodes_of(declared[end]))):
                self.random_bounds.append((variable, end))
                ends.append(bounds if reacts else bounds[:1])
            elif not reacts or len(bounds) < 2:
                ends.append(bounds if reacts else [])
            elif type(bounds[0]) in native_types:
                ends.append([tightest(bounds)])
            else:
                ends.append([variable.upper if end else variable.lower])
        self._add_sides(use, ends[0], variable, ends[1], True, self.inputs.home_of(variable))

    def _add_sides(
        self, use: Use, lows: list, body: Any, highs: list, has_two: bool, block: Any
    ) -> None:
        """Limits that are plain numbers share one reading of the body."""
        shared: Restatement | None = None
        for side, sign, limits in (("_lower", -1, lows), ("_upper", 1, highs)):
            pairs = [(body, each)[::sign] for each in limits if not _is_endless(each)]
            if not pairs:
                continue
            is_number = has_two and len(pairs) == 1 and type(limits[0]) in native_types
            if is_number and shared is None and (found := self._polynomials(use, [(body, 0)])):
                with blaming(Titled(use.entry)):
                    check_means(use, found, self.rules)
                shared = Restatement(self._forms.form(found), [], self._substitution)
            if is_number and shared is not None:
                form = shared.form.scaled(sign, -sign * limits[0])
                restatement = Restatement(form, pairs, self._substitution)
            else:
                restatement = self._restatement(use, pairs)
            self.limits.append(Limit(use.entry, side * has_two, block, restatement, pairs))

    def _expectations(self) -> Iterator[tuple[Any, Form]]:
        in_force, with_costs = (
            ComponentSet(self._objectives_in_force(self.subproblems)),
            ComponentSet(),
        )
        for entry in self._objectives(self.subproblems) if self.subproblems.parts else ():
            if self.costs.holds_recourse(entry.expr, lambda node: level_of(node) is None):
                with_costs.add(entry)
                if entry not in in_force:
                    yield entry, undefined_mean()
                    continue
                with blaming(Titled(entry)):
                    yield (
                        entry,
                        self._mean_of(self._random_form(self.costs.with_means(entry.expr), None)),
                    )
        self._with_costs = with_costs
        for use in (each for each in self.uses.objectives if each.entry not in with_costs):
            entry, pair = use.entry, (use.entry.expr, 0)
            polynomials = self._polynomials(use, [pair])
            is_replaced = use.params or use.random or entry in self._generated.retired
            has_rules = any(
                x in self.rules.slopes or self.subproblems.is_state(x) for x in use.reacting
            )
            with blaming(Titled(entry)):
                check_means(use, polynomials, self.rules)
                if polynomials is None and (is_replaced or has_rules):
                    yield entry, self._mean_of(self._random_form(entry.expr, None))
                elif is_replaced:
                    yield entry, _at_means(self._form(use, pair, polynomials, is_centred=True))

    def _random_form(self, argument: Any, p: Any) -> Form:
        system = self.subproblems.system_in([argument])
        form = random_form(argument, p, self._substitution, system)
        for bound in filter(is_bound, form.variables) if system else ():
            form.named = [*form.named, *bound.tail_term.form.named]
        return form

    def _mean_of(self, form: Form) -> Form:
        self.named += form.named
        return mean_form(form)

    def _add_means(self) -> None:
        for node, use in self.uses.means.values():
            holders = self.uses.holders[id(node)]
            # An objective that holds costs has taken the mean of their sum.
            is_reported = level_of(node) is None and all(x in self._with_costs for x in holders)
            with blaming(Titled(use.entry)):
                self._add_mean(
                    holders, node, (self.reported_mean if is_reported else self._mean)(node)
                )
        met = {*self.uses.means, *(id(node) for node, _ in self.named)}
        for node in reported_means(self.inputs.block, met):
            self._add_mean([self.inputs.block], node, self.reported_mean(node))

    def reported_mean(self, node: Any) -> Form | None:
        try:
            return self._mean(node)
        except ChanceError:  # No solver reads it, so it does not stand in the way.
            return undefined_mean()

    def random_form_of(self, node: Any) -> Form:
        """For a mean of states, or of Vars that are decided afresh: a form that has that mean."""
        argument, p = argument_of(node), level_of(node)
        if term_of(node) is None:
            raise ChanceError(
                "expected() or cvar() was copied or rewritten. Write that term again."
            )
        if not self.subproblems.groups_in(argument):
            return self._random_form(argument, p)
        if p is None:
            return self._random_form(self.costs.with_means(argument), None)
        return self._random_form(self.costs.tail_average(argument, p), None)

    def _mean(self, node: Any) -> Form | None:
        afresh, argument = self.subproblems, argument_of(node)
        if (afresh.parts and afresh.groups_in(argument)) or afresh.system_in([argument]):
            return self._mean_of(self.random_form_of(node))
        return mean_under(node, self._quantities.twins, self.rules, self._generated.guard)

    def _add_mean(self, holders: list[Any], node: Any, form: Form | None) -> None:
        term = term_of(node) or MeanTerm(node, node.args[1])
        if form is not None or term.owner is self._generated.guard:
            self.means.append((holders, term, form))
            self.named += [] if form is None else form.named


def _two_sides(equality: Any) -> Pair:
    _, body, side = equality.to_bounded_expression()
    return body, side


def _is_endless(bound: Any) -> bool:
    return bound is None or (type(bound) in native_types and math.isinf(bound))


def _at_means(centred: Form) -> Form:
    return deterministic_form(centred, centred.matrices(0)[0])
