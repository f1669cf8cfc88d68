"""The mean of a kink, and CVaR, as expressions in terms.

max(u, v) = v + max(u - v, 0), so the mean of two branches needs only a shortage. The CVaR of two
needs only that of a shortage, if v is not random. Any other is a term with several branches.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core import Var
from pyomo.core.expr import AbsExpression, SumExpression
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.core.expr.numvalue import native_types

from ...limits import MAX_TERM_BRANCHES
from ..forms.branches import branches
from ..forms.comparison import rounded, structure_of, terms_of
from ..forms.expression_form import ExpressionForm, System
from ..forms.form import Form, variables_in
from ..forms.functions import NotLinear
from ..forms.nodes import nodes_of, replaced, summands
from ..forms.reader import read
from ..forms.subproblem_form import SubproblemForm
from ..host.units import units_of
from ..random.random_param import RandomParamData
from .by_outcome import ExpressionTerm, RecourseCost
from .kinks import KINKS, branches_of, maximum, quantities_in, with_kinks_replaced
from .term import TailTerms, home_of

#: For each container: by what a term is of, its index and the number that it was divided by.
_KNOWN: WeakKeyDictionary[TailTerms, dict[Hashable, tuple[int, float]]] = WeakKeyDictionary()


def with_mean_of_kinks(expr: Any, follows_params: bool) -> Any:
    """An expression with the same mean, which has terms for its kinks that hold Vars.

    With ``follows_params``, a random kink that holds a mutable Param becomes a term too.
    """

    def substitute(kink: Any) -> Any:
        if not quantities_in(kink):  # Any solver that takes abs() needs no term for it.
            return None if isinstance(kink, AbsExpression) else _if_certain(kink)
        if kink.is_fixed() and not (follows_params and any(map(_can_change, nodes_of(kink)))):
            return None
        return _mean_of(kink)

    return with_kinks_replaced(expr, substitute) if _has_kinks(expr) else expr


def tail_average(expr: Any, p: Any) -> Any:
    """An expression for the CVaR of another."""
    if not quantities_in(expr):
        return with_mean_of_kinks(expr, follows_params=True)
    if not _has_kinks(expr):
        return _term(expr, [expr], p, is_floored=False, is_whole=True)
    options = _linear_branches([_with_equal_kinks_merged(with_kinks_replaced(expr, _if_certain))])
    certain, random = _by_randomness(options)
    if len(certain) == len(random) == 1:
        return certain[0] + _term(expr, [random[0] - certain[0]], p, is_floored=True)
    return _term(expr, options, p, is_floored=False)


def _has_kinks(expr: Any) -> bool:
    return any(isinstance(node, KINKS) for node in nodes_of(expr, into_means=False))


def _can_change(node: Any) -> bool:
    return not (
        node.is_expression_type() or node.is_constant() or isinstance(node, RandomParamData)
    )


def _if_certain(kink: Any) -> Any:
    """A kink in the Vars alone is its own mean."""
    return None if kink.is_fixed() or quantities_in(kink) else _mean_of(kink)


def _by_randomness(options: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    parts: tuple[list[Any], list[Any]] = [], []
    for option in options:
        parts[bool(quantities_in(option))].append(option)
    return parts


def _mean_of(kink: Any) -> Any:
    sign, options = branches_of(kink)
    if any(map(_has_kinks, options)):
        options = _linear_branches([with_kinks_replaced(x, _if_certain) for x in options], False)
    if len(options) > 2:
        certain, random = _by_randomness(options)
        if len(random) != 1:
            return sign * _term(kink, options, 0.0, is_floored=False)
        options = [_largest_of(certain), *random]
    else:  # The Vars go into the shortage, and so nothing large cancels in the sum.
        options.sort(key=lambda x: (type(x) in native_types, _is_fixed(x)))
    excess = options[0] - options[1]
    return sign * (options[1] + _term(kink, [excess], 0.0, is_floored=True))


def _largest_of(certain: Sequence[Any]) -> Any:
    kink = maximum(*certain)
    is_term = isinstance(kink, MaxExpression) and not kink.is_fixed()
    return _mean_of(kink) if is_term else kink


def _is_fixed(expr: Any) -> bool:
    return type(expr) in native_types or expr.is_fixed()


def _linear_branches(options: Sequence[Any], splits_all: bool = True) -> list[Any]:
    """Expressions whose largest is that of these, and that are linear in random quantities."""
    found: list[Any] = []
    for option in options:
        is_left = not splits_all and _is_linear(option)
        pairs = [(option, 0)] if is_left else branches([(option, 0)], MAX_TERM_BRANCHES)
        found += [branch for branch, _ in pairs]
    return found


def _is_linear(expr: Any) -> bool:
    try:
        read([(expr, 0)])
    except NotLinear:
        return False
    return True


def _term(
    written: Any, options: Sequence[Any], p: Any, is_floored: bool, is_whole: bool = False
) -> Any:
    """The statistic of the largest option, and of zero if it is floored. Equal ones are shared."""
    form = read([(option, 0) for option in options])
    leaves = [x for option in options for x in nodes_of(option) if x.is_component_type()]
    terms = TailTerms.of(home_of(leaves))
    units = next((each for each in map(units_of, options) if each is not None), None)
    key, size = _key(form, p, is_floored, written if is_whole else None)
    if key not in (known := _known_in(terms)) or terms[known[key][0]].is_rewritten:
        term = terms.new_term(written, p, is_floored, is_whole)
        term.state(form, options, units)
        known[key] = term.index(), size
    bound, ratio = terms[known[key][0]].bound, size / known[key][1]
    return _multiple(bound if units is None else bound * units, ratio, options[0])


def with_expression_term(expr: Any, p: Any, system: System) -> Any:
    """An expression whose mean is that of any other, or its CVaR if there is a ``p``.

    The summands of a mean that are linear in the random quantities stay as they are.
    """
    states, plain, others = set(map(id, system.states)), list[Any](), list[Any]()
    for summand in [expr] if p is not None else reversed(list(summands(expr))):
        has_states = not states.isdisjoint(map(id, nodes_of(summand, into_means=False)))
        is_plain = p is None and not (has_states or _has_kinks(summand)) and _is_linear(summand)
        (plain if is_plain else others).append(summand)
    if p is None and any(x.is_named_expression_type() for x in nodes_of(expr, into_means=False)):
        plain, others = [], [expr]  # Whole, it follows edits to those.
    written = others[0] if len(others) == 1 else SumExpression(others)
    leaves = [x for x in nodes_of(written) if x.is_component_type()]
    terms, units, level = TailTerms.of(home_of(leaves)), units_of(written), 0.0 if p is None else p
    key = _key(ExpressionForm([(written, 0)], system), level, False, written)[0]
    if key not in (known := _known_in(terms)) or terms[known[key][0]].is_rewritten:
        term = terms.new_term(written, level, False, True, ExpressionTerm)
        term.take_expression(system, units)
        known[key] = term.index(), 1.0
    bound = terms[known[key][0]].bound
    return SumExpression([*plain, bound if units is None else bound * units])


def cost_term(block: Any, form: SubproblemForm, p: Any, title: str) -> RecourseCost:
    """The statistic of a subproblem's cost. One that says the same as before keeps its Var."""
    terms, key = TailTerms.of(block), _key(form, p, False)[0]
    if key not in (known := _known_in(terms)):
        term = terms.new_term(title, p, False, False, RecourseCost)
        term.take_subproblem(form)
        known[key] = term.index(), 1.0
    terms[known[key][0]].form.named = form.named
    return terms[known[key][0]]


def _multiple(positive_part: Any, ratio: float, excess: Any) -> Any:
    """max(excess, 0), from the same of ``excess / ratio``."""
    return ratio * positive_part if ratio > 0 else excess - ratio * positive_part


def _key(form: Form, p: Any, is_floored: bool, whole: Any = None) -> tuple[Hashable, float]:
    """A shortage has the same key as its multiples, and comes with the number that tells which.

    A ``whole`` term follows edits to named Expressions, so it matters how it was written in those.
    """
    numbers, size = list(terms_of(form)), 1.0
    if is_floored and type(p) is float and not p and numbers[0]:
        size = numbers[0][min(numbers[0], key=repr)]
        numbers = [{place: number / size for place, number in numbers[0].items()}]
    named: frozenset = frozenset(
        (id(x), id(content)) for x, content in form.named if not form.recourse
    )
    named |= {structure_of(whole)} if named and whole is not None else set()
    return (p if type(p) is float else id(p), is_floored, named, *map(rounded, numbers)), size


def _known_in(terms: TailTerms) -> dict[Hashable, tuple[int, float]]:
    """The keys go by ``id``, so a clone or an opened pickle works them out again."""
    if terms not in _KNOWN:
        _KNOWN[terms] = {}
        for index, term in terms.items():
            whole = term.written if term.is_whole else None
            key, size = _key(term.form_of_branches(), term._p, term.is_floored, whole)
            _KNOWN[terms][key] = index, size
    return _KNOWN[terms]


def _with_equal_kinks_merged(expr: Any) -> Any:
    """Kinks at one place become one, as sales and leftovers do, and that may then be convex."""
    known: dict[Hashable, tuple[Any, float, Any]] = {}

    def substitute(kink: Any) -> Any:
        sign, (first, second, *rest) = branches_of(kink)
        if rest or kink.is_fixed() or not _is_linear(excess := first - second):
            return None
        key, size = _key(read([(excess, 0)]), 0.0, True)
        marker, usual, _ = known.setdefault(key, (_marker(), size, excess))
        return sign * (second + _multiple(marker, size / usual, excess))

    marked = with_kinks_replaced(expr, substitute)
    if not known or not _is_linear(marked):
        return expr
    form = read([(marked, 0)])
    weights = [_weight_of(marker, form) for marker, *_ in known.values()]
    if np.isnan(weights).any():
        return expr
    kinks = (w * MaxExpression((excess, 0)) for w, (*_, excess) in zip(weights, known.values()))
    return sum(kinks, replaced(marked, {id(marker): 0 for marker, *_ in known.values()}))


def _marker() -> Any:
    marker = Var()
    marker.construct()
    return marker


def _weight_of(variable: Any, form: Form) -> float:
    """The coefficient of a Var in a form; NaN if that is not a plain number."""
    features, columns, values = form.inequalities[0]
    holds = [any(x is variable for x in variables_in([each])) for each in form.features]
    is_alone = [len(each) == 1 and each[0] is variable for each in form.features]
    is_own, is_plain = np.array(holds)[features], np.array(is_alone)[features] & (columns == 0)
    return values[is_own].sum() if is_plain[is_own].all() else np.nan
