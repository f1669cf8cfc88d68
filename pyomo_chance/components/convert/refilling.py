"""What ``expected`` means once ``make_chance`` has made the Params and Vars inside it random."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Expression
from pyomo.core.expr.numvalue import native_types
from pyomo.gdp import Disjunct

from ...errors import ChanceError
from ..forms.form import Entries, Form
from ..forms.nodes import is_mean, nodes_of
from ..forms.reader import read
from ..random.mean_term import argument_of, term_of
from ..random.means import Means, mean_form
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
    if not any(twins.of(leaf) is not None for leaf in leaves):
        means = {id(leaf) for leaf in leaves if _is_coefficient(leaf)}
        if not reacting or AffineReader(reacting | means).difference(argument, 0) is not None:
            return None
    if term is None:
        raise ChanceError(
            "another transformation has rewritten the inside of expected(), so its mean cannot be "
            "taken anew. Write that term after the transformation."
        )
    if term.owner is not None and term.owner is not owner and term.owner.parent_block() is not None:
        raise ChanceError(
            "expected() holds what two make_chance calls make random. Make one call that does both."
        )
    form = read([(Substitution(rules, twins, ComponentMap(), hidden=())(argument), 0)])
    mean = mean_form(form)
    mean.named = form.named
    return mean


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
