"""A mean as a marked term of an expression, which stays a mean when Vars or Params turn random.

The term is ``mark * content``. The mark is a Param of value 1, and the content a named Expression.
Both are plain Pyomo types, so every solver reads the term, and ``make_chance`` can refill it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Expression, Param
from pyomo.core.expr import NPV_ProductExpression, ProductExpression

from ...stored import Stored, stored_as
from ..forms.form import Form
from ..forms.nodes import is_mean, nodes_of
from ..host.units import units_of
from .means import expression_of, mean_over_random_params
from .random_param import RandomParamData


@stored_as("mean term")
class MeanTerm(Stored):
    """What the mark of a term records."""

    def __init__(self, argument: Any, plain: Any) -> None:
        #: What the mean is of, and that mean while each Var and Param is a number.
        self.argument, self.plain = argument, plain
        self.content = Expression(expr=plain, name="mean")
        self.content.construct()
        #: If a ``make_chance`` call has refilled it: the guard of that call, and what it wrote.
        self.owner: Any = None
        self.form: Form | None = None

    def refill(self, owner: Any, form: Form | None) -> None:
        """With no form, it is the plain mean again."""
        units = units_of(self.argument)
        self.content.set_value(self.plain if form is None else expression_of(form, units))
        self.owner, self.form = (None if form is None else owner), form


def marked_mean(argument: Any) -> Any:
    """The term; or the bare mean, if nothing in it can turn random."""
    plain = mean_over_random_params(argument)
    leaves = (node for node in nodes_of(argument) if not node.is_expression_type())
    if all(isinstance(leaf, RandomParamData) or leaf.is_constant() for leaf in leaves):
        return plain
    mark = Param(initialize=1, name="expected")
    mark.construct()
    mark.marks_mean = term = MeanTerm(argument, plain)
    has_variables = any(node.is_variable_type() for node in nodes_of(argument))
    return (ProductExpression if has_variables else NPV_ProductExpression)((mark, term.content))


def term_of(node: Any) -> MeanTerm | None:
    """None if a transformation has rewritten the inside, which the record then no longer fits."""
    mark, content = node.args
    return mark.marks_mean if content is mark.marks_mean.content else None


def argument_of(node: Any) -> Any:
    term = term_of(node)
    return node.args[1] if term is None else term.argument


def means_in(expr: Any) -> Iterator[Any]:
    """The marked terms of an expression, and those in their arguments."""
    for node in filter(is_mean, nodes_of(expr, into_means=False)):
        yield node
        yield from means_in(argument_of(node))
