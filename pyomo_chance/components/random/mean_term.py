"""A mean as a marked term of an expression, which stays a mean when Vars or Params turn random.

The term is a plain Pyomo product, ``mark * content``, so solvers read it as it is. The mark is a
Param of value 1 that records the term, whose content ``make_chance`` can replace.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Expression, Param
from pyomo.core.expr import NPV_ProductExpression, ProductExpression

from ...stored import Stored, stored_as
from ..forms.expression_form import System
from ..forms.form import Form
from ..forms.functions import NotLinear
from ..forms.nodes import is_mean, nodes_of
from ..host import pyomo_private as private
from ..host.construction import add_named
from ..host.units import units_of
from ..tails.statistics import tail_average, with_expression_term, with_mean_of_kinks
from ..tails.uses import is_bound
from .means import expression_of, mean_over_random_params
from .random_param import RandomParamData


@stored_as("mean term")
class MeanTerm(Stored):
    """What the mark of a term records."""

    #: If it is the mean of only the highest 1 - p of the outcomes.
    p: Any = None

    def __init__(self, product: Any, argument: Any, p: Any = None) -> None:
        self.p = p
        #: What the mean is of, and that mean while each Var and Param is a number.
        self.product, self.argument, self.plain = product, argument, product.args[1]
        #: If a ``make_chance`` call has refilled it: the guard of that call, and what it wrote.
        self.owner: Any = None
        self.form: Form | None = None

    @property
    def expr(self) -> Any:
        """The content, under the name by which that of a named Expression is watched."""
        return self.product.args[1]

    def refill(self, owner: Any, form: Form | None) -> None:
        """With no form, it is the plain mean again."""
        if self.expr is self.plain:  # Persistent solvers follow a named Expression.
            mark = self.product.args[0]
            if mark.marks_mean is not self:
                mark = _new_mark(owner.parent_block())
                mark.marks_mean = self
            home = owner.parent_block() if mark.parent_block() is None else mark.parent_block()
            content = add_named(home, "_mean", Expression(expr=self.plain))
            private.set_arguments(self.product, (mark, content))
        units = units_of(self.plain)
        self.expr.set_value(self.plain if form is None else expression_of(form, units))
        self.owner, self.form = (None if form is None else owner), form


def with_terms(argument: Any, p: Any, follows_params: bool) -> Any:
    """An expression whose mean is that of the argument, or its CVaR if there is a ``p``."""
    if p is not None:
        return tail_average(argument, p)
    return with_mean_of_kinks(argument, follows_params)


def marked_mean(argument: Any, p: Any = None) -> Any:
    """The term; or the bare mean, if nothing in it can turn random."""
    try:
        plain = mean_over_random_params(with_terms(argument, p, follows_params=True))
    except NotLinear:
        plain = mean_over_random_params(with_expression_term(argument, p, System()))
    leaves = [node for node in nodes_of(argument) if not node.is_expression_type()]
    moving = [x for x in leaves if not isinstance(x, RandomParamData) and not x.is_constant()]
    if not moving:
        return plain
    variables = [leaf for leaf in moving if leaf.is_variable_type()]
    first = (variables or moving)[0]  # Beside that, the mark is cloned along with it.
    mark = _new_mark(first.parent_block() if first.is_component_type() else None)
    is_variable = variables or p is not None or any(map(is_bound, nodes_of(plain)))
    product = (ProductExpression if is_variable else NPV_ProductExpression)((mark, plain))
    mark.marks_mean = MeanTerm(product, argument, p)
    return product


def _new_mark(block: Any) -> Any:
    """Some writers refuse a Param that is on no Block."""
    mark = Param(initialize=1)
    (mark if block is None else add_named(block, "_expected", mark)).construct()
    return mark


def term_of(node: Any) -> MeanTerm | None:
    """None for a copy that a transformation or a clone has made without the mark."""
    term = node.args[0].marks_mean
    return term if term.product is node else None


def argument_of(node: Any) -> Any:
    term = term_of(node)
    return node.args[1] if term is None else term.argument


def level_of(node: Any) -> Any:
    """The ``p`` of a CVaR; None for a mean."""
    return getattr(term_of(node), "p", None)


def means_in(expr: Any) -> Iterator[Any]:
    """The marked terms of an expression, and those in their arguments."""
    for node in filter(is_mean, nodes_of(expr, into_means=False)):
        yield node
        yield from means_in(argument_of(node))
