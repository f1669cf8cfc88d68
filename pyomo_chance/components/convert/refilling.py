"""What ``expected`` means once ``make_chance`` has made the Params and Vars inside it random."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Expression
from pyomo.core.expr.numvalue import native_types
from pyomo.gdp import Disjunct

from ...errors import ChanceError
from ..forms.expression_form import System
from ..forms.form import Entries, Form
from ..forms.functions import NotLinear
from ..forms.nodes import is_mean, nodes_of
from ..forms.reader import read
from ..random.mean_term import argument_of, level_of, term_of, with_terms
from ..random.means import Means, mean_form
from ..tails.statistics import with_expression_term
from ..tails.uses import is_bound
from .affine import AffineReader
from .rules import Rules, Substitution
from .twins import Twins


def mean_under(node: Any, twins: Twins, rules: Rules, owner: Any) -> Form | None:
    """The mean of a marked term. None if it is right as it is.

    That is so where it is affine in the recourse Vars, since those hold their own means.
    """
    term, argument = term_of(node), argument_of(node)
    leaves = [x for x in nodes_of(argument, into_means=False) if not x.is_expression_type()]
    reacting = {id(leaf) for leaf in leaves if leaf in rules.slopes}
    coefficients = {id(leaf) for leaf in leaves if _is_coefficient(leaf)}
    if term is None and node.args[0].marks_mean.owner is not None:
        _check_shares_content(node)
        return None
    if term is None and any(_turns_random(x, twins, rules) for x in leaves if is_bound(x)):
        raise ChanceError(
            "expected() or cvar() was copied or rewritten with its data taken for numbers, so it "
            "cannot be taken anew. Write that term again."
        )
    p = level_of(node)
    is_affine = not reacting or (
        p is None and AffineReader(reacting | coefficients).difference(argument, 0)
    )
    if is_affine and not any(twins.of(leaf) is not None for leaf in leaves):
        return None
    if term is None and coefficients and not is_affine:
        raise ChanceError(
            "expected() was copied or rewritten with its recourse Vars taken for numbers, so its "
            "mean cannot be taken anew. Write that term again."
        )
    other = None if term is None else term.owner
    if other is not None and other is not owner and other.parent_block() is not None:
        raise ChanceError(
            "expected() holds what two make_chance calls make random. Make one call that does both."
        )
    form = random_form(argument, p, Substitution(rules, twins, ComponentMap(), hidden=()))
    mean = mean_form(form)
    mean.named = form.named
    return mean


def random_form(
    argument: Any, p: Any, substitution: Substitution, system: System | None = None
) -> Form:
    """One whose mean is the mean of the argument, or its CVaR, once it is random."""
    random = substitution(argument)
    if system is None:
        with suppress(NotLinear):
            return read([(with_terms(random, p, follows_params=False), 0)])
    return read([(with_expression_term(random, p, system or System()), 0)])


def _turns_random(bound: Any, twins: Twins, rules: Rules) -> bool:
    leaves = (x for factor in bound.tail_term.form.factors for x in nodes_of(factor))
    return any(
        x in rules.slopes or twins.of(x) is not None for x in leaves if x.is_component_type()
    )


def _check_shares_content(copy: Any) -> None:
    """A copy of a refilled term is right only if it has no Vars, and so needs none of its own."""
    term = copy.args[0].marks_mean
    if copy.args[1] is not term.expr or any(x.is_variable_type() for x in nodes_of(term.argument)):
        raise ChanceError(
            "expected() was copied or rewritten after make_chance had taken its mean. Write that "
            "term again, or make the copy before make_chance."
        )


def _is_coefficient(leaf: Any) -> bool:
    return leaf.is_component_type() and isinstance(leaf.parent_component(), Means)


def undefined_mean() -> Form:
    return Form([()], [], [Entries(np.zeros(1, int), np.zeros(1, int), np.array([math.nan]))])


def reported_means(block: Any, met: set[int]) -> Iterator[Any]:
    """The terms in a Block's named Expressions, other than those whose ``id`` has been met."""
    pending = list(block.component_data_objects(Expression, descend_into=(Block, Disjunct)))
    while pending:
        node = pending.pop()
        if type(node) in native_types or not node.is_expression_type() or id(node) in met:
            continue
        if is_mean(node) or node.is_named_expression_type():
            met.add(id(node))
        if is_mean(node):
            yield node
        pending += [argument_of(node)] if is_mean(node) else node.args
