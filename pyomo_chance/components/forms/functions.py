"""Functions of random quantities alone, which the reader treats as quantities of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    ExternalFunctionExpression,
    InequalityExpression,
    NegationExpression,
    ProductExpression,
    RangedExpression,
    SumExpression,
    value,
)
from pyomo.core.expr.numvalue import native_types

from ...distributions.numerics.terms import FUNCTIONS, Term, factors_of
from ...errors import ChanceError
from ...stored import Stored, stored_as
from ..host import pyomo_private as private
from ..random.random_param import RandomParamData
from .nodes import is_mean, nodes_of


class NotLinear(ChanceError):
    """It has no bilinear form. Only a subproblem, or an equality under linear rules, needs one."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the random quantity {cause}. Here it must be linear in functions of random "
            "quantities alone, such as x / xi or x * exp(xi). Take the Var out of that term."
        )

    def __reduce__(self) -> tuple:
        return ChanceError, self.args


class Derived:
    """Its term has the ``id`` of each quantity for a place."""

    def __init__(self, term: Term, name: str) -> None:
        self.term, self.name = term, name


@stored_as("Param in a function")
class Watched(Stored):
    """A Param or a fixed Var inside a derived quantity, with the manner of a named Expression."""

    def __init__(self, param: Any) -> None:
        self.param, self.value = param, value(param)

    @property
    def expr(self) -> bool:
        """Whether it still has the value that was read."""
        return self.param.is_fixed() and bool(value(self.param, exception=False) == self.value)


def term_of(quantity: Any) -> Term:
    return quantity.term if isinstance(quantity, Derived) else ("quantity", id(quantity))


def product_of(terms: Sequence[Term]) -> Term:
    """The same term for any order of the factors."""
    return "product", *sorted((x for term in terms for x in factors_of(term)), key=repr)


def as_term(node: Any, named: dict[int, tuple[Any, Any]]) -> Term | None:
    """None if it holds a free Var. What may change inside it is entered in ``named``."""
    if type(node) in native_types or private.is_unit(node):
        return "number", float(value(node))
    if isinstance(node, RandomParamData):
        return term_of(node)
    if isinstance(node, ExternalFunctionExpression) and any(map(_is_random, nodes_of(node))):
        raise _not_applicable(node)
    if not node.is_expression_type() or isinstance(node, ExternalFunctionExpression):
        if not node.is_fixed():
            return None
        if not node.is_constant():
            named[id(node)] = Watched(node), True
        return "number", float(value(node))
    found = [as_term(each, named) for each in node.args]
    arguments = [each for each in found if each is not None]
    if len(arguments) < len(found):
        return None
    if is_mean(node):
        term = node.args[0].marks_mean
        named[id(node)] = term, term.expr
    if node.is_named_expression_type():
        named[id(node)] = node, node.expr
        return arguments[0]
    if isinstance(node, NegationExpression):
        return "product", ("number", -1.0), *arguments
    if isinstance(node, DivisionExpression):
        return "product", arguments[0], ("pow", arguments[1], ("number", -1.0))
    if (name := function_name(node)) not in FUNCTIONS:
        raise _not_applicable(node)
    return name, *arguments


def _is_random(node: Any) -> bool:
    return isinstance(node, RandomParamData)


def _not_applicable(node: Any) -> ChanceError:
    return NotLinear(f"is inside the function in '{str(node)[:80]}'")


def function_name(node: Any) -> str:
    if isinstance(node, (SumExpression, ProductExpression)):
        return "sum" if isinstance(node, SumExpression) else "product"
    if isinstance(node, InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, RangedExpression):
        return " ".join(dict.fromkeys("<" if is_strict else "<=" for is_strict in node.strict))
    return "==" if isinstance(node, EqualityExpression) else node.getname().lower()
