"""Under ``rules="optimal"``: the recourse Vars that constraints link, with those constraints."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import native_types
from pyomo.repn import generate_standard_repn

from ...errors import ChanceError, blaming, listing
from ...lazy import scipy
from .. import lookup
from ..chance.chance_data import Restatement
from ..chance.probability_objective import ProbabilityBound
from ..chance.quantile_objective import QuantileBound
from ..forms.branches import branches
from ..forms.expression_form import ExpressionForm, System
from ..forms.nodes import nodes_of
from ..forms.sides import Pair
from ..forms.subproblem_form import SubproblemForm, read_subproblem
from ..tails.uses import is_bound
from .affine import AffineReader
from .states import check_fix, guess_of, is_curved
from .uses import Use, Uses

# The most Vars for which it is worked out whether equalities fix them.
_MOST_RANKED = 1000


@dataclass(eq=False)
class Part:
    """One subproblem, as the user wrote it."""

    variables: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    #: How many Vars and random Params those hold, counted each time.
    size: int = 0

    @property
    def name(self) -> str:
        return self.variables[0].name

    @property
    def equalities(self) -> list[Any]:
        return [each for each in self.constraints if each.equality]


@dataclass(eq=False)
class Group:
    """Subproblems that are decided together, since chance constraints that they keep span them."""

    parts: list[Part] = field(default_factory=list)
    kept: list[Any] = field(default_factory=list)
    #: What its Vars minimise, if anything.
    cost: Any = None

    @property
    def variables(self) -> list[Any]:
        return [each for part in self.parts for each in part.variables]

    @property
    def title(self) -> str:
        return listing([each.name for each in self.variables], 3)


class Subproblems:
    """Where equalities fix a subproblem's Vars, linear rules are exact, and so it gets those."""

    def __init__(self, alone: Sequence[Any], uses: Uses, bounds_of: Callable[[Any], Any]) -> None:
        self._bounds_of, own = bounds_of, set(map(id, alone))
        holders = [use for use in uses.constraints if any(id(x) in own for x in use.reacting)]
        labels = _linked(alone, (use.reacting for use in holders))
        parts = {label: Part() for label in labels.values()}
        for variable in alone:
            parts[labels[id(variable)]].variables.append(variable)
        for use in holders:
            first = next(x for x in use.reacting if id(x) in own)
            parts[labels[id(first)]].constraints.append(use.entry)
            parts[labels[id(first)]].size += len(use.variables) + len(use.params) + len(use.random)
        has_data = {id(use.entry): use.params + use.random for use in holders}
        reader = AffineReader({id(x) for use in holders for x in (*use.reacting, *use.params)})
        #: The parts that equalities fix: affine ones, and others. Then those that have freedom.
        self.fixed, self.with_states, self.parts = list[Part](), list[Part](), list[Part]()
        for part in parts.values():
            self._kind_of(part, has_data, reader).append(part)
        self._system_of = {id(x): part for part in self.with_states for x in part.variables}
        self._part_of = {id(x): part for part in self.parts for x in part.variables}
        self.groups = self._grouped(list(filter(self.holds_any, uses.chance_constraints)))
        self._group_of = {id(x): group for group in self.groups for x in group.variables}
        self._check_is_supported(uses)
        #: Puts the rules and the random quantities in, once those are known.
        self.substitution: Callable[[Any], Any] = lambda expr: expr
        self._policies: dict[Group | Part, Any] = {}
        #: The named Expressions and the Params that its forms have read.
        self.named: list[tuple[Any, Any]] = []

    def _kind_of(self, part: Part, data: dict[int, list[Any]], reader: AffineReader) -> list[Part]:
        equalities = part.equalities
        if _is_fixed(part, data):
            pairs = (pair for each in equalities for pair in sides_of(each))
            if all(reader.difference(*pair) is not None for pair in pairs):
                return self.fixed
        elif not any(is_curved(each, part.variables) for each in equalities):
            return self.parts
        check_fix(equalities, part.variables)
        return self.with_states

    @property
    def without_rules(self) -> list[Part]:
        return [*self.parts, *self.with_states]

    def is_state(self, variable: Any) -> bool:
        return id(variable) in self._system_of

    def system_in(self, exprs: Iterable[Any]) -> System | None:
        """The equalities that fix the states in some expressions; None if those hold no state."""
        if not self.with_states:
            return None
        nodes = (id(x) for expr in exprs for x in nodes_of(expr, into_means=False))
        parts = list(dict.fromkeys(self._system_of[x] for x in nodes if x in self._system_of))
        pairs = [pair for part in parts for each in part.equalities for pair in sides_of(each)]
        states = [each for part in parts for each in part.variables]
        return (
            System(
                [(self.substitution(left), self.substitution(right)) for left, right in pairs],
                states,
                [(*self._limits_of(each)[0], guess_of(each)) for each in states],
            )
            if parts
            else None
        )

    def form_of_states(self, part: Part) -> Any:
        """One with no inequality of its own."""
        if part not in self._policies:
            self._policies[part] = ExpressionForm([(0, 0)], self.system_in(part.variables))
            self.named += self._policies[part].named
        return self._policies[part]

    def __contains__(self, variable: Any) -> bool:
        return id(variable) in self._part_of

    def holds_any(self, use: Use) -> bool:
        return any(map(self.__contains__, use.reacting))

    def group_of(self, variable: Any) -> Group | None:
        return self._group_of.get(id(variable))

    def groups_in(self, expr: Any) -> list[Group]:
        found = map(self.group_of, nodes_of(expr, into_means=False))
        return list({id(each): each for each in found if each is not None}.values())

    def _grouped(self, chance_constraints: list[Use]) -> list[Group]:
        kept = [use for use in chance_constraints if not is_of_cost(use.entry)]
        spans = [[self._part_of[id(x)] for x in use.reacting if x in self] for use in kept]
        labels = _linked(self.parts, spans)
        groups = {label: Group() for label in labels.values()}
        for part in self.parts:
            groups[labels[id(part)]].parts.append(part)
        for use, span in zip(kept, spans):
            groups[labels[id(span[0])]].kept.append(use.entry)
        return list(groups.values())

    def _check_is_supported(self, uses: Uses) -> None:
        for use in (*uses.constraints, *uses.chance_constraints) if self.without_rules else ():
            names = [x.name for x in use.reacting if x in self or self.is_state(x)]
            if names and lookup.enclosing_disjuncts(use.entry):
                raise ChanceError(
                    f"'{use.entry.name}' is in a Disjunct, and so cannot hold '{names[0]}', which "
                    'is decided afresh. List that with what it sees, or use rules="linear".'
                )

    def restatement(
        self,
        parts: Sequence[Part],
        kept: Sequence[Any] = (),
        cost: Pair | None = None,
        others: Sequence[Pair] = (),
    ) -> Restatement:
        """Some subproblems together with ``others``, and the chance constraints that they keep."""
        equalities, inequalities, bounds = list[Pair](), list(others), []
        for part in parts:
            for entry in part.constraints:
                (equalities if entry.equality else inequalities).extend(sides_of(entry))
            for variable in part.variables:
                ends, pairs = self._limits_of(variable)
                bounds.append(ends)
                inequalities += pairs
        own = [pair for member in kept for pair in _with_room(member)]
        kinds = equalities, inequalities, own, [] if cost is None else [cost]
        if system := self.system_in(side for kind in kinds for pair in kind for side in pair):
            raise ChanceError(
                f"'{parts[0].name}' is decided afresh, and cannot be limited together with "
                f"'{system.states[0].name}', which nonlinear equalities fix. Limit each by itself."
            )
        rows = [[tuple(map(self.substitution, pair)) for pair in kind] for kind in kinds]
        rows[1:3] = map(branches, rows[1:3])
        rows[1] += [(0, 0)] * (not any(rows[:3]))
        variables = [each for part in parts for each in part.variables]
        with blaming(f"the subproblem of '{variables[0].name}'"):
            form = read_subproblem(rows, variables, bounds)
            _check_has_no_terms(form)
            form.law()
        self.named += form.named
        return Restatement(form, [pair for kind in rows for pair in kind], None)

    def policy(self, groups: Sequence[Group], cost: Pair | None) -> Restatement:
        """That by which some groups are decided."""
        parts = [part for group in groups for part in group.parts]
        return self.restatement(parts, [x for group in groups for x in group.kept], cost)

    def policy_of(self, group: Group) -> Any:
        """The form by which one group is decided."""
        if group not in self._policies:
            cost = None if group.cost is None else (group.cost, 0)
            self._policies[group] = self.policy([group], cost).form
        return self._policies[group]

    def _limits_of(self, variable: Any) -> tuple[list[float], list[Pair]]:
        """Its bounds that are plain numbers, and the others as inequalities."""
        ends, pairs = [-math.inf, math.inf], []
        for end, tightest in enumerate((max, min)):
            for bound in (self._bounds_of(variable)[end], variable.domain.bounds()[end]):
                if bound is not None and (type(bound) in native_types or bound.is_constant()):
                    ends[end] = tightest(ends[end], float(bound))
                elif bound is not None:
                    pairs.append((variable, bound) if end else (bound, variable))
        return ends, pairs

    def limits_of(self, part: Part) -> list[Any]:
        """Its inequalities and its bounded Vars; or its equalities, if it has nothing else."""
        found = [each for each in part.constraints if not each.equality]
        found += [x for x in part.variables if self._limits_of(x) != ([-math.inf, math.inf], [])]
        return found or part.constraints


def is_of_cost(member: Any) -> bool:
    """Whether a chance constraint is that of a QuantileObjective."""
    return isinstance(member, QuantileBound) and not isinstance(member, ProbabilityBound)


def _with_room(member: Any) -> list[Pair]:
    """Those of a ProbabilityObjective hold its bound, which shows that they are random."""
    pairs = member.given_sides()
    is_probability = isinstance(member, ProbabilityBound)
    return [*pairs, (member.objective.bound, 0)] if is_probability else pairs


def sides_of(entry: Any) -> Iterator[Pair]:
    """Those of a Constraint, each (smaller, larger). An equality has one."""
    low, body, high = entry.to_bounded_expression()
    for pair in [(body, high)] if entry.equality else [(low, body), (body, high)]:
        if not any(x is None or (type(x) in native_types and math.isinf(x)) for x in pair):
            yield pair


def _linked(members: Sequence[Any], links: Iterable[Sequence[Any]]) -> dict[int, int]:
    """By the ``id`` of each member, a label that those share which some links join."""
    places = {id(each): k for k, each in enumerate(members)}
    inside = ([places[id(x)] for x in link if id(x) in places] for link in links)
    edges = np.array([(link[0], k) for link in inside for k in link], int).reshape(-1, 2).T
    graph = scipy.sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (len(places),) * 2)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1] if places else []
    return dict(zip(places, labels))


def _is_fixed(part: Part, data: dict[int, list[Any]]) -> bool:
    """Whether its equalities leave its Vars no freedom, and have no random factor on those."""
    equalities = part.equalities
    if not 0 < len(part.variables) <= min(len(equalities), _MOST_RANKED):
        return False
    places = {id(each): k for k, each in enumerate(part.variables)}
    matrix = np.zeros((len(equalities), len(places)))
    for row, entry in zip(matrix, equalities):
        ((body, side),), random = sides_of(entry), set(map(id, data[id(entry)]))
        repn = generate_standard_repn(body - side, compute_values=False, quadratic=False)
        if any(id(each) in places for each in repn.nonlinear_vars):
            return False
        for variable, weight in zip(repn.linear_vars, repn.linear_coefs):
            if id(variable) in places:
                if not random.isdisjoint(map(id, nodes_of(weight))):
                    return False
                row[places[id(variable)]] = weight if type(weight) in native_types else weight()
    matrix /= np.abs(matrix).max(axis=1, keepdims=True).clip(1e-300)
    matrix /= np.abs(matrix).max(axis=0).clip(1e-300)
    return bool(np.linalg.matrix_rank(matrix) == len(places))


def _check_has_no_terms(form: SubproblemForm) -> None:
    for bound in filter(is_bound, form.variables):
        raise ChanceError(
            f"{bound.tail_term.title} cannot stand in it. Bound that by a Var that is decided in "
            "advance, and use the Var."
        )
