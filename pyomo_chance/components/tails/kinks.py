"""``maximum`` and ``minimum``, and putting other expressions in the place of kinks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyomo.common.numeric_types import check_if_numeric_type
from pyomo.core.expr import (
    AbsExpression,
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    StreamBasedExpressionVisitor,
    SumExpression,
)
from pyomo.core.expr.numeric_expr import (
    MaxExpression,
    MinExpression,
    NPV_MaxExpression,
    NPV_MinExpression,
)
from pyomo.core.expr.numvalue import native_types

from ...distributions.laws.derived import independent_pieces
from ...errors import ChanceError
from ..forms.functions import NotLinear
from ..forms.nodes import is_mean, nodes_of
from ..random.random_param import RandomParamData

KINKS = AbsExpression, MaxExpression, MinExpression


def maximum(*expressions: Any) -> Any:
    """The largest of some expressions and numbers, or of a list of them.

    Use it inside :func:`expected` or :func:`cvar`, in a chance constraint, or in a model that is
    given to ``make_chance``.
    """
    return _extreme("maximum", max, (MaxExpression, NPV_MaxExpression), expressions)


def minimum(*expressions: Any) -> Any:
    """The least of them, for the same uses as :func:`maximum`."""
    return _extreme("minimum", min, (MinExpression, NPV_MinExpression), expressions)


def _extreme(name: str, of_numbers: Callable, kinds: tuple[type, type], given: Sequence) -> Any:
    if len(given) == 1 and hasattr(given[0], "__iter__") and not hasattr(given[0], "ctype"):
        given = list(given[0])
    numbers = [x for x in given if not hasattr(x, "is_fixed") and check_if_numeric_type(x)]
    others = [x for x in given if getattr(x, "is_numeric_type", bool)() and not x.is_indexed()]
    if not given or len(numbers) + len(others) < len(given) or any(map(math.isnan, numbers)):
        raise ChanceError(
            f"{name}() takes expressions and numbers, as in {name}(demand[i] - stock[i], 0). For "
            "all the entries of an indexed component, give its values()."
        )
    # An endless number that never wins is left out.
    if numbers and not (
        others and of_numbers(*numbers, 0) == 0 and math.isinf(of_numbers(numbers))
    ):
        others.append(of_numbers(numbers))
    if len(others) == 1:
        return others[0]
    is_variable = any(getattr(x, "is_potentially_variable", bool)() for x in others)
    return kinds[not is_variable](tuple(others))


def branches_of(kink: Any) -> tuple[int, list[Any]]:
    """A sign and some expressions, such that the kink is that sign times the largest of them."""
    if isinstance(kink, AbsExpression):
        return 1, [kink.args[0], -kink.args[0]]
    return (
        (1, list(kink.args)) if isinstance(kink, MaxExpression) else (-1, [-x for x in kink.args])
    )


def quantities_in(expr: Any) -> list[Any]:
    """The entries of RandomParams, other than those inside a mean."""
    return [x for x in nodes_of(expr, into_means=False) if isinstance(x, RandomParamData)]


def with_kinks_replaced(expr: Any, substitute: Callable[[Any], Any]) -> Any:
    """With ``substitute(kink)`` for each outermost kink for which that is not None.

    A random kink must enter linearly, with a factor that is independent of it. The expression then
    keeps its mean if the substitute has that of the kink.
    """
    return _Replacer(substitute).walk_expression(expr).expr


class _Part(NamedTuple):
    expr: Any
    #: The random kinks in it that were replaced.
    kinks: Sequence[Any] = ()


class _Replacer(StreamBasedExpressionVisitor):
    def __init__(self, substitute: Callable[[Any], Any]) -> None:
        super().__init__()
        self.substitute = substitute

    def initializeWalker(self, expr: Any) -> tuple[bool, _Part | None]:
        return self.beforeChild(None, expr, 0)

    def beforeChild(self, node: Any, child: Any, place: int) -> tuple[bool, _Part | None]:
        if type(child) in native_types or not child.is_expression_type() or is_mean(child):
            return False, _Part(child)
        if isinstance(child, KINKS) and (found := self.substitute(child)) is not None:
            return False, _Part(found, [child] * bool(quantities_in(child)))
        return True, None

    def exitNode(self, node: Any, parts: list[_Part]) -> _Part:
        arguments, kinks = [x.expr for x in parts], [kink for x in parts for kink in x.kinks]
        if all(new is old for new, old in zip(arguments, node.args)):
            return _Part(node)
        if isinstance(node, SumExpression) or node.is_named_expression_type():
            return _Part(SumExpression(arguments), kinks)
        if isinstance(node, NegationExpression):
            return _Part(-arguments[0], kinks)
        if isinstance(node, ProductExpression):
            for part, factor in zip(parts, node.args[::-1]):
                _check_independent(part.kinks, factor)
            return _Part(arguments[0] * arguments[1], kinks)
        if isinstance(node, DivisionExpression) and not parts[1].kinks:
            _check_independent(kinks, node.args[1])
            return _Part(arguments[0] / arguments[1], kinks)
        if kinks:
            raise NotLinear(f"is in '{shown(kinks[0])}', inside a nonlinear function")
        if not isinstance(node, KINKS):
            return _Part(node)
        sign, branches = branches_of(type(node)(tuple(arguments)))
        return _Part(sign * MaxExpression(tuple(branches)))


def _check_independent(kinks: Sequence[Any], factor: Any) -> None:
    others = quantities_in(factor) if kinks else ()
    for kink in kinks if others else ():
        own = set(map(_piece_of, quantities_in(kink)))
        for shared in (each for each in others if _piece_of(each) in own):
            raise NotLinear(f"'{shared.given_name}' multiplies '{shown(kink)}', and is in it too")


def _piece_of(quantity: Any) -> tuple[int, int]:
    """Quantities in different pieces are independent."""
    source = quantity.source
    if len(source.laws) == source.size:
        return id(source), quantity.position
    pieces = enumerate(independent_pieces(source.laws))
    return id(source), next(k for k, (_, places) in pieces if quantity.position in places)


def shown(expr: Any) -> str:
    """Its text, cut to a length that suits a message."""
    text = str(expr)
    return text if len(text) <= 80 else text[:77] + "..."
